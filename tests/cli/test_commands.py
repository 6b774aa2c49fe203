import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from synthetic import mixture, paired, rms

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main, processing
from napari_tvnmf.io.results.settings import write_settings
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings

CUBE, ENDMEMBERS, ABUNDANCES = mixture()
CENTERS = np.linspace(400, 790, 40)
COMMAND = [sys.executable, "-c", "import sys; from napari_tvnmf.cli import main; sys.exit(main())"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("scène 1.hdr", CUBE)
    return tmp_path


def write(name, data):
    tvnmf.save(tvnmf.Cube(data.astype("f4"), CENTERS, "nm"), name)


def run(*words):
    return main([str(word) for word in words])


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def test_unmix_writes_what_the_function_returns(folder):
    assert (
        run("unmix", "scène 1.hdr", "-n", 3, "-o", "out", "--export", "csv", "--export", "tif") == 0
    )
    assert listing(folder / "out") == [
        f"scène 1_unmixed.{end}" for end in ("csv", "png", "tif", "zarr")
    ]
    expected = tvnmf.unmix(tvnmf.read_cube("scène 1.hdr"), 3)
    result = tvnmf.read_result("out/scène 1_unmixed.zarr")
    np.testing.assert_array_equal(result.abundances, expected.abundances)
    np.testing.assert_array_equal(tvnmf.read_cube("out/scène 1_unmixed.tif").data, expected.maps)
    np.testing.assert_allclose(
        tvnmf.read_spectra("out/scène 1_unmixed.csv").values, expected.endmembers
    )


@pytest.mark.parametrize("name", ["clean.zarr", "clean.hdr"])
@pytest.mark.parametrize("limit", [1, 0.001])
def test_denoise_to_a_named_output(name, limit):
    assert run("denoise", "*.hdr", "--weights", 0.01, 0, "--memory-limit", limit, "-o", name) == 0
    cube = tvnmf.read_cube(name)
    assert rms(cube.data - tvnmf.denoise(CUBE, (0.01, 0)).data) < 2e-4
    np.testing.assert_allclose(cube.band_centers, CENTERS)


def test_saved_settings_apply_and_flags_overrule_them(capsys):
    known = tvnmf.Spectra(ENDMEMBERS[:1], ["first"], CENTERS, "nm")
    saved = UnmixSettings(n_endmembers=2, strength=2, spectral_axis=0)
    write_settings(saved, "unmix.json", known=known)
    flags = ["--settings", "unmix.json", "-n", 3, "--exclude-bands", 400, 420]
    assert run("unmix", "scène 1.hdr", *flags, "-o", "a.zarr") == 0
    result = tvnmf.read_result("a.zarr")
    assert (result.settings["strength"], len(result.names), result.names[0]) == (2, 3, "first")
    assert result.good_bands.sum() == 37
    write_settings(DenoiseSettings(), "denoise.json")
    assert run("unmix", "scène 1.hdr", "--settings", "denoise.json", "-o", "b.zarr") == 1
    assert "other command's settings" in capsys.readouterr().err


def test_the_modality_is_a_flag_and_a_saved_setting(capsys):
    with pytest.raises(SystemExit):
        run("unmix", "--help")
    assert "--modality" in capsys.readouterr().out
    assert run("unmix", "scène 1.hdr", "--modality", "raman", "-o", "a.zarr") == 0
    flagged = tvnmf.read_result("a.zarr")
    write_settings(UnmixSettings(modality="raman"), "unmix.json")
    assert run("unmix", "scène 1.hdr", "--settings", "unmix.json", "-o", "b.zarr") == 0
    saved = tvnmf.read_result("b.zarr")
    assert flagged.settings["modality"] == saved.settings["modality"] == "raman"
    np.testing.assert_array_equal(saved.endmembers, flagged.endmembers)


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([], []),
        (["2 materials"], ["  1 alternative: 2 materials"]),
        (
            ["4 materials", "1 material"],
            ["  2 alternatives, of which the likeliest is 4 materials"],
        ),
    ],
)
def test_the_summary_mentions_the_alternatives(monkeypatch, capsys, readings, expected):
    unmix_steps = processing.unmix_steps

    def with_readings(*arguments, **keywords):
        result = yield from unmix_steps(*arguments, **keywords)
        return replace(result, details=result.details | {"alternatives": readings})

    monkeypatch.setattr(processing, "unmix_steps", with_readings)
    assert run("unmix", "scène 1.hdr", "-n", 3, "-o", "a.zarr") == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if re.match(r"  \d alternative", line)] == expected


def test_one_bad_file_does_not_stop_the_batch(folder, capsys):
    (folder / "broken.mat").write_bytes(b"not MATLAB")
    assert run("denoise", "broken.mat", "absent.hdr", "scène 1.hdr", "-o", "out") == 1
    assert listing(folder / "out") == ["scène 1_denoised.png", "scène 1_denoised.zarr"]
    assert "2 of 3 files failed" in capsys.readouterr().err


def test_a_rerun_skips_what_is_finished_and_only_that(folder, capsys):
    command = ["unmix", "scène 1.hdr", "-o", "out"]
    record, picture = (
        folder / "out/scène 1_unmixed.zarr/zarr.json",
        folder / "out/scène 1_unmixed.png",
    )
    assert run(*command) == 0
    written = record.stat().st_mtime_ns
    assert run(*command) == 0
    assert "skipped" in capsys.readouterr().out
    picture.unlink()
    assert run(*command) == 0
    assert picture.exists()
    assert run(*command, "-n", 2) == 1
    assert "not made from this data" in capsys.readouterr().err
    assert record.stat().st_mtime_ns == written
    assert run(*command, "-n", 2, "--overwrite") == 0
    assert len(tvnmf.read_result(record.parent).endmembers) == 2


@pytest.mark.parametrize("output", ["maps.tif", "maps.zarr"])
def test_an_output_of_other_data_or_settings_is_not_taken_for_finished(output, capsys):
    np.save("cube.npy", CUBE)
    assert run("unmix", "cube.npy", "-o", output) == 0
    assert run("unmix", "cube.npy", "-o", output) == 0
    assert "skipped" in capsys.readouterr().out
    assert run("unmix", "cube.npy", "-n", 2, "-o", output) == 1
    np.save("cube.npy", np.concatenate([CUBE[:-1], CUBE[:1]]))
    assert run("unmix", "cube.npy", "-o", output) == 1


def test_an_export_of_an_earlier_result_is_not_taken_for_finished(folder):
    command = ["unmix", "scène 1.hdr", "-o", "out"]
    assert run(*command, "--export", "tif") == 0
    (folder / "out/scène 1_unmixed.png").unlink()  # and with it the list of what to redo
    assert run(*command, "-n", 2, "--overwrite") == 0
    assert run(*command, "-n", 2, "--export", "tif") == 1


def test_a_wildcard_takes_neither_binaries_nor_earlier_outputs(folder):
    assert run("denoise", "*", "-o", ".", "--export", "hdr") == 0
    before = listing(folder)
    assert len(before) == 6
    assert run("denoise", "*", "-o", ".", "--export", "hdr") == 0
    assert listing(folder) == before
    assert run("denoise", "scène 1.hdr", "-o", "clean.npy") == 1


def test_inputs_are_never_replaced(folder):
    before = (folder / "scène 1.img").read_bytes()
    assert run("denoise", "scène 1.hdr", "-o", "scène 1.hdr", "--overwrite") == 1
    assert run("denoise", "scène 1.img", "-o", "scène 1.hdr") == 1
    assert (folder / "scène 1.img").read_bytes() == before


def test_files_of_one_name_get_outputs_of_their_own(folder):
    write("a/cube.hdr", CUBE)
    write("b/cube.hdr", CUBE[:20])
    assert run("denoise", "a/cube.hdr", "b/cube.hdr", "-o", "out") == 0
    assert tvnmf.read_cube("out/b_cube_hdr_denoised.zarr").data.shape == (20, 48, 40)
    assert run("denoise", "a/cube.hdr", "b/cube.hdr", "-o", "one.zarr") == 1


def test_a_series_shares_endmembers_that_no_one_file_has(folder):
    rng = np.random.default_rng(0)
    truths = []
    for index, shape in enumerate([(30, 40), (36, 25)]):
        truths.append(np.insert(mixture(shape, 2, seed=index)[2], index, 0, axis=-1))
        write(f"part{index}.hdr", truths[-1] @ ENDMEMBERS + rng.normal(0, 0.005, (*shape, 40)))
    assert run("unmix", "part0.hdr", "absent.hdr", "part1.hdr", "--shared", "-o", "out") == 1
    results = [tvnmf.read_result(f"out/part{index}_unmixed.zarr") for index in (0, 1)]
    np.testing.assert_array_equal(results[0].endmembers, results[1].endmembers)
    order, angle = paired(results[0].endmembers, ENDMEMBERS)
    assert angle < 0.01
    for result, truth in zip(results, truths, strict=True):
        assert rms(result.abundances[..., order] - truth) < 0.02

    assert run("unmix", "part0.hdr", "scène 1.hdr", "--shared", "-o", "out") == 0
    later = tvnmf.read_result("out/scène 1_unmixed.zarr")
    np.testing.assert_array_equal(later.endmembers, results[0].endmembers)
    assert run("unmix", "part0.hdr", "--shared", "-n", 2, "-o", "out") == 1


def test_info(capsys):
    assert run("unmix", "scène 1.hdr", "-q", "-o", "r.zarr", "--export", "csv") == 0
    assert capsys.readouterr().out == ""
    assert run("info", "scène 1.hdr", "r.zarr", "r.csv") == 0
    text = capsys.readouterr().out
    for expected in ("40 × 48 × 40 (y, x, band)", "40, from 400 to 790 nm", "3: Material 1"):
        assert expected in text
    assert "40 × 48 × 3 (y, x, material)" in text
    assert run("info", "absent.hdr") == 1


def test_wrong_usage(capsys):
    with pytest.raises(SystemExit) as stop:
        run("unmix", "scène 1.hdr")
    assert stop.value.code == 2
    assert run("unmix", "scène 1.hdr", "--weights", -1, 0, "-o", "out") == 1
    assert "non-negative" in capsys.readouterr().err


def test_needs_neither_qt_nor_napari():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['napari', 'qtpy', 'PyQt6', 'PySide6']));"
        + COMMAND[-1]
    )
    arguments = [sys.executable, "-c", script, "unmix", "scène 1.hdr", "-o", "out"]
    assert subprocess.run(arguments, env=os.environ | {"DISPLAY": ""}, timeout=120).returncode == 0


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send these signals to one process")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_stopping_leaves_nothing_half_written(folder, name):
    endless = ["--weights", "1", "1", "--tol", "1e-12", "--solver", "admm", "--rho", "1e-6"]
    command = [*COMMAND, "denoise", "scène 1.hdr", *endless, "--max-iterations", "99999999"]
    with subprocess.Popen(
        [*command, "-o", "out"],
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            deadline = time.monotonic() + 60
            while not list(folder.glob("out/.*")) and time.monotonic() < deadline:
                time.sleep(0.05)
            time.sleep(0.3)
            process.send_signal(getattr(signal, name))
            assert process.wait(60) == 130
        finally:
            process.kill()
    assert listing(folder / "out") == []


def test_a_guess_about_known_spectra_is_a_plain_warning(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a", np.random.default_rng(0).random((8, 8, 4)))
    (tmp_path / "known.csv").write_bytes("Band,Кварц\n0,1\n1,3\n2,2\n3,1\n".encode("cp1251"))
    assert main(["unmix", "a.npy", "--known", "known.csv", "-n", "1", "-q", "-o", "a.zarr"]) == 0
    assert "tvnmf: warning. A guess in reading known.csv" in capsys.readouterr().err
    assert tvnmf.read_result("a.zarr").names == ("Кварц",)

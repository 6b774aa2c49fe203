"""An output is never stale, and never a mixture of two runs."""

import shutil
import threading

import numpy as np
import pytest
from io_helpers import unmixing
from synthetic import mixture

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main, processing
from napari_tvnmf.io.files import limits

CUBE, ENDMEMBERS, _ = mixture((16, 20))
CENTERS = np.linspace(400, 790, 40)
UNMIX = "unmix a.hdr --method spa -o out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write()
    return tmp_path


def write(centers=CENTERS, **described):
    tvnmf.save(tvnmf.Cube(CUBE, centers, "nm", **described), "a.hdr", overwrite=True)


def run(line):
    return main(line.split())


def test_whatever_describes_the_data_belongs_to_the_request(capsys):
    command = f"{UNMIX} -n 3 --known known.csv"
    tvnmf.save(tvnmf.Spectra(ENDMEMBERS[:1], ["one"], CENTERS, "nm"), "known.csv")
    assert run(command) == 0
    geometry = tvnmf.Geometry(("y", "x"), (2, 2), (0, 0), ("µm", "µm"))
    for change in ({"centers": CENTERS + 1}, {"good_bands": CENTERS > 400}, {"geometry": geometry}):
        write(**change)
        assert run(command) == 1
        assert "not made from this data" in capsys.readouterr().err
    write()
    assert run(command) == 0
    np.save("mask.npy", CUBE[..., 0] > CUBE[..., 0].min())
    assert run(f"{command} --mask mask.npy") == 1
    tvnmf.save(tvnmf.Spectra(ENDMEMBERS[:1], ["two"], CENTERS, "nm"), "known.csv", overwrite=True)
    assert run(command) == 1


def test_a_large_files_other_variable_or_changed_chunk_is_other_data(monkeypatch):
    import zarr

    monkeypatch.setattr(limits, "LAZY_BYTES", 0)
    before, _ = (zarr.create_array("b.zarr", name=name, data=CUBE) for name in ("before", "after"))
    command = "unmix b.zarr --method spa -n 3 -o out --variable"
    assert [run(f"{command} {name}") for name in ("before", "before", "after")] == [0, 0, 1]
    before[0] = 1
    assert run(f"{command} before") == 1


def test_the_cases_of_a_corrected_header_and_another_variable(cases, folder, capsys):
    for name in ("cli_header_corrected/a.hdr", "cli_header_corrected/a.img"):
        shutil.copyfile(cases / name, folder / name.rpartition("/")[2])
    assert run("unmix a.hdr -n 3 -o out") == 0
    shutil.copyfile(cases / "cli_header_corrected/corrected.hdr.txt", "a.hdr")
    assert run("unmix a.hdr -n 3 -o out") == 1
    command = ["unmix", str(cases / "cli_other_variable/a.h5"), "-n", "3", "--method", "spa"]
    assert main([*command, "-o", "other", "--variable", "before"]) == 0
    assert main([*command, "-o", "other", "--variable", "after"]) == 1
    assert capsys.readouterr().err.count("not made from this data") == 2


def test_a_damaged_result_is_not_finished(folder, capsys):
    assert run(f"{UNMIX} -n 3") == 0
    (folder / "out/a_unmixed.zarr/residual/c/0/0").unlink()
    assert run(f"{UNMIX} -n 3") == 1
    assert "damaged" in capsys.readouterr().err


def test_overwriting_redoes_the_earlier_exports_and_spares_edited_ones(folder, capsys):
    np.save("labels.npy", np.ones((16, 20), int))
    assert run(f"{UNMIX} -n 3 --export tif --export csv --labels labels.npy") == 0
    (edited := folder / "out/a_unmixed.csv").write_text("my own notes")
    assert run(f"{UNMIX} -n 2 --overwrite") == 0
    assert tvnmf.read_cube("out/a_unmixed.tif").data.shape[-1] == 2
    assert not (folder / "out/a_unmixed_regions.csv").exists()
    assert edited.read_text() == "my own notes"
    assert "a_unmixed.csv was left as it is" in capsys.readouterr().err
    assert run(f"{UNMIX} -n 2 --export csv") == 1


def test_an_interrupted_overwrite_leaves_no_earlier_export(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    assert run(f"{UNMIX} -n 3 --export hdr") == 0
    with monkeypatch.context() as patch:
        patch.setattr(processing, "write_summary", interrupt)
        assert run(f"{UNMIX} -n 2 --export hdr --overwrite") == 130
    assert [path.name for path in (folder / "out").iterdir()] == ["a_unmixed.zarr"]
    assert run(f"{UNMIX} -n 2 --export hdr") == 0
    assert tvnmf.read_cube("out/a_unmixed.hdr").data.shape[-1] == 2


def test_a_second_run_into_the_same_output_is_turned_away(monkeypatch, capsys):
    codes, write_summary = [], processing.write_summary

    def meanwhile(*arguments):
        monkeypatch.setattr(processing, "write_summary", write_summary)
        codes.append(run(f"{UNMIX} -n 2 --export csv --overwrite"))
        write_summary(*arguments)

    monkeypatch.setattr(processing, "write_summary", meanwhile)
    assert (run(f"{UNMIX} -n 3 --export csv"), codes) == (0, [1])
    assert "Another run is writing" in capsys.readouterr().err
    assert len(tvnmf.read_spectra("out/a_unmixed.csv")) == 3


def test_simultaneous_saves_leave_one_whole_pair(folder):
    results, errors = [unmixing((size, 7)) for size in range(2, 8)], []

    def save(result):
        try:
            for _ in range(5):
                tvnmf.save(result, "b.hdr", overwrite=True)
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=save, args=[result]) for result in results]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    found = tvnmf.read_cube("b.hdr").data
    assert not errors and (folder / "b.img").stat().st_size == found.nbytes
    assert sorted(path.name for path in folder.iterdir()) == ["a.hdr", "a.img", "b.hdr", "b.img"]

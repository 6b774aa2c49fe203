"""What was written for version 0.2 runs, and what it saved opens. Never remake `saved`."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main

HERE = Path(__file__).parent
UNMIX = "unmix scene.hdr -n 2 --background on --maps amounts --labels scene_labels.npy"
UNMIX += " -o unmixed.zarr --export tif --export csv --export hdr --export sli"
DENOISE = "denoise scene.hdr --dark 0.2 --bin-bands 4 -o denoised.zarr"
SERIES = "unmix scene.hdr -n 2 --known known.csv --dark 0.2 --shared -o series"


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """The outputs of the three commands above, beside their inputs."""
    shutil.copytree(HERE / "saved", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_program_for_it_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(HERE / "script.py"))["result"].converged


def test_its_files_open_whole(saved):
    cube, result = tvnmf.read_cube("scene.hdr"), tvnmf.read_result("unmixed.zarr")
    assert (result.version, result.verdicts) == ("0.2.0", ("solid", "solid"))
    assert (result.alternatives, result.saturated) == ((), None)
    assert np.median(np.abs(result.reconstruct() - cube.data)) < 0.01
    for name in ("unmixed.tif", "unmixed.hdr"):
        maps = tvnmf.read_cube(name)
        np.testing.assert_array_equal(maps.data, result.maps)
        assert maps.geometry == cube.geometry == result.geometry
    for name in ("unmixed.csv", "unmixed.sli"):
        spectra = tvnmf.read_spectra(name)
        np.testing.assert_array_equal(spectra.values, [*result.endmembers, result.background])
    clean = tvnmf.read_result("denoised.zarr")
    assert clean.data.shape == (20, 24, 10)
    assert clean.details["preparation"] == [{"dark": 0.2, "bin_bands": 4}]


def test_its_result_can_be_repeated_applied_and_saved_again(saved):
    cube, result = tvnmf.read_cube("scene.hdr"), tvnmf.read_result("unmixed.zarr")
    again = tvnmf.unmix(cube, **result.settings)
    np.testing.assert_allclose(*(np.sort(x.maps) for x in (again, result)), atol=0.05)
    applied = tvnmf.unmix(cube, known=result)
    np.testing.assert_allclose(applied.signal, result.signal, atol=0.05 * result.signal.max())
    tvnmf.save(result, "report.pdf")
    tvnmf.save(result, "copy.zarr")
    np.testing.assert_array_equal(tvnmf.read_result("copy.zarr").maps, result.maps)


@pytest.mark.parametrize("command", [UNMIX, DENOISE, SERIES], ids=["unmix", "denoise", "series"])
def test_its_outputs_count_as_finished(saved, capsys, command):
    assert main(command.split()) == 0
    assert "skipped" in capsys.readouterr().out
    assert main([*command.split(), "--strength", "2"]) == 1


def test_its_series_takes_a_further_file(saved):
    tvnmf.save(tvnmf.read_cube("scene.hdr"), "later.hdr")
    assert main(SERIES.replace("scene.hdr", "scene.hdr later.hdr").split()) == 0
    first, later = (tvnmf.read_result(f"series/{x}_unmixed.zarr") for x in ("scene", "later"))
    assert later.names == first.names == ("red", "infrared")
    np.testing.assert_allclose(later.endmembers, first.endmembers, atol=0.02)
    np.testing.assert_allclose(later.maps, first.maps, atol=0.05)

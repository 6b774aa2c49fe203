"""What was written for version 0.1 runs, and what it saved opens. Never remake `saved`."""

import os
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main

HERE = Path(__file__).parent
UNMIX = "unmix scene.hdr -n 2 -o unmixed.zarr --export tif --export csv --export sli --export hdr"
COMMANDS = (UNMIX, "denoise scene.hdr -o denoised.tif", "unmix scene.hdr -n 2 --shared -o series")


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """The outputs of `COMMANDS` and of `save`. Git keeps no dates, so all get the same one."""
    shutil.copytree(HERE / "saved", tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob("*"):
        os.utime(path, (1e9, 1e9))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_program_for_it_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(HERE / "script.py"))["result"].converged


def test_its_files_open_whole(saved):
    cube, result = tvnmf.read_cube("scene.hdr"), tvnmf.read_result("unmixed.zarr")
    assert np.abs(result.reconstruct() - cube.data).mean() < 0.03
    added = ("background", "verdicts", "reasons", "endmember_range", "abundance_error")
    assert [getattr(result, name) for name in added] == [None] * 5
    for name in ("unmixed.tif", "unmixed.hdr"):
        maps = tvnmf.read_cube(name)
        np.testing.assert_array_equal(maps.data, result.maps)
        assert maps.geometry == cube.geometry == result.geometry
    for name in ("unmixed.csv", "unmixed.sli", "unmixed.zarr"):
        spectra = tvnmf.read_spectra(name)
        np.testing.assert_array_equal(spectra.values, result.endmembers)
        assert (spectra.names, spectra.band_unit) == (list(result.names), "nm")
    clean = tvnmf.read_result("whole.zarr")
    np.testing.assert_array_equal(tvnmf.read_cube("denoised.tif").data, clean.data)
    assert len(tvnmf.unmix(cube, **result.settings).names) == 2


@pytest.mark.parametrize("command", COMMANDS)
def test_its_outputs_count_as_finished(saved, capsys, command):
    assert main(command.split()) == 0
    assert "skipped" in capsys.readouterr().out
    assert main([*command.split(), "--strength", "2"]) == 1
    assert main([*command.split(), "--no-repair"]) == 1


def test_its_outputs_can_be_added_to(saved, capsys):
    before = (saved / "unmixed.tif").read_bytes()
    for _ in range(2):
        assert main([*UNMIX.split(), "--export", "pdf"]) == 0
    assert "skipped" in capsys.readouterr().out
    assert (saved / "unmixed.pdf").exists() and (saved / "unmixed.tif").read_bytes() == before
    assert main([*COMMANDS[1].split(), "--export", "hdr"]) == 0
    one, other = (tvnmf.read_cube(f"denoised.{ending}").data for ending in ("tif", "hdr"))
    np.testing.assert_array_equal(one, other)


def test_its_result_is_not_finished_for_corrected_band_centres(saved):
    header = saved / "scene.hdr"
    header.write_text(header.read_text().replace("400.0", "390.0"))
    assert main(UNMIX.split()) == 1

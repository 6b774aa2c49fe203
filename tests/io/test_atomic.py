"""No write harms an input or an earlier output, however it ends."""

import errno
import itertools
import os
import shutil
import zlib

import numpy as np
import pytest
from io_helpers import contents, denoising, ramp, unmixing, write_envi

from napari_tvnmf import Cube, InputError, Spectra, unmix
from napari_tvnmf.io.files.atomic import staged
from napari_tvnmf.io.reading import read_cube, read_spectra
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.io.saving import output_paths, save, save_steps

OLD = unmixing()
NEW = unmixing((6, 4), endmembers=OLD.endmembers[:, ::-1] + 1, names=("a", "b", "c"))
NAMES = ["out.zarr", "out.hdr", "out.tif", "out.sli", "out.csv"]


def which(path):
    """Which of the two results a path holds, checking that it holds all of it."""
    if path.suffix in (".sli", ".csv"):
        spectra = read_spectra(path)
        result = NEW if spectra.names[0] == "a" else OLD
        np.testing.assert_array_equal(spectra.values[:, 5:], result.endmembers[:, 5:])
    else:
        maps = read_result(path).abundances if path.suffix == ".zarr" else read_cube(path).data
        result = NEW if len(maps) == 6 else OLD
        np.testing.assert_array_equal(maps, result.abundances)
    return result


@pytest.mark.parametrize("name", NAMES)
def test_cancelling_at_any_step_changes_nothing(tmp_path, name):
    save(OLD, tmp_path / name)
    before = contents(tmp_path)
    assert {path.name for path in output_paths(OLD, name)} == {path.parts[0] for path in before}
    for n_steps in itertools.count(1):
        steps = save_steps(NEW, tmp_path / name, overwrite=True)
        if len(list(itertools.islice(steps, n_steps))) < n_steps:
            break
        steps.close()
        assert contents(tmp_path) == before
    assert n_steps > 1 and which(tmp_path / name) is NEW
    assert not [path for path in tmp_path.iterdir() if path.name.startswith(".")]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("failure", [KeyboardInterrupt, PermissionError])
def test_an_error_or_a_kill_at_any_rename_leaves_a_whole_result(
    tmp_path, monkeypatch, name, failure
):
    folder, replace = tmp_path / "work", os.replace
    save(OLD, folder / name)
    before, countdown = contents(folder), [0]

    def failing(source, target):
        if ".partial" not in str(target):
            countdown[0] -= 1
            if countdown[0] == 0:
                # A kill runs no clean-up, so it would leave exactly what this copy holds.
                shutil.copytree(folder, tmp_path / f"killed {turn}")
                raise failure
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    for turn in itertools.count(1):
        countdown[0] = turn
        try:
            save(NEW, folder / name, overwrite=True)
            break
        except (KeyboardInterrupt, InputError):
            assert contents(folder) == before
            assert which(tmp_path / f"killed {turn}" / name) is OLD
    assert turn > 1 and which(folder / name) is NEW


@pytest.mark.parametrize("existing", ["out.hdr", "out.img"])
def test_nothing_is_replaced_unasked(tmp_path, existing):
    (tmp_path / existing).write_text("mine")
    with pytest.raises(InputError, match=f"{existing} already exists"):
        save(OLD, tmp_path / "out.hdr")
    assert list(contents(tmp_path).values()) == [b"mine"]


def test_an_input_is_never_replaced(tmp_path):
    cube = read_cube(write_envi(tmp_path, ramp(), names=("a.img.hdr", "a.img")))
    save(denoising(), tmp_path / "clean.zarr")
    result = read_result(tmp_path / "clean.zarr")
    os.link(tmp_path / "a.img", tmp_path / "alias.img")
    before = contents(tmp_path)
    for item, name in [
        (cube, "a.hdr"),
        (cube, "sub/../a.img.hdr"),
        (cube, "alias.hdr"),
        (result, "clean.zarr"),
        (result, "clean.zarr/inside.tif"),
    ]:
        with pytest.raises(InputError, match="would change the input"):
            save(item, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "out.zarr").mkdir()
    (tmp_path / "out.zarr/thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="not a saved result"):
        save(OLD, tmp_path / "out.zarr", overwrite=True)
    assert (tmp_path / "out.zarr/thesis.txt").read_text() == "mine"


def test_gdal_notes_on_the_earlier_image_go_with_it(tmp_path):
    save(Cube(ramp()), tmp_path / "out.tif")
    (tmp_path / "out.tif.aux.xml").write_text("<PAMDataset/>")
    save(Cube(ramp()), tmp_path / "out.tif", overwrite=True)
    assert list(tmp_path.iterdir()) == [tmp_path / "out.tif"]


def test_a_full_disk_is_named_though_a_library_fails_after_it(tmp_path):
    with (
        pytest.raises(InputError, match="No space left"),
        staged(tmp_path / "a.pdf", overwrite=False),
    ):
        try:
            raise OSError(errno.ENOSPC, "No space left on device")
        finally:
            raise zlib.error("inconsistent stream state")
    assert not list(tmp_path.iterdir())


def test_the_library_behind_a_result_is_not_replaced(tmp_path):
    save(Spectra(ramp((1, 12)) + 1, ["soil"]), library := tmp_path / "lib.csv")
    before = library.read_bytes()
    result = unmix(ramp((8, 9, 12)), 2, known=read_spectra(library))
    with pytest.raises(InputError, match="would change the input"):
        save(result, library, overwrite=True)
    assert library.read_bytes() == before

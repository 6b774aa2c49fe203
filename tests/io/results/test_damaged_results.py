"""A result is whole or refused, never read with zeros for what it lost."""

import json
import os
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
import zarr
from io_helpers import assert_same_result, denoising, judged, ramp, unmixing

from napari_tvnmf import InputError, read_result, save
from napari_tvnmf.io.files.atomic import is_result_folder


def chunk_files(folder):
    return sorted(path for path in folder.glob("*/c/**/*") if path.is_file())


def save_as_version_1(result, folder):
    """Version 1 is version 2 without its chunks of zeros."""
    save(result, folder)
    for _, array in zarr.open_group(folder, mode="r+").arrays():
        array[...] = array[...]
    stated = json.loads((folder / "zarr.json").read_bytes())
    stated["attributes"]["napari_tvnmf"]["format_version"] = 1
    del stated["attributes"]["napari_tvnmf"]["arrays"]
    (folder / "zarr.json").write_text(json.dumps(stated))


def unnoticed(folder, paths):
    """The arrays in which the loss of one of `paths` is neither refused nor warned of."""
    names = set()
    for path in paths:
        path.rename(aside := folder.parent / "aside")
        try:
            with warnings.catch_warnings(action="ignore"):
                if "reads as zeros" not in read_result(folder).warnings[-1]:
                    names.add(path.relative_to(folder).parts[0])
        except InputError as error:
            assert "is damaged" in str(error)
        aside.rename(path)
    return names


def consistent(dark, brightness, shape=(4, 600)):
    result = unmixing(shape, dark_background=dark, brightness=brightness)
    amounts = np.nansum(result.maps.astype(float), axis=(0, 1))
    return replace(
        result,
        settings=result.settings | {"weights": None, "brightness": "on"},
        shares=amounts / amounts.sum(),
        details={"residual": float(np.sqrt(np.mean(result.residual.astype(float) ** 2)))},
    )


def test_any_lost_chunk_or_array_is_noticed(tmp_path):
    result = judged(residual=np.zeros((5, 7), "f4"))
    save(result, folder := tmp_path / "a.zarr")
    assert_same_result(read_result(folder), result)
    assert len(chunk_files(folder)) == 14
    assert not unnoticed(folder, [*chunk_files(folder), folder / "background", folder / "noise"])


def test_a_loss_in_version_1_is_refused_or_warned_of(tmp_path):
    save_as_version_1(consistent(True, 1 + ramp((4, 600))), folder := tmp_path / "a.zarr")
    assert unnoticed(folder, chunk_files(folder)) == {"count_curve", "objective_history"}
    result = replace(denoising(), data=ramp((5, 7, 40)) / 8, good_bands=np.ones(40, bool))
    save_as_version_1(result, folder := tmp_path / "b.zarr")
    assert unnoticed(folder, chunk_files(folder)) == {"objective_history"}


def test_version_1_opens_where_it_left_out_true_zeros(tmp_path):
    brightness, data = 1 + ramp((4, 600)), ramp((4, 200, 12)) / 8
    brightness[:, 512:], data[:, 128:] = 0, 0
    results = [consistent(dark, brightness) for dark in (True, False)]
    for index, result in enumerate([*results, replace(denoising(), data=data)]):
        save_as_version_1(result, folder := tmp_path / f"{index}.zarr")
        assert not (folder / "brightness/c/0/1").exists() and not (folder / "data/c/0/1/0").exists()
        assert_same_result(read_result(folder), result)


def test_version_1_opens_with_a_warning_where_zeros_are_only_unusual(tmp_path):
    brightness, data = 1 + ramp((600, 4)), ramp((5, 7, 40)) / 8
    brightness[200:], data[..., 16:32] = 0, 0
    blank = consistent(False, np.pad(brightness, ((0, 600), (0, 0))), (1200, 4))
    masked = replace(denoising(), data=data, good_bands=np.ones(40, bool))
    for index, result in enumerate([blank, masked, replace(masked, data=0 * data)]):
        save_as_version_1(result, folder := tmp_path / f"{index}.zarr")
        with pytest.warns(UserWarning, match="reads as zeros"):
            found = read_result(folder)
        assert_same_result(replace(found, warnings=found.warnings[:-1]), result)


@pytest.mark.filterwarnings("ignore:Part of the")
def test_the_first_releases_masked_denoising(situations):
    folder = situations / "masked_by_0.1.zarr"
    np.testing.assert_array_equal(read_result(folder).data, zarr.open(folder, mode="r")["data"])


def test_the_first_releases_result_with_a_lost_chunk(cases):
    with pytest.raises(InputError, match=r"damaged.*abundances"):
        read_result(cases / "result_missing_chunk/a.zarr")


def test_every_chunk_is_on_the_disk_before_the_marker(tmp_path, monkeypatch):
    unmarked, fsync = set(), os.fsync

    def noting(handle):
        if not any(map(is_result_folder, tmp_path.glob("**/a.zarr"))):
            unmarked.add(os.fstat(handle).st_ino)
        fsync(handle)

    monkeypatch.setattr(os, "fsync", noting)
    save(unmixing(), tmp_path / "a.zarr")
    assert {path.stat().st_ino for path in chunk_files(tmp_path / "a.zarr")} <= unmarked


def test_a_replaced_tiff_takes_its_side_files_with_it(tmp_path):
    save(denoising(), tmp_path / "a.tif")
    for name in ("a.tif.ovr", "a.tif.msk", "a.tif.aux.xml", "a.tfw", "a.txt"):
        (tmp_path / name).write_text("of the earlier image")
    save(denoising(), tmp_path / "a.hdr")
    save(unmixing(), tmp_path / "a.tif", overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.hdr", "a.img", "a.tif", "a.txt"]


def test_gdals_overviews_go_too(tmp_path, cases):
    for name in ("a.tif", "a.tif.ovr"):
        shutil.copyfile(cases / "save_stale_overviews" / name, tmp_path / name)
    save(denoising(), tmp_path / "a.tif", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]

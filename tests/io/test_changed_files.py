"""What is still on disk is never read once its file has changed or gone."""

import os
import pickle
import shutil

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from io_helpers import contents, denoising, ramp, unmixing, write_envi

from napari_tvnmf import InputError, read_cube, read_result, save
from napari_tvnmf.io.files import stamps

pytestmark = [pytest.mark.usefixtures("all_lazy"), pytest.mark.filterwarnings("ignore:A guess")]


def export(folder, kind, data):
    path = folder / f"a.{kind}"
    if kind == "hdr":
        write_envi(folder, data)
    elif kind == "npy":
        np.save(path, data)
    elif kind == "tif":
        tifffile.imwrite(path, np.moveaxis(data, -1, 0), imagej=True, metadata={"axes": "CYX"})
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["cube"] = data
    elif kind == "zarr":
        zarr.create_array(path, data=data, chunks=(2, 4, 12), overwrite=True)
    else:
        path.mkdir(exist_ok=True)
        for band in range(data.shape[-1]):
            tifffile.imwrite(path / f"b{band}.tif", data[..., band])
    return path


def backdate(folder):
    for path in folder.rglob("*"):
        os.utime(path, (1e9, 1e9))


@pytest.mark.parametrize("width", [7, 9])
@pytest.mark.parametrize("kind", ["hdr", "npy", "tif", "h5", "zarr", "bands"])
def test_a_cube_that_is_exported_again_or_deleted(tmp_path, kind, width):
    path = export(tmp_path, kind, ramp())
    backdate(tmp_path)
    data = read_cube(path).data
    sent = pickle.loads(pickle.dumps(data))
    np.testing.assert_array_equal(data, ramp())
    export(tmp_path, kind, 1 + ramp((5, width, 12)))
    for array in (data, data[2] + 1, sent):
        with pytest.raises(InputError, match=r"has changed on disk.*Open it again"):
            np.asarray(array)
    data = read_cube(path).data
    np.testing.assert_array_equal(data, 1 + ramp((5, width, 12)))
    shutil.rmtree(tmp_path)
    with pytest.raises(InputError, match="moved, renamed or deleted"):
        np.asarray(data)


@pytest.mark.parametrize("n_listed", [2, 100])
def test_one_chunk_of_a_zarr_cube(tmp_path, monkeypatch, n_listed):
    monkeypatch.setattr(stamps, "_MOST_LISTED", n_listed)
    values = ramp()
    values[4:] = 0  # which Zarr does not store
    data = read_cube(path := export(tmp_path, "zarr", values)).data
    (path / ".DS_Store").write_text("of a file browser")
    np.testing.assert_array_equal(data, values)
    (path / "c/0/0/0").unlink()
    zarr.open_array(path, mode="r+")[4:] = 1
    np.testing.assert_array_equal(data[2:4], values[2:4])
    for part in (data[:2], data[4:]):
        with pytest.raises(InputError, match="has changed"):
            np.asarray(part)


@pytest.mark.parametrize(("made", "image"), [(unmixing, "abundances"), (denoising, "data")])
def test_a_renamed_result_is_not_saved_as_zeros(tmp_path, made, image):
    save(made(), tmp_path / "a.zarr")
    result = read_result(tmp_path / "a.zarr")
    (tmp_path / "a.zarr").rename(tmp_path / "b.zarr")
    before = contents(tmp_path)
    for name in ("b.zarr", "a.zarr", "a.tif"):
        with pytest.raises(InputError, match=r"a\.zarr has been moved"):
            save(result, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before
    (tmp_path / "b.zarr").rename(tmp_path / "a.zarr")
    np.testing.assert_array_equal(getattr(result, image), getattr(made(), image))

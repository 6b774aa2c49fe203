import pickle

import dask
import dask.array as da
import h5py
import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices
from io_helpers import ramp, write_envi

from napari_tvnmf.io.arrays import blocks
from napari_tvnmf.io.arrays.lazy import FileArray
from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.reading import read_cube

pytestmark = pytest.mark.usefixtures("all_lazy")
CUBE = ramp((40, 50, 30), "u2")


@pytest.fixture
def values_read(monkeypatch):
    sizes, read = [], RawArray.__getitem__

    def counted(self, key):
        values = read(self, key)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(RawArray, "__getitem__", counted)
    return sizes


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_a_slice_reads_only_itself_even_with_fusion_off(tmp_path, interleave, values_read):
    data = read_cube(write_envi(tmp_path, CUBE, interleave, order=1)).data
    assert isinstance(data, da.Array) and not values_read
    bands_first = np.moveaxis(data, -1, 0)
    cases = [
        (bands_first[7], CUBE[..., 7]),
        (bands_first[:, 3, 4], CUBE[3, 4]),
        (data[8:16, 20:30][2:], CUBE[10:16, 20:30]),
    ]
    with dask.config.set({"optimization.fuse.active": False}):
        for part, expected in cases:
            for load in (np.asarray, da.Array.compute):
                values_read.clear()
                np.testing.assert_array_equal(load(part), expected, strict=True)
                assert sum(values_read) == expected.size


def test_it_behaves_as_any_dask_array(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 20_000)
    data = read_cube(write_envi(tmp_path, CUBE, "bil")).data
    assert data.npartitions > 1 and data.chunks[-1] == (30,)
    np.testing.assert_array_equal(data.mean(axis=(0, 1)), CUBE.mean(axis=(0, 1)))
    np.testing.assert_array_equal(data[None, [1, 5]], CUBE[None, [1, 5]])
    np.testing.assert_array_equal(data.T[3], CUBE.T[3])
    data[0] = 9
    assert (np.asarray(data[0]) == 9).all()
    with pytest.raises(IndexError):
        data[40]


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(basic_indices(CUBE.shape))
def test_any_basic_index_matches_numpy(tmp_path_factory, key):
    path = tmp_path_factory.getbasetemp() / "planes.raw"
    np.moveaxis(CUBE, 2, 0).tofile(path)
    data = FileArray.over(whole_window(RawArray(path, 0, (30, 40, 50), CUBE.dtype), (1, 2, 0)))
    np.testing.assert_array_equal(np.asarray(data[key]), CUBE[key], strict=True)
    np.testing.assert_array_equal(data[key].compute(scheduler="sync"), CUBE[key])


def test_lazy_arrays_pickle_and_hold_no_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", data=CUBE, compression="gzip")
    np.save(tmp_path / "a.npy", CUBE)
    for path in (write_envi(tmp_path, CUBE), tmp_path / "a.h5", tmp_path / "a.npy"):
        data = read_cube(path).data
        for array in (data, data + 0):
            packed = pickle.dumps(array)
            assert len(packed) < CUBE.nbytes / 10
            np.testing.assert_array_equal(pickle.loads(packed)[2:5], CUBE[2:5])
        assert not [file for file in psutil.Process().open_files() if tmp_path.name in file.path]


def test_a_packed_array_can_be_sent_to_another_process(tmp_path, all_lazy):
    stored = np.arange(20 * 30 * 40, dtype=np.int16).reshape(20, 30, 40)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("cube", data=stored, compression="gzip")
        dataset.attrs.update(scale_factor="0,5", _FillValue=7)
    data = pickle.loads(pickle.dumps(read_cube(tmp_path / "a.h5", spectral_axis=2).data))
    assert isinstance(data, FileArray)
    np.testing.assert_array_equal(data[:9:2], np.where(stored == 7, np.nan, stored / 2)[:9:2])

"""What a container says beside its values: band centres, blocks and the kind of data."""

import h5py
import numpy as np
import pytest
from io_helpers import on_map, ramp, write_envi
from scipy.io import savemat

from napari_tvnmf import Cube, denoise, prepare, read_cube, read_result, save

CUBE = ramp()


@pytest.mark.parametrize("size", [512, 4096, 2**16])
def test_hdf5_after_a_user_block(tmp_path, all_lazy, size):
    cube = ramp((30, 30, 12))
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=size) as file:
        file["cube"], file["wavelength"] = cube, 400 + 5 * np.arange(12)
    np.testing.assert_array_equal(read_cube(tmp_path / "a.h5").data, cube)


@pytest.mark.parametrize("name", ["centers", "centres", "bin_centers"])
def test_centres_in_an_archive(tmp_path, name):
    np.savez(tmp_path / "a.npz", cube=CUBE, **{name: 400 + 5 * np.arange(7)})
    cube = read_cube(tmp_path / "a.npz")
    assert (cube.data.shape, cube.band_centers[-1]) == ((5, 12, 7), 430)


def test_cytospec(tmp_path):
    stated = ["900", "LWN", "1010", "VWN", "Raman", "TOS"]
    blocks = np.stack([CUBE, 2 * CUBE, 0 * CUBE], axis=-1)
    savemat(path := tmp_path / "a.mat", {"C": blocks, "Info": {"File": stated}})
    with pytest.warns(UserWarning, match=r"another: preprocessed\.$"):
        cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, CUBE)
    np.testing.assert_array_equal(read_cube(path, "preprocessed").data, 2 * CUBE)
    assert (cube.band_centers[1], cube.band_unit, cube.provenance.modality) == (
        910,
        "1/cm",
        "raman",
    )


@pytest.mark.parametrize(
    ("line", "modality"),
    [
        ("reflectance scale factor = 10000", "reflectance"),
        ("description = {At-sensor radiance}", "reflectance"),
        ("z plot titles = {Wavenumber, Absorbance}", "absorbance"),
        ("description = {Micro X-ray fluorescence map}", "x-ray"),
        ("description = {Seeds on wheels}", None),
    ],
)
def test_the_modality_is_kept_through_preparing_and_saving(tmp_path, line, modality):
    cube = prepare(read_cube(write_envi(tmp_path, CUBE, extra=line)), bin_bands=2)
    assert cube.provenance.modality == modality
    for name in ("b.hdr", "b.tif"):
        save(cube, tmp_path / name)
        assert read_cube(tmp_path / name).provenance.modality == modality


@pytest.mark.parametrize(("line", "modality"), [("description = {Raman map}", "raman"), ("", None)])
def test_the_modality_is_kept_through_denoising(tmp_path, line, modality):
    result = denoise(read_cube(write_envi(tmp_path, CUBE, extra=line)), (0.1, 0))
    assert result.cube().provenance.modality == modality
    for name in ("b.zarr", "b.hdr", "b.tif"):
        save(result, tmp_path / name)
        assert read_cube(tmp_path / name).provenance.modality == modality
    assert read_result(tmp_path / "b.zarr").cube().provenance.modality == modality


@pytest.mark.parametrize("line", ["description = {At-sensor radiance}", ""])
def test_taking_the_absorbance_changes_the_modality(tmp_path, line):
    raw = read_cube(write_envi(tmp_path, CUBE, extra=line))
    cube = prepare(raw, white=2.0 * CUBE.max(), absorbance=True)
    assert cube.provenance.modality == "absorbance"
    assert raw.provenance.modality == ("reflectance" if line else None)


def test_a_map_projection_means_reflectance(tmp_path):
    save(Cube(CUBE, geometry=on_map()), tmp_path / "a.tif")
    assert read_cube(tmp_path / "a.tif").provenance.modality == "reflectance"


@pytest.mark.parametrize(
    ("kind", "modality"),
    [("EELS", "eels"), ("EDS_TEM", "x-ray"), ("CL", "fluorescence"), ("", None)],
)
def test_hyperspys_signal_type(tmp_path, kind, modality):
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        file["Experiments/a/data"] = CUBE
        stated = file.create_group("Experiments/a/metadata/Signal").attrs
        stated.update(signal_type=kind, record_by="spectrum")
    assert read_cube(tmp_path / "a.hspy").provenance.modality == modality

"""MATLAB, HDF5, NumPy and Zarr files, laid out as their usual writers do."""

import json
import pickle
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from io_helpers import ramp
from rasterio.crs import CRS

from napari_tvnmf import AmbiguousFileError, InputError
from napari_tvnmf.io.reading import identify, read_band_centers, read_cube, read_spectra

CUBE = ramp((5, 7, 12))
CENTERS = 400 + 10.0 * np.arange(12)
FRACTIONS = np.full((5, 7, 4), 0.25)
BY_COLUMN = CUBE.reshape(35, 12, order="F").T
BY_ROW = CUBE.reshape(35, 12).T


def save_v73(path, variables):
    """MATLAB's HDF5 layout: reversed axes, text as 16-bit codes, and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            for key, item in value.items():
                put(group.require_group(name), key, item)
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "u2")[:, None]
            group.create_dataset(name, data=codes).attrs["MATLAB_class"] = np.bytes_("char")
        elif np.asarray(value).dtype == object:
            cells, references = group.file.require_group("#refs#"), np.empty(value.shape, object)
            for index, cell in np.ndenumerate(value):
                references[index] = put(cells, str(len(cells)), cell).ref
            group.create_dataset(name, data=references.T, dtype=h5py.ref_dtype)
        else:
            group.create_dataset(name, data=np.atleast_2d(value).T)
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for index in np.ndindex(array.shape):
        array[index] = rows[index[0]][index[1]]
    return array


@pytest.fixture(params=[scipy.io.savemat, save_v73], ids=["v5", "v7.3"])
def mat(request, tmp_path):
    def write(**variables):
        request.param(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return write


@pytest.mark.parametrize(
    "variables",
    [
        {"paviaU": CUBE, "paviaU_gt": np.ones((5, 7))},
        {"Y": BY_COLUMN, "nRow": np.uint8(5), "nCol": np.uint8(7)},
        {"X": BY_COLUMN.T, "lines": 5.0, "cols": 7.0},
        {"Y": BY_ROW, "H": 5, "W": 7, "p": 4, "L": 12, "E": ramp((12, 4)), "A": ramp((4, 35))},
        {"first": FRACTIONS, "second": CUBE},
        {"scene": {"data": CUBE, "info": {"name": "x"}}, "rgb": ramp((5, 7, 3))},
        {"Y": BY_COLUMN, "Yim": CUBE, "nr": 5, "nc": 7},
        {"data": np.moveaxis(CUBE, 2, 0), "lambda": CENTERS},
    ],
)
def test_matlab_layouts(mat, variables):
    path = mat(**variables)
    assert identify(path) == "cube"
    np.testing.assert_array_equal(read_cube(path).data, CUBE, strict=True)


def test_the_order_of_pixels_is_taken_from_the_image_where_it_shows(mat):
    y, x = np.mgrid[:20, :31]
    cube = (np.sin(x / 4) + np.cos(y / 3))[..., None] * CENTERS
    path = mat(Y=cube.reshape(-1, 12).T, nRow=20, nCol=31)
    np.testing.assert_array_equal(read_cube(path).data, cube)


def test_witec_struct(mat):
    struct = {
        "data": BY_COLUMN.T,
        "imagesize": [5, 7],
        "axisscale": cells([np.zeros(1), "px"], [CENTERS, "rel. 1/cm"]),
        "imageaxisscale": cells([np.arange(5) * 2.0, "µm"], [np.arange(7) * 0.5, "µm"]),
    }
    cube = read_cube(mat(scan=struct))
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS.tolist(), "1/cm")
    assert (cube.geometry.scale, cube.geometry.units) == ((2, 0.5), ("µm", "µm"))


def test_selected_bands(mat):
    selected = np.array([2, 3, 4, 9, 10, 12])
    assert read_cube(mat(Y=CUBE, SlectBands=selected)).good_bands.sum() == 6
    cut = read_cube(mat(Y=CUBE[..., selected - 1], SlectBands=selected, waveLength=CENTERS))
    np.testing.assert_array_equal(cut.band_centers, CENTERS[selected - 1])


def test_two_cubes_are_ambiguous(mat):
    path = mat(noisy=CUBE, run={"clean": CUBE + 1}, A=FRACTIONS)
    assert identify(path) == "cube"
    with pytest.raises(AmbiguousFileError, match=r"noisy \(5, 7, 12\)") as caught:
        read_cube(path)
    assert sorted(caught.value.candidates) == ["noisy", "run/clean"]
    np.testing.assert_array_equal(read_cube(path, "run.clean").data, CUBE + 1)
    np.testing.assert_array_equal(read_cube(path, "A").data, FRACTIONS)
    assert read_cube(path, "noisy", spectral_axis=0).data.shape == (7, 12, 5)
    with pytest.raises(InputError, match="no array called 'other'"):
        read_cube(path, "other")
    with pytest.raises(InputError, match="axis from 0 to 2"):
        read_cube(path, "noisy", spectral_axis=3)


def test_matlab_endmembers(mat):
    path = mat(M=ramp((12, 2)), A=ramp((2, 35)), cood=cells(["rock"], ["tree"]), wl=CENTERS)
    spectra = read_spectra(path)
    assert (identify(path), spectra.names) == ("spectra", ["rock", "tree"])
    np.testing.assert_array_equal(spectra.values, ramp((12, 2)).T)
    np.testing.assert_array_equal(read_band_centers(path)[0], CENTERS)
    with pytest.raises(InputError, match="nRow and nCol"):
        read_cube(path)


def test_truncated_matlab_file(mat):
    path = mat(Y=CUBE)
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    with pytest.raises(InputError, match=rf"expected \d+ bytes, found {len(whole) - 100}"):
        read_cube(path)


def test_a_large_flat_matrix_stays_lazy(tmp_path, all_lazy):
    cube = ramp((30, 40, 12))
    save_v73(tmp_path / "a.mat", {"Y": cube.reshape(-1, 12, order="F").T, "sz": [30, 40]})
    data = read_cube(tmp_path / "a.mat").data
    assert not isinstance(data, np.ndarray)
    np.testing.assert_array_equal(data[3:9, 1::7, 2:], cube[3:9, 1::7, 2:])


def add_dimensions(file, dataset, **coordinates):
    for axis, (name, (values, unit)) in enumerate(coordinates.items()):
        scale = file.create_dataset(name, data=values)
        scale.make_scale(name)
        scale.attrs["units"] = unit
        dataset.dims[axis].attach_scale(scale)


def test_cf_netcdf(tmp_path):
    stored = np.moveaxis(CUBE, 2, 0).astype(">i2")[None]
    with h5py.File(tmp_path / "a.nc", "w") as file:
        data = file.create_dataset("rho", data=stored)
        data.attrs.update(scale_factor=0.5, add_offset=1, _FillValue=7, grid_mapping="utm")
        y, x = 9000 - 30.0 * np.arange(5), 5000 + 30.0 * np.arange(7)
        add_dimensions(file, data, time=([0], "s"), band=(CENTERS, "nm"), y=(y, "m"), x=(x, "m"))
        file.create_dataset("utm", data=0).attrs["crs_wkt"] = CRS.from_epsg(32611).to_wkt()
        file["rho_uncertainty"] = stored
    cube = read_cube(tmp_path / "a.nc")
    np.testing.assert_array_equal(cube.data, np.where(CUBE == 7, np.nan, CUBE / 2 + 1))
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS.tolist(), "nm")
    place = cube.geometry.georeference
    assert (place.transform, place.epsg) == ((30, 0, 4985, 0, -30, 9015), 32611)


def test_emit(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file["reflectance"], file["location/lat"] = CUBE, ramp((5, 7))
        file["sensor_band_parameters/fwhm"] = CENTERS / 50
        file["sensor_band_parameters/good_wavelengths"] = (CENTERS < 500).astype("u1")
        file.create_dataset("sensor_band_parameters/wavelengths", data=CENTERS).attrs["units"] = (
            "nm"
        )
    cube = read_cube(tmp_path / "a.nc")
    assert (cube.band_centers.tolist(), cube.good_bands.sum()) == (CENTERS.tolist(), 10)


def test_neon(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        site = file.create_group("SERC/Reflectance")
        data = site.create_dataset("Reflectance_Data", data=CUBE.astype("i2"))
        data.attrs.update(Scale_Factor=[10000.0], Data_Ignore_Value=[7.0])
        site["Metadata/Ancillary_Imagery/Weather_Quality_Indicator"] = ramp((5, 7, 3))
        site["Metadata/Spectral_Data/Wavelength"] = CENTERS
        site["Metadata/Spectral_Data/Wavelength"].attrs["Units"] = "nanometers"
        site["Metadata/Coordinate_System/Map_Info"] = (
            "UTM,  1.000,  1.000, 368000.00, 4307000.0, 1.0, 1.0,  18,  North,  WGS-84,  "
            "units=Meters, 0"
        )
    cube = read_cube(tmp_path / "a.h5")
    np.testing.assert_allclose(cube.data, np.where(CUBE == 7, np.nan, CUBE / 1e4), rtol=1e-6)
    assert (cube.band_unit, cube.geometry.georeference.epsg) == ("nm", 32618)


def test_prisma(tmp_path, all_lazy):
    stored = CUBE.astype("u2").transpose(0, 2, 1)
    with h5py.File(tmp_path / "a.he5", "w") as file:
        fields = file.create_group("HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields")
        fields["VNIR_Cube"] = np.concatenate([stored[:, :1], stored[:, 4::-1]], axis=1)
        fields["SWIR_Cube"] = np.concatenate([stored[:, :4:-1], stored[:, :2]], axis=1)
        file.attrs.update(List_Cw_Vnir=[0, *CENTERS[4::-1]], List_Cw_Swir=[*CENTERS[:4:-1], 0, 0])
        file.attrs.update(L2ScaleVnirMin=1, L2ScaleVnirMax=65536, Epsg_Code=32642)
        file.attrs.update(L2ScaleSwirMin=1, L2ScaleSwirMax=65536)
        file.attrs.update(Product_ULcorner_easting=15, Product_LRcorner_easting=195)
        file.attrs.update(Product_ULcorner_northing=135, Product_LRcorner_northing=15)
    cube = read_cube(tmp_path / "a.he5")
    np.testing.assert_array_equal(cube.data, CUBE + 1)
    np.testing.assert_array_equal(cube.band_centers, CENTERS)
    assert cube.geometry.georeference.transform == (30, 0, 0, 0, -30, 150)
    assert read_cube(tmp_path / "a.he5", "SWIR_Cube").data.shape == (5, 7, 7)


def test_hyperspy_with_the_energy_axis_first(tmp_path):
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        signal = file.create_group("Experiments/EFTEM")
        signal["data"] = np.moveaxis(CUBE, 2, 0)
        signal["axis-0/axis"] = CENTERS
        signal["axis-0"].attrs.update(name="Energy", units="eV", navigate=True)
        for index, name in ((1, "y"), (2, "x")):
            axis = signal.create_group(f"axis-{index}")
            axis.attrs.update(name=name, units="nm", scale=index, offset=4, navigate=False)
    cube = read_cube(tmp_path / "a.hspy")
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS.tolist(), "eV")
    assert (cube.geometry.scale, cube.geometry.origin) == ((1, 2), (4, 4))


def test_hdf5_never_reads_another_file(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["cube"] = CUBE
    CUBE.tofile(tmp_path / "other.raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(tmp_path / "other.h5", "cube")
        file.create_dataset("raw", CUBE.shape, "f4", external=str(tmp_path / "other.raw"))
        layout = h5py.VirtualLayout(CUBE.shape, "f4")
        layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "cube", CUBE.shape)
        file.create_virtual_dataset("virtual", layout)
    for name in (None, "linked", "raw", "virtual"):
        with pytest.raises(InputError, match="no numeric arrays"):
            read_cube(tmp_path / "a.h5", name)


def test_claims_of_terabytes(tmp_path):
    shape = (10**5, 10**5, 200)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", shape, "f4", chunks=(8, 8, 8))
    zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype="f4")
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": shape}
        )
    for name in ("a.h5", "a.zarr", "a.npy"):
        with pytest.raises(InputError, match=r"8000000000\d{3} bytes"):
            read_cube(tmp_path / name)


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_numpy_files(tmp_path, write):
    large = np.asfortranarray(ramp((30, 40, 12), ">f4"))
    write(tmp_path / "a.npz", cube=large, wavelengths_nm=CENTERS, notes=np.array({}, object))
    np.save(tmp_path / "a.npy", large)
    for name in ("a.npy", "a.npz"):
        cube = read_cube(tmp_path / name)
        np.testing.assert_array_equal(cube.data, large.astype("f4"), strict=True)
    assert cube.band_unit == "nm"
    np.save(tmp_path / "photo.npy", ramp((8, 9, 3)))
    assert identify(tmp_path / "photo.npy") is None


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.mkdir, ()


def test_nothing_is_unpickled(tmp_path):
    payload = MakesAFolder(tmp_path / "unpickled")
    np.save(tmp_path / "a.npy", np.array([payload], object))
    np.savez(tmp_path / "a.npz", cube=np.array([payload], object))
    zarr.create_array(tmp_path / "a.zarr", shape=(2, 2, 9), dtype="f4", zarr_format=2)
    stated = json.loads((tmp_path / "a.zarr/.zarray").read_text())
    (tmp_path / "a.zarr/.zarray").write_text(json.dumps(stated | {"compressor": {"id": "pickle"}}))
    (tmp_path / "a.zarr/0.0.0").write_bytes(pickle.dumps(payload))
    for name in ("a.npy", "a.npz", "a.zarr"):
        identify(tmp_path / name)
        with pytest.raises(InputError, match="pickle"):
            read_cube(tmp_path / name)
    assert not payload.path.exists()


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_with_named_dimensions(tmp_path, version):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version)
    names = ["wavelength", "y", "x"]
    naming = {"dimension_names": names}
    if version == 2:
        naming = {"attributes": {"_ARRAY_DIMENSIONS": names}}
    group.create_array("radiance", data=np.moveaxis(CUBE, 2, 0), **naming)
    group.create_array("wavelength", data=CENTERS, attributes={"units": "nm"})
    cube = read_cube(tmp_path / "a.zarr")
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS.tolist(), "nm")


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(tmp_path, version):
    stack = ramp((1, 3, 2, 6, 8))
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    step = [{"type": "scale", "scale": [1, 1, 2, 0.5, 0.5]}]
    levels = [{"path": path, "coordinateTransformations": step} for path in "01"]
    image = {
        "multiscales": [{"axes": axes, "datasets": levels}],
        "omero": {"channels": [{"label": f"{center} nm"} for center in (500, 510, 520)]},
    }
    stated = image if version == 2 else {"ome": image}
    group = zarr.open_group(tmp_path / "a.ome.zarr", zarr_format=version, attributes=stated)
    group.create_array("0", data=stack)
    group.create_array("1", data=stack[..., ::2, ::2])
    cube = read_cube(tmp_path / "a.ome.zarr")
    np.testing.assert_array_equal(cube.data, np.moveaxis(stack[0], 0, -1))
    assert (cube.geometry.axes, cube.geometry.scale) == (("z", "y", "x"), (2, 0.5, 0.5))
    assert (cube.band_centers.tolist(), cube.name) == ([500, 510, 520], "a")


def test_a_vendor_file_without_the_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rsciio.renishaw", None)
    (tmp_path / "a.wdf").write_bytes(b"WDF1" + bytes(600))
    assert identify(tmp_path / "a.wdf") == "cube"
    with pytest.raises(InputError, match=r"Renishaw .* napari-tvnmf\[vendor\]"):
        read_cube(tmp_path / "a.wdf")


@pytest.mark.parametrize("name", ["a.mat", "a.h5", "a.npz", "a.tif", "a.dm4", "a.hdr", "a.png"])
def test_noise_under_any_name_raises_our_error(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(3000))
    assert identify(tmp_path / name) in ("cube", None)
    for read in (read_cube, read_spectra, read_band_centers):
        with pytest.raises(InputError, match=name):
            read(tmp_path / name)
    with pytest.raises(InputError, match="does not exist"):
        read_cube(tmp_path / f"no {name}")

"""No-data, calibration, band centres and map projections, wherever a file may state them."""

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from io_helpers import on_map, ramp, write_envi
from rasterio.warp import transform

from napari_tvnmf import AmbiguousFileError, Cube, InputError, read_cube, save
from napari_tvnmf.cli import main
from napari_tvnmf.io.reading import open_cube

pytestmark = pytest.mark.filterwarnings("error::napari_tvnmf.model.errors.GuessWarning")
CUBE = ramp((32, 48, 6), "u2") + 1
PLANES = np.moveaxis(CUBE, 2, 0)
VALID = np.ones((32, 48), bool)
VALID[:16, :16] = False
MASKED = np.where(VALID[..., None], CUBE, np.nan)
GRID = rasterio.Affine(30, 0, 500000, 0, -30, 400000)
CENTERS = [450.0, 500.0, 550.0, 600.0, 650.0, 700.0]


def open_geotiff(path, dtype="uint16", **options):
    return rasterio.open(path, "w", "GTiff", 48, 32, 6, dtype=dtype, transform=GRID, **options)


def write_masked(path, kind):
    if kind == "alpha":
        planes = np.dstack([CUBE, 255 * VALID.astype("u2")])
        tifffile.imwrite(
            path,
            planes,
            photometric="minisblack",
            extrasamples=[0] * 5 + [2],
            planarconfig="contig",
        )
    elif kind == "LERC":
        with open_geotiff(path, "float32", compress="lerc") as file:
            file.write(np.moveaxis(MASKED, 2, 0))
    elif kind == "sparse":
        tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
        with open_geotiff(path, nodata=999, profile="baseline", **tiles) as file:
            file.write(np.where(VALID, PLANES, 999))
    else:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "mask"), open_geotiff(path) as file:
            file.write(PLANES)
            file.write_mask(VALID)


@pytest.mark.parametrize("kind", ["mask", "mask beside", "alpha", "LERC", "sparse"])
def test_geotiff_no_data(tmp_path, request, kind):
    write_masked(tmp_path / "a b!#.tif", kind)
    np.testing.assert_array_equal(read_cube(tmp_path / "a b!#.tif").data, MASKED)
    request.getfixturevalue("all_lazy")
    part = np.s_[9:20:2, 5::3, 1:5]
    np.testing.assert_array_equal(read_cube(tmp_path / "a b!#.tif").data[part], MASKED[part])


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_a_mask_beside_an_envi_cube(tmp_path, request, interleave):
    header = write_envi(tmp_path, CUBE, interleave)
    with rasterio.open(tmp_path / "a.img", "r+") as file:
        file.write_mask(VALID)
    cube = read_cube(header)
    np.testing.assert_array_equal(cube.data, MASKED)
    assert tmp_path / "a.img.msk" in cube.sources
    request.getfixturevalue("all_lazy")
    part = np.s_[9:20:2, 5::3, 1:5]
    np.testing.assert_array_equal(read_cube(header).data[part], MASKED[part])


@pytest.mark.parametrize("layout", ["pixel", "band"])
def test_a_mask_for_each_band_and_one_that_does_not_fit(tmp_path, layout):
    header, valid = write_envi(tmp_path, CUBE), PLANES % 3 > 0
    with open_geotiff(
        tmp_path / "a.img.msk", "uint8", compress="deflate", interleave=layout
    ) as file:
        file.write(255 * valid.astype("u1"))
    expected = np.moveaxis(np.where(valid, PLANES, np.nan), 0, 2)
    np.testing.assert_array_equal(read_cube(header).data, expected)
    tifffile.imwrite(tmp_path / "a.img.msk", np.zeros((5, 5), "u1"))
    with pytest.warns(UserWarning, match="a.img.msk is not a GDAL mask of this image's size"):
        np.testing.assert_array_equal(read_cube(header).data, CUBE)


def test_a_fourth_band_that_is_only_called_alpha(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CUBE[..., :4], photometric="rgb")
    np.testing.assert_array_equal(read_cube(tmp_path / "a.tif").data, CUBE[..., :4])


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ({"cf": 0, "c0": -32768, "c1": 1}, CUBE - 32768.0),
        ({"cf": 1, "c0": 1, "c1": 0, "c2": 2}, 1 + 2.0 * CUBE * CUBE),
        ({"cf": 5, "c0": 2, "c1": 0.5}, 2 * np.sqrt(CUBE)),
    ],
)
def test_imagej_calibration(tmp_path, curve, expected):
    tifffile.imwrite(tmp_path / "a.tif", PLANES, imagej=True, metadata={"axes": "CYX", **curve})
    np.testing.assert_allclose(read_cube(tmp_path / "a.tif").data, expected, rtol=1e-6)


def test_imagej_slices_without_labels_are_a_guess(tmp_path, capsys):
    tifffile.imwrite(path := tmp_path / "a.tif", PLANES, imagej=True, metadata={"axes": "ZYX"})
    with pytest.warns(UserWarning, match="guess.*6 z slices are taken as bands"):
        np.testing.assert_array_equal(read_cube(path).data, CUBE)
    assert not read_cube(path, spectral_axis=0).guesses
    main(["info", str(path)])
    assert "guess        The file has no channels" in capsys.readouterr().out


@pytest.mark.parametrize(
    "projection",
    [
        "+proj=stere +lat_0=-90 +lat_ts=-70 +lon_0=10 +datum=WGS84",
        "+proj=eqc +lat_ts=15 +lon_0=77 +R=3396190",
        "+proj=utm +zone=59 +datum=NAD83",
        "+proj=utm +zone=13 +datum=NAD83 +units=ft",
        "+proj=eqearth +datum=WGS84",
    ],
)
@pytest.mark.parametrize("ending", ["tif", "hdr"])
def test_any_projection_survives_saving(tmp_path, projection, ending):
    crs = rasterio.CRS.from_proj4(projection)
    save(Cube(CUBE, geometry=on_map(GRID[:6], None, crs.to_wkt())), tmp_path / f"a.{ending}")
    place = read_cube(tmp_path / f"a.{ending}").geometry.georeference
    assert place.transform == GRID[:6]
    for statement in filter(None, (place.epsg, place.wkt)):
        moved = transform(crs, rasterio.CRS.from_user_input(statement), [GRID.c], [GRID.f])
        np.testing.assert_allclose(np.ravel(moved), (GRID.c, GRID.f), atol=1e-2)


def test_envi_map_info_in_feet_and_centres_beside(tmp_path):
    info = "map info = {UTM, 1, 1, 1640000, 13450000,\n"
    info += " 10, 10, 13, North, North America 1983, Units = Feet}"
    header = write_envi(tmp_path, CUBE, extra=info)
    bands = (
        f'<PAMRasterBand band="{band}"><Metadata><MDI key="wavelength">{center}</MDI>'
        "</Metadata></PAMRasterBand>"
        for band, center in enumerate(CENTERS, 1)
    )
    (tmp_path / "a.img.aux.xml").write_text(f"<PAMDataset>{''.join(bands)}</PAMDataset>")
    cube = read_cube(header)
    assert (cube.geometry.units, cube.geometry.georeference.epsg) == (("ft", "ft"), None)
    assert cube.band_centers.tolist() == CENTERS


def write_hdf5(path, values, root=(), **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(dict(root))
        file["cube"] = values
        file["cube"].attrs.update({"wavelengths": CENTERS} | attributes)
    return path


@pytest.mark.parametrize(
    ("fill", "attributes"),
    [
        (-5, {"valid_range": np.int16([0, 300])}),
        (301, {"valid_max": np.int16(300)}),
        (-1, {"_Unsigned": "true", "_FillValue": np.int16(-1)}),
        (-32767, {"root": {"_NCProperties": "version=2"}}),
    ],
)
def test_cf_missing_values(tmp_path, fill, attributes):
    stored = np.where(VALID[..., None], CUBE.astype("i2"), np.int16(fill))
    np.testing.assert_array_equal(
        read_cube(write_hdf5(tmp_path / "a.nc", stored, **attributes)).data, MASKED
    )


def test_cf_unsigned_and_a_range_in_unpacked_units(tmp_path):
    stated = {"_Unsigned": "true", "scale_factor": 1 / 256, "valid_range": [0.0, 251.0]}
    cube = read_cube(write_hdf5(tmp_path / "a.nc", (CUBE * 256).view("i2"), **stated))
    np.testing.assert_array_equal(cube.data, CUBE)


def test_a_fill_of_zero_in_xarrays_zarr(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    naming = {"_ARRAY_DIMENSIONS": ["y", "x", "band"]}
    group.create_array("cube", data=CUBE * VALID[..., None], fill_value=0, attributes=naming)
    group.create_array("wavelength", data=np.array(CENTERS), fill_value=np.nan)
    np.testing.assert_array_equal(read_cube(tmp_path / "a.zarr").data, MASKED)


@pytest.mark.parametrize(
    "attributes",
    [
        {"wavelengths": CENTERS, "wavelengths_units": "nm"},
        {"wavelengths": "", "Center_Wavelength_nm": ", ".join(map(str, CENTERS))},
        {"wavelengths": "", "long_name": [f"B{i} {center} nm" for i, center in enumerate(CENTERS)]},
    ],
)
def test_centres_in_attributes_tell_the_band_axis(tmp_path, attributes):
    cube = read_cube(write_hdf5(tmp_path / "a.h5", PLANES, **attributes))
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS, "nm")


def test_cf_parameters_and_kilometres(tmp_path):
    mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area", "earth_radius": 6371000.0}
    mapping |= {"latitude_of_projection_origin": 52.0, "longitude_of_projection_origin": 10.0}
    path = write_hdf5(tmp_path / "a.nc", CUBE, grid_mapping="laea", DIMENSION_LABELS=list("yxc"))
    with h5py.File(path, "a") as file:
        file.create_dataset("laea", data=b"").attrs.update(mapping)
        for name, values in (("x", 500.5 + np.arange(48)), ("y", 399.5 - np.arange(32))):
            file.create_dataset(name, data=values).attrs["units"] = "km"
    place = read_cube(path).geometry.georeference
    assert place.transform == (1000, 0, 500000, 0, -1000, 400000)
    terms = rasterio.CRS.from_wkt(place.wkt).to_dict()
    assert (terms["proj"], terms["lat_0"], terms["lon_0"]) == ("laea", 52, 10)


def test_a_guessed_axis_and_array_are_said_to_be(tmp_path):
    np.savez(tmp_path / "a.npz", scan=CUBE, scan_std=CUBE)
    array, axis = open_cube(tmp_path / "a.npz").guesses
    assert "scan is taken as the cube, and not scan_std" in array and "axis 2 is taken" in axis
    assert not read_cube(tmp_path / "a.npz", "scan", 2).guesses


def test_many_cubes_in_one_file(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for index in range(40):
            file[f"{index}/cube"], file[f"{index}/wavelength"] = CUBE, np.add(CENTERS, index)
    with pytest.raises(AmbiguousFileError, match="and 10 more"):
        read_cube(tmp_path / "a.h5")
    assert read_cube(tmp_path / "a.h5", "39/cube").band_centers[0] == 489
    monkeypatch.setattr("napari_tvnmf.io.formats.containers.hdf5.MAX_OBJECTS", 100)
    with pytest.raises(InputError, match="limit of 100 groups"):
        read_cube(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "stated"),
    [
        ("a.tif", {"wavelengths": CENTERS}),
        ("a.ome.tif", {"Channel": {"Name": [f"{c - 5:g}-{c + 5:g}" for c in CENTERS]}}),
    ],
)
def test_centres_in_a_tiffs_description(tmp_path, name, stated):
    tifffile.imwrite(tmp_path / name, PLANES, metadata={"axes": "CYX", **stated})
    assert read_cube(tmp_path / name).band_centers.tolist() == CENTERS


@pytest.mark.parametrize("style", ["on the group", "on the array", "numbered", "unit alone"])
def test_nexus_axes(tmp_path, style):
    axes = {"e": (CENTERS, "eV"), "sample_x": (range(48), "um"), "sample_y": (range(32), "um")}
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.attrs["signal"] = "counts"
        group["counts"] = CUBE.T if style != "unit alone" else PLANES
        for number, (name, (values, unit)) in enumerate(axes.items(), 1):
            group[name] = np.array(values)
            group[name].attrs.update(
                units=unit, **({"axis": number} if style == "numbered" else {})
            )
        if style == "on the group":
            group.attrs["axes"] = list(axes)
        elif style == "on the array":
            group["counts"].attrs["axes"] = ":".join(axes)
    cube = read_cube(tmp_path / "a.nxs")
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS, "eV")

import numpy as np
import pytest
import rasterio
import tifffile
from affine import Affine
from io_helpers import ramp

from napari_tvnmf import AmbiguousFileError, InputError
from napari_tvnmf.io.reading import identify, read_cube

CUBE = ramp((20, 35, 6), "u2")
PLANES = np.moveaxis(CUBE, 2, 0)
NORTH_UP = Affine(10, 0, 5000, 0, -10, 9000)


def open_geotiff(path, **options):
    options = {"crs": "EPSG:32633", "transform": NORTH_UP} | options
    file = rasterio.open(path, "w", "GTiff", 35, 20, 6, dtype="uint16", **options)
    file.write(PLANES)
    return file


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"interleave": "pixel"},
        {"interleave": "band", "compress": "lzw", "predictor": 2},
        {
            "tiled": True,
            "blockxsize": 16,
            "blockysize": 16,
            "compress": "deflate",
            "bigtiff": "yes",
        },
        {"interleave": "band", "endianness": "big"},
    ],
)
def test_geotiff_storage(tmp_path, request, options, is_lazy):
    if is_lazy:
        request.getfixturevalue("all_lazy")
    with open_geotiff(tmp_path / "a.tif", nodata=7, **options) as file:
        file.scales, file.offsets = np.arange(1, 7), [0.5] * 6
        file.descriptions = [f"B{band} ({490 + 35 * band} nm)" for band in range(6)]
        file.build_overviews([2])
    cube = read_cube(tmp_path / "a.tif")
    assert isinstance(cube.data, np.ndarray) != is_lazy
    expected = np.where(CUBE == 7, np.nan, CUBE * np.arange(1, 7) + 0.5)
    np.testing.assert_array_equal(cube.data, expected)
    np.testing.assert_array_equal(cube.data[3:18, ::2, 4], expected[3:18, ::2, 4])
    assert (cube.band_centers[[0, -1]].tolist(), cube.band_unit) == ([490, 665], "nm")


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "Point"),
        ({"transform": NORTH_UP @ Affine.rotation(20)}, "Area"),
        ({"crs": "EPSG:4326", "transform": Affine(0.1, 0, 5, 0, -0.1, 50)}, "Area"),
        ({"crs": "+proj=aea +lat_1=29.5 +lat_2=45.5 +lat_0=23 +lon_0=-96 +datum=WGS84"}, "Area"),
    ],
)
def test_coordinates_agree_with_gdal(tmp_path, options, kind):
    with open_geotiff(tmp_path / "a.tif", **options) as file:
        file.update_tags(AREA_OR_POINT=kind)
    place = read_cube(tmp_path / "a.tif").geometry.georeference
    with rasterio.open(tmp_path / "a.tif") as file:
        assert place.transform == pytest.approx(file.transform[:6])
        assert rasterio.CRS.from_user_input(place.epsg or place.wkt).to_dict() == file.crs.to_dict()


def test_everything_in_the_sidecar(tmp_path):
    with open_geotiff(tmp_path / "a.tif", profile="baseline", nodata=7) as file:
        for band in range(6):
            file.update_tags(band + 1, wavelength=0.5 + band, wavelength_units="um", bbl=band % 2)
    cube = read_cube(tmp_path / "a.tif")
    assert (cube.band_centers[-1], cube.band_unit, cube.good_bands.sum()) == (5.5, "µm", 3)
    assert cube.geometry.georeference.epsg == 32633
    assert np.isnan(cube.data).sum() == (CUBE == 7).sum()
    assert tmp_path / "a.tif.aux.xml" in cube.sources


def test_wavelengths_in_an_envi_header_beside_it(tmp_path):
    open_geotiff(tmp_path / "a.tif").close()
    (tmp_path / "a.hdr").write_text(
        "ENVI\nsamples = 35\nlines = 20\nbands = 6\nfile type = TIFF\ndata type = 12\n"
        "interleave = bip\nwavelength = {1, 2, 3, 4, 5, 7}\nbbl = {0, 1, 1, 1, 1, 1}\n"
    )
    for name in ("a.tif", "a.hdr"):
        cube = read_cube(tmp_path / name)
        np.testing.assert_array_equal(cube.data, CUBE)
        assert (cube.band_centers[-1], cube.good_bands.sum()) == (7, 5)


def test_xml_entities_are_not_followed(tmp_path):
    open_geotiff(tmp_path / "a.tif").close()
    (tmp_path / "unit.txt").write_text("nm")
    (tmp_path / "a.tif.aux.xml").write_text(
        f'<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "unit.txt").as_uri()}">]><a>&e;</a>'
    )
    with pytest.raises(InputError, match="entities"):
        read_cube(tmp_path / "a.tif")


def test_ome_stack(tmp_path):
    stack = ramp((2, 6, 3, 5, 7))
    metadata = {
        "axes": "TCZYX",
        "PhysicalSizeX": 0.25,
        "PhysicalSizeY": 0.5,
        "PhysicalSizeZ": 300,
        "PhysicalSizeZUnit": "nm",
        "TimeIncrement": 2,
        "Channel": {"EmissionWavelength": [500, 510, 520, 530, 540, 550]},
    }
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata=metadata, compression="zlib")
    cube = read_cube(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(cube.data, np.moveaxis(stack, 1, -1))
    assert (cube.geometry.axes, cube.geometry.scale) == (tuple("tzyx"), (2, 300, 0.5, 0.25))
    assert cube.geometry.units == ("s", "nm", "µm", "µm")
    assert (cube.band_centers[0], cube.band_unit) == (500, "nm")


def test_several_ome_images_are_ambiguous(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for name, planes in (("left", PLANES), ("right", PLANES + 1)):
            tiff.write(planes, metadata={"axes": "CYX", "Name": name})
    with pytest.raises(AmbiguousFileError) as caught:
        read_cube(tmp_path / "a.ome.tif")
    assert caught.value.candidates == ("left", "right")
    np.testing.assert_array_equal(read_cube(tmp_path / "a.ome.tif", "right").data, CUBE + 1)


def test_imagej_stack_with_wavelengths_as_slice_labels(tmp_path):
    labels = [f"{500 + 10 * band} nm" for band in range(6)]
    metadata = {"axes": "ZYX", "unit": "micron", "Labels": labels}
    tifffile.imwrite(tmp_path / "a.tif", PLANES, imagej=True, resolution=(4, 2), metadata=metadata)
    assert identify(tmp_path / "a.tif") == "cube"
    cube = read_cube(tmp_path / "a.tif")
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.geometry.scale, cube.band_centers[1]) == ((0.5, 0.25), 510)


def test_plain_pages(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for band, plane in enumerate(PLANES):
            tiff.write(plane, metadata=None, description=f"{700 + band}nm", resolution=(72, 72))
    cube = read_cube(tmp_path / "a.tif")
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.band_centers[-1], cube.geometry.units) == (705, (None, None))


def test_an_array_saved_with_its_bands_last(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CUBE)
    np.testing.assert_array_equal(read_cube(tmp_path / "a.tif", spectral_axis=2).data, CUBE)
    for cube in (CUBE[:, :20], ramp((40, 33, 9))):
        tifffile.imwrite(tmp_path / "a.tif", cube)
        np.testing.assert_array_equal(read_cube(tmp_path / "a.tif").data, cube)


def test_pictures_are_not_ours(tmp_path):
    tifffile.imwrite(tmp_path / "grey.tif", PLANES[0])
    tifffile.imwrite(tmp_path / "rgb.tif", CUBE[..., :3].astype("u1"), photometric="rgb")
    tifffile.imwrite(tmp_path / "depth.tif", PLANES, imagej=True, metadata={"axes": "ZYX"})
    assert [identify(path) for path in tmp_path.iterdir()] == [None] * 3


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
@pytest.mark.parametrize(
    "kind", [{"planarconfig": "separate"}, {}, {"metadata": None}, {"ome": True}, {"imagej": True}]
)
def test_truncation(tmp_path, options, kind):
    noise = np.random.default_rng(0).integers(0, 60000, PLANES.shape, "u2")
    tifffile.imwrite(tmp_path / "a.tif", noise, photometric="minisblack", **options, **kind)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:5000])
    assert identify(tmp_path / "a.tif") == "cube"
    with pytest.raises(InputError, match=r"expected \d+ bytes, found 5000"):
        read_cube(tmp_path / "a.tif")

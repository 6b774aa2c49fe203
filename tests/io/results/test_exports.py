"""What we save, read back by Spectral Python, rasterio, tifffile and ourselves."""

import csv
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest
import rasterio
import spectral
import tifffile
from affine import Affine
from io_helpers import AWKWARD_NAMES, STAGE, denoising, on_map, ramp, unmixing
from matplotlib.figure import Figure
from matplotlib.image import imread
from rasterio.crs import CRS
from rasterio.warp import transform

from napari_tvnmf import Cube, Geometry, InputError, Spectra
from napari_tvnmf.io.arrays import blocks
from napari_tvnmf.io.formats.tiff import writer as tiff_writer
from napari_tvnmf.io.reading import read_cube, read_spectra
from napari_tvnmf.io.saving import output_paths, save, save_steps
from napari_tvnmf.model.steps import finish
from napari_tvnmf.report.plot import Lines, draw_lines

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:Image data contains NaN"
)
STACK = Geometry(tuple("tzyx"), (2.0, 1.5, 0.25, 0.5), (0.0,) * 4, ("s", "µm", "µm", "µm"))
ALBERS = CRS.from_proj4("+proj=aea +lat_1=20 +lat_2=41 +lat_0=23 +lon_0=-90 +datum=WGS84")


@pytest.mark.parametrize("suffix", [".hdr", ".tif"])
@pytest.mark.parametrize(
    "geometry",
    [
        on_map(),
        on_map(epsg=32719),
        on_map(epsg=3035),
        on_map(epsg=None, wkt=ALBERS.to_wkt()),
        on_map((0.25, 0, 5, 0, -0.5, 50), 4326),
        on_map((30, 0, 5000, 0, 30, 9000)),
        on_map((Affine(30, 0, 5000, 0, -30, 9000) @ Affine.rotation(-25))[:6]),
    ],
)
def test_gdal_finds_the_same_values_and_coordinates(tmp_path, suffix, geometry):
    result, place = denoising(geometry=geometry, spectral_axis=0), geometry.georeference
    save(result, path := tmp_path / f"out{suffix}")
    with rasterio.open(output_paths(result, path)[-1]) as file:
        np.testing.assert_array_equal(file.read(), result.data, strict=True)
        assert file.transform[:6] == pytest.approx(place.transform)
        x, y = file.transform @ (0, 0)
        moved = transform(file.crs, CRS.from_user_input(place.epsg or place.wkt), [x], [y])
        assert np.ravel(moved) == pytest.approx([x, y], abs=1e-6)
        assert [float(file.tags(i)["wavelength"]) for i in file.indexes] == [*result.band_centers]
    cube = read_cube(path)
    assert cube.geometry.georeference.transform == pytest.approx(place.transform)
    assert cube.geometry.georeference.epsg == place.epsg
    assert cube.good_bands.tolist() == result.good_bands.tolist()


def test_a_sheared_grid_is_refused_by_envi_alone(tmp_path):
    result = denoising(geometry=on_map((30, 5, 0, 0, -30, 0)))
    with pytest.raises(InputError, match=r"sheared .* \.tif"):
        save(result, tmp_path / "out.hdr")
    assert not list(tmp_path.iterdir())


def test_spectral_python_reads_cubes_maps_and_libraries(tmp_path):
    save(result := denoising(), tmp_path / "cube.hdr")
    image = spectral.envi.open(tmp_path / "cube.hdr")
    np.testing.assert_array_equal(image[:, :, :], result.data)
    assert (image.bands.centers, image.bands.band_unit) == ([*result.band_centers], "Nanometers")
    assert image.metadata["bbl"] == result.good_bands.astype(int).tolist()

    result = unmixing(names=("=A1", "a}b, {c", "<b>"))
    save(result, tmp_path / "out.hdr")
    save(result, tmp_path / "out.sli")
    maps = spectral.envi.open(tmp_path / "out.hdr")
    np.testing.assert_array_equal(maps[:, :, :], result.abundances)
    library = spectral.envi.open(tmp_path / "out.sli.hdr")
    good = result.good_bands
    np.testing.assert_array_equal(library.spectra[:, good], result.endmembers[:, good])
    assert library.names == maps.metadata["band names"] == ["=A1", "a)b; (c", "<b>"]
    assert read_spectra(tmp_path / "out.sli").names == list(result.names)


@pytest.mark.parametrize("name", ["out.hdr", "out.tif", "out.ome.tif"])
@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "f2", "f8"])
def test_pixel_size_and_values_survive(tmp_path, name, dtype):
    cube = Cube(ramp(dtype=dtype), 1000.0 - np.arange(12), "1/cm", geometry=STAGE)
    save(cube, tmp_path / name)
    found = read_cube(tmp_path / name)
    np.testing.assert_array_equal(found.data, cube.data)
    assert (found.geometry, found.band_unit, found.band_centers[1]) == (STAGE, "1/cm", 999)


def test_map_names_stay_text_in_a_tiff(tmp_path):
    result = unmixing(dark_background=True)
    finish(save_steps(result, tmp_path / "out.tif", part="gis"))
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.descriptions == AWKWARD_NAMES
        np.testing.assert_array_equal(np.moveaxis(file.read(), 0, 2), result.maps)
    assert tifffile.TiffFile(tmp_path / "out.tif").pages[0].resolution == (20_000, 40_000)


def test_stacks_are_ome_tiff(tmp_path):
    result = denoising((2, 3, 5, 7), STACK)
    save(result, tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.is_ome, tiff.series[0].axes) == (True, "TZCYX")
        np.testing.assert_array_equal(tiff.asarray(), np.moveaxis(result.data, -1, 2))
    cube = read_cube(tmp_path / "out.tif")
    assert (cube.geometry, cube.band_centers.tolist()) == (STACK, result.band_centers.tolist())
    save(unmixing((2, 3, 5, 7), STACK), tmp_path / "maps.tif")
    assert read_cube(tmp_path / "maps.tif").data.shape == (2, 3, 5, 7, 3)
    with pytest.raises(InputError, match=r"stack .* \.tif"):
        save(result, tmp_path / "out.hdr")


@pytest.mark.parametrize("suffix", [".hdr", ".tif"])
def test_lazy_data_is_written_block_by_block(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(tiff_writer, "_CLASSIC_BYTES", 1000)
    data = ramp((20, 30, 12))
    steps = save_steps(Cube(da.from_array(data, (8, 7, 5))), tmp_path / f"out{suffix}")
    fractions = [progress.fraction for progress in steps]
    assert len(fractions) > 10 and fractions == sorted(fractions)
    np.testing.assert_array_equal(read_cube(tmp_path / f"out{suffix}").data, data)
    if suffix == ".tif":
        assert (tmp_path / "out.tif").read_bytes()[:3] == b"II+"


def test_a_name_is_no_formula_in_a_csv(tmp_path):
    save(unmixing(), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        header, first, *_ = csv.reader(file)
    assert header == ["Wavelength (nm)", "'=A1", *AWKWARD_NAMES[1:]]
    assert [float(cell) for cell in first] == [400, *unmixing().endmembers[:, 0]]
    assert read_spectra(tmp_path / "out.csv").names == list(AWKWARD_NAMES)


def test_the_plot_shows_names_literally(tmp_path):
    names = ("$x$", "_a", "<b>")
    save(unmixing(names=names), tmp_path / "out.svg")
    texts = [item.text for item in ElementTree.parse(tmp_path / "out.svg").findall(".//{*}text")]
    assert {*names, "Wavelength (nm)"} <= set(texts)
    save(unmixing(names=names), tmp_path / "out.png")
    pixels = (imread(tmp_path / "out.png")[..., :3] * 255).round()
    assert (pixels == (0x56, 0xB4, 0xE9)).all(axis=-1).sum() > 500


def test_lines_are_sorted_and_broken_where_bands_are_missing():
    centers = np.r_[60:45:-1, 15:0:-1].astype(float)
    axes = Figure().subplots()
    spectra = Spectra(np.where(centers == 5, np.nan, centers), band_centers=centers)
    draw_lines(axes, Lines.of(spectra), [0])
    expected = np.r_[1:5, np.nan, 6:16, np.nan, 46:61]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), expected)


def test_an_unknown_ending_lists_the_known(tmp_path):
    with pytest.raises(InputError, match=r"one of \.zarr, \.hdr, \.tif"):
        save(denoising(), tmp_path / "out.csv")

"""An unmixing's images: in ImageJ, and opened again by ourselves."""

import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
from io_helpers import AWKWARD_NAMES, STAGE, denoising, judged, on_map, ramp, unmixing
from matplotlib.image import imread

from napari_tvnmf import Cube, Geometry, InputError, read_cube, read_spectra, save
from napari_tvnmf.io.formats.tiff import writer as tiff_writer
from napari_tvnmf.io.results.maps import read_maps
from napari_tvnmf.io.saving import save_steps
from napari_tvnmf.model.presentation.display import map_limits
from napari_tvnmf.model.steps import finish

STACK = Geometry(tuple("tzyx"), (2.0, 1.5, 0.25, 0.5), (0.0,) * 4, ("s", "µm", "µm", "µm"))
IMAGEJ = Path("/usr/share/java/ij.jar")


def saved(result, path, part=None):
    finish(save_steps(result, path, part=part))
    return path


def one_material():
    result = unmixing(names=("only",), colors=("#e69f00",))
    return replace(result, abundances=result.abundances[..., :1], endmembers=result.endmembers[:1])


def test_maps_are_a_composite_hyperstack(tmp_path):
    result = unmixing((2, 3, 5, 7), STACK)
    with tifffile.TiffFile(saved(result, tmp_path / "a.tif")) as tiff:
        stated = tiff.imagej_metadata
        assert (tiff.series[0].axes, stated["mode"]) == ("TZCYX", "composite")
        np.testing.assert_array_equal(tiff.asarray(), np.moveaxis(result.maps, -1, 2))
        assert tiff.pages.first.resolution == (2, 4)
    assert (stated["unit"], stated["spacing"], stated["finterval"]) == ("um", 1.5, 2)
    assert stated["Labels"] == list(AWKWARD_NAMES) * 6
    assert stated["LUTs"][1][:, 255].tolist() == [0x56, 0xB4, 0xE9]


@pytest.mark.skipif(
    not (IMAGEJ.exists() and shutil.which("javac")), reason="ImageJ (libij-java) or a JDK is absent"
)
def test_real_imagej_opens_them(tmp_path, monkeypatch):
    stack, flat = unmixing((2, 3, 5, 7), STACK), unmixing()
    paths = [saved(stack, tmp_path / "stack.tif"), saved(one_material(), tmp_path / "one.tif")]
    paths += [saved(flat, tmp_path / f"{part}.tif", part) for part in ("dominant", "composite")]
    monkeypatch.setattr(tiff_writer, "_CLASSIC_BYTES", 1000)
    paths.append(saved(stack, tmp_path / "large.tif"))
    program = Path(__file__).with_name("DescribeImage.java")
    command = ["java", "-Djava.awt.headless=true", "-cp", IMAGEJ, program, *paths]
    lines = subprocess.check_output(command, encoding="utf-8", timeout=120).splitlines()
    whole, one, dominant, composite, large = (line.split("\t") for line in lines)
    assert whole[:4] == ["3 3 2", "composite", "0.5 0.25 1.5 µm 2.0 sec", AWKWARD_NAMES[2]]
    assert whole[4].split()[::2] == ["#009e73", "1.0"]
    assert float(whole[5]) == pytest.approx(stack.maps[-1, -1, 2, 3, -1])
    assert large == whole
    assert (one[0], one[3], one[4].split()[0]) == ("1 1 1", "only", "#e69f00")
    assert dominant[4].split()[1] == "#56b4e9"
    assert float(dominant[5]) == flat.maps[2, 3].argmax() + 1
    assert composite[2].startswith("0.5 0.25")


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.hdr"])
@pytest.mark.parametrize(
    "result",
    [
        unmixing(dark_background=True),
        unmixing(geometry=on_map(), names=("450 nm", "520 nm", "610 nm")),
        unmixing((1, 7)),
        one_material(),
    ],
)
def test_maps_open_again_named_and_coloured(tmp_path, name, result):
    found = read_maps(saved(result, tmp_path / name))
    assert (found.kind, found.names, found.colors) == ("maps", result.names, result.colors)
    np.testing.assert_array_equal(found.cube.data, result.maps)
    assert (found.cube.geometry.scale, found.cube.band_centers) == (result.geometry.scale, None)


@pytest.mark.parametrize("axes", ["tz", "zt"])
def test_a_lazy_stack_opens_again_with_its_axes(tmp_path, axes):
    order = ["tz".index(axis) for axis in axes] + [2, 3]
    parts = (STACK.axes, STACK.scale, STACK.origin, STACK.units)
    result = unmixing((2, 3, 5, 7), Geometry(*(tuple(part[i] for i in order) for part in parts)))
    lazy = replace(result, abundances=da.from_array(result.abundances, 2))
    found = read_maps(saved(lazy, tmp_path / "a.tif")).cube
    assert found.geometry == STACK
    np.testing.assert_array_equal(found.data, result.maps.transpose(*order, 4))


def test_other_files_are_not_taken_for_maps(tmp_path):
    (tmp_path / "c.tif").write_bytes(b"not a TIFF")
    for path in (saved(denoising(), tmp_path / "a.tif"), saved(Cube(ramp()), tmp_path / "b.hdr")):
        assert read_maps(path) is None
    assert read_maps(tmp_path / "c.tif") is read_maps(tmp_path / "absent.tif") is None


def test_maps_on_a_grid_stay_a_geotiff(tmp_path):
    with rasterio.open(saved(unmixing(geometry=on_map()), tmp_path / "a.tif")) as file:
        assert (file.descriptions, file.crs.to_epsg()) == (AWKWARD_NAMES, 32633)


@pytest.mark.parametrize("suffix", [".tif", ".hdr"])
@pytest.mark.parametrize("geometry", [STAGE, on_map()])
def test_the_residual_and_the_dominant_material(tmp_path, suffix, geometry):
    result = unmixing(geometry=geometry)
    residual = read_maps(saved(result, tmp_path / f"a{suffix}", "residual"))
    np.testing.assert_array_equal(residual.cube.data[..., 0], result.residual)
    dominant = read_maps(saved(result, tmp_path / f"b{suffix}", "dominant"))
    expected = result.abundances.argmax(axis=-1) + 1
    expected[0, 0] = 0
    np.testing.assert_array_equal(dominant.cube.data[..., 0], expected)
    assert (dominant.kind, dominant.names) == ("dominant", result.names)


def test_the_composite_adds_the_colours(tmp_path):
    result = unmixing(colors=("#ff0000", "#00ff00", "#0000ff"))
    low, high = np.transpose(map_limits(result.abundances))
    stretched = np.clip((np.nan_to_num(result.abundances) - low) / (high - low), 0, 1)
    expected = (255 * stretched).round()
    picture = imread(saved(result, tmp_path / "a.png", "composite"))
    np.testing.assert_array_equal((255 * picture[..., :3]).round(), expected)
    found = read_maps(saved(result, tmp_path / "a.tif", "composite"))
    np.testing.assert_array_equal(found.cube.data, expected)
    with pytest.raises(InputError, match=r"stack. Save it as \.tif"):
        saved(unmixing((2, 3, 5, 7), STACK), tmp_path / "b.png", "composite")


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.hdr", "a.zarr"])
def test_a_saved_denoised_cube_keeps_its_original_noise(tmp_path, name):
    result = denoising(spectral_axis=0)
    cube = read_cube(saved(result, tmp_path / name))
    np.testing.assert_array_equal(cube.provenance.original_noise, result.noise)
    again = read_cube(saved(cube, tmp_path / "again.hdr"))
    np.testing.assert_array_equal(again.provenance.original_noise, result.noise)
    assert read_cube(saved(Cube(ramp()), tmp_path / "raw.tif")).provenance.original_noise is None


@pytest.mark.parametrize("suffix", [".csv", ".sli"])
def test_the_background_follows_the_endmembers(tmp_path, suffix):
    save(result := judged(), tmp_path / f"a{suffix}")
    spectra = read_spectra(tmp_path / f"a{suffix}")
    assert spectra.names == [*result.names, "Background"]
    np.testing.assert_array_equal(spectra.values[3, 5:], result.background[5:])

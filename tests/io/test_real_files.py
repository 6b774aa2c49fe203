"""Public files against the values that each format's reference reader gives."""

import json
import shutil

import numpy as np
import pytest
import scipy.io

import napari_tvnmf as tvnmf
from napari_tvnmf.io.reading import identify, read_band_centers, read_cube, read_spectra
from napari_tvnmf.model.units import normalize_unit

VENDOR_FILES = ("gatan", "renishaw", "bruker", "digitalsurf", "jobinyvon", "sparc")


@pytest.fixture(scope="module")
def expected(formats):
    return json.loads((formats / "expected.json").read_text(encoding="utf-8"))


def entries(expected, kind):
    chosen = {name: entry for name, entry in expected.items() if entry["kind"] == kind}
    assert chosen
    return chosen.items()


def check_bands(item, entry):
    if entry["band_first"] is None:
        assert item.band_centers is None
    else:
        ends = [entry["band_first"], entry["band_last"]]
        np.testing.assert_allclose(item.band_centers[[0, -1]], ends, rtol=1e-9)
    if entry["band_unit"]:
        assert item.band_unit == normalize_unit(entry["band_unit"])


def test_cubes(formats, expected, subtests):
    for name, entry in entries(expected, "cube"):
        with subtests.test(name):
            if any(word in name for word in VENDOR_FILES):
                pytest.importorskip("rsciio")
            assert identify(formats / name) == "cube"
            cube = read_cube(formats / name)
            assert list(cube.data.shape) == entry["shape"]
            check_bands(cube, entry)
            assert (~cube.good_bands).sum() == entry["bad_band_count"]
            if entry["nodata"] is None and entry["scale_factor"] is None:
                assert cube.data.dtype == entry["dtype"]

            stored = np.asarray(cube.data, float)
            if factor := entry["scale_factor"]:
                stored = stored * factor if entry["scale_op"] == "divide" else stored / factor
            assert np.isnan(stored).sum() == entry["nan_count"] + (entry["nodata_count"] or 0)
            stored = np.nan_to_num(stored, nan=entry["nodata"] or 0)
            assert stored.sum() == pytest.approx(entry["sum"], rel=1e-6)
            pixel = entry["pixel"]
            spectrum = stored[(*pixel.get("leading_index", ()), pixel["row"], pixel["col"])]
            np.testing.assert_allclose(spectrum[:3], pixel["first3"], rtol=1e-6)
            assert spectrum.argmax() == pixel["argmax_band"]
            assert spectrum.sum() == pytest.approx(pixel["spectrum_sum"], rel=1e-6)
            if "binary" in entry:
                np.testing.assert_array_equal(read_cube(formats / entry["binary"]).data, cube.data)


def test_spectra(formats, expected, subtests):
    for name, entry in entries(expected, "spectra"):
        with subtests.test(name):
            assert identify(formats / name) == "spectra"
            spectra = read_spectra(formats / name)
            assert spectra.values.shape == (entry["n_spectra"], entry["bands"])
            check_bands(spectra, entry)
            first = [np.nan if v in (None, entry.get("nodata")) else v for v in entry["first3"]]
            np.testing.assert_allclose(spectra.values[0, :3], first, rtol=1e-12)
            missing = entry["nan_count"] + entry.get("nodata_count", 0)
            assert np.isnan(spectra.values).sum() == missing
            if "sum" in entry:
                assert np.nansum(spectra.values) == pytest.approx(entry["sum"], rel=1e-9)
            assert spectra.names == entry.get("names", spectra.names)
            assert spectra.names[0] == entry.get("first_name", spectra.names[0])


def test_headers_with_a_made_binary(formats, expected, subtests, tmp_path):
    for name, entry in entries(expected, "header_only"):
        with subtests.test(name):
            header = shutil.copyfile(formats / name, tmp_path / "made.hdr")
            values = np.arange(np.prod(entry["shape"])) % 1000
            stored = values.astype(entry["dtype"]).tobytes()
            (tmp_path / "made.raw").write_bytes(bytes(entry["header_offset"]) + stored)
            rows, columns, bands = entry["shape"]
            if entry["file_type"] == "ENVI Spectral Library":
                item = read_spectra(header)
                np.testing.assert_array_equal(item.values, values.reshape(rows, columns))
                assert item.names[2] == "Acmite NMNH133746 Pyroxene BECKa AREF"
            else:
                item = read_cube(header)
                by_line = values.reshape(rows, bands, columns)
                np.testing.assert_array_equal(item.data, by_line.transpose(0, 2, 1))
            check_bands(item, entry)
            assert len(read_band_centers(formats / name)[0]) == entry["n_wavelengths"]


def test_every_large_enough_cube_denoises_and_unmixes(formats, expected, subtests):
    for name, entry in entries(expected, "cube"):
        with subtests.test(name):
            if any(word in name for word in VENDOR_FILES):
                pytest.importorskip("rsciio")
            cube = read_cube(formats / name)
            measured = np.isfinite(cube.data).all(axis=-1, where=cube.good_bands)
            denoised = np.asarray(tvnmf.denoise(cube, max_iterations=50).data)
            assert list(denoised.shape) == entry["shape"]
            assert np.isfinite(denoised[measured][:, cube.good_bands]).all()
            result = tvnmf.unmix(cube, 2, max_iterations=50)
            assert result.endmembers.shape == (2, entry["shape"][-1])
            sums = np.asarray(result.abundances)[measured].sum(axis=-1)
            np.testing.assert_allclose(sums, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "variable", "n_bad"),
    [
        ("jasper/jasperRidge2_R198.mat", "Y", 0),
        ("jasper/JasperRidge2_F224_2.mat", "Y", 26),
        ("samson/samson_1.mat", "V", 0),
    ],
)
def test_unmixing_benchmarks_fold_down_the_columns(scenes, name, variable, n_bad):
    matrix, cube = scipy.io.loadmat(scenes / name)[variable], read_cube(scenes / name)
    side = round(matrix.shape[1] ** 0.5)
    np.testing.assert_array_equal(cube.data, matrix.T.reshape(side, side, -1, order="F"))
    assert (~cube.good_bands).sum() == n_bad


@pytest.mark.parametrize(
    ("name", "shape", "first_band", "band_unit", "step", "unit"),
    [
        ("dyes/mixture.lsm", (256, 256, 28), 422.8088, "nm", 0.1317882, "µm"),
        ("raman/thp1_cell.mat", (40, 40, 500), 501.265, "1/cm", 0.625, "µm"),
        ("eels/CuZn_EELS_mapping_tutorial.hspy", (50, 40, 162), 700, "eV", 0.921386, "nm"),
    ],
)
def test_microscope_scenes(scenes, name, shape, first_band, band_unit, step, unit):
    cube = read_cube(scenes / name)
    assert (cube.data.shape, cube.band_unit) == (shape, band_unit)
    assert cube.band_centers[0] == pytest.approx(first_band)
    assert cube.geometry.scale == pytest.approx((step, step))
    assert cube.geometry.units == (unit, unit)


def test_matlab_libraries(scenes):
    usgs = read_spectra(scenes / "usgs/USGS_1995_Library.mat")
    table = scipy.io.loadmat(scenes / "usgs/USGS_1995_Library.mat")["datalib"]
    np.testing.assert_array_equal(usgs.values, table[:, 3:].T)
    np.testing.assert_array_equal(usgs.band_centers, table[:, 0])
    assert (usgs.names[0], usgs.band_unit) == ("Acmite NMNH133746", "µm")
    reference = read_spectra(scenes / "jasper/end4.mat")
    assert reference.names == ["1-tree", "2-water", "3-dirt", "4-road"]
    assert reference.values.shape == (4, 198)

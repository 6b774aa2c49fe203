"""Instruments' own files and small made-up ones, against what independent readers give."""

import json
import shutil

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform

from napari_tvnmf import AmbiguousFileError, InputError, read_cube, read_spectra
from napari_tvnmf.io.formats.instruments.rosetta import MAKERS
from napari_tvnmf.io.reading import identify
from napari_tvnmf.model.units import normalize_unit


def entries(folder):
    return json.loads((folder / "expected.json").read_text(encoding="utf-8")).items()


def test_instruments(instruments, subtests):
    for name, entry in entries(instruments):
        with subtests.test(name):
            path = instruments / name
            if path.suffix in MAKERS:
                pytest.importorskip("rsciio")
            assert identify(path) == entry["kind"]
            if entry["kind"] == "cube":
                # The entry of a WITec scan has its wavelengths, which are read by name.
                item = read_cube(path, "Scan (nm)" if "witec" in name else entry.get("variable"))
                values, (index, value) = np.asarray(item.data), entry["pixel"]
                assert list(values.shape) == entry["shape"]
                assert values[tuple(index)] == pytest.approx(value)
                assert not item.guesses
            else:
                item = read_spectra(path)
                values = item.values
                assert values.shape == (entry["n_spectra"], entry["bands"])
            assert np.nansum(values, dtype=float) == pytest.approx(entry["nansum"], rel=1e-6)
            if entry["first_center"] is None:
                assert item.band_centers is None
            else:
                ends = [entry["first_center"], entry["last_center"]]
                np.testing.assert_allclose(item.band_centers[[0, -1]], ends, rtol=1e-6)
            if entry["unit"]:
                assert item.band_unit == normalize_unit(entry["unit"])


def test_leica_scenes(instruments):
    path = instruments / "lif/LeicaLASX_wavelength-sweep_example.lif"
    with pytest.raises(AmbiguousFileError) as caught:
        read_cube(path)
    _, excitation, volume = (read_cube(path, name) for name in caught.value.candidates)
    assert excitation.band_centers.tolist() == list(range(490, 561, 5))
    assert (volume.data.shape, volume.geometry.axes) == ((2, 11, 64, 64, 10), tuple("tzyx"))
    assert volume.geometry.scale == pytest.approx((80.91, 0.5002, 0.10481, 0.10481), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("nd2/example-multichannel.nd2", (0.32339, 0.32339)),
        ("czi/CD_s_1_t_3_c_2_z_5.czi", (0.32, 0.090577, 0.090577)),
        ("witec/automatic_masking_example.wip", (1, 1)),
        ("agilent/5_Mosaic_agg1024.dms", (176, 176)),
    ],
)
def test_voxel_sizes_and_lazy_reads(instruments, request, name, scale):
    cube = read_cube(instruments / name)
    assert cube.geometry.scale[-len(scale) :] == pytest.approx(scale, rel=1e-4)
    assert set(cube.geometry.units[-len(scale) :]) == {"µm"}
    request.getfixturevalue("all_lazy")
    part = np.s_[..., 1::3, 2:4, 1]
    np.testing.assert_array_equal(read_cube(instruments / name).data[part], cube.data[part])


def test_channel_numbers_are_no_wavelengths(instruments):
    spectra = read_spectra(instruments / "tables/endmembers.csv")
    assert spectra.band_centers is None and (spectra.band_unit, len(spectra)) == (None, 10)
    assert identify(instruments / "tables/endmembers.csv") == "spectra"


def test_cut_files_are_refused_or_whole(instruments, formats, tmp_path, subtests):
    pytest.importorskip("rsciio")
    files = [(instruments / name, entry) for name, entry in entries(instruments)]
    files += [(formats / name, entry) for name, entry in entries(formats) if "bruker" in name]
    for path, entry in files:
        # A table that is cut at the end of a line is a shorter table.
        if path.suffix in (".csv", ".rpl", ".dmt"):
            continue
        read = read_cube if entry["kind"] == "cube" else read_spectra
        cut = shutil.copyfile(path, tmp_path / path.name)
        for share in (0.9, 0.5, 0.02):
            cut.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
            with subtests.test(path.name, share=share):
                try:
                    item = read(cut, entry.get("variable"))
                except InputError:
                    continue
                values = item.data if entry["kind"] == "cube" else item.values
                assert np.nansum(values, dtype=float) == pytest.approx(
                    entry.get("nansum"), rel=1e-6
                )


def on_the_globe(crs, grid):
    x, y = rasterio.Affine(*grid) @ (3.0, 2.0)
    return np.ravel(transform(crs, "EPSG:4326", [x], [y]))


def check_place(place, entry):
    np.testing.assert_allclose(place.transform, entry["transform"], atol=1e-6)
    if entry["crs"] is None:
        assert (place.epsg, place.wkt) == (None, None)
        return
    wanted = rasterio.CRS.from_wkt(entry["crs"])
    for statement in filter(None, (place.epsg, place.wkt)):
        found = rasterio.CRS.from_user_input(statement)
        if found != wanted:
            ends = (on_the_globe(crs, place.transform) for crs in (found, wanted))
            np.testing.assert_allclose(*ends, atol=1e-7)
    assert place.epsg or place.wkt


def test_cases(cases, subtests):
    for name, entry in entries(cases):
        if "steps" in entry:
            continue  # faults of saving and of the command, which are tested with those
        with subtests.test(name):
            path, read = (
                cases / name / entry["file"],
                read_spectra if "call" in entry else read_cube,
            )
            if "right" in entry:
                with pytest.raises(
                    InputError, match="Line 2" if "line" in entry["right"] else "truncated"
                ):
                    read(path)
                continue
            assert identify(path) == ("spectra" if "call" in entry else "cube")
            item = read(path, entry.get("variable"))
            assert not item.guesses
            if "call" in entry:
                assert (list(item.values.shape), item.names) == (entry["shape"], entry["names"])
            else:
                np.testing.assert_allclose(item.data, np.load(cases / name / "expected.npy"), 1e-5)
            if "band_centers" in entry:
                np.testing.assert_allclose(item.band_centers, entry["band_centers"], rtol=1e-5)
            assert item.band_unit == entry.get("band_unit", item.band_unit)
            if "good_bands" in entry:
                assert item.good_bands.tolist() == entry["good_bands"]
            if "scale" in entry:
                assert item.geometry.scale == pytest.approx(entry["scale"])
            if "units" in entry:
                assert list(item.geometry.units) == entry["units"]
            if "transform" in entry:
                check_place(item.geometry.georeference, entry)


@pytest.mark.filterwarnings("ignore:A guess")
def test_more_cases(more_cases, subtests):
    for name, entry in entries(more_cases):
        if "file" not in entry:
            continue
        with subtests.test(name):
            path = more_cases / name / entry["file"]
            if path.suffix in MAKERS:
                pytest.importorskip("rsciio")
            assert identify(path) == ("spectra" if "call" in entry else "cube")
            if "call" in entry:
                spectra = read_spectra(path)
                assert [*spectra.values.shape, *spectra.names] == entry["shape"] + entry["names"]
                continue
            cube = read_cube(path)
            np.testing.assert_array_equal(cube.data, np.load(path.with_name("expected.npy")))
            assert bool(cube.guesses) == (name in ("bcf_two_detectors", "czi_one_channel_finer"))
            centers = None if cube.band_centers is None else cube.band_centers.tolist()
            assert centers == entry.get("band_centers", centers)
            assert list(cube.geometry.units) == entry.get("units", list(cube.geometry.units))
            assert cube.geometry.scale == pytest.approx(entry.get("scale", cube.geometry.scale))


@pytest.mark.filterwarnings("ignore:A guess")
def test_more_cases_of_calibration(more_cases):
    for name in (
        "ngff_markers_as_centres/a.ome.zarr",
        "ome_filters_as_centres/a.ome.tif",
        "folder_metamorph_digits/scan",
    ):
        assert read_cube(more_cases / name).band_centers is None
    assert read_spectra(more_cases / "mix_dye_names_as_centres/a.csv").band_centers is None
    for name in ("small.csv", "zero.csv"):
        assert read_spectra(more_cases / "mix_bare_square" / name).values[0, 1] == 0.2
    assert identify(spillover := more_cases / "spillover_matrix_dropped/a.csv") == "spectra"
    assert read_spectra(spillover).values.shape == (37, 40)
    files = sorted((more_cases / "ome_file_per_channel/morph").iterdir())
    assert read_cube(files).data.shape == (64, 96, 5)
    assert read_cube(more_cases / "czi_stored_finer/a.czi").geometry.scale == (0.125, 0.125)
    spectrum = read_cube(more_cases / "czi_lambda_with_tpmt/a.czi")
    assert spectrum.band_centers.tolist() == [505, 515, 525, 535, 545]
    assert read_cube(more_cases / "lif_unit_blank/a.lif").geometry.units == (None, None)
    assert np.isnan(read_cube(more_cases / "nd2_missing_frame/a.nd2").data[..., -1]).all()


def test_jeol_scans_that_were_stopped(more_cases):
    pytest.importorskip("rsciio")
    with pytest.warns(UserWarning, match="stopped during sweep 1"):
        assert read_cube(more_cases / "jeol_stopped_in_first_sweep/a.pts").data.sum() == 1497
    with pytest.warns(UserWarning, match="sweep 2. Its counts are left out"):
        cube = read_cube(more_cases / "jeol_over_255_counts/a.pts")
    assert (cube.data.sum(), cube.data[0, 16, 107], cube.provenance.modality) == (
        2837,
        301,
        "x-ray",
    )


@pytest.mark.filterwarnings("ignore:A guess")
def test_instruments_without_an_entry(instruments):
    assert read_cube(instruments / "cytospec/cytospec.mat").data.shape == (7, 11, 981)
    assert read_spectra(instruments / "opus/MMP_2107_Test1.001").values.shape == (1, 1899)
    assert read_cube(instruments / "tiff/mouse_spinalcord_small.tiff").data.shape == (256, 256, 4)
    assert read_cube(instruments / "witec/Si-data.WIP").data.shape == (5, 5, 1024)
    line = read_cube(instruments / "witec/LineScans.WIP", "LineX_000_Spec.Data 1")
    assert line.data.shape == (1, 50, 1024)
    cube = read_cube(instruments / "witec/automatic_masking_example.wip")
    assert (cube.band_unit, cube.provenance.modality) == ("1/cm", "raman")
    np.testing.assert_allclose(cube.band_centers[[0, -1]], [-37.313905, 3726.714747])

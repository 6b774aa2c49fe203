import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from io_helpers import AWKWARD_NAMES, assert_same_result, denoising, judged, on_map, unmixing
from synthetic import mixture

from napari_tvnmf import Geometry, InputError, Spectra, denoise, unmix
from napari_tvnmf.io.reading import identify, read_cube, read_spectra
from napari_tvnmf.io.results.settings import read_settings, write_settings
from napari_tvnmf.io.results.zarr_result import read_result, write_result_steps
from napari_tvnmf.io.saving import save
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import finish

VERSION_1 = Path(__file__).parent / "version_1"
VERSION_2 = Path(__file__).parent / "version_2"


def strict_json(path):
    return json.loads(path.read_text(encoding="utf-8"), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "result",
    [
        unmixing(geometry=on_map()),
        unmixing(band_centers=None, band_unit=None, objective_history=np.zeros(0)),
        denoising(spectral_axis=0),
    ],
)
def test_every_field_comes_back(tmp_path, result):
    save(result, path := tmp_path / "résultat 1.zarr")
    assert identify(path) == identify(path / "zarr.json") == "result"
    assert_same_result(found := read_result(path), result)
    assert found.sources == (path,)
    assert strict_json(path / "zarr.json")["attributes"]["napari_tvnmf"]["format_version"] == 3


def test_version_1_files_still_open():
    found, expected = read_result(VERSION_1 / "unmixing.zarr"), unmixing(geometry=on_map())
    assert_same_result(found, replace(expected, settings=found.settings))
    assert UnmixSettings.from_dict(found.settings).exclude_bands == ((445, 455),)
    saved = read_settings(VERSION_1 / "settings.json")
    assert (saved.settings.n_endmembers, saved.settings.weights) == (3, (0.5, 0.25))
    np.testing.assert_array_equal(saved.known.values, [[1, np.nan, 3]])


def test_version_2_files_still_open():
    found = read_result(VERSION_2 / "unmixing.zarr")
    assert_same_result(found, judged(geometry=on_map(), settings=found.settings))
    assert UnmixSettings.from_dict(found.settings).separation == 0.25
    saved = read_settings(VERSION_2 / "settings.json")
    assert (saved.settings.background, saved.settings.maps) == ("on", "amounts")
    assert [call.chosen() for call in saved.preparation] == [{"dark": 200, "baseline": "linear"}]


def test_large_results_are_saved_and_opened_lazily(tmp_path, all_lazy):
    result = unmixing((150, 140))
    save(replace(result, abundances=da.from_array(result.abundances, 50)), tmp_path / "a.zarr")
    found = read_result(tmp_path / "a.zarr")
    assert isinstance(found.abundances, da.Array)
    assert_same_result(found, result)
    np.testing.assert_allclose(found.reconstruct()[140, 3], result.reconstruct()[140, 3], rtol=1e-6)


def test_results_open_as_a_cube_or_as_spectra(tmp_path):
    save(denoising(spectral_axis=0), tmp_path / "clean.zarr")
    np.testing.assert_array_equal(read_cube(tmp_path / "clean.zarr").data, denoising().data)
    save(unmixing(), tmp_path / "parts.zarr")
    spectra = read_spectra(tmp_path / "parts.zarr")
    assert spectra.names == list(AWKWARD_NAMES)
    np.testing.assert_array_equal(spectra.values[:, 5:], unmixing().endmembers[:, 5:])


def test_an_image_that_is_already_in_the_folder_is_kept(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", name="residual", data=np.full((5, 7), 9.0))
    finish(write_result_steps(unmixing(), tmp_path / "a.zarr"))
    assert (read_result(tmp_path / "a.zarr").residual == 9).all()


def test_newer_versions_and_other_files_are_refused(tmp_path):
    save(unmixing(), tmp_path / "a.zarr")
    write_settings(DenoiseSettings(), tmp_path / "a.json")
    for read, path in ((read_result, "a.zarr/zarr.json"), (read_settings, "a.json")):
        text = (tmp_path / path).read_text(encoding="utf-8")
        newer = re.sub(r'"format_version": \d', '"format_version": 9', text)
        (tmp_path / path).write_text(newer, encoding="utf-8")
        with pytest.raises(InputError, match=r"version 9.* Upgrade"):
            read(tmp_path / path)
    with pytest.raises(InputError, match="not a saved result"):
        read_result(tmp_path)
    (tmp_path / "b.json").write_text("[1, 2]")
    with pytest.raises(InputError, match="not a napari-tvnmf settings file"):
        read_settings(tmp_path / "b.json")


def test_a_result_with_a_damaged_chunk_is_refused(tmp_path):
    save(unmixing(), tmp_path / "a.zarr")
    (tmp_path / "a.zarr/abundances/c/0/0/0").write_bytes(b"cut")
    with pytest.raises(InputError, match="damaged"):
        read_result(tmp_path / "a.zarr")


def test_settings_round_trip(tmp_path):
    settings = UnmixSettings(n_endmembers=4, weights=(2, 0.1), exclude_bands=[(1, np.inf)])
    known = Spectra([[1, np.nan]], ["é"], [0.5, 0.6], "µm")
    write_settings(settings, path := tmp_path / "a.json", known=known)
    assert strict_json(path)["kind"] == "unmix"
    path.write_text(path.read_text(encoding="utf-8"), encoding="utf-16")
    saved = read_settings(path)
    assert (saved.settings, saved.known.names, saved.known.band_unit) == (settings, ["é"], "µm")
    np.testing.assert_array_equal(saved.known.values, known.values)
    with pytest.raises(InputError, match="already exists"):
        write_settings(settings, path)


def test_what_the_automatic_mode_adds_comes_back(tmp_path):
    save(judged(), tmp_path / "a.zarr")
    assert_same_result(read_result(tmp_path / "a.zarr"), judged())


@pytest.mark.parametrize("run", [partial(unmix, n_endmembers=3), denoise])
def test_a_result_keeps_the_mask_that_made_it(tmp_path, run):
    cube = np.stack([mixture()[0]] * 2)
    mask = np.ones(cube.shape[1:3], bool)
    mask[:5] = False
    result, given = run(cube, mask=mask), mask.copy()
    mask[:] = False
    save(result, tmp_path / "a.zarr")
    np.testing.assert_array_equal(read_result(tmp_path / "a.zarr").mask, given, strict=True)


def test_xarray_reads_a_result(tmp_path):
    import xarray

    zarr.create_array(tmp_path / "a.zarr", name="residual", data=np.zeros((5, 7)))
    finish(write_result_steps(result := judged(), tmp_path / "a.zarr"))
    found = xarray.open_zarr(tmp_path / "a.zarr", consolidated=False)
    assert found.abundances.dims == ("y", "x", "material")
    np.testing.assert_array_equal(found.abundances, result.abundances)
    np.testing.assert_array_equal(found.endmembers.band_centers, result.band_centers)
    assert (found.residual == 0).all() and found.mask.sum() == 34
    clashing = Geometry(("band", "band"), (1, 1), (0, 0), (None, None))
    save(denoising(geometry=clashing, spectral_axis=1), tmp_path / "b.zarr")
    assert xarray.open_zarr(tmp_path / "b.zarr", consolidated=False).data.dims == ("y", "band", "x")

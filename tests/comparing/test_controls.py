"""Spectra from control images, and the numbers that they give on made-up and real samples."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from experiment import CELL, LABELS, TRUTH, image
from synthetic import counted, field

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import paired_angles
from napari_tvnmf.io.folders import find_samples
from napari_tvnmf.model.steps import finish


@pytest.mark.parametrize("bead", [0, 20_000])
def test_offset_medium_beads_and_autofluorescence_are_taken_out(bead):
    red = [image(red=1, bead=bead), image(red=3, medium=80, seed=1)]
    spectra = tvnmf.control_spectra({"GFP": [1, 0, 0], "mCherry": red}, image(bead=bead))
    assert spectra.names == ["GFP", "mCherry", "Autofluorescence"]
    assert paired_angles(spectra.values, TRUTH).max() < 0.02

    result = tvnmf.unmix(image(1, 0.5, medium=120), known=spectra)
    np.testing.assert_array_equal(result.maps, result.signal)
    true = [*LABELS[CELL].mean(axis=0) * [1, 0.5], 300]
    np.testing.assert_allclose(result.signal[CELL].mean(axis=0), true, rtol=0.05)
    assert "2 replicates pooled" in result.details["choices"][0]


def test_saturated_pixels_are_ignored():
    amounts = np.array([[0, 0, 0, 0, 0, 0, 50, 60, 200, 300]])
    spectra = tvnmf.control_spectra({"a": np.minimum(amounts[..., None] * [1.0, 4, 2], 255)})
    assert paired_angles(spectra.values, np.array([[1, 4, 2]])) < 1e-6


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"a": [1, 2, 0], "b": [1, 2.1, 0]}, "a and b can hardly be told apart"),
        ({"a": [1, 0, 0], "b": [0, 1, 0], "c": [1, 1, 0.01]}, "from mixtures of the others"),
        ({"a": [[1, 0, 0], [0, 1, 0]]}, "replicates of a differ by 90°"),
        ({"a": counted(np.full((32, 32, 3), 50))}, "evenly bright"),
    ],
)
def test_doubts_are_warned_of(controls, message):
    with pytest.warns(UserWarning, match=message):
        tvnmf.control_spectra(controls)


@pytest.mark.parametrize(
    ("controls", "unlabelled", "message"),
    [
        ({}, None, "no control"),
        ([image()], None, "must be a dict"),
        ({"a": "absent.tif"}, None, "control of a: .*absent.tif"),
        ({"a": image(seed=1)}, image(), "nothing but autofluorescence"),
        ({"a": [1, 0]}, image(), "2 values"),
        ({"a": [0, 0, 0]}, None, "no positive value"),
        ({"a": image(1)[..., :2]}, image(), "same settings"),
        ({"a": np.zeros((8, 8, 3))}, None, "is empty"),
    ],
)
def test_bad_controls_are_refused(controls, unlabelled, message):
    with pytest.raises(tvnmf.InputError, match=message):
        tvnmf.control_spectra(controls, unlabelled)


def test_samples_are_files_or_folders_of_channels(tmp_path):
    import tifffile

    (channels := tmp_path / "day 2" / "cell").mkdir(parents=True)
    for band in range(3):
        tifffile.imwrite(channels / f"w{band}.tif", image()[..., band].astype(np.uint16))
    tvnmf.save(tvnmf.Cube(image()), tmp_path / "one.hdr")
    tvnmf.save(tvnmf.Cube(image()[..., :2]), tmp_path / "other.tif")
    found = finish(find_samples(tmp_path, 3))
    assert found == ([tmp_path / "one.hdr", channels], [tmp_path / "other.tif"])


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("comparing")


@pytest.mark.parametrize(("seed", "light"), [(246, 8), (267, 1)])
def test_an_offset_in_few_bands_is_no_material_beside_a_library(benchmark, seed, light):
    photons, spectra, offset = benchmark.dye_scene(seed)
    cube = benchmark.recorded(light * photons, spectra, offset, seed)
    result = tvnmf.unmix(cube, known=spectra / spectra.max(axis=1, keepdims=True))
    true = light * photons.mean(axis=(0, 1))
    np.testing.assert_allclose(result.signal.mean(axis=(0, 1)), true, rtol=0.08)


def test_real_cells_read_their_share_of_the_photons(scenes, benchmark):
    for share, read in benchmark.thinned_readings().items():
        np.testing.assert_allclose(read, share, rtol=0.1)


def test_only_the_embryo_with_gfp_reads_any(embryos, benchmark):
    folder = embryos / "dataset2"
    gfp, others, unlabelled = benchmark.embryo_readings(
        folder / "mex5_cherry/NWG0033_2", folder / "n2/1"
    )
    assert gfp == pytest.approx(2120, rel=0.15)
    assert max(others, unlabelled) < 0.07


def test_the_medium_is_found_beyond_a_mask_and_between_missing_values():
    spectra, cube = tvnmf.Spectra(TRUTH), image(1, 1).astype(float)
    cube[np.random.default_rng(0).random(cube.shape) < 0.02] = np.nan
    result = tvnmf.unmix(cube, 3, known=spectra, mask=CELL, maps="signal")
    np.testing.assert_allclose(result.background, [140, 132, 112], atol=2)
    tissue = (
        counted(100 * np.exp(field(np.random.default_rng(0), (48, 48), 3, 2) / 2) @ TRUTH) + 100
    )
    assert "no empty part" in tvnmf.unmix(tissue, 3, known=spectra, maps="signal").warnings[0]
    applied = tvnmf.unmix(image(1, 1)[20:44, 20:44], known=result)
    np.testing.assert_array_equal(applied.background, result.background)

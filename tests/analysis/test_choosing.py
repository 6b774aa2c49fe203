"""Choosing the model: the pass rate on random scenes, the modality and the alternatives."""

import importlib
import json
import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from synthetic import (
    buried_phase,
    counted,
    dyes,
    field,
    mixture,
    noisy,
    paired,
    peaks,
    stains,
)

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.candidates.readings import Ranking
from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
from napari_tvnmf.analysis.unmixing.sampling import sample
from napari_tvnmf.analysis.unmixing.sampling.outcasts import blank_pixels, is_fading
from napari_tvnmf.analysis.unmixing.selection import score, underlying, weights
from napari_tvnmf.model.cube import with_changes
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import finish

CUBE, ENDMEMBERS, _ = mixture()
UNSEEN = 50_000
"""The weights were fitted on seeds far below this."""


@pytest.fixture
def generated(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("generated")


def test_the_pass_rate_on_random_scenes(generated):
    right, sure = [], []
    for seed in range(UNSEEN, UNSEEN + 100):
        scene = generated.draw("easy", seed)
        result = tvnmf.unmix(scene.cube)
        right.append(generated.outcome(scene, result) == "right")
        sure.append(not result.warnings and set(result.verdicts) == {"solid"})
    right, sure = np.array(right), np.array(sure)
    assert right.sum() >= 93
    assert np.sum(sure & ~right) <= 2
    assert sure[right].mean() >= 0.7


def test_every_term_has_a_fitted_weight_that_the_manual_gives():
    tables = json.loads(Path(weights.__file__).with_suffix(".json").read_text())
    modalities = UnmixSettings.options()["modality"].choices[1:]
    for model, terms in (("score", score.TERMS), ("underlying", underlying.SIGNS)):
        assert tuple(tables[model]["weights"]) == terms
        assert tuple(tables[model]["priors"]) == modalities
    manual = (Path(__file__).parents[2] / "docs" / "method.md").read_text("utf-8").replace("−", "-")
    for term, weight in tables["score"]["weights"].items():
        assert re.search(rf"^\| {term} \|.*\| {re.escape(f'{weight:+.2f}')} \|$", manual, re.M)


@pytest.mark.parametrize("name", ["textbook", "faint_offset", "blank_planes", "bright_pixel"])
def test_situations(situations, name):
    saved = np.load(situations / f"{name}.npz")
    result = tvnmf.unmix(saved["cube"])
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, saved["endmembers"])[1] < 0.05


def test_dim_dyes(situations):
    saved = np.load(situations / "dim_dyes.npz")
    assert paired(tvnmf.unmix(saved["cube"], 6).endmembers, saved["endmembers"])[1] <= 0.135


def test_peaks_on_a_common_pedestal():
    truth = peaks([5, 20, 35], 40, 4) + 0.05
    result = tvnmf.unmix(noisy(mixture()[2] @ truth, 0.01))
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, truth)[1] < 0.02


def with_blank_planes(cube):
    return np.stack([0 * cube, cube, 0 * cube]), np.s_[1]


def with_a_margin(cube):
    return np.pad(cube, [(9, 1), (2, 12), (0, 0)]), np.s_[9:-1, 2:-12]


@pytest.mark.parametrize("pad", [with_blank_planes, with_a_margin])
@pytest.mark.parametrize("cube", [CUBE, dyes(offset=100)[0]], ids=["fractions", "dyes"])
def test_padding_changes_nothing(cube, pad):
    padded, inside = pad(cube)
    plain, result = tvnmf.unmix(cube), tvnmf.unmix(padded)
    assert result.verdicts == plain.verdicts
    assert result.warnings == ()
    assert paired(result.endmembers, plain.endmembers)[1] < 0.01
    assert result.residual[inside].mean() == pytest.approx(plain.residual.mean(), rel=0.05)
    np.testing.assert_allclose(result.maps[~padded.any(axis=-1)], 0, atol=0.01)
    np.testing.assert_allclose(result.residual[~padded.any(axis=-1)], 0, atol=0.3)


@pytest.mark.parametrize("factor", [100, 1e4])
@pytest.mark.parametrize("cube", [CUBE, dyes()[0]], ids=["fractions", "dyes"])
def test_one_very_bright_pixel_changes_nothing(cube, factor):
    bright = cube.copy()
    bright[20, 30] = factor * np.abs(cube).max(axis=(0, 1))
    plain, result = tvnmf.unmix(cube), tvnmf.unmix(bright)
    assert result.verdicts == plain.verdicts
    assert paired(result.endmembers, plain.endmembers)[1] < 0.01


def squares_of(count):
    labels = np.kron(np.arange(42).reshape(6, 7) % count, np.ones((8, 8), int))
    truth = peaks(np.linspace(3, 156, count), 160, 1.5) + 0.02
    return noisy(truth[labels], 0.01), truth


def test_thirty_materials_are_found():
    cube, truth = squares_of(30)
    result = tvnmf.unmix(cube)
    assert len(result.endmembers) == 30
    assert paired(result.endmembers, truth)[1] < 0.02


def test_the_limit_is_named():
    result = tvnmf.unmix(squares_of(36)[0])
    assert any("at most 32 materials" in warning for warning in result.warnings)


def embryo():
    """A dye at the rim of a cell that glows, in three channels over a medium."""
    y, x = np.indices((96, 96)) - 48
    radius = np.hypot(y / 40, x / 28)
    texture = np.exp(0.25 * field(np.random.default_rng(0), (96, 96), 2, 3))
    glow = np.clip(8 * (1 - radius), 0, 1) * texture[..., 0]
    dye = 2 * np.exp(-(((radius - 0.8) / 0.05) ** 2)) * np.clip(y / 30, 0, 1) * texture[..., 1]
    truth = np.array([[1, 0, 0], [0.7, 0.7, 0.05]])
    return counted(300 * np.dstack([dye, glow]) @ truth + [120, 90, 60]), truth


def test_under_fluorescence_a_dye_is_taken_off_the_autofluorescence():
    cube, truth = embryo()
    result = tvnmf.unmix(cube, modality="fluorescence")
    assert len(result.endmembers) == 2
    assert paired(result.endmembers, truth)[1] < 0.06
    assert result.settings["maps"] == "amounts"
    assert any("lies under all of" in choice for choice in result.details["choices"])
    assert "ambiguous" in result.verdicts


def test_two_dyes_come_off_the_autofluorescence_in_three_channels():
    cube, truth = embryo()
    y, x = np.indices((96, 96)) - 48
    second = np.clip(8 * (1 - np.hypot(y / 40, x / 28)), 0, 1) * stains((96, 96), 1)[..., 0]
    cube = cube + counted(200 * second[..., None] * [0, 0.15, 1], 1)
    result = tvnmf.unmix(cube, modality="fluorescence")
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, np.vstack([truth, [0, 0.15, 1]]))[1] < 0.1


def test_empty_glass_stays_in_the_sample_and_padding_does_not():
    glass = np.zeros((20, 30, 6))
    glass[4:, 10:] = counted(np.full((16, 20, 6), 0.3))
    glass[2, 3, 0] = 1
    assert is_fading(glass.reshape(-1, 6))
    blank = blank_pixels(glass, fading=True)
    assert blank[:2].all()
    assert not blank[4:, 3].any()
    assert not is_fading((glass + 5 * glass.any(axis=-1, keepdims=True)).reshape(-1, 6))
    assert blank_pixels(glass)[4:, 3].all()


def test_a_dark_material_is_not_taken_for_a_background(generated):
    scenes = (generated.draw("dark material", UNSEEN + seed) for seed in range(12))
    assert sum(tvnmf.unmix(scene.cube).background is None for scene in scenes) >= 9


def test_the_count_is_the_median_of_the_likely_models():
    models = [SimpleNamespace(count=n, score=x) for n, x in [(7, 0.3), (5, 0.2), (4, 0.1), (5, 0)]]
    assert Ranking(models).best is models[1]


def test_auto_takes_the_modality_that_the_file_names():
    cube = tvnmf.Cube(CUBE)
    assert tvnmf.unmix(cube).settings["modality"] == "auto"
    cube = with_changes(cube, provenance=replace(cube.provenance, modality="absorbance"))
    assert tvnmf.unmix(cube).settings["maps"] == "amounts"
    told = tvnmf.unmix(cube, modality="reflectance").settings
    assert (told["modality"], told["maps"]) == ("reflectance", "fractions")
    with pytest.raises(tvnmf.InputError, match="modality must be one of"):
        tvnmf.unmix(CUBE, modality="sonar")


def test_alternatives_differ_and_come_without_a_new_search():
    cube, cache = dyes(offset=100)[0], UnmixCache()
    first = finish(unmix_steps(cube, UnmixSettings(seed=3), cache=cache))
    descriptions = first.details["alternatives"]
    assert len(set(descriptions)) == len(first.alternatives) >= 3
    for keywords, description in zip(first.alternatives, descriptions, strict=True):
        stages = {step.stage for step in unmix_steps(cube, UnmixSettings(**keywords), cache=cache)}
        assert not stages & {"Sampling pixels", "Counting the materials"}
        other = tvnmf.unmix(cube, **keywords)
        assert description.startswith(f"{len(other.endmembers)} material")
        assert ("on a background" in description) == (other.background is not None)
        assert other.settings["seed"] == 3
        assert len(other.endmembers) != 3 or paired(other.endmembers, first.endmembers)[1] > 0.05


def test_alternatives_are_saved(tmp_path):
    result = tvnmf.unmix(CUBE, exclude_bands=[(0, 2)])
    tvnmf.save(result, tmp_path / "result.zarr")
    assert tvnmf.read_result(tmp_path / "result.zarr").alternatives == result.alternatives != ()


@pytest.mark.parametrize("options", [{"n_endmembers": 5}, {"background": "on"}])
def test_a_reading_that_was_asked_for_is_repeated_by_its_settings(options):
    first = tvnmf.unmix(CUBE, **options)
    np.testing.assert_array_equal(tvnmf.unmix(CUBE, **first.settings).endmembers, first.endmembers)


def test_fixed_brightness_can_be_had_on_a_background():
    result = tvnmf.unmix(CUBE + 0.2, background="on", brightness="off")
    np.testing.assert_array_equal(result.brightness, 1)
    assert result.details["residual"] < 1.1


def test_choices_give_their_margins():
    (count,) = (x for x in tvnmf.unmix(CUBE).details["choices"] if x.startswith("Count"))
    assert count.startswith("Count: 3, with a probability of ")
    assert " Next is " in count
    choices = tvnmf.unmix(dyes()[0]).details["choices"]
    assert "Brightness: free in each pixel, with a probability of over 99 %." in choices


def test_too_few_materials_are_warned_of_and_enough_are_not():
    assert "suggest 3 materials, not 2" in tvnmf.unmix(CUBE, 2).warnings[0]
    assert tvnmf.unmix(CUBE, 3).warnings == ()


def test_a_real_material_beyond_the_suggested_count_is_not_doubtful(monkeypatch):
    tables = json.loads(Path(weights.__file__).with_suffix(".json").read_text())
    tables["score"]["weights"]["few"] = 1000
    monkeypatch.setattr(sample, "complexity", lambda _: 1.0)
    monkeypatch.setattr(weights, "_tables", lambda: tables)
    result = tvnmf.unmix(noisy(stains() @ peaks([5, 11, 18]), 0.02), 3)
    assert result.suggested_count == 1
    assert "doubtful" not in result.verdicts


def test_the_joint_fits_objective_falls():
    history = tvnmf.unmix(dyes()[0]).details["joint_objective"]
    assert (np.diff(history) <= 0).all()
    assert history[-1] < history[1] < history[0]


def test_a_material_is_never_said_to_lie_under_itself():
    result = tvnmf.unmix(buried_phase()[0], 2)
    assert "may hold some Material 1" in result.reasons[1]


@pytest.mark.parametrize("background", ["auto", "on", "off"])
def test_fixed_brightness_gives_a_result_even_where_it_does_not_fit(background):
    result = tvnmf.unmix(dyes(offset=100)[0][:24, :24], brightness="off", background=background)
    np.testing.assert_array_equal(result.brightness, 1)
    assert result.suggested_count == len(result.endmembers)


def test_fixed_brightness_tells_apart_materials_that_differ_only_in_it():
    truth = ENDMEMBERS[0] * np.array([[1], [0.4]])
    result = tvnmf.unmix(noisy(mixture(count=2)[2] @ truth, 0.005), 2, brightness="off")
    np.testing.assert_allclose(np.sort(result.endmembers, axis=0), truth[::-1], atol=0.02)

"""The patches and the cache that learning uses, and the count of a denoised cube."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from synthetic import dyes, mixture, paired

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
from napari_tvnmf.analysis.unmixing.sampling.patches import PatchGrid
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import finish

SCENES = {"fractions": mixture(noise=0.03)[:2], "dyes": dyes(), "offset": dyes(offset=100)}


def patches_of(shape, positions):
    """Patches that hold each of their pixels' flat index, and -1 where they have no pixel."""
    grid = PatchGrid(shape, SimpleNamespace(positions=positions), 0)
    inside, places = grid.places(np.arange(np.prod(shape)))
    assert len(set(places)) == len(places)
    patches = np.full(grid.empty(1).valid.shape, -1)
    patches.flat[places] = inside
    return patches


def test_a_small_image_is_one_patch():
    pixels = np.arange(600)
    np.testing.assert_array_equal(patches_of((20, 30), pixels), pixels.reshape(1, 20, 30))


@pytest.mark.parametrize("shape", [(250, 301), (5, 90, 100), (1, 70000), (70000, 1)])
def test_patches_are_a_part_of_the_image_with_neighbours_side_by_side(shape):
    patches = patches_of(shape, np.arange(np.prod(shape)))
    assert 1000 < np.count_nonzero(patches >= 0) < np.prod(shape) / 2
    for patch in patches:
        rows, columns = np.nonzero(patch >= 0)
        *planes, y, x = np.unravel_index(patch[rows, columns], shape)
        assert not any(map(np.ptp, [*planes, y - rows, x - columns]))


def test_patches_fall_where_there_are_data():
    present = np.arange(200 * 200).reshape(200, 200)[150:, :30].ravel()
    patches = patches_of((200, 200), present)
    assert np.isin(patches, present).any(axis=(1, 2)).all()
    assert np.isin(present, patches).all()


@pytest.mark.parametrize("scene", ["fractions", "offset"])
def test_the_cache_never_changes_a_result(scene):
    (cube, truth), cache = SCENES[scene], UnmixCache()
    cube = cube[:24, :32]
    changes = [
        ({}, None),
        ({"n_endmembers": 4}, None),
        ({"n_endmembers": 2}, None),
        ({"n_endmembers": 3}, truth[:1]),
        ({"n_endmembers": 3}, truth[1:2]),
        ({"strength": 0.3}, None),
        ({"separation": 1.0}, None),
        ({"background": "off", "brightness": "on"}, None),
        ({"seed": 1}, None),
        ({}, None),
    ]
    for options, known in changes:
        settings = UnmixSettings(**options)
        fresh, cached = (
            finish(unmix_steps(cube, settings, known=known, cache=used)) for used in (None, cache)
        )
        for name in ("endmembers", "abundances", "endmember_range", "verdicts", "suggested_count"):
            np.testing.assert_array_equal(
                getattr(cached, name), getattr(fresh, name), f"{name} after {options}"
            )
        assert cached.details["choices"] == fresh.details["choices"]


def test_the_cache_spares_a_rerun_the_search_and_survives_a_cancel():
    cube, cache = SCENES["fractions"][0], UnmixCache()
    cancelled = unmix_steps(cube, UnmixSettings(), cache=cache)
    next(step for step in cancelled if step.stage == "Counting the materials")
    cancelled.close()
    result = finish(unmix_steps(cube, UnmixSettings(), cache=cache))
    np.testing.assert_array_equal(result.endmembers, tvnmf.unmix(cube).endmembers)
    stages = {step.stage for step in unmix_steps(cube, UnmixSettings(separation=1), cache=cache)}
    assert not stages & {"Sampling pixels", "Counting the materials", "Finding the materials"}


@pytest.mark.parametrize("scene", SCENES)
def test_denoising_first_keeps_the_count(scene, tmp_path):
    cube, truth = SCENES[scene]
    denoised = tvnmf.denoise(cube)
    tvnmf.save(denoised, tmp_path / "denoised.zarr")
    for data in (denoised, tvnmf.read_cube(tmp_path / "denoised.zarr")):
        result = tvnmf.unmix(data)
        assert len(result.endmembers) == 3
        assert paired(result.endmembers, truth)[1] < 0.05
        assert result.details["residual"] < 1


@pytest.mark.parametrize("scene", SCENES)
def test_the_count_of_a_bare_denoised_array_is_within_one(scene):
    bare = np.array(tvnmf.denoise(SCENES[scene][0]).data)
    assert abs(len(tvnmf.unmix(bare).endmembers) - 3) <= 1


def truncated(cube, rank=8):
    left, values, right = np.linalg.svd(cube.reshape(-1, cube.shape[-1]), full_matrices=False)
    return (left[:, :rank] * values[:rank] @ right[:rank]).reshape(cube.shape)


def blurred(cube):
    return gaussian_filter(cube, (1, 1, 0))


@pytest.mark.parametrize("denoiser", [truncated, blurred])
@pytest.mark.parametrize("scene", ["fractions", "dyes"])
def test_count_of_an_array_that_was_denoised_elsewhere(scene, denoiser):
    assert len(tvnmf.unmix(denoiser(SCENES[scene][0])).endmembers) == 3

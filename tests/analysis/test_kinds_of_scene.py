"""Kinds of scene that microscopes give, each with the right count and the right materials."""

import numpy as np
import pytest
from synthetic import (
    buried_phase,
    counted,
    field,
    missed,
    mixture,
    noisy,
    paired,
    peaks,
    spectra,
    stains,
)

import napari_tvnmf as tvnmf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DYES = peaks([5, 11, 18])
LINES = peaks([30, 70, 110], 150, 2)


def camera(light, offset=100.0):
    return noisy(counted(light) + offset, 2)


def with_a_margin_of_zeros():
    cube = camera(50 * stains() @ DYES)
    cube[:5] = cube[:, :3] = 0
    return cube, DYES


def with_no_bare_glass():
    amounts = np.exp(0.8 * field(np.random.default_rng(1), (48, 48), 3, 3))
    return camera(30 * amounts @ DYES), DYES


def in_as_many_channels():
    dyes = peaks([0, 1, 2], 3, 0.6)
    return camera(200 * stains((64, 64)) @ dyes), dyes


ON_A_BACKGROUND = {
    "a faint offset": lambda: (camera(50 * stains() @ DYES, 2.0), DYES),
    "noise clipped at zero": lambda: (noisy(30 * stains() @ DYES, 3).clip(0).round(), DYES),
    "a baseline set too high": lambda: (noisy(stains() @ LINES - 0.05, 0.05), LINES),
    "water": lambda: (noisy(stains() @ LINES + 20 * peaks([90], 150, 40) + 5, 0.05), LINES),
    "a margin of zeros": with_a_margin_of_zeros,
    "no bare glass": with_no_bare_glass,
    "as many dyes as channels": in_as_many_channels,
}


def test_dark_counts_mostly_take_no_layer():
    results = [tvnmf.unmix(counted(20 * stains(seed=x) @ DYES + 0.5, x)) for x in range(12)]
    right = [x for x in results if x.background is not None and len(x.endmembers) == len(DYES)]
    assert len(right) >= 9
    assert max(paired(result.endmembers, DYES)[1] for result in right) < 0.08


@pytest.mark.parametrize("make", ON_A_BACKGROUND.values(), ids=ON_A_BACKGROUND)
def test_a_background_takes_no_layer(make):
    cube, truth = make()
    result = tvnmf.unmix(cube)
    assert result.background is not None
    assert len(result.endmembers) == len(truth)
    assert paired(result.endmembers, truth)[1] < 0.08


def test_spectra_picked_from_the_image_lose_its_offset():
    result = tvnmf.unmix(camera(50 * stains() @ DYES), known=50 * DYES + 100)
    assert result.verdicts == ("given",) * 3
    assert paired(result.endmembers, DYES)[1] < 0.03
    assert result.details["residual"] < 1.1


def test_a_dye_that_lies_only_inside_another_is_not_called_solid():
    level = field(np.random.default_rng(0), (64, 64), 1)[..., 0]
    amounts = np.dstack([40.0 * (level > -0.3), 60.0 * (level > 0.8)])
    result = tvnmf.unmix(camera(amounts @ peaks([8, 14])))
    assert sorted(result.verdicts) == ["ambiguous", "solid"]


def test_a_scattered_mask_has_no_cells_to_learn_from():
    cube, truth, _ = mixture(seed=1)
    result = tvnmf.unmix(cube, mask=np.random.default_rng(1).random((40, 48)) < 0.1)
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, truth)[1] < 0.02


@missed("three materials are suggested")
def test_a_rare_material_close_to_a_common_one_that_varies():
    _, common, abundances = mixture((64, 64))
    rng = np.random.default_rng(2)
    rare = common[0] * (spectra(rng, 1)[0] / 0.4) ** 0.3
    modes = 0.02 * np.log(spectra(rng, 4) / 0.4) / 0.35
    cube = abundances @ common * np.exp(field(rng, (64, 64), 4, 2) @ modes)
    cube[30:33, 40:43] = rare
    result = tvnmf.unmix(noisy(cube * np.exp(0.2 * field(rng, (64, 64), 1)), 0.003))
    assert len(result.endmembers) == 4
    assert paired(result.endmembers, rare[None])[1] < 0.02


def test_the_range_holds_a_buried_phase_that_has_no_continuum():
    cube, truth = buried_phase()
    result = tvnmf.unmix(cube, 2)
    low, high = result.endmember_range
    truth = truth * (result.endmembers.sum(axis=1) / truth.sum(axis=1))[:, None]
    assert np.average((low <= truth) & (truth <= high), axis=1, weights=truth).min() >= 0.8


def test_noise_about_zero_is_doubtful():
    assert tvnmf.unmix(noisy(np.zeros((40, 40, 24)), 1)).verdicts == ("doubtful",)

"""A spectrum that every pixel has is fitted apart, and the maps are fractions or amounts."""

import numpy as np
import pytest
from synthetic import dyes, field, mixture, noisy, paired, peaks, rms, stains

import napari_tvnmf as tvnmf

LINES = peaks([12, 30, 47], 60, 1.5)
SUBSTRATE = 0.1 + 0.4 * peaks([25], 60, 15)[0]
ON_SUBSTRATE = 2 * stains() @ LINES + SUBSTRATE
WITH_OFFSET, EMISSION = dyes(offset=100)
GLASS = stains().sum(axis=-1) == 0


def shaded():
    _, endmembers, abundances = mixture()
    shade = np.exp(0.3 * field(np.random.default_rng(1), (40, 48), 1))
    return noisy(shade * abundances @ endmembers, 0.005)


def test_an_offset_takes_no_layer_and_leaves_the_glass_dark():
    result = tvnmf.unmix(WITH_OFFSET)
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, EMISSION)[1] < 0.05
    np.testing.assert_allclose(result.background, 100, atol=0.5)
    assert (result.settings["background"], result.settings["maps"]) == ("on", "amounts")
    assert result.maps[GLASS].mean() < 0.02 * result.maps[~GLASS].mean()
    assert result.details["residual"] == pytest.approx(1, abs=0.15)


def test_a_substrate_is_part_of_the_reconstruction():
    result = tvnmf.unmix(noisy(ON_SUBSTRATE, 0.02))
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, LINES)[1] < 0.05
    np.testing.assert_allclose(result.background, SUBSTRATE, atol=0.01)
    assert rms(result.reconstruct() - ON_SUBSTRATE) < 0.01


@pytest.mark.parametrize("cube", [mixture()[0], shaded(), dyes()[0]], ids=["sum", "shade", "glass"])
def test_no_background_is_invented(cube):
    result = tvnmf.unmix(cube)
    assert (result.background, result.settings["background"]) == (None, "off")
    assert len(result.endmembers) == 3


def test_switched_off_the_substrate_stays_in_the_materials():
    result = tvnmf.unmix(noisy(ON_SUBSTRATE, 0.02), 4, background="off")
    assert result.background is None
    assert (result.maps @ result.endmembers)[GLASS].mean() == pytest.approx(
        SUBSTRATE.mean(), rel=0.1
    )


def test_switched_on_even_a_faint_offset_is_fitted():
    result = tvnmf.unmix(dyes(offset=0.5)[0], 3, background="on")
    assert result.background.mean() == pytest.approx(0.5, abs=0.2)
    assert paired(result.endmembers, EMISSION)[1] < 0.05


def test_known_spectra_are_mapped_above_an_offset():
    result = tvnmf.unmix(WITH_OFFSET, known=50 * EMISSION)
    np.testing.assert_allclose(result.background, 100, atol=0.5)
    np.testing.assert_allclose(result.endmembers, 50 * EMISSION)
    assert rms(result.maps - stains()) < 0.05


def test_maps_change_what_is_shown_and_not_the_materials():
    fractions, amounts = (tvnmf.unmix(shaded(), 3, maps=kind) for kind in ("fractions", "amounts"))
    np.testing.assert_array_equal(fractions.endmembers, amounts.endmembers)
    np.testing.assert_allclose(fractions.maps.sum(axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(amounts.maps.sum(axis=-1), amounts.brightness, rtol=1e-5)
    assert amounts.brightness.std() > 0.2
    for result in (fractions, amounts):
        totals = result.maps.sum(axis=(0, 1))
        np.testing.assert_allclose(result.shares, totals / totals.sum(), atol=1e-4)


def test_fractions_can_be_had_of_a_partly_empty_scene():
    result = tvnmf.unmix(WITH_OFFSET, 3, maps="fractions")
    np.testing.assert_allclose(result.maps.sum(axis=-1), 1, atol=1e-5)


@pytest.mark.parametrize(
    "option", [{"background": "yes"}, {"maps": "counts"}, {"separation": 1.5}, {"separation": -1}]
)
def test_a_wrong_value_is_refused_by_name(option):
    with pytest.raises(tvnmf.InputError, match=f"(?i){next(iter(option))}"):
        tvnmf.unmix(WITH_OFFSET, **option)

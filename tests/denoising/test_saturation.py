"""Pixels that are clipped in their brightest band, with only a few others to go by."""

import numpy as np
import pytest
from synthetic import field

import napari_tvnmf as tvnmf

DYES = np.array([[0.15, 1, 0.15, 0, 0], [0, 0.12, 1, 0.18, 0], [0, 0, 0.01, 1, 0.3]])


def dyes(seed, peak=500):
    """Counts in 8 bits, and what they would be on average without that ceiling."""
    rng = np.random.default_rng(seed)
    amounts = (1.5 * field(rng, (56, 56), 3, width=2.5) - 1).clip(0, 1) * [120, peak, 120]
    expected = amounts @ DYES + 5
    return rng.poisson(expected).clip(0, 255).astype(np.uint8), expected


@pytest.mark.parametrize("seed", range(3))
def test_clipped_pixels_read_right(seed):
    counts, expected = dyes(seed)
    clipped = counts == 255
    assert counts[clipped].mean() < 0.7 * expected[clipped].mean()
    for restored in (tvnmf.unmix(counts, 3).reconstruct(), tvnmf.denoise(counts).data):
        assert restored[clipped].mean() == pytest.approx(expected[clipped].mean(), rel=0.1)


@pytest.mark.parametrize("memory_limit", [None, 0.001])
def test_they_are_warned_of_counted_by_region_and_saved(memory_limit, tmp_path):
    counts, mask = np.tile(dyes(0)[0], (2, 1, 1)), np.indices((112, 56))[1] >= 6
    clipped = (counts == 255).any(axis=-1) & mask
    tvnmf.save(tvnmf.unmix(counts, 3, mask=mask, memory_limit=memory_limit), tmp_path / "a.zarr")
    result = tvnmf.read_result(tmp_path / "a.zarr")
    assert ("tiles" in result.details) == bool(memory_limit)
    np.testing.assert_array_equal(result.saturated, clipped)
    share = f"{100 * clipped.sum() / mask.sum():.1f} % of the pixels are saturated."
    assert any(warning.startswith(share) for warning in result.warnings)
    labels = np.indices(mask.shape)[0] // 30
    expected = [clipped[labels == label].sum() for label in (1, 2, 3)]
    assert tvnmf.region_table(result, labels)["saturated pixels"].tolist() == expected


def test_a_cube_that_is_not_clipped_says_nothing_of_saturation():
    result = tvnmf.unmix(dyes(0, peak=150)[0], 3)
    assert result.saturated is None
    assert not any("saturated" in warning for warning in result.warnings)
    assert "saturated pixels" not in tvnmf.region_table(result, np.ones((56, 56), int))

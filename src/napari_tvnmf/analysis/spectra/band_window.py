"""The map of one peak: a window of bands, summed over the straight baseline under it."""

import numpy as np

from napari_tvnmf.model.arrays import Array, block_shape, split
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Progress, Steps

# So few bands are separate channels, whose neighbours say nothing about a baseline.
_MOST_CHANNELS = 16
_NOISY = 0.05


def window_weights(positions: Array, good: Array, low: float, high: float) -> Array:
    """Return the weight of each band in the sum from `low` to `high`, less its baseline.

    The baseline joins the means of two flanks, each half as wide as the window.

    >>> window_weights(np.arange(20.0), np.ones(20, bool), 2.5, 4.5)[:7].tolist()
    [0.0, 0.0, -1.0, 1.0, 1.0, -1.0, 0.0]
    """
    order = np.array([band for band in np.argsort(positions) if good[band]], int)
    first = int(np.searchsorted(positions[order], low))
    stop = int(np.searchsorted(positions[order], high, side="right"))
    if first == stop:
        raise InputError("That range holds no band that is in use. Drag across a wider one.")
    inside, weights = order[first:stop], np.zeros(len(positions))
    weights[inside] = 1
    width = (len(inside) + 1) // 2
    sides = order[max(first - width, 0) : first], order[stop : stop + width]
    flanks = [side for side in sides if len(side)] if len(positions) > _MOST_CHANNELS else []
    shares = [1.0] * len(flanks)
    if len(flanks) == 2:
        left, right = (positions[flank].mean() for flank in flanks)
        along = (positions[inside].mean() - left) / (right - left)
        shares = [1 - along, along]
    for flank, share in zip(flanks, shares, strict=True):
        weights[flank] = -share * len(inside) / len(flank)
    return weights


def window_map(cube: Cube, weights: Array) -> Steps[Array]:
    """Return the weighted sum over (..., y, x). The map of a dip is its depth."""
    used = np.flatnonzero(weights)
    bands = slice(int(used[0]), int(used[-1]) + 1)
    image = np.empty(cube.data.shape[:-1], np.float32)
    blocks = split(image.shape, block_shape(cube.data.shape))
    for done, block in enumerate(blocks):
        yield Progress("Summing the bands", done / len(blocks))
        values = np.asarray(cube.data[(*block, bands)])[..., used - used[0]]
        image[block] = values @ weights[used]
    finite = image[np.isfinite(image)]
    is_dip = finite.size and np.percentile(finite, [0.1, 99.9]).sum() < 0
    return -image if is_dip else image


def is_noisy(image: Array) -> bool:
    """Return whether neighbours differ by so much that the eye would miss a small patch."""
    steps = np.abs(np.diff(image, axis=-1))
    if not np.isfinite(steps).any():
        return False
    return bool(np.nanmedian(steps) > _NOISY * np.ptp(np.nanpercentile(image, [0.1, 99.9])))


def smoothed(image: Array) -> Array:
    """Return (..., y, x) under a Gaussian of one pixel. Missing pixels stay missing."""
    from scipy.ndimage import gaussian_filter

    present = np.isfinite(image)
    total, weight = (
        gaussian_filter(part.astype(np.float32), 1, axes=(-2, -1))
        for part in (np.where(present, image, 0), present)
    )
    return np.where(present, total / np.maximum(weight, 1e-6), np.nan)

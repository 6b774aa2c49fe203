"""The level at which a detector's values are clipped, and the warning of it."""

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray

_FEWEST = 3
_LEVELS_BELOW = 8
_CLUSTERED = 0.6
"""How far a saturated value's 2×2 cell rises towards it. A spike gives 1/4, and a line 1/2."""

_WORTH_A_WARNING = 0.001


def saturation_level(pixels: Array, cell_means: Array) -> float | None:
    """The highest value in `pixels` (n, band), if values pile up at it.

    A histogram thins out towards its top, unless clipping gathers the whole tail in its last bin.
    `cell_means` are the means of the 2×2 cells at the same pixels.
    """
    top = pixels.max()
    at_top = np.flatnonzero(pixels == top)
    n_top = len(at_top)
    if n_top < _FEWEST:
        return None
    bands = np.unique(at_top % pixels.shape[1])
    values = pixels[:, bands]
    levels, counts = np.unique(values[values < top], return_counts=True)
    if len(levels) < 2 * _LEVELS_BELOW or n_top < 3 * counts[-_LEVELS_BELOW:].mean() + 2:
        return None
    # Impulses of one height pile up too, but their neighbours are not bright.
    usual = np.minimum(np.median(values, axis=0), levels[len(levels) // 2])
    rise = (cell_means[:, bands] - usual) / (top - usual)
    n_bright = np.count_nonzero(rise > _CLUSTERED)
    return float(top) if n_bright >= n_top / 2 else None


def saturation_warnings(saturated: LazyArray | None, brightness: LazyArray) -> tuple[str, ...]:
    """A warning, unless hardly any of the pixels that have a `brightness` are `saturated`."""
    if saturated is None:
        return ()
    share = float(saturated.sum()) / max(float(np.isfinite(brightness).sum()), 1)
    if share < _WORTH_A_WARNING:
        return ()
    return (
        f"{100 * share:.1f} % of the pixels are saturated. Their clipped bands were restored from "
        "the others, so their amounts are less sure, and may be too low. Measure again with less "
        "exposure, or mask them.",
    )

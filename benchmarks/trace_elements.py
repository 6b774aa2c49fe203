"""X-ray maps of two phases, with one weak line in one small grain."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit


class TraceMap(NamedTuple):
    """Counts (y, x, band), and the `grain` (y, x) whose `bands` hold the trace line."""

    cube: np.ndarray
    grain: np.ndarray
    bands: np.ndarray


def trace_map(seed: int, counts: float = 100, side: int = 64, n_bands: int = 1500) -> TraceMap:
    """The line holds `counts` in all, over a continuum that gives it about a quarter as many."""
    rng = np.random.default_rng(seed)
    channels, width = np.arange(n_bands), n_bands * rng.uniform(0.003, 0.006)
    places = n_bands * (rng.permutation(9)[:5] + rng.uniform(0.5, 1, 5)) / 10
    lines = np.exp(-0.5 * ((channels - places[:, None]) / width) ** 2)
    field = gaussian_filter(rng.standard_normal((side, side)), 3)
    share = expit(4 * field / field.std() - rng.uniform(0, 4))[..., None]
    phases = rng.uniform(1, 3, (2, 4)) * [[1, 1, 1, 0], [1, 0, 0, 1]] @ lines[:4]
    offsets = np.indices((side, side)).T - rng.uniform(5, side - 5, 2)
    grain = np.linalg.norm(offsets, axis=-1) < rng.uniform(2.5, 4.5)
    expected = share * phases[0] + (1 - share) * phases[1] + 0.02
    expected[grain] += counts * lines[4] / lines[4].sum() / grain.sum()
    return TraceMap(rng.poisson(expected).astype(np.uint8), grain, lines[4] > 0.1)


def share_kept(case: TraceMap, denoised: np.ndarray) -> float:
    """How much of what the grain has in those bands, beyond the rest of the image, is left."""
    raw, kept = (cube[..., case.bands].sum(axis=-1) for cube in (case.cube, denoised))
    inside, outside = case.grain, ~case.grain
    return (kept[inside].mean() - kept[outside].mean()) / (raw[inside].mean() - raw[outside].mean())

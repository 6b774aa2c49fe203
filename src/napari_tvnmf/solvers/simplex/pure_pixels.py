"""Endmembers as the means of the purest pixels, by mean shift (Cheng, 1995).

A material that varies fills a region, and its endmember is that region's middle, not its edge.
"""

import math

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SURE, Points, squared_lengths

LEAST_IMPURITY = 0.02
MOST_IMPURITY = 0.13
"""How far below the purest a pixel may be and still count, without and with variation."""


def variations(points: Points, apex: Array) -> Array:
    """Entry n: the variance beyond noise in the strongest direction that n rays must miss.

    Windows show it under more noise; single pixels show it where neighbours are unrelated.
    """
    excess = np.zeros(points.n_directions + 1)
    for size in np.unique(points.size):
        rows = np.flatnonzero(points.size == size)
        rises, noise = points.values[rows] - apex, points.noise[rows]
        weights = points.weight[rows] / (noise + np.median(noise))
        weights /= weights.sum()
        spreads = np.linalg.eigvalsh(rises.T * weights @ rises)[::-1]
        # Marchenko and Pastur's edge, for windows that overlap.
        ratio = points.basis.shape[1] * np.sum(weights**2) * SURE * (1 + size) ** 2
        edge = (1 + math.sqrt(ratio)) ** 2 * (weights @ noise)
        excess[:-1] = np.maximum(excess[:-1], spreads - edge)
    return excess


def memberships(points: Points, cone: Cone, parts: Array, variation: float) -> Array:
    """(point, n): each point's weight in the mean of each ray's purest ones."""
    totals = np.ones(len(parts)) if cone.closed else parts @ np.ones(len(cone))
    typical = math.sqrt(points.weight @ totals**2) + 1e-300
    excess = points.excess_noise(cone.apex + cone.rays, cone.sensitivity)
    spread = 2 * SURE * math.sqrt(variation) / typical * cone.gains
    allowed = np.clip(spread, LEAST_IMPURITY, MOST_IMPURITY)
    # Near the apex, a background's own variation sets a point's hue.
    deviation = np.sqrt(points.noise + variation) if cone.apex.any() else points.deviation
    scatter = points.noise + points.weight @ points.noise + variation * (totals / typical) ** 2
    weights, margins = np.empty(parts.shape), SURE * cone.gains * np.sqrt(excess)
    # Unbounded, the margins of two rays that nearly coincide send both to the brightest point.
    margins = np.minimum(margins, MOST_IMPURITY * np.max(totals / deviation))
    reliability = points.weight * totals / scatter
    _weigh(parts, totals, deviation, reliability, margins, allowed, weights)
    weights /= np.ones(len(parts)) @ weights + 1e-300
    return weights


@kernel
def _weigh(
    parts: Array,
    totals: Array,
    deviation: Array,
    reliability: Array,
    margins: Array,
    allowed: Array,
    weights: Array,
) -> None:
    """Membership falls from one to zero around the allowed impurity, so means move smoothly."""
    for k in range(parts.shape[1]):
        purest, slack = -1e200, 0.0
        for point in range(len(parts)):
            per_total = 1 / (totals[point] + 1e-100)
            noise = margins[k] * deviation[point] * per_total
            weights[point, k] = purity = parts[point, k] * per_total - noise
            if purity > purest:
                purest, slack = purity, noise
        # Those within the purest's own noise of it may be just as pure.
        width = max(allowed[k], min(slack, MOST_IMPURITY))
        for point in range(len(parts)):
            share = 1 / 2 + 2 * (1 + (weights[point, k] - purest) / width)
            weights[point, k] = min(max(share, 0), 1) * reliability[point]


def shifted(points: Points, cone: Cone, parts: Array, variation: float) -> Cone:
    """The cone whose free rays are the means of their members."""
    rays = memberships(points, cone, parts, variation).T @ points.values - cone.apex
    moves = (np.arange(len(cone)) >= cone.n_known) & (squared_lengths(rays + cone.apex) > 0)
    return cone.with_rays(np.where(moves[:, None], rays, cone.rays))

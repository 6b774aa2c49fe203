"""The endmembers' scale, which the data leave open where brightness varies."""

import numpy as np

from napari_tvnmf.analysis.spectra.known import unit_change
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SLIGHT, Points

_DARK = 0.2
"""A place is empty if it has less than this share of the typical brightness."""


def amounts_in(points: Points, cone: Cone) -> tuple[Array, Array]:
    """How much of each ray there is in the middle-sized windows, and those windows' weights."""
    middle = points.size == 1
    return cone.parts(points.values[middle]) / cone.lengths, points.weight[middle]


def natural_lighting(cone: Cone, amounts: Array, weights: Array) -> tuple[Array, float]:
    """Factors that give each endmember's pixels a typical brightness of one, and the empty share.

    The known ones keep their proportions to each other.
    """
    if cone.closed:
        return np.ones(len(cone)), 0.0
    amounts, lengths, known = np.ascontiguousarray(amounts.T), cone.lengths, slice(cone.n_known)
    totals = lengths @ amounts
    # Weighting by signal keeps empty pixels, whose fractions are noise, out of it.
    purest = np.square(np.square(amounts * lengths[:, None] / (totals + 1e-300)))
    signal = weights * totals**2
    factors = purest @ (signal * totals) / (purest @ signal + 1e-300) / lengths
    factors[~(factors > 0)] = 1
    empty = float(np.average((1 / factors) @ amounts < _DARK, weights=weights))
    # Under shading alone, the mixed pixels too should be about as bright as the others.
    low, high = factors / 2, factors * 2
    sums, products = amounts @ weights, amounts * weights @ amounts.T
    for _ in range(0 if empty > SLIGHT else 20):
        typical = products @ (1 / factors) / (sums + 1e-300)
        factors = np.minimum(np.maximum(factors * np.where(typical > 0, typical, 1), low), high)
    if cone.n_known:
        present = sums[known] * lengths[known] + 1e-300
        common = np.exp(np.average(np.log(factors[known]), weights=present))
        if present.sum() <= SLIGHT * sums @ lengths:
            common = np.median(lengths * factors) / np.median(lengths[known])
        factors[known] = unit_change(common)
    return factors, empty

"""The endmembers' scale, which the data leave open where brightness varies."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array

_DARK = 0.2
_LEAST_EMPTY = 0.05
"""A scene is partly empty if this share of it has less than `_DARK` of the typical brightness."""

_PRESENT = 0.05
"""A spectrum farther than this from the data's subspace, in radians, is not in the scene."""


def scales_on_plane(known: Array, plane: Array | None, subspace: Array, mean: Array) -> Array:
    """What to multiply known spectra by, so that fractions of them that sum to one fit the data.

    Those in the data's units stay as they are. The data say nothing of one that they lack.
    """
    if plane is None or (levels := known @ plane).min() <= 0:
        common = float(np.linalg.norm(mean) / np.linalg.norm(known.mean(axis=0)))
        return np.full(len(known), _unit_change(common))
    inside = np.linalg.norm(known @ subspace.T, axis=1) / np.linalg.norm(known, axis=1)
    factors = np.where(np.abs(levels - 1) < 0.05, 1, 1 / levels)
    return np.where(inside > np.cos(_PRESENT), factors, list(map(_unit_change, factors)))


class Lighting(NamedTuple):
    """What to multiply each endmember by, and whether much of the scene is then empty."""

    factors: Array
    partly_empty: bool


def natural_lighting(amounts: Array, weights: Array, lengths: Array, n_known: int) -> Lighting:
    """Scale each endmember so that the pixels made of it have a typical brightness of one.

    `lengths` are the endmembers' now. The first `n_known` keep their proportions to each other.
    """
    amounts = np.ascontiguousarray(amounts.T)
    totals = lengths @ amounts
    # Weighting by signal keeps empty pixels, whose fractions are noise, out of it.
    purest = np.square(np.square(amounts * lengths[:, None] / (totals + 1e-300)))
    signal = weights * totals**2
    factors = purest @ (signal * totals) / (purest @ signal + 1e-300) / lengths
    factors[~(factors > 0)] = 1
    partly_empty = np.average((1 / factors) @ amounts < _DARK, weights=weights) > _LEAST_EMPTY
    # Under shading alone, the mixed pixels too should be about as bright as the others.
    low, high = factors / 2, factors * 2
    sums, products = amounts @ weights, amounts * weights @ amounts.T
    for _ in range(0 if partly_empty else 20):
        typical = products @ (1 / factors) / (sums + 1e-300)
        factors = np.minimum(np.maximum(factors * np.where(typical > 0, typical, 1), low), high)
    if n_known:
        present = sums[:n_known] * lengths[:n_known] + 1e-300
        common = np.exp(np.average(np.log(factors[:n_known]), weights=present))
        in_scene = present.sum() > _PRESENT * sums @ lengths
        factors[:n_known] = (
            _unit_change(common)
            if in_scene
            else _unit_change(np.median(lengths * factors) / np.median(lengths[:n_known]))
        )
    return Lighting(factors, bool(partly_empty))


def _unit_change(factor: float) -> float:
    """`factor` if it is large enough to mean other units, and otherwise one."""
    return 1.0 if 1 / 3 < factor < 3 else float(factor)

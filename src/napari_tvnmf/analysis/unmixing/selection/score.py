"""The one score that ranks rival models: a weighted sum of `TERMS`, whose weights are fitted.

docs/method.md explains each term. `benchmarks/fit_score.py` must be run after any change here.
"""

import numpy as np

from napari_tvnmf.analysis.unmixing.selection.weights import weights_for
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import (
    FEWEST_PIXELS,
    SLIGHT,
    Points,
    squared_lengths,
    unit,
)
from napari_tvnmf.solvers.simplex.pure_pixels import MOST_IMPURITY

TERMS = (
    "misfit",
    "relative misfit",
    "lone misfit",
    "purity",
    "separation",
    "roughness",
    "twins",
    "count",
    "inverse count",
    "full",
    "background",
    "flat material",
    "empty",
    "fixed brightness",
    "enclosed in vain",
)

_FLOOR = 0.02
"""Materials vary by about this share, so less counts for little, or clean data would split on."""

_AMPLE = 0.3
"""More separation, roughness or share of a pixel than this says no more."""


class Scorer:
    """Scores cones on the same `points`, with a modality's prior. `flat` is a flat spectrum."""

    def __init__(self, points: Points, flat: Array, modality: str) -> None:
        self._flat = unit(flat)
        self._points, self._weights = points, weights_for("score", TERMS, modality)
        self._area = area = points.weight / points.weight.sum()
        noise = points.noise * (1 + points.removed_noise)
        self._by_size = by_size = area * (points.size == np.unique(points.size)[:, None])
        signal = by_size @ (points.energies - points.n_directions * points.noise) / by_size.sum(1)
        self._variance = max(signal.max(), _FLOOR**2 * (area @ noise))
        # The least noisy windows show the most, but do not get to outweigh all others.
        precision = area / (noise + MOST_IMPURITY * (area @ noise) + _FLOOR**2 * self._variance)
        self._precision = precision / precision.sum()
        self._noise = self._precision @ noise
        self._squares = squared_lengths(points.values)

    def __call__(self, terms: Array) -> float:
        return float(self._weights @ terms)

    def terms(self, cone: Cone, *, has_background: bool) -> Array:
        parts = cone.parts(self._points.values)
        totals = parts @ np.ones(len(cone))
        faint = MOST_IMPURITY * np.sqrt(self._area @ totals**2)
        # A ray's distance from the span of the others, against all that is seen where it is pure.
        leads = cone.lengths / (cone.gains + 1e-300)
        open_gains = Cone(cone.apex, cone.rays).gains if cone.closed else cone.gains
        seen = np.linalg.norm(cone.apex + cone.rays, axis=1) + 1e-300
        separation = min(np.min(leads / seen), 1 / (open_gains.max() + 1e-300))
        shares = parts / (totals + 1e-300)[:, None]
        maps = unit(shares.T * np.sqrt(self._area * totals))
        terms = self._misfits(cone, parts) | {
            "purity": np.log(self._purities(cone, parts, totals).min() + _FLOOR),
            "separation": np.log(np.clip(separation, _FLOOR / 2, _AMPLE)),
            "roughness": np.log(np.clip(self._roughness(cone, parts), 2 * _FLOOR, _AMPLE)),
            "twins": np.triu(maps @ maps.T * (unit(cone.rays) @ unit(cone.rays).T) ** 2, 1).max(),
            "count": len(cone),
            "inverse count": 1 / len(cone),
            "full": len(cone) == self._points.basis.shape[1],
            "background": has_background,
            "flat material": self._flatness(cone) * (len(cone) > 1),
            "empty": np.sqrt(self._area @ (totals < faint)),
        }
        return np.array([terms.get(name, 0) for name in TERMS], float)

    def varied(self, terms: Array, cone: Cone, *, enclosed: bool) -> Array:
        """The terms of a model that was closed or widened to `cone`. Only its fit changes."""
        changed = self._misfits(cone, cone.parts(self._points.values))
        changed["fixed brightness"] = cone.closed
        changed["enclosed in vain"] = enclosed * changed["beyond noise"]
        return np.array([changed.get(name, x) for name, x in zip(TERMS, terms, strict=True)], float)

    def _misfits(self, cone: Cone, parts: Array) -> dict[str, float]:
        points, variance, noise = self._points, self._variance, self._noise
        squares = squared_lengths(cone.residuals(points.values, parts))
        # Each amount that is not zero has absorbed one direction's noise (Stein, 1981).
        n_left = points.n_directions + cone.closed - (parts > 0) @ np.ones(len(cone))
        excess = max(self._precision @ (squares - n_left * points.noise), 0)
        surely = np.maximum(np.sqrt(squares) - points.reach, 0) ** 2
        rises = self._squares - 2 * points.values @ cone.apex + cone.apex @ cone.apex
        relative = self._area @ (surely / (rises + MOST_IMPURITY * variance))
        odd = surely / (points.energies + variance)
        # A rare material misfits where all else fits, and the tail of a variation does not.
        usual = self._area @ odd / MOST_IMPURITY + _FLOOR**2
        worst = np.sort(odd)[-2 * FEWEST_PIXELS :][0] / usual
        return {
            "misfit": np.log((excess + noise) / variance + (_FLOOR / 2) ** 2),
            "beyond noise": excess / (excess + noise + _FLOOR**3 * variance),
            "relative misfit": np.log(relative + _FLOOR**2),
            "lone misfit": np.log1p(worst) * (_FLOOR**2 / (relative + _FLOOR**2)) ** 4,
        }

    def _flatness(self, cone: Cone) -> float:
        """One if a ray is flat within its noise, and so is likelier to be an offset."""
        along = cone.rays @ self._flat
        uneven = squared_lengths(cone.rays - np.outer(along, self._flat))
        return float(np.exp(-np.min(uneven / (self._points.reach.min() + _FLOOR * along) ** 2)))

    def _purities(self, cone: Cone, parts: Array, totals: Array) -> Array:
        """Of the signal where each material leads, the share that is pure, at its best scale."""
        points = self._points
        signal = np.full(len(totals), np.sqrt(self._variance)) if cone.closed else totals
        lit = self._area * signal**3 / (signal**2 + points.noise / SLIGHT**2)
        leading, pure = np.zeros((2, points.size.max() + 1, len(cone)))
        _sum_shares(parts, totals, lit, points.size, leading, pure)
        purities: Array = np.max(pure / (leading + 1e-300), axis=0)
        return purities

    def _roughness(self, cone: Cone, parts: Array) -> float:
        """How much a window's halves differ where the roughest map is bright, at its best size."""
        points, squares = self._points, np.square(parts / (parts.max(axis=0) + 1e-300))
        contrasts = np.square(points.contrasts @ cone.sensitivity.T / (parts.max(axis=0) + 1e-100))
        by_size = self._by_size[-2:]
        of_halves, of_map = (by_size @ (squares * x) + 1e-300 for x in (contrasts, squares))
        return float(np.max(np.min(of_halves / of_map, axis=0)))


@kernel
def _sum_shares(
    parts: Array, totals: Array, lit: Array, size: Array, leading: Array, pure: Array
) -> None:
    """Both sums take a point in gradually, so that the score moves smoothly with the rays."""
    for point in range(len(parts)):
        for k in range(parts.shape[1]):
            share = parts[point, k] / (totals[point] + 1e-100)
            signal = lit[point] * share
            leading[size[point], k] += signal * min(max(share / _AMPLE - 1, 0), 1)
            pure[size[point], k] += signal * min(max((share - 1) / (2 * SLIGHT) + 3 / 2, 0), 1)


def plainly_fits_better(terms: Array, than: Array) -> bool:
    """Whether one model halves another's misfit, over the scene or in its worst place."""
    gains = dict(zip(TERMS, than - terms, strict=True))
    return bool(max(gains["misfit"], gains["lone misfit"] / 2) > np.log(2))

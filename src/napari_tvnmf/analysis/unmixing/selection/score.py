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

_OF_THE_FIT = ("misfit", "beyond noise", "relative misfit", "worst misfit", "coarse")
TERMS = (
    *_OF_THE_FIT,
    "purity",
    "least purity",
    "separation",
    "roughness",
    "faintness",
    "full",
    "linear",
    "strict",
    "fixed brightness",
    "count",
    "background",
    "empty",
    "bare background",
    "enclosed",
)

_FLOOR = 0.02
"""Materials vary by about this share, so less counts for little, or clean data would split on."""

_AMPLE = 0.3
"""More separation, roughness or share of a pixel than this says no more."""


class Scorer:
    """Scores cones on the same `points`, with the prior of a modality."""

    def __init__(self, points: Points, modality: str) -> None:
        self._points, self._weights = points, weights_for("score", TERMS, modality)
        self._area = area = points.weight / points.weight.sum()
        noise = points.noise * (1 + points.removed_noise)
        by_size = area * (points.size == np.unique(points.size)[:, None])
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
        empty = np.sqrt(self._area @ (totals < faint))
        purity = np.log(self._purities(cone, parts, totals) + _FLOOR)
        # A ray's distance from the span of the others, against all that is seen where it is pure.
        leads = cone.lengths / (cone.gains + 1e-300)
        open_gains = Cone(cone.apex, cone.rays).gains if cone.closed else cone.gains
        seen = np.linalg.norm(cone.apex + cone.rays, axis=1) + 1e-300
        separation = min(np.min(leads / seen), 1 / (open_gains.max() + 1e-300))
        misfits = self._misfits(cone, parts)
        scatter = np.sqrt(self._variance * max(np.exp(misfits[0]) - (_FLOOR / 2) ** 2, 1e-12))
        others = {
            "faintness": -np.log(np.clip(leads / scatter * MOST_IMPURITY, SLIGHT, 1)).sum(),
            "full": len(cone) == self._points.basis.shape[1],
            "linear": len(cone),
            "strict": np.log(self._strict.min() + _FLOOR),
            "fixed brightness": cone.closed,
            "purity": purity.mean(),
            "least purity": purity.min(),
            "separation": np.log(np.clip(separation, _FLOOR / 2, _AMPLE)),
            "roughness": np.log(np.clip(self._roughness(cone, parts), 2 * _FLOOR, _AMPLE)),
            "count": 1 / len(cone),
            "background": has_background,
            "empty": empty,
            "bare background": has_background * empty,
            "enclosed": 0,
        }
        return np.array([*misfits, *(others[x] for x in TERMS if x in others)])

    def widened(self, terms: Array, cone: Cone) -> Array:
        """The terms of a model whose cone was widened to `cone`. Only its fit changes."""
        misfits = self._misfits(cone, cone.parts(self._points.values))
        return np.array([*misfits, *terms[len(misfits) : -1], 1])

    def _misfits(self, cone: Cone, parts: Array) -> list[float]:
        points, variance, noise = self._points, self._variance, self._noise
        squares = squared_lengths(cone.residuals(points.values, parts))
        # Each amount that is not zero has absorbed one direction's noise (Stein, 1981).
        n_left = points.n_directions + cone.closed - (parts > 0) @ np.ones(len(cone))
        excess = max(self._precision @ (squares - n_left * points.noise), 0)
        surely = np.maximum(np.sqrt(squares) - points.reach, 0) ** 2
        rises = self._squares - 2 * points.values @ cone.apex + cone.apex @ cone.apex
        relative = self._area @ (surely / (rises + MOST_IMPURITY * variance))
        odd = surely / (points.energies + variance)
        # A rare material misfits far more than the rest, and the tail of a variation does not.
        usual = self._area @ odd / MOST_IMPURITY + _FLOOR**2
        worst = np.sort(odd)[-2 * FEWEST_PIXELS :][0] / usual
        return [
            np.log((excess + noise) / variance + (_FLOOR / 2) ** 2),
            excess / (excess + noise + _FLOOR**3 * variance),
            np.log(relative + _FLOOR**2),
            np.log1p(worst),
            np.log((excess + noise) / variance + SLIGHT**2),
        ]

    def _purities(self, cone: Cone, parts: Array, totals: Array) -> Array:
        """Of the signal where each material leads, the share that is pure, at its best scale."""
        points = self._points
        signal = np.full(len(totals), np.sqrt(self._variance)) if cone.closed else totals
        lit = self._area * signal**3 / (signal**2 + points.noise / SLIGHT**2)
        leading, pure, strict = np.zeros((3, points.size.max() + 1, len(cone)))
        _sum_shares(parts, totals, lit, points.size, leading, pure, strict)
        self._strict = np.max(strict / (leading + 1e-300), axis=0)
        purities: Array = np.max(pure / (leading + 1e-300), axis=0)
        return purities

    def _roughness(self, cone: Cone, parts: Array) -> float:
        """How much a window's two halves differ in the roughest map, where that map is bright."""
        points, squares = self._points, np.square(parts / (cone.gains + 1e-100))
        weights = squares / (squares.max() + 1e-300) * (self._area * (points.size > 0))[:, None]
        contrasts = np.square(points.contrasts @ unit(cone.sensitivity).T)
        of_halves, of_map = (np.einsum("pk,pk->k", weights, x) for x in (contrasts, squares))
        return float(np.max(of_halves / (of_map + 1e-300)))


@kernel
def _sum_shares(
    parts: Array, totals: Array, lit: Array, size: Array, leading: Array, pure: Array, strict: Array
) -> None:
    """Both sums take a point in gradually, so that the score moves smoothly with the rays."""
    for point in range(len(parts)):
        for k in range(parts.shape[1]):
            share = parts[point, k] / (totals[point] + 1e-100)
            signal = lit[point] * share
            leading[size[point], k] += signal * min(max(share / _AMPLE - 1, 0), 1)
            strict[size[point], k] += signal * min(max((share - 0.92) * 20, 0), 1)
            pure[size[point], k] += signal * min(max((share - 1) / (2 * SLIGHT) + 3 / 2, 0), 1)


def plainly_fits_better(terms: Array, than: Array) -> bool:
    """Whether one model halves another's misfit, over the scene or in its worst place."""
    gains = dict(zip(TERMS, than - terms, strict=True))
    return bool(max(gains["misfit"], gains["worst misfit"] / 2) > np.log(2))

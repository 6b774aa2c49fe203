"""The one score that ranks rival models: a weighted sum of `TERMS`, whose weights are fitted.

docs/method.md explains each term. `benchmarks/fit_score.py` must be run after any change here.
"""

import numpy as np

from napari_tvnmf.analysis.unmixing.sampling.sample import Sample
from napari_tvnmf.analysis.unmixing.selection.weights import weights_for
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SLIGHT, Points, squared_lengths, unit
from napari_tvnmf.solvers.simplex.pure_pixels import MOST_IMPURITY

TERMS = (
    "misfit",
    "own misfit",
    "leftover",
    "few",
    "purity",
    "separation",
    "roughness",
    "twins",
    "background",
    "undercut",
    "flat material",
    "empty",
    "enclosed",
    "fixed brightness",
)

_FLOOR = 0.025
"""Materials vary by about this share, so less counts for little, or clean data would split on."""

_AMPLE = 0.3
"""More separation, roughness or share of a pixel than this says no more."""


class Scorer:
    """Scores cones on the same `points` of a `sample`, with a modality's prior."""

    def __init__(self, points: Points, sample: Sample, modality: str) -> None:
        self._flat, self._complexity = unit(sample.flat), sample.complexity
        self._points, self._weights = points, weights_for("score", TERMS, modality)
        self._area = area = points.weight / points.weight.sum()
        self._noises = noise = points.noise * (1 + points.removed_noise)
        self._by_size = by_size = area * (points.size == np.unique(points.size)[:, None])
        signal = by_size @ (points.energies - points.n_directions * points.noise) / by_size.sum(1)
        self._variance = max(signal.max(), _FLOOR**2 * (area @ noise))
        # The least noisy windows show the most, but do not get to outweigh all others.
        self._scatter = noise + MOST_IMPURITY * (area @ noise) + _FLOOR**2 * self._variance
        self._precision = _shares(area / self._scatter)
        self._contrasts, self._reach = points.contrasts.T.astype(float), points.reach.min()

    def __call__(self, terms: Array) -> float:
        return float(self._weights @ terms)

    def terms(self, cone: Cone, has_background: bool, undercut: float) -> Array:
        parts, count = cone.parts(self._points.values), len(cone)
        maps = np.ascontiguousarray(parts.T)
        totals = maps.sum(axis=0)
        typical = np.sqrt(self._area @ totals**2) + 1e-300
        is_empty = totals < MOST_IMPURITY * typical
        # Few bands have none to spare for an offset's ray, and one material would be too easy.
        cost = (1 - 3 / max(self._points.basis.shape[1], 3 + SLIGHT)) * (1 + (count == 1))
        terms = self._misfits(cone, parts) | {
            "few": self._complexity / count**2,
            "purity": np.sum(3 / 2 + np.log(self._purities(cone, maps, totals) + SLIGHT)),
            "separation": np.log(_separations(cone, self._reach).clip(_FLOOR / 2, _AMPLE)).sum(),
            "roughness": min(self._roughness(cone, maps), 2 * _AMPLE),
            "twins": _twins(maps, self._precision * ~is_empty + 1e-300),
            "background": has_background * cost,
            "undercut": min(undercut / typical, 2 * SLIGHT),
            "flat material": self._flatness(cone) * (count > 1),
            "empty": min(self._area @ is_empty, 2 * _AMPLE),
        }
        return np.array([terms.get(name, 0) for name in TERMS], float)

    def varied(self, terms: Array, cone: Cone, *, enclosed: bool) -> Array:
        """The terms of a model that was closed or widened to `cone`. Only its fit changes."""
        changed = self._misfits(cone, cone.parts(self._points.values)) | {"enclosed": enclosed}
        # Its own pixels are those of the model that it came from.
        del changed["own misfit"]
        changed["fixed brightness"] = cone.closed * (1 - changed["leftover"] / len(cone))
        return np.array([changed.get(name, x) for name, x in zip(TERMS, terms, strict=True)], float)

    def _misfits(self, cone: Cone, parts: Array) -> dict[str, float]:
        points, variance, ones = self._points, self._variance, np.ones(len(cone))
        rest, noise = cone.residuals(points.values, parts), self._precision @ self._noises
        # Each amount that is not zero has absorbed one direction's noise (Stein, 1981).
        n_left = points.n_directions + cone.closed - (parts > 0) @ ones
        excesses = squared_lengths(rest) - n_left * points.noise
        excess = max(float(self._precision @ excesses), 0)
        # Materials vary in proportion to their brightness, and a faint one must show beside that.
        rises = squared_lengths(points.values - cone.apex) + MOST_IMPURITY * variance
        weights = _shares(self._area / (self._scatter + (MOST_IMPURITY / 2) ** 2 * rises))
        strongest = np.linalg.eigvalsh(rest.T * weights @ rest)[-1]
        leftover = max(float(strongest - (1 + MOST_IMPURITY) * (weights @ points.noise)), 0)
        noise_of_one = (weights @ self._noises + _FLOOR**3 * variance) / 2
        totals = parts @ ones + 1e-100
        own = np.square(np.square(parts.T / totals)) * (self._precision * totals**2)
        own_misfits = own @ (excesses - n_left * (self._noises - points.noise))
        own_misfits = np.maximum(own_misfits, 0) / (own @ totals**2 + 1e-300)
        return {
            "misfit": np.log((excess + noise) / variance + _FLOOR**2),
            "own misfit": np.log(own_misfits.mean() + _FLOOR**2),
            "leftover": len(cone) * leftover / (leftover + noise_of_one),
        }

    def _flatness(self, cone: Cone) -> float:
        """One if a ray is flat within its noise, and so is likelier to be an offset."""
        along = cone.rays @ self._flat
        uneven = squared_lengths(cone.rays) - along**2
        return float(np.exp(-np.min(uneven / (self._reach + _FLOOR * along) ** 2)))

    def _purities(self, cone: Cone, maps: Array, totals: Array) -> Array:
        """Of the signal where each material leads, the share that is pure, at its best scale.

        Both sums take a point in gradually, so that the score moves smoothly with the rays.
        """
        signal = np.sqrt(self._variance) if cone.closed else totals
        lit = self._by_size * (signal**3 / (signal**2 + self._points.noise / SLIGHT**2))
        shares = maps / (totals + 1e-100)
        leading = shares * np.clip(shares / _AMPLE - 1, 0, 1) @ lit.T
        pure = shares * np.clip(2 - (1 - shares) / (2 * SLIGHT), 0, 1) @ lit.T
        purities: Array = np.max(pure / (leading + 1e-300), axis=1)
        return purities

    def _roughness(self, cone: Cone, maps: Array) -> float:
        """How much a window's halves differ where the roughest map is bright, at its best size."""
        peaks = maps.max(axis=1, keepdims=True) + 1e-100
        squares = np.square(maps / peaks)
        contrasts = np.square(cone.sensitivity / peaks @ self._contrasts)
        of_halves, of_map = (squares * x @ self._by_size[-2:].T for x in (contrasts, squares))
        return float(np.max(np.min((of_halves + 1e-300) / (of_map + 1e-300), axis=1)))


def _twins(maps: Array, weights: Array) -> float:
    """The sum of the squares of the positive correlations between maps."""
    changes = unit((maps - (maps @ _shares(weights))[:, None]) * np.sqrt(weights))
    return float(np.sum(np.triu(changes @ changes.T, 1).clip(0) ** 2))


def _separations(cone: Cone, noise: float) -> Array:
    """The least angle from a ray to the span of the others, and that to a single other."""
    spectra, seen = unit(cone.rays), np.sqrt(squared_lengths(cone.apex + cone.rays)) + 1e-300
    open_gains = Cone(cone.apex, cone.rays).gains if cone.closed else cone.gains
    # A ray's lead beyond noise is judged against all that is seen there, the background too.
    leads = (cone.lengths / (cone.gains + 1e-300) - noise) / seen
    leads = np.minimum(leads, 1 / (open_gains + 1e-300))
    cosine = np.max(spectra @ spectra.T - 2 * np.eye(len(cone)))
    return np.array([leads.min(), np.sqrt(max(2 - 2 * cosine, 0))])


def _shares(weights: Array) -> Array:
    shares: Array = weights / weights.sum()
    return shares


def misfit_ratio(terms: Array, other: Array, term: str = "misfit") -> float:
    """How many times another model's misfit a model has."""
    return float(np.exp((terms - other)[TERMS.index(term)]))

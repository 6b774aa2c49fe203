"""Whether one material lies under another even in its purest pixels, as autofluorescence does.

Taking some of one spectrum out of another leaves the fit as it is, so no misfit can tell. A small
logistic model weighs the other signs. It is fitted with the score.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_tvnmf.analysis.unmixing.selection.weights import weights_for
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SURE, Points, unit
from napari_tvnmf.solvers.simplex.pure_pixels import LEAST_IMPURITY, MOST_IMPURITY

SIGNS = (
    "prior",
    "photons",
    "variation",
    "empty",
    "pure",
    "clear",
    "brighter",
    "uneven",
    "other is a mixture",
    "without the other",
    "held",
    "plateau",
    "overlap in few bands",
)

_ROUNDS = 3


class Removal(NamedTuple):
    """The spectrum `over` could lose what it holds of `under`, and go from `whole` to `rest`."""

    over: int
    under: int
    signs: Array
    whole: Array
    rest: Array


class Separated(NamedTuple):
    """The `spectra` after the removals that were `made`, and each ray's `likeliest` removal."""

    spectra: Array
    made: list[tuple[Removal, float]]
    likeliest: dict[int, tuple[Removal, float]]


def chance_under(modality: str) -> Callable[[Removal], float]:
    weights = weights_for("underlying", SIGNS, modality)
    return lambda removal: float(expit(removal.signs @ weights))


class Layering:
    """What the maps of the `purest` cone say of which material lies under which."""

    def __init__(self, points: Points, purest: Cone, variation: float) -> None:
        self._purest = purest
        self._cone = cone = Cone(purest.apex, purest.rays)
        parts, area = cone.parts(points.values), points.weight / points.weight.sum()
        self._unsigned = (points.values - cone.apex) @ cone.sensitivity.T
        totals = parts.sum(axis=1, keepdims=True) + 1e-300
        led, by_size = parts**2 / totals + 1e-300, area * (points.size == np.arange(3)[:, None])
        pure = by_size @ (led * (parts > (1 - MOST_IMPURITY) * totals)) / (by_size @ led + 1e-300)
        signal = by_size[:2].sum(axis=0)[:, None] * led
        signal /= signal.sum(axis=0) + 1e-300
        usual = np.sum(signal * parts, axis=0) + 1e-300
        over_noise = (1 / points.deviation) @ (signal * parts) / (cone.gains + 1e-300)
        brightness = np.log(totals.T @ signal + 1e-300)
        faint = MOST_IMPURITY * (area @ totals**2) / (area @ totals)
        # A pure material is as free of the others where it is faint as where it is bright.
        fainter = signal * (parts < cone.lengths / 2) / points.deviation[:, None] + 1e-300
        self._fainter = fainter / fainter.sum(axis=0)
        uneven = np.sqrt(np.sum(signal * (parts - usual) ** 2, axis=0)) / usual
        self._signs = {
            "prior": 1,
            "photons": points.band_noise is not None,
            "variation": variation / (variation + area @ points.noise),
            "empty": np.sqrt(area @ (totals < faint)),
            "pure": pure.max(axis=0)[:, None],
            "clear": np.log(np.clip(over_noise, SURE, SURE / LEAST_IMPURITY))[:, None],
            "brighter": np.clip(brightness.T - brightness, -SURE, SURE),
            "uneven": np.minimum(uneven, 1)[:, None],
            "other is a mixture": np.minimum(np.log(cone.gains + 1e-300), SURE),
        }

    def separated(self, spectra: Array, chance: Callable[[Removal], float]) -> Separated:
        """Make the likely removals from non-negative `spectra` (n, band) over their noise.

        A spectrum can lie on several others, so there are rounds, in each of which it loses one.
        """
        found = Separated(spectra.copy(), [], {})
        for _ in range(_ROUNDS):
            rated = [(removal, chance(removal)) for removal in self._removals(found.spectra)]
            changed: set[int] = set()
            used: set[int] = set()
            for removal, probability in sorted(rated, key=lambda entry: -entry[1]):
                over, under, *_, rest = removal
                if over not in found.likeliest or probability > found.likeliest[over][1]:
                    found.likeliest[over] = removal, probability
                if probability > 1 / 2 and over not in changed | used and under not in changed:
                    found.spectra[over] = rest
                    found.made.append((removal, probability))
                    changed.add(over)
                    used.add(under)
            if not changed:
                break
        return found

    def _removals(self, spectra: Array) -> list[Removal]:
        """Each pair in which a learnt spectrum could lose enough of another to matter."""
        shapes, cone, found = unit(spectra), self._cone, []
        sizes = np.linalg.norm(spectra, axis=1) + 1e-300
        for over in range(self._purest.n_known, len(spectra)):
            held, plateau = _held_amounts(shapes[over], shapes)
            rests = np.maximum(shapes[over] - held[:, None] * shapes, 0)
            # Of a ray that is nearly a mixture of the others, the maps say nothing.
            turns = np.linalg.norm(unit(rests) - shapes[over], axis=1)
            matters = np.minimum(turns, 1 / (cone.gains[over] + 1e-300)) >= SURE * LEAST_IMPURITY
            without = self._unsigned < held * cone.lengths[over] / SURE**2
            signs = self._signs | {
                "without the other": self._fainter[:, over] @ without,
                "held": np.minimum(held, 1),
                "plateau": plateau,
                "overlap in few bands": np.vecdot(unit(rests), shapes) * 3 / shapes.shape[1],
            }
            table = np.stack([np.broadcast_to(signs[x], (len(held),) * 2)[over] for x in SIGNS], 1)
            left = rests.sum(axis=1) / (shapes[over].sum() + 1e-300)
            if self._purest.closed:
                left = np.maximum(1 - held * sizes[over] / sizes, MOST_IMPURITY)
            for under in np.flatnonzero(matters & rests.any(axis=1)).tolist():
                if under != over:
                    rest = rests[under] * sizes[over] / left[under]
                    found.append(Removal(over, under, table[under], spectra[over].copy(), rest))
        return found


def _held_amounts(spectrum: Array, others: Array) -> tuple[Array, Array]:
    """How much of each other it holds: a low quantile of their ratio, over the other's signal.

    Also the share of that signal where the ratio is about as low, as it is where a dye is dark.
    """
    ratios = spectrum / np.maximum(others, 1e-9)
    order, rows = ratios.argsort(axis=1), np.arange(len(others))
    reached = np.cumsum(others[rows[:, None], order] ** 2, axis=1) >= MOST_IMPURITY
    held = ratios[rows, order[rows, reached.argmax(axis=1)]]
    nearness = np.exp(-np.square((ratios / (held[:, None] + 1e-9) - 1) / (2 * MOST_IMPURITY)))
    return held, np.vecdot(nearness, others**2)

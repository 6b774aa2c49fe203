"""Whether one material lies under another even in its purest pixels, as autofluorescence does.

Taking some of one spectrum out of another leaves the fit as it is, so no misfit can tell. A small
logistic model weighs the other signs. It is fitted with the score.
"""

from collections.abc import Iterable
from dataclasses import replace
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
    "pure",
    "other is pure",
    "without the other",
    "widespread",
    "holes",
    "overlap",
    "turn",
    "dark",
    "empty",
    "few bands",
)


class Removal(NamedTuple):
    """The ray `under` could be taken out of the ray `over`, for these `SIGNS`."""

    over: int
    under: int
    signs: Array


def removals(points: Points, purest: Cone) -> list[Removal]:
    """Each pair in which a free ray could lose enough of another ray to matter."""
    cone = replace(purest, closed=False)
    parts, spectra = cone.parts(points.values), unit(np.maximum(cone.rays @ points.basis, 0))
    unsigned = (points.values - cone.apex) @ cone.sensitivity.T
    weights, totals = points.weight / points.weight.sum(), parts.sum(axis=1) + 1e-300
    shares = parts / totals[:, None]
    signal = (weights * (points.size < 2))[:, None] * parts * shares + 1e-300
    signal /= signal.sum(axis=0)
    usual, pure = np.sum(signal * parts, axis=0), np.sum(signal * (shares > 1 - MOST_IMPURITY), 0)
    faint = MOST_IMPURITY * (weights @ totals**2) / (weights @ totals)
    lit, empty = weights * totals / (totals + faint), weights @ (totals < faint)
    found = []
    for under, spectrum in enumerate(spectra):
        for over, held in enumerate(_held_amounts(spectra, spectrum)):
            rest = np.maximum(spectra[over] - held * spectrum, 0)
            turn = np.linalg.norm(unit(rest) - spectra[over])
            if over < cone.n_known or over == under or not rest.any():
                continue
            # Of a ray that is nearly a mixture of the others, the maps say nothing.
            if min(turn, 1 / cone.gains[over]) < SURE * LEAST_IMPURITY:
                continue
            own, other, length = parts[:, over], unsigned[:, under], cone.lengths[over]
            rise = own - usual[over]
            holes = -(signal[:, over] * rise) @ other / (signal[:, over] @ rise**2 + 1e-300)
            # A pure material is as free of the other where it is faint as where it is bright.
            fainter = signal[:, over] * (own < length / 2) / (points.noise + 1e-300) ** 0.5 + 1e-300
            signs = {
                "prior": 1,
                "pure": pure[over],
                "other is pure": pure[under],
                "without the other": np.average(other < held * length / SURE**2, weights=fainter),
                "widespread": lit @ (own > usual[over] / SURE**2) / lit.sum(),
                # The removal should just fill the holes in the other's map.
                "holes": min(abs(np.log(max(holes, 1e-300) / held)), SURE),
                "overlap": unit(rest) @ spectrum,
                "turn": min(turn, 1 / 2),
                "dark": np.mean(rest < LEAST_IMPURITY * rest.max()),
                "empty": np.sqrt(empty),
                "few bands": 1 / len(spectrum),
            }
            found.append(Removal(over, under, np.array([signs[name] for name in SIGNS])))
    return found


def likeliest_removals(
    points: Points, purest: Cone, modality: str
) -> dict[int, tuple[Removal, float]]:
    """For each ray that could lose another, the likeliest such removal and its probability."""
    weights = weights_for("underlying", SIGNS, modality)
    ranked = sorted(removals(points, purest), key=lambda removal: removal.signs @ weights)
    return {removal.over: (removal, float(expit(removal.signs @ weights))) for removal in ranked}


def after_removals(spectra: Array, made: Iterable[Removal], *, closed: bool) -> Array:
    """Non-negative `spectra` (n, band) over their noise, each less all that it holds of another."""
    rests = spectra.copy()
    for over, under, _ in made:
        held = _held_amounts(spectra[[over]], spectra[under])[0]
        if (rest := np.maximum(spectra[over] - held * spectra[under], 0)).any():
            left = max(1 - held, MOST_IMPURITY) if closed else rest.sum() / spectra[over].sum()
            rests[over] = rest / left
    return rests


def _held_amounts(spectra: Array, other: Array) -> Array:
    """How much of `other` each spectrum holds: a low quantile of their ratio, over its signal."""
    ratios = spectra / np.maximum(other, 1e-9 * other.max() + 1e-300)
    weights = np.broadcast_to(unit(other) ** 2 + 1e-300, ratios.shape)
    return np.quantile(ratios, MOST_IMPURITY, axis=1, weights=weights, method="inverted_cdf")

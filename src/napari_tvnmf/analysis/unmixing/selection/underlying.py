"""Whether one material lies under another even in its purest pixels, as autofluorescence does.

Taking some of one spectrum out of another leaves the fit as it is, so no misfit can tell. A small
logistic model weighs the other signs. It is fitted with the score.
"""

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
    "widespread",
    "overlap",
    "holes",
    "level",
    "turn",
    "dark",
    "empty",
    "few bands",
)


class Removal(NamedTuple):
    """Ray `over` would become `ray` without the ray `under` it, for these `SIGNS`."""

    over: int
    under: int
    ray: Array
    signs: Array


def removals(points: Points, cone: Cone) -> list[Removal]:
    """Each free ray less as much of each other ray as its spectrum can hold."""
    if len(cone) == 1:
        return []
    closed, cone = cone.closed, Cone(cone.apex, cone.rays, cone.n_known)
    parts, spectra = cone.parts(points.values), unit(np.maximum(cone.rays @ points.basis, 0))
    unsigned = (points.values - cone.apex) @ cone.sensitivity.T
    weights, totals = points.weight / points.weight.sum(), parts.sum(axis=1) + 1e-300
    usual = weights @ parts**2 / (weights @ parts + 1e-300) + 1e-300
    faint = MOST_IMPURITY * (weights @ totals**2) / (weights @ totals)
    lit, empty = weights * totals / (totals + faint), weights @ (totals < faint)
    found = []
    for under, spectrum in enumerate(spectra):
        for index, held in enumerate(_held_amounts(spectra, spectrum)):
            rest = np.maximum(spectra[index] - held * spectrum, 0)
            turn = np.linalg.norm(unit(rest) - spectra[index])
            if index < cone.n_known or turn < SURE * LEAST_IMPURITY or rest @ rest < 1e-4:
                continue
            own = parts[:, index]
            alone = weights * (points.size < 2) * own * ((own + parts[:, under]) / totals) ** 2
            alone /= alone.sum() + 1e-300
            rise = own - alone @ own
            holes = -(alone * rise) @ unsigned[:, under] / (alone @ rise**2 + 1e-300)
            signs = {
                "prior": 1,
                "pure": alone @ (own > (1 - MOST_IMPURITY) * totals),
                "widespread": lit @ (own > usual[index] / SURE**2) / lit.sum(),
                "overlap": unit(rest) @ spectrum,
                # The removal should just fill the holes in the other's map, to its usual level.
                "holes": _mismatch(holes, held),
                "level": _mismatch(held * cone.lengths[index], usual[under]),
                "turn": min(turn, 1 / 2),
                "dark": np.mean(rest < LEAST_IMPURITY * rest.max()),
                "empty": np.sqrt(empty),
                "few bands": 1 / len(spectrum),
            }
            ray = cone.lengths[index] * rest @ points.basis.T
            if closed:
                ray /= max(1 - held * cone.lengths[index] / cone.lengths[under], MOST_IMPURITY)
            found.append(Removal(index, under, ray, np.array([signs[name] for name in SIGNS])))
    return found


def likeliest_removals(
    points: Points, cone: Cone, modality: str
) -> dict[int, tuple[Removal, float]]:
    """For each ray that could lose another, the likeliest such removal and its probability."""
    weights = weights_for("underlying", SIGNS, modality)
    ranked = sorted(removals(points, cone), key=lambda removal: removal.signs @ weights)
    return {removal.over: (removal, float(expit(removal.signs @ weights))) for removal in ranked}


def without_underlying(points: Points, cone: Cone, modality: str) -> Cone:
    """The cone after each removal that is more likely right than wrong."""
    rays = cone.rays.copy()
    for removal, probability in likeliest_removals(points, cone, modality).values():
        if probability > 1 / 2:
            rays[removal.over] = removal.ray
    return cone.with_rays(rays)


def _held_amounts(spectra: Array, other: Array) -> Array:
    """How much of `other` each spectrum holds: a low quantile of their ratio, over its signal."""
    ratios = spectra / np.maximum(other, 1e-9)
    weights = np.broadcast_to(other**2 + 1e-300, ratios.shape)
    return np.quantile(ratios, MOST_IMPURITY, axis=1, weights=weights, method="inverted_cdf")


def _mismatch(first: float, second: float) -> float:
    return min(abs(float(np.log(max(first, 1e-300) / second))), SURE)

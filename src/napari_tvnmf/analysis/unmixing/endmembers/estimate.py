"""The endmembers for a given count: extraction, the joint fit, and what they leave open."""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.unmixing.endmembers.joint_fit import can_move, fit_jointly
from napari_tvnmf.analysis.unmixing.endmembers.sample import SampleView
from napari_tvnmf.analysis.unmixing.endmembers.scale import Lighting, natural_lighting
from napari_tvnmf.analysis.unmixing.endmembers.separation import (
    SeparationPath,
    outer_limit,
    without_underlying,
)
from napari_tvnmf.analysis.unmixing.endmembers.smoothing import relative_errors
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps
from napari_tvnmf.solvers.abundances.least_squares import least_squares
from napari_tvnmf.solvers.common.threads import reporting
from napari_tvnmf.solvers.simplex.minimum_volume import enclose
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import abundances_of, sensitivities
from napari_tvnmf.solvers.simplex.replication import found_again
from napari_tvnmf.solvers.simplex.restarts import Search

_LEAST_PLATEAU = 0.02
_BROAD_PLATEAU = 0.25
"""A plateau is the share of the pixels that a material leads in which it is nine tenths pure."""


@dataclass(frozen=True)
class Endmembers:
    """The known ones, and then the others from the most to the least common.

    `errors` are their standard errors, (n, band). Those that are `pure` fill places of their own,
    and those `replicated` are found again in held-out pixels.
    `enclosed` says that the purest pixels left many others outside their simplex.
    """

    path: SeparationPath
    errors: Array
    pure: Array
    replicated: Array
    enclosed: bool
    converged: bool
    jointly_fitted: bool = False


def estimate_endmembers(
    view: SampleView, search: Search, count: int, settings: UnmixSettings
) -> Steps[Endmembers]:
    n_known, tolerance = len(view.known), settings.step_tolerance
    if count == n_known:
        path = SeparationPath(view.known, view.known, view.known)
        return Endmembers(
            path, 0 * view.known, np.ones(count, bool), np.ones(count, bool), False, True
        )

    progress = Progress("Finding the materials", 0)
    purest = yield from reporting(search.best(count), progress)
    cloud = search.cloud(count, whole=True)
    enclosing = yield from reporting(enclose(cloud, purest, n_known, tolerance), progress)
    anchors = purest if enclosing is None else enclosing
    spectra, converged = view.spectra_of(anchors), True
    if jointly := can_move(anchors, cloud):
        fitting = fit_jointly(view, anchors, cloud, settings)
        spectra, converged = yield from reporting(fitting, Progress("Fitting the materials", 0.5))

    inner, spectra = (_usable(part, view) for part in (view.spectra_of(purest), spectra))
    amounts = amounts_in_sample(view, spectra)
    sample = view.sample
    relative = relative_errors(amounts, sample.candidates, sample.statistics)
    errors = np.outer(relative, sample.statistics.noise.sigma)
    plateaus, shares = _purity(search.cloud(count), cloud.placed(view.coordinates_of(spectra)))
    pure = plateaus > _LEAST_PLATEAU
    if view.free_brightness:
        if view.background is not None or lighting(view, spectra, amounts).partly_empty:
            # Where amounts add up, a plateau may be one material lying evenly on another.
            pure[:] = False
            impure = (plateaus < _BROAD_PLATEAU) & (np.arange(count) >= n_known)
            spectra = without_underlying(spectra, errors, impure, shares)
        inner *= (spectra.sum(axis=1) / inner.sum(axis=1))[:, None]
    limit = outer_limit(spectra, errors, n_known, free_brightness=view.free_brightness)
    yield Progress("Judging the materials", 0.9)
    replicated = found_again(cloud, purest) & (sample.statistics.components.n_significant > 0)

    shares = sample.candidates.weight @ amounts / lighting(view, spectra, amounts).factors
    order = np.r_[:n_known, n_known + np.argsort(-shares[n_known:], kind="stable")]
    path = SeparationPath(inner[order], spectra[order], limit[order])
    measures = errors[order], pure[order], replicated[order]
    return Endmembers(path, *measures, enclosing is not None, converged, jointly)


def amounts_in_sample(view: SampleView, spectra: Array) -> Array:
    """How much of each spectrum there is in the candidates' middle-sized windows."""
    points = view.shifted(view.sample.candidates.coordinates[1]).astype(float)
    vertices = view.coordinates_of(spectra)
    if view.free_brightness:
        return least_squares(vertices @ vertices.T, points @ vertices.T, simplex=False)
    return abundances_of(points, vertices)


def lighting(view: SampleView, spectra: Array, amounts: Array) -> Lighting:
    if not view.free_brightness:
        return Lighting(np.ones(len(spectra)), False)
    lengths = np.linalg.norm(spectra / view.sample.scale, axis=1)
    return natural_lighting(amounts, view.sample.candidates.weight, lengths, len(view.known))


def _usable(spectra: Array, view: SampleView) -> Array:
    """With the known spectra as given. One of zeros has no direction, so it gets a faint one."""
    spectra[: len(view.known)] = view.known
    spectra[~spectra.any(axis=1)] = 1e-3 * view.sample.statistics.noise.sigma
    return spectra


def _purity(cloud: PointCloud, vertices: Array) -> tuple[Array, Array]:
    """Each vertex's plateau, beyond what noise explains, and its share of the scene."""
    abundances, weights = abundances_of(cloud.points, vertices), cloud.reliability
    plateaus = weights @ (abundances > 0.9) / (weights @ (abundances > 0.5) + 1e-300)
    sensitivity = sensitivities(vertices)
    gains = np.sum(sensitivity**2, axis=0) * cloud.excess_noise(vertices, sensitivity.T).diagonal()
    single = slice(len(cloud.finest.points))
    own = abundances[single] ** 2 * weights[single, None]
    # Noise piles pixels up at a vertex too.
    plateaus -= 2 * np.sqrt(gains * (cloud.noise[single] @ own) / (own.sum(axis=0) + 1e-300))
    return plateaus, weights @ abundances / weights.sum()

"""The chosen model's endmembers: settled on all points, fitted jointly, and taken apart."""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.unmixing.candidates.search import Candidate
from napari_tvnmf.analysis.unmixing.endmembers.joint_fit import fit_jointly
from napari_tvnmf.analysis.unmixing.endmembers.scale import amounts_in, natural_lighting
from napari_tvnmf.analysis.unmixing.endmembers.separation import SeparationPath, outer_limit
from napari_tvnmf.analysis.unmixing.endmembers.smoothing import relative_errors
from napari_tvnmf.analysis.unmixing.sampling.sample import Sample
from napari_tvnmf.analysis.unmixing.selection.underlying import Layering, Separated, chance_under
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.minimum_volume import enclosing
from napari_tvnmf.solvers.simplex.points import Points


@dataclass(frozen=True)
class Endmembers:
    """The spectra, in the order of the candidate's rays; `order` has the known, then the commonest.

    `purest` is the cone through the purest pixels, and `fitted` that after the joint fit, whose
    objective took the course `history`. `errors` are standard errors, (n, band). `layers` says what
    was taken out of which spectrum, or could be.
    """

    path: SeparationPath
    background: Array | None
    order: Array
    purest: Cone
    fitted: Cone
    errors: Array
    layers: Separated
    history: list[float]
    converged: bool


def estimate_endmembers(
    winner: Candidate, trial_points: Points, statistics: CubeStatistics, settings: UnmixSettings
) -> Work[Endmembers]:
    family, sample = winner.family, winner.family.sample
    variation, n_known = family.variation(winner.count), winner.cone.n_known
    cone = purest = family.settled(sample.points, winner.purest)
    yield
    if winner.enclosed:
        cone = family.non_negative(enclosing(sample.points, purest, variation) or winner.cone)
    spectra, history, converged = sample.spectra_of(cone.rays), [], True
    if max(n_known, 1) < len(cone) and sample.patches.valid.any():
        fit = yield from fit_jointly(sample, cone, variation, settings)
        spectra, history, converged = fit.endmembers, fit.history, fit.converged

    known = family.known * (cone.rays[:n_known] @ sample.points.basis).sum(axis=1, keepdims=True)
    known /= (family.known / sample.scale).sum(axis=1, keepdims=True)
    inner, spectra = (_usable(x, known, sample) for x in (sample.spectra_of(purest.rays), spectra))
    fitted = cone.with_rays(sample.coordinates_of(spectra))
    # The faces of a cone that was widened to enclose the points already say where its rays are.
    chance, most = chance_under(settings.modality), 1 / 2 if winner.enclosed else 1
    layering = Layering(trial_points, purest, variation)
    layers = layering.separated(spectra / sample.scale, lambda x: min(chance(x), most))
    spectra = np.vstack([known, layers.spectra[n_known:] * sample.scale])
    if not cone.closed:
        inner *= (spectra.sum(axis=1) / inner.sum(axis=1))[:, None]

    final = cone.with_rays(sample.coordinates_of(spectra))
    amounts, weights = amounts_in(sample.points, final)
    errors = np.outer(relative_errors(amounts, sample.points, statistics), statistics.noise.sigma)
    limit = outer_limit(spectra, errors, n_known, free_brightness=not cone.closed)
    shares = weights @ amounts / natural_lighting(final, amounts, weights)[0]
    return Endmembers(
        SeparationPath(inner, spectra, limit),
        family.background_of(cone),
        np.r_[:n_known, n_known + np.argsort(-shares[n_known:], kind="stable")],
        purest,
        fitted,
        errors,
        layers,
        history,
        converged,
    )


def _usable(spectra: Array, known: Array, sample: Sample) -> Array:
    """With the known spectra exact. One of zeros has no direction, so it gets a faint one."""
    spectra = np.maximum(spectra, 0)
    spectra[: len(known)] = known
    spectra[~spectra.any(axis=1)] = 1e-3 * sample.scale
    return spectra

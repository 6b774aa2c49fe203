"""Learning a cube's endmembers, with every choice made from the data."""

from dataclasses import dataclass, field

import numpy as np

from napari_tvnmf.analysis.brightness import known_scales, natural_lighting, sum_to_one_plane
from napari_tvnmf.analysis.cloud import Cloud, fractions
from napari_tvnmf.analysis.enclosure import enclose, refit
from napari_tvnmf.analysis.sample import Sample, draw_sample
from napari_tvnmf.analysis.search import search
from napari_tvnmf.analysis.source import Source
from napari_tvnmf.analysis.spectral_tv import smooth_spectra
from napari_tvnmf.analysis.statistics import Statistics
from napari_tvnmf.analysis.subspace import extended
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.steps import Steps, within
from napari_tvnmf.solvers.least_squares import least_squares

_SPARE_DIRECTIONS = 5


@dataclass(frozen=True)
class Materials:
    """Endmembers on the bands in use, and how to map them: `scale` divides each band in the fit."""

    endmembers: Array
    scale: Array
    free_brightness: bool
    dark_background: bool
    details: dict[str, object] = field(default_factory=dict)


def learn(
    source: Source,
    statistics: Statistics,
    count: int,
    known: Array,
    settings: UnmixSettings,
    *,
    rescale_known: bool = True,
) -> Steps[Materials]:
    """`count` endmembers: the `known` ones, then the others from the most to the least common."""
    survey, noise, moments = statistics.survey, statistics.noise, statistics.moments
    if not (survey.pixels > 0).any():
        raise InputError(
            "The data has no positive value, and endmembers cannot be negative. "
            "Check its sign, its offset and the mask."
        )
    scale = fit_scale(statistics, count)
    n_directions = count + _SPARE_DIRECTIONS
    centered = yield from moments.components(scale, centered=True, count=n_directions)
    plane = sum_to_one_plane(moments, scale, centered, count)
    free_brightness = {"auto": plane is None, "on": True, "off": False}[settings.brightness]
    basis = extended(centered.vectors[: n_directions - 1], np.vstack([moments.mean, known]) / scale)
    sample = yield from within(
        draw_sample(source, survey, noise, scale, basis, settings.seed), 0, 0.4
    )

    fixed = known / scale @ sample.basis.T
    if rescale_known and len(known) and not free_brightness:
        fixed *= known_scales(known / scale, plane, moments.mean / scale)[:, None]
    noise_variance = float(np.mean((noise.sigma / scale) ** 2))
    cloud = Cloud.of(sample, noise_variance, free_brightness=free_brightness)
    vertices, enclosed = fixed, False
    if count > len(known):
        cloud = cloud.with_variability(count, len(scale))
        finding = _find_vertices(cloud, cloud.placed(fixed), count, sample, settings)
        vertices, enclosed = yield from within(finding, 0.4, 1)
        vertices[: len(known)] = fixed

    amounts = _amounts(sample, vertices, free_brightness)
    dark_background = False
    if free_brightness:
        factors, dark_background = natural_lighting(amounts, sample.weight)
        if len(known):
            shares = sample.weight @ amounts[:, : len(known)] / factors[: len(known)] + 1e-300
            common = np.exp(np.average(np.log(factors[: len(known)]), weights=shares))
            # Spectra that are in the data's units already stay as they are.
            factors[: len(known)] = common if rescale_known and not 1 / 3 < common < 3 else 1
        vertices, amounts = vertices * factors[:, None], amounts / factors

    learnt = len(known) + np.argsort(-sample.weight @ amounts[:, len(known) :], kind="stable")
    spectra = np.maximum(vertices[learnt] @ sample.basis * scale, 0)
    # A spectrum of zeros has no direction; one at the noise's level is as good as that.
    spectra[~spectra.any(axis=1)] = 1e-3 * noise.sigma
    errors = _standard_errors(amounts, sample, statistics)[learnt]
    spectra, weights = smooth_spectra(spectra, errors, survey.bands.links, settings.strength)
    growth = np.linalg.norm(vertices[: len(known)], axis=1) / np.linalg.norm(known / scale, axis=1)
    growth[np.isclose(growth, 1, rtol=1e-6, atol=0)] = 1
    details = {"spectral_weights": [0.0] * len(known) + weights.tolist(), "enclosed": enclosed}
    endmembers = np.vstack([known * growth[:, None], spectra])
    return Materials(endmembers, scale, free_brightness, dark_background, details)


def fit_scale(statistics: Statistics, count: int) -> Array:
    """Each band's noise, evened out where the misfit of `count` endmembers is the larger error."""
    components, sigma = statistics.components, statistics.noise.sigma
    beyond = slice(count, components.n_significant)
    excess = (components.strengths[beyond] - 1) * ~components.spiky[beyond]
    misfit = excess @ np.mean((components.vectors[beyond] * sigma) ** 2, axis=1)
    scale: Array = np.sqrt(sigma**2 + min(misfit / statistics.survey.cell_size, np.mean(sigma**2)))
    return scale


def _find_vertices(
    cloud: Cloud, fixed: Array, count: int, sample: Sample, settings: UnmixSettings
) -> Steps[tuple[Array, bool]]:
    """The vertices, and whether they had to move beyond the purest pixels."""
    purest = yield from within(search(cloud, fixed, count, settings), 0, 0.8)
    vertices = yield from refit(cloud, purest, len(fixed), sample.basis, settings)
    enclosing = yield from enclose(cloud, vertices, purest, len(fixed), settings)
    return (vertices, False) if enclosing is None else (enclosing, True)


def _amounts(sample: Sample, vertices: Array, free_brightness: bool) -> Array:
    """How much of each vertex there is in the sample's 3×3 windows."""
    points = sample.coordinates[1].astype(float)
    if free_brightness:
        return least_squares(vertices @ vertices.T, points @ vertices.T, simplex=False)
    return fractions(points, vertices)


def _standard_errors(amounts: Array, sample: Sample, statistics: Statistics) -> Array:
    """The noise that regression on the surveyed pixels leaves in each endmember's quiet bands."""
    survey = statistics.survey
    n_surveyed = min(survey.n_present, survey.cell_size * len(survey.pixels))
    weights = sample.weight / sample.variance[0] * n_surveyed / sample.weight.sum()
    gram = amounts.T @ (amounts * weights[:, None])
    variances = np.diag(np.linalg.inv(gram + (1e-3 + 1e-12 * gram.max()) * np.eye(len(gram))))
    errors: Array = np.quantile(statistics.noise.sigma, 0.25) * np.sqrt(variances)
    return errors

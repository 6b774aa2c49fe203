"""Learning a cube's endmembers, with every choice made from the data."""

from dataclasses import dataclass, field

import numpy as np

from napari_tvnmf.analysis.brightness import (
    has_shade,
    natural_lighting,
    scales_on_plane,
    sum_to_one_plane,
)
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
    """`count` endmembers: the `known` ones, then the others from the most to the least common.

    If the count was only suggested, and one of them is just a shade of another, there is one fewer.
    """
    if not (statistics.survey.pixels > 0).any():
        raise InputError(
            "The data has no positive value, and endmembers cannot be negative. "
            "Check its sign, its offset and the mask."
        )
    materials = yield from _learn(source, statistics, count, known, settings, rescale_known)
    free_to_choose = settings.n_endmembers is None and settings.brightness == "auto"
    if (
        free_to_choose
        and not materials.free_brightness
        and count > len(known)
        and has_shade(materials.endmembers)
    ):
        fewer = _learn(source, statistics, count - 1, known, settings, rescale_known)
        materials = yield from within(fewer, 1, 1)
    return materials


def _learn(
    source: Source,
    statistics: Statistics,
    count: int,
    known: Array,
    settings: UnmixSettings,
    rescale_known: bool,
) -> Steps[Materials]:
    survey, noise, moments = statistics.survey, statistics.noise, statistics.moments
    scale, n_known = fit_scale(statistics, count), len(known)
    n_directions = count + _SPARE_DIRECTIONS
    centered = yield from moments.components(scale, centered=True, count=n_directions)
    plane = sum_to_one_plane(moments, scale, centered, count)
    free_brightness = {"auto": plane is None, "on": True, "off": False}[settings.brightness]
    if rescale_known and n_known and not free_brightness:
        known = known * scales_on_plane(known / scale, plane, moments.mean / scale)[:, None]
    basis = extended(centered.vectors[: n_directions - 1], np.vstack([moments.mean, known]) / scale)
    drawing = draw_sample(source, survey, noise, scale, basis, settings.seed)
    sample = yield from within(drawing, 0, 0.4)

    vertices, enclosed = known / scale @ sample.basis.T, False
    if count > n_known:
        noise_variance = float(np.mean((noise.sigma / scale) ** 2))
        cloud = Cloud.of(sample, noise_variance, free_brightness=free_brightness)
        cloud = cloud.with_variability(count, len(scale))
        finding = _find_vertices(cloud, cloud.placed(vertices), count, sample, settings)
        found, enclosed = yield from within(finding, 0.4, 1)
        vertices = np.vstack([vertices, found[n_known:]])

    amounts = _amounts(sample, vertices, free_brightness)
    factors, dark_background = np.ones(count), False
    if free_brightness:
        factors, dark_background = natural_lighting(amounts, sample.weight, n_known)
        factors[:n_known] = factors[:n_known] if rescale_known else 1
    amounts /= factors

    learnt = n_known + np.argsort(-sample.weight @ amounts[:, n_known:], kind="stable")
    spectra = np.maximum((vertices * factors[:, None])[learnt] @ sample.basis * scale, 0)
    # A spectrum of zeros has no direction; one far below the noise is as good, and has one.
    spectra[~spectra.any(axis=1)] = 1e-3 * noise.sigma
    errors = _standard_errors(amounts, sample, statistics)[learnt]
    spectra, weights = smooth_spectra(spectra, errors, survey.bands.links, settings.strength)
    details = {"spectral_weights": [0.0] * n_known + weights.tolist(), "enclosed": enclosed}
    endmembers = np.vstack([known * factors[:n_known, None], spectra])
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

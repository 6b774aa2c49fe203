"""Learning a cube's endmembers, with every choice made from the data."""

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.estimation.subspace import extended
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.unmixing.brightness import sum_to_one_plane
from napari_tvnmf.analysis.unmixing.count import has_shade
from napari_tvnmf.analysis.unmixing.endmembers.candidates import Candidates, draw_candidates
from napari_tvnmf.analysis.unmixing.endmembers.minimum_volume import enclose, refit
from napari_tvnmf.analysis.unmixing.endmembers.point_cloud import PointCloud, fractions
from napari_tvnmf.analysis.unmixing.endmembers.restarts import search
from napari_tvnmf.analysis.unmixing.endmembers.scale import natural_lighting, scales_on_plane
from napari_tvnmf.analysis.unmixing.endmembers.smoothing import smooth_spectra, standard_errors
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel, fit_scale
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.steps import Steps, within
from napari_tvnmf.solvers.abundances.least_squares import least_squares

_SPARE_DIRECTIONS = 5


def learn(
    source: PixelSource,
    statistics: CubeStatistics,
    count: int,
    known: Array,
    settings: UnmixSettings,
    *,
    rescale_known: bool = True,
) -> Steps[MixingModel]:
    """`count` endmembers: the `known` ones, then the others from the most to the least common.

    If the count was only suggested, and one of them is just a shade of another, there is one fewer.
    """
    if not (statistics.scan.pixels > 0).any():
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
    source: PixelSource,
    statistics: CubeStatistics,
    count: int,
    known: Array,
    settings: UnmixSettings,
    rescale_known: bool,
) -> Steps[MixingModel]:
    scan, noise, moments = statistics.scan, statistics.noise, statistics.moments
    scale, n_known = fit_scale(statistics, count), len(known)
    n_directions = count + _SPARE_DIRECTIONS
    centered = yield from moments.components(scale, centered=True, count=n_directions)
    plane = sum_to_one_plane(moments, scale, centered, count)
    free_brightness = {"auto": plane is None, "on": True, "off": False}[settings.brightness]
    if rescale_known and n_known and not free_brightness:
        known = known * scales_on_plane(known / scale, plane, moments.mean / scale)[:, None]
    basis = extended(centered.vectors[: n_directions - 1], np.vstack([moments.mean, known]) / scale)
    drawing = draw_candidates(source, scan, noise, scale, basis, settings.seed)
    sample = yield from within(drawing, 0, 0.4)

    vertices, enclosed = known / scale @ sample.basis.T, False
    if count > n_known:
        noise_variance = float(np.mean((noise.sigma / scale) ** 2))
        cloud = PointCloud.of(sample, noise_variance, free_brightness=free_brightness)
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
    errors = standard_errors(amounts, sample, statistics)[learnt]
    spectra, weights = smooth_spectra(spectra, errors, scan.bands.links, settings.strength)
    details = {"spectral_weights": [0.0] * n_known + weights.tolist(), "enclosed": enclosed}
    endmembers = np.vstack([known * factors[:n_known, None], spectra])
    return MixingModel(endmembers, scale, free_brightness, dark_background, details)


def _find_vertices(
    cloud: PointCloud, fixed: Array, count: int, sample: Candidates, settings: UnmixSettings
) -> Steps[tuple[Array, bool]]:
    """The vertices, and whether they had to move beyond the purest pixels."""
    purest = yield from within(search(cloud, fixed, count, settings), 0, 0.8)
    vertices = yield from refit(cloud, purest, len(fixed), sample.basis, settings)
    enclosing = yield from enclose(cloud, vertices, purest, len(fixed), settings)
    return (vertices, False) if enclosing is None else (enclosing, True)


def _amounts(sample: Candidates, vertices: Array, free_brightness: bool) -> Array:
    """How much of each vertex there is in the sample's 3×3 windows."""
    points = sample.coordinates[1].astype(float)
    if free_brightness:
        return least_squares(vertices @ vertices.T, points @ vertices.T, simplex=False)
    return fractions(points, vertices)

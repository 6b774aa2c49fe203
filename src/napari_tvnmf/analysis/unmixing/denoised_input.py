"""Statistics for a cube whose noise has been removed, here or elsewhere.

Against the little noise that is left, every trace of the denoiser would pass for a material. What
is real has to be judged against the noise that the measurement had.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.estimation.statistics import CubeStatistics, measure
from napari_tvnmf.analysis.estimation.subspace import Moments
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.sampling.outcasts import without_outcasts
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Steps, within

_LITTLE_NOISE = 1e-2
_ASSUMED_NOISE = 0.1
"""Data with no noise of their own are judged as if they had this much, as most measurements do.

Both are relative to how much the pixels vary.
"""

_FEWEST_FLAT = 3
"""So many last components of about one size are the noise that a truncated PCA has kept."""


def cached_statistics(
    job: Job, allowed: UsedBands, settings: UnmixSettings, cache: UnmixCache
) -> Steps[CubeStatistics]:
    options = settings.automatic, settings.noise, settings.repair, settings.spectral_axis
    measuring = partial(_measure, job, allowed, settings)
    return (yield from cache.get("statistics", (allowed.indices.tobytes(), options), measuring, 1))


def _measure(job: Job, allowed: UsedBands, settings: UnmixSettings) -> Steps[CubeStatistics]:
    """`measure`, with the original noise in place of what denoising left."""
    original = job.cube.provenance.original_noise if settings.automatic else None
    if original is not None:
        settings = replace(settings, repair=False)
    statistics = yield from within(measure(job.source, allowed, settings), 0, 0.9)
    if settings.automatic:
        masked = yield from within(without_outcasts(job.source, statistics.scan), 0.9, 0.9)
        if masked is not None:
            statistics = yield from within(measure(masked, allowed, settings), 0.9, 0.9)
    scan, left = statistics.scan, statistics.noise
    if original is not None:
        sigma = np.maximum(scan.bands.take(original), left.sigma)
        noise = NoiseModel(sigma, left.level_weights, left.mean_level)
        if settings.noise != "gaussian":
            noise = _with_photons(noise, statistics.moments.mean)
        return (yield from within(_against(statistics, noise), 0.9, 1))

    spread = np.sqrt(np.maximum(statistics.moments.covariance.diagonal(), 0)) * left.sigma
    share = np.linalg.norm(left.sigma) / (np.linalg.norm(spread) or 1e-300)
    # Noise fills every direction, so one without any has been emptied.
    emptied = np.quantile(statistics.components.eigenvalues, 0.1) < _LITTLE_NOISE**2
    if not settings.automatic or share > _LITTLE_NOISE * (1 if emptied else _LITTLE_NOISE):
        return statistics
    sigma = np.maximum(_ASSUMED_NOISE * (spread + spread.mean()) / 2, left.sigma)
    noise = NoiseModel(sigma, left.level_weights, left.mean_level)
    assumed = yield from within(_against(statistics, noise), 0.9, 1)
    rank = statistics.components.n_significant
    last = assumed.components.eigenvalues[max(rank - _FEWEST_FLAT - 1, 0) : rank - 1] - 1
    if rank > 2 * _FEWEST_FLAT and last[0] < 2 * last[-1] and last[0] > 1:
        noise = replace(noise, sigma=sigma * np.sqrt(last[0]))
        return replace((yield from within(_against(statistics, noise), 1, 1)), noise_left=1.0)
    return assumed


def _against(statistics: CubeStatistics, noise: NoiseModel) -> Steps[CubeStatistics]:
    """The statistics as they would be if the data still had `noise`."""
    moments = yield from Moments.of(statistics.scan, noise)
    components = yield from moments.components()
    left = float(np.mean((statistics.noise.sigma / noise.sigma) ** 2))
    components = replace(components, eigenvalues=components.eigenvalues + 1 - left)
    return replace(statistics, noise=noise, moments=moments, components=components, noise_left=left)


def _with_photons(noise: NoiseModel, mean: Array) -> NoiseModel:
    """With noise that grows with brightness, if the bands' variances follow their means."""
    variance = noise.sigma**2
    if len(mean) < 4 or not (np.ptp(variance) > variance.mean() / 2 and np.ptp(mean) > 0):
        return noise
    _, steady = np.polyfit(mean / mean.max(), variance / variance.mean(), 1)
    if np.corrcoef(mean / mean.max(), variance / variance.mean())[0, 1] < 0.7:
        return noise
    return replace(noise, slope=min(float(1 - steady), 1 / 0.3), least_variance=0.05)

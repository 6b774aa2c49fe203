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
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.steps import Steps, within

_NO_NOISE = 1e-3
_ASSUMED_NOISE = 1e-2
"""Data with less noise than the first are judged as if they had the second.

Both are relative to how much the pixels vary. No instrument is as quiet as the first.
"""


def cached_statistics(
    job: Job, allowed: UsedBands, settings: UnmixSettings, cache: UnmixCache
) -> Steps[CubeStatistics]:
    options = settings.automatic, settings.noise, settings.repair, settings.spectral_axis
    measuring = partial(_measure, job, allowed, settings)
    return (yield from cache.get("statistics", (allowed.indices.tobytes(), options), measuring, 1))


def _measure(job: Job, allowed: UsedBands, settings: UnmixSettings) -> Steps[CubeStatistics]:
    """`measure`, with the original noise in place of what denoising left."""
    original = job.cube._provenance.original_noise if settings.automatic else None
    if original is not None:
        settings = replace(settings, repair=False)
    statistics = yield from within(measure(job.source, allowed, settings), 0, 0.9)
    scan, left = statistics.scan, statistics.noise
    spread = np.sqrt(np.maximum(np.diag(statistics.moments.covariance), 0)) * left.sigma
    if original is not None:
        sigma = np.maximum(scan.bands.take(original), left.sigma)
    elif settings.automatic and np.linalg.norm(left.sigma) < _NO_NOISE * np.linalg.norm(spread):
        sigma = np.maximum(_ASSUMED_NOISE * (spread + spread.mean()) / 2, left.sigma)
    else:
        return statistics
    noise = NoiseModel(sigma, left.level_weights, left.mean_level)
    if original is not None and settings.noise != "gaussian":
        noise = _with_photons(noise, statistics.moments.mean)
    moments = yield from within(Moments.of(scan, noise), 0.9, 1)
    components = yield from within(moments.components(sigma, centered=False), 1, 1)
    share = float(np.mean((left.sigma / sigma) ** 2))
    components = replace(components, eigenvalues=components.eigenvalues + 1 - share)
    return replace(
        statistics, noise=noise, moments=moments, components=components, noise_left=share
    )


def _with_photons(noise: NoiseModel, mean: Array) -> NoiseModel:
    """With noise that grows with brightness, if the bands' variances follow their means."""
    variance = noise.sigma**2
    if len(mean) < 4 or not (np.ptp(variance) > variance.mean() / 2 and np.ptp(mean) > 0):
        return noise
    _, steady = np.polyfit(mean / mean.max(), variance / variance.mean(), 1)
    if np.corrcoef(mean / mean.max(), variance / variance.mean())[0, 1] < 0.9:
        return noise
    return replace(noise, slope=min(float(1 - steady), 1 / 0.3), least_variance=0.05)

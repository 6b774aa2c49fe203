"""TV along each endmember, as much as its own noise warrants."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import spectral_roughness
from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.simplex.points import Points
from napari_tvnmf.solvers.tv.denoise import denoise_tv

_TRIED_WEIGHTS = np.array([0.25, 0.5, 1.0, 2.0])


def smooth_spectra(
    spectra: Array, errors: Array, links: Array, strength: float
) -> tuple[Array, Array]:
    """Smoothed spectra, whose noise is at most `errors`, and the weight λt of each.

    The weight is the one with the least of Stein's risk estimate, which is none at all where TV
    would take more from narrow peaks than from the noise.
    """
    errors = np.minimum(errors, [spectral_roughness(spectrum[None]) for spectrum in spectra])
    noisy = errors > 1e-4 * spectra.max(axis=1, initial=0)
    smoothed, weights = spectra.copy(), np.zeros(len(spectra))
    if strength == 0 or not noisy.any():
        return smoothed, weights
    standard = spectra[noisy] / errors[noisy, None]
    trials = _denoised(standard, _TRIED_WEIGHTS[:, None, None], links)
    n_levels = 1 + np.count_nonzero(np.abs(np.diff(trials)) > 0.02, axis=-1)
    risks = np.sum((trials - standard) ** 2, axis=-1) + 2 * n_levels
    helps = risks.min(axis=0) < 2 * spectra.shape[1]
    best = strength * _TRIED_WEIGHTS[risks.argmin(axis=0)]
    result = np.where(helps[:, None], _denoised(standard, best[:, None], links), standard)
    smoothed[noisy], weights[noisy] = result * errors[noisy, None], helps * best * errors[noisy]
    return np.maximum(smoothed, 0), weights


def _denoised(spectra: Array, weights: Array, links: Array) -> Array:
    scaled = spectra / weights
    axis_weights = [0.0] * (scaled.ndim - 1) + [1.0]
    data: Array = finish(denoise_tv(scaled, axis_weights, band_links=links, tol=1e-4)).data
    return data * weights


def relative_errors(amounts: Array, points: Points, statistics: CubeStatistics) -> Array:
    """Each endmember's standard error after regression on the scanned pixels, over a band's σ."""
    scan = statistics.scan
    n_scanned = min(scan.n_present, scan.cell_size * len(scan.pixels))
    pixels = points.subset(points.size == 0)
    variance = pixels.noise / np.average(pixels.noise, weights=pixels.weight)
    weights = pixels.weight / variance * n_scanned / pixels.weight.sum()
    gram = amounts.T @ (amounts * weights[:, None])
    variances = np.diag(np.linalg.inv(gram + (1e-3 + 1e-12 * gram.max()) * np.eye(len(gram))))
    errors: Array = np.sqrt(variances)
    return errors

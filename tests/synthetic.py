"""Small scenes with known answers, and the scores that the tests hold results to."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax


def field(rng, shape, count, width=4):
    values = gaussian_filter(rng.standard_normal((*shape, count)), (*[width] * len(shape), 0))
    axes = tuple(range(len(shape)))
    return (values - values.mean(axis=axes)) / values.std(axis=axes)


def spectra(rng, count, n_bands=40):
    curves = gaussian_filter1d(rng.standard_normal((count, n_bands)), n_bands / 14)
    return 0.4 * np.exp(0.35 * curves / curves.std())


def mixture(shape=(40, 48), count=3, n_bands=40, noise=0.01, seed=0):
    """A noisy cube, its endmembers and its abundances, with pure patches of each."""
    rng = np.random.default_rng(seed)
    endmembers = spectra(rng, count, n_bands)
    abundances = softmax(5 * field(rng, shape, count), axis=-1)
    clean = abundances @ endmembers
    return clean + noise * rng.standard_normal(clean.shape), endmembers, abundances


def paired(found, true):
    """The order that matches `found` to `true`, and the mean angle between them."""
    found, true = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (found, true))
    angles = np.arccos(np.clip(true @ found.T, -1, 1))
    rows, order = linear_sum_assignment(angles)
    return order, angles[rows, order].mean()


def rms(difference):
    return float(np.sqrt(np.nanmean(np.square(difference))))


def errors(result, endmembers, abundances):
    """The mean spectral angle and the abundances' RMSE."""
    order, angle = paired(result.endmembers, endmembers)
    return angle, rms(np.asarray(result.abundances)[..., order] - abundances)


def peaks(centers, n_bands=24, width=2.5):
    """Emission spectra of height one."""
    return np.exp(-0.5 * ((np.arange(n_bands) - np.array(centers)[:, None]) / width) ** 2)


def stains(shape=(48, 48), count=3, seed=0):
    """Amounts that have no ceiling, each absent from two thirds of the image."""
    return np.maximum(field(np.random.default_rng(seed), shape, count, width=3) - 0.4, 0)


def noisy(clean, noise, seed=0):
    return clean + np.random.default_rng([seed, 1]).normal(0, noise, clean.shape)


def counted(clean, seed=0):
    """Photon counts."""
    return np.random.default_rng([seed, 1]).poisson(clean)


def dyes(offset=0.0, seed=0):
    """Photon counts of three dyes on empty glass, and their spectra."""
    emission = peaks([5, 11, 18])
    return noisy(counted(50 * stains(seed=seed) @ emission, seed) + offset, 1, seed), emission


def buried_phase(seed=0):
    """Precipitates that never fill more than half of a pixel of their matrix, and both spectra."""
    phases = peaks([8, 30], 60, 2) + 0.5 * peaks([19, 48], 60, 2)
    amounts = stains(count=1, seed=seed)
    share = 0.5 * amounts / amounts.max()
    return noisy(np.dstack([1 - share, share]) @ phases, 0.01, seed), phases


def missed(measured):
    """Marks a target that the method now misses. docs/benchmarks.md lists them."""
    return pytest.mark.xfail(reason=f"the target is missed: {measured}", raises=AssertionError)

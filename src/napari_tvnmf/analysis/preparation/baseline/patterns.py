"""What the spectra of a sample are made of, cosmic rays aside."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array

_MOST_PATTERNS = 20
"""More than a scene has materials and baseline shapes. The last is taken for noise."""

_ABOVE_NOISE = 1.2

_FEWEST_TO_CLEAN = 50
"""Among fewer spectra, an honest one may well carry a pattern alone."""

_LONE_SHARE = 0.25
"""A spectrum that carries this much of a principal component has it nearly to itself."""

_CLEANING_ROUNDS = 4
_POWER_ITERATIONS = 2


class Patterns(NamedTuple):
    """A sample's `mean`, that mean's `error`, and its principal `components` (k, band).

    The components are uncentred, and as long as the spectra's root mean square along them.
    `spectra` are those of the sample that they were made from.
    """

    mean: Array
    error: float
    components: Array
    spectra: Array

    @classmethod
    def of(cls, sample: Array) -> "Patterns":
        """From finite spectra (n, band)."""
        steps = np.abs(np.diff(sample, axis=1))
        # Each spectrum counts in units of its own noise, so that a bright one is not an outlier.
        scale = np.median(steps, axis=1) + 0.1 * steps.mean(axis=1)
        scale = np.where(scale > 0, scale, max(scale.max(), 1.0))
        scaled = sample / scale[:, None]
        count = min(_MOST_PATTERNS, max(sample.shape[1] // 4, 1))
        scores, lengths, directions = _truncated_svd(scaled, count)
        for _ in range(_CLEANING_ROUNDS if len(sample) >= _FEWEST_TO_CLEAN else 0):
            misfit = relative_misfit(scaled - (scores * lengths) @ directions)
            odd = (misfit.max(axis=1) > outlier_limit(misfit)) | (scores**2 > _LONE_SHARE).any(1)
            if not 0 < odd.mean() < 0.5:
                break
            sample, scaled, scale = sample[~odd], scaled[~odd], scale[~odd]
            scores, lengths, directions = _truncated_svd(scaled, count)
        if min(sample.shape) >= _FEWEST_TO_CLEAN and len(lengths) == count:
            rank = max(np.count_nonzero(lengths > _ABOVE_NOISE * lengths[-1]), 1)
            lengths, directions = lengths[:rank], directions[:rank]
        components = directions * (lengths * np.median(scale) / np.sqrt(len(sample)))[:, None]
        mean = sample.mean(axis=0)
        return cls(mean, float(noise_level(mean)), components, sample)


def noise_level(spectra: Array) -> Array:
    """The standard deviation of each spectrum's noise, from its median second difference."""
    if spectra.shape[-1] < 3:
        return np.zeros(spectra.shape[:-1])
    level: Array = np.median(np.abs(np.diff(spectra, 2)), axis=-1) / (0.6745 * np.sqrt(6))
    return level


def relative_misfit(residuals: Array) -> Array:
    """|residuals| (n, band), in units of each spectrum's mean."""
    size = np.abs(residuals)
    size /= np.maximum(size.mean(axis=1, keepdims=True), np.finfo(size.dtype).tiny)
    return size


def outlier_limit(misfit: Array) -> float:
    """Six standard deviations of Gaussian noise; more where the tail is long, as in few counts."""
    return max(2 * float(np.quantile(misfit, 0.998)), 6 * np.sqrt(np.pi / 2))


def _truncated_svd(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """By a randomised range finder (Halko, Martinsson and Tropp, SIAM Review 53, 2011)."""
    right = np.random.default_rng(0).standard_normal((matrix.shape[1], count + 8))
    for _ in range(_POWER_ITERATIONS):
        right = np.linalg.qr(matrix.T @ np.linalg.qr(matrix @ right)[0])[0]
    scores, lengths, turn = np.linalg.svd(matrix @ right, full_matrices=False)
    count = min(count, max(int(np.sum(lengths > 1e-7 * lengths[0])), 1))
    return scores[:, :count], lengths[:count], turn[:count] @ right.T

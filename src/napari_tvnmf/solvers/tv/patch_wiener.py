"""An empirical Wiener filter on overlapping patches, guided by a first estimate.

TV flattens gentle slopes and fine texture, and lowers the contrast of small objects. Its result
still shows where the signal lies, so each patch of the noisy data is expanded in cosines across
the image and in that patch's own principal spectra, and each coefficient is multiplied by
pilot² / (pilot² + noise variance).
"""

import numpy as np
from scipy.fft import dct
from scipy.linalg import toeplitz

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import Work, map_with_pauses

PATCH = 8
_STEP = 4
_MOST_ROTATED = 12
"""Weaker channels hold little that is shared, and rotating them too would cost their cube."""

_LEAST_POWER = 0.05
"""Of the noise at any frequency, relative to its mean: no real blur removes all of it."""

_VALUES_A_TASK = 2**19


def refine(
    noisy: Array, pilot: Array, variance: Array, valid: Array, correlation: float = 0.0
) -> Work[Array]:
    """Filter `noisy`, (..., y, x, channel), whose noise has the `variance` (..., y, x).

    Adjacent pixels' noise has the `correlation`, which falls as a Gaussian with distance.
    Patches that touch a pixel where `valid` is false are left out, so nothing crosses a mask.
    Pixels that no patch covers keep the pilot's values.
    """
    *leading, height, width, n_channels = noisy.shape
    shape = min(PATCH, height), min(PATCH, width)
    cosines = np.kron(*(dct(np.eye(side), norm="ortho", axis=0) for side in shape))
    cosines = cosines.astype(noisy.dtype)
    shared = np.kron(*(toeplitz(correlation ** np.arange(side) ** 2) for side in shape))
    power = np.maximum(np.sum(cosines @ shared * cosines, axis=1), _LEAST_POWER).astype(noisy.dtype)
    taper = np.outer(*(np.kaiser(side, 2) for side in shape)).ravel().astype(noisy.dtype)
    within_patch = (np.arange(shape[0])[:, None] * width + np.arange(shape[1])).ravel()
    corners = _starts(height, shape[0])[:, None] * width + _starts(width, shape[1])
    planes = np.arange(int(np.prod(leading))) * height * width
    corners = (planes[:, None] + corners.ravel()).ravel()
    pixels, guide = noisy.reshape(-1, n_channels), pilot.reshape(-1, n_channels)
    variances, usable = variance.ravel(), valid.ravel()

    def filter_patches(run: Array) -> tuple[Array, Array, Array]:
        indices = run[:, None] + within_patch
        indices = indices[usable[indices].all(axis=1)]
        noise = variances[indices].mean(axis=1)[:, None, None] * power[:, None]
        filtered, leak = _shrink(cosines @ pixels[indices], cosines @ guide[indices], noise)
        # A patch counts in inverse proportion to the noise that it lets through.
        weights = taper / leak[:, None]
        return indices, (cosines.T @ filtered) * weights[..., None], weights

    total, weight = np.zeros_like(pixels), np.zeros(len(pixels), noisy.dtype)
    runs = np.array_split(corners, -(-corners.size * taper.size * n_channels // _VALUES_A_TASK))
    for first in range(0, len(runs), 4):
        for indices, values, weights in (
            yield from map_with_pauses(filter_patches, runs[first : first + 4])
        ):
            # At one place in the patch, no two patches share a pixel.
            for place, at in enumerate(indices.T):
                total[at] += values[:, place]
                weight[at] += weights[:, place]
    total[weight == 0], weight[weight == 0] = guide[weight == 0], 1
    total /= weight[:, None]
    return total.reshape(noisy.shape)


def _starts(length: int, side: int) -> Array:
    return np.unique(np.r_[np.arange(0, length - side + 1, _STEP), length - side])


def _shrink(noisy: Array, pilot: Array, noise: Array) -> tuple[Array, Array]:
    """Filter coefficients (patch, frequency, channel); also each patch's sum of squared gains."""
    strong = np.s_[..., :_MOST_ROTATED]
    varying = pilot[:, 1:][strong]
    rotation = np.linalg.eigh(varying.swapaxes(1, 2) @ varying).eigenvectors
    noisy[strong], pilot[strong] = noisy[strong] @ rotation, pilot[strong] @ rotation
    gain = np.square(pilot, out=pilot)
    gain /= gain + noise
    noisy *= gain
    noisy[strong] = noisy[strong] @ rotation.swapaxes(1, 2)
    return noisy, 1 + np.einsum("pfc,pfc->p", gain, gain)

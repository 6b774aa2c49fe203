"""Taking out the bias that non-negativity gives the amounts of a dim image.

Noise that is cut off at zero adds to whatever is faint or absent, so a dimmer image would read too
high. Plain least squares is noisy but has no bias, and its local mean has little noise.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import Work

_REACH = 8.0
"""The deviation of the Gaussian window, in pixels."""

_MOST_GAIN = 1.25
"""Any more would turn the noise in a nearly empty place into spots."""

_MOST_DEVIATIONS = 3.0
"""Amounts beyond this are hardly changed, or a spectrum that is a little off could erase a spot."""


def unbiased(
    abundances: Array, brightness: Array, plain: Array, gains: Array, noise: Array, valid: Array
) -> Work[tuple[Array, Array]]:
    """Scale each map so that its local mean is that of the `plain` amounts, (n, ...).

    Their standard deviation is each map's `gains` times each pixel's `noise`.
    """
    amounts = np.where(valid[..., None], abundances * brightness[..., None], 0)
    for own, reference, gain in zip(np.moveaxis(amounts, -1, 0), plain, gains, strict=True):
        yield
        most = _MOST_DEVIATIONS * gain * noise
        wanted, found = (
            gaussian_filter(np.where(valid, image, 0), _REACH, axes=(-2, -1), truncate=3)
            for image in (np.where(reference < -2 * most, own, reference), own)
        )
        change = np.clip(wanted, 0, _MOST_GAIN * found) / np.where(found > 0, found, 1) - 1
        own[valid] *= (1 + change / (1 + np.square(np.square(own / most))))[valid]
    total = amounts.sum(axis=-1, keepdims=True)
    return np.divide(amounts, total, out=abundances, where=total > 0), total[..., 0]

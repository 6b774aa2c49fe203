"""Sums over spectra and over windows that NumPy would need several copies of a block for."""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel


def squared_misfits(pixels: Array, amounts: Array, spectra: Array, weights: Array) -> Array:
    """(pixel, row of `weights`): Σ_band weights·(pixels − amounts·spectra)², in float32."""
    sums = np.empty((len(pixels), len(weights)), np.float32)
    inputs = (_read_only(array) for array in (pixels, amounts, spectra, weights))
    _sum_squared_misfits(*inputs, sums, np.empty(pixels.shape[1], np.float32))
    return sums


def window_means(
    values: Array, variance: Array, valid: Array, at: Array, radii: tuple[int, ...]
) -> tuple[Array, Array]:
    """Means (radius, pixel, value) of the valid pixels in squares around `at`, and their variances.

    `valid` is (..., y, x); `values` (pixel, value), `variance` and `at` are over its flat pixels.
    """
    means = np.zeros((len(radii), len(at), values.shape[1]), np.float32)
    variances = np.empty((len(radii), len(at)), np.float32)
    planes = np.array(valid).reshape(-1, *valid.shape[-2:])
    for radius, *outputs in zip(radii, means, variances, strict=True):
        _average_windows(_read_only(values), _read_only(variance), planes, at, radius, *outputs)
    return means, variances


def _read_only(array: Array) -> Array:
    """A read-only float32 view, so that one compiled version serves every caller."""
    view = np.ascontiguousarray(array, np.float32).view()
    view.flags.writeable = False
    return view


@kernel
def _sum_squared_misfits(
    pixels: Array, amounts: Array, spectra: Array, weights: Array, sums: Array, misfit: Array
) -> None:
    for pixel in range(len(pixels)):
        measured, amount, spectrum = pixels[pixel], amounts[pixel, 0], spectra[0]
        for band in range(len(misfit)):
            misfit[band] = measured[band] - amount * spectrum[band]
        for k in range(1, len(spectra)):
            amount, spectrum = amounts[pixel, k], spectra[k]
            if amount != 0:
                for band in range(len(misfit)):
                    misfit[band] -= amount * spectrum[band]
        for row in range(len(weights)):
            weight, total = weights[row], np.float32(0)
            for band in range(len(misfit)):
                total += weight[band] * (misfit[band] * misfit[band])
            sums[pixel, row] = total


@kernel
def _average_windows(
    values: Array,
    variance: Array,
    valid: Array,
    at: Array,
    radius: int,
    means: Array,
    variances: Array,
) -> None:
    height, width = valid.shape[1:]
    for index in range(len(at)):
        plane, place = divmod(at[index], height * width)
        row, column = divmod(place, width)
        mean, count, total = means[index], 0, 0.0
        for y in range(max(row - radius, 0), min(row + radius + 1, height)):
            for x in range(max(column - radius, 0), min(column + radius + 1, width)):
                if valid[plane, y, x]:
                    pixel = (plane * height + y) * width + x
                    count, total, value = count + 1, total + variance[pixel], values[pixel]
                    for i in range(len(mean)):
                        mean[i] += value[i]
        for i in range(len(mean)):
            mean[i] /= np.float32(count)
        variances[index] = total / count**2

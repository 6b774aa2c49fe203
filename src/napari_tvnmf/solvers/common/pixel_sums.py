"""Sums over spectra and over windows that NumPy would need several copies of a block for."""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel


def squared_misfits(pixels: Array, amounts: Array, spectra: Array, weights: Array) -> Array:
    """(pixel, row of `weights`): Σ_band (weights·(pixels − amounts·spectra))², in float32."""
    sums = np.empty((len(pixels), len(weights)), np.float32)
    inputs = (_read_only(array) for array in (pixels, amounts, spectra, weights))
    _sum_squared_misfits(*inputs, sums, np.empty(pixels.shape[1], np.float32))
    return sums


def window_means(
    values: Array, variance: Array, valid: Array, at: Array, radii: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Means of the valid pixels in squares around `at`, their variances, and their contrasts.

    A contrast is half the difference between the means of a square's two checkerboard halves. The
    mean plus it and the mean minus it share no pixel. Both are (radius, pixel, value).

    `valid` is (..., y, x); `values` (pixel, value), `variance` and `at` are over its flat pixels.
    """
    means, contrasts = np.zeros((2, len(radii), len(at), values.shape[1]), np.float32)
    variances = np.empty((len(radii), len(at)), np.float32)
    planes = np.array(valid).reshape(-1, *valid.shape[-2:])
    for radius, *outputs in zip(radii, means, variances, contrasts, strict=True):
        _average_windows(_read_only(values), _read_only(variance), planes, at, radius, *outputs)
    return means, variances, contrasts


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
                weighted = weight[band] * misfit[band]
                total += weighted * weighted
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
    contrasts: Array,
) -> None:
    height, width = valid.shape[1:]
    for index in range(len(at)):
        plane, place = divmod(at[index], height * width)
        row, column = divmod(place, width)
        even, odd, count, n_odd, total = means[index], contrasts[index], 0, 0, 0.0
        for y in range(max(row - radius, 0), min(row + radius + 1, height)):
            for x in range(max(column - radius, 0), min(column + radius + 1, width)):
                if valid[plane, y, x]:
                    pixel, is_odd = (plane * height + y) * width + x, (y + x) & 1
                    count, n_odd, total = count + 1, n_odd + is_odd, total + variance[pixel]
                    half, value = odd if is_odd else even, values[pixel]
                    for i in range(len(half)):
                        half[i] += value[i]
        both = 0 < n_odd < count
        of_even = np.float32(0.5 / (count - n_odd) if both else 0)
        of_odd = np.float32(0.5 / n_odd if both else 0)
        for i in range(len(even)):
            mean = (even[i] + odd[i]) / np.float32(count)
            even[i], odd[i] = mean, of_even * even[i] - of_odd * odd[i]
        variances[index] = total / count**2

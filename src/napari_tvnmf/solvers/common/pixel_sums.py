"""Sums over spectra and over windows, without a copy of a whole block."""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import CACHED_VALUES, kernel, read_only


def projections(
    pixels: Array, directions: Array, center: Array, weights: Array | None = None
) -> tuple[Array, Array]:
    """(pixels − center) @ directions.T, and Σ_band (weights·(pixels − center))², in float32.

    Without `weights`, the sums are zero.
    """
    products = np.empty((len(pixels), len(directions)), np.float32)
    energies = np.zeros(len(pixels), np.float32)
    columns, center = np.ascontiguousarray(directions.T, np.float32), center.astype(np.float32)
    if weights is None and not center.any():
        return np.matmul(pixels, columns, out=products), energies
    weights = np.zeros_like(center) if weights is None else weights.astype(np.float32)
    pixels, step = _single(pixels), max(CACHED_VALUES // len(center), 16)
    scratch = np.empty((step, len(center)), np.float32)
    for start in range(0, len(pixels), step):
        run = slice(start, start + step)
        offsets = scratch[: len(pixels) - start]
        _subtract(pixels[run], center, weights, offsets, energies[run])
        np.matmul(offsets, columns, out=products[run])
    return products, energies


def squared_misfits(
    pixels: Array, amounts: Array, spectra: Array, weights: Array, center: Array, unit: float
) -> Array:
    """Three sums of squares over each pixel's bands, (3, pixel), in float32.

    They are of weights·misfit, misfit ÷ unit and (pixels − center) ÷ unit, for the misfit
    pixels − amounts @ spectra.
    """
    sums = np.empty((len(pixels), 3), np.float32)
    amounts, spectra, weights, center = map(_single, (amounts, spectra, weights, center))
    pixels, step = _single(pixels), max(CACHED_VALUES // len(center), 16)
    scratch = np.empty((step, len(center)), np.float32)
    for start in range(0, len(pixels), step):
        run = slice(start, start + step)
        fit = np.matmul(amounts[run], spectra, out=scratch[: len(pixels) - start])
        _sum_squared_misfits(pixels[run], fit, weights, center, np.float32(1 / unit), sums[run])
    return sums.T


def window_means(
    values: Array, variance: Array, valid: Array, at: Array, radii: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Means of the valid pixels in squares around `at`, their variances, and their contrasts.

    A contrast is half the difference between the means of a square's two checkerboard halves. The
    mean plus it and the mean minus it share no pixel. Both are (radius, pixel, value).

    `valid` is (..., y, x); `values` (pixel, value), `variance` and `at` are over its flat pixels.
    """
    means, contrasts = np.empty((2, len(radii), len(at), values.shape[1]), np.float32)
    variances = np.empty((len(radii), len(at)), np.float32)
    height, width = valid.shape[-2:]
    image = _single(values), _single(variance), valid.flatten(), width
    row, column = at // width % height, at % width
    halves = np.empty((2, values.shape[1]), np.float32)
    for radius, *outputs in zip(radii, means, variances, contrasts, strict=True):
        top, left = np.maximum(row - radius, 0), np.maximum(column - radius, 0)
        corner = at - (row - top) * width - (column - left)
        ends = np.minimum(row + radius + 1, height), np.minimum(column + radius + 1, width)
        windows = np.column_stack([corner, ends[0] - top, ends[1] - left, top + left])
        _average_windows(*image, windows, halves, *outputs)
    return means, variances, contrasts


def _single(array: Array) -> Array:
    return read_only(array, np.float32)


@kernel
def _subtract(pixels: Array, center: Array, weights: Array, offsets: Array, sums: Array) -> None:
    for pixel in range(len(pixels)):
        total = np.float32(0)
        for band in range(len(center)):
            offsets[pixel, band] = offset = pixels[pixel, band] - center[band]
            offset *= weights[band]
            total += offset * offset
        sums[pixel] = total


@kernel
def _sum_squared_misfits(
    pixels: Array, fit: Array, weights: Array, center: Array, per_unit: float, sums: Array
) -> None:
    for pixel in range(len(pixels)):
        weighted = plain = spread = np.float32(0)
        for band in range(len(center)):
            misfit = pixels[pixel, band] - fit[pixel, band]
            in_noise, in_units = misfit * weights[band], misfit * per_unit
            offset = (pixels[pixel, band] - center[band]) * per_unit
            weighted += in_noise * in_noise
            plain += in_units * in_units
            spread += offset * offset
        sums[pixel, 0], sums[pixel, 1], sums[pixel, 2] = weighted, plain, spread


@kernel
def _average_windows(
    values: Array,
    variance: Array,
    valid: Array,
    width: int,
    windows: Array,
    halves: Array,
    means: Array,
    variances: Array,
    contrasts: Array,
) -> None:
    """A window is its first pixel, its height, its width, and that pixel's row plus column."""
    for index in range(len(windows)):
        count = n_odd = of_noise = np.float32(0)
        for value in range(values.shape[1]):
            halves[0, value] = halves[1, value] = 0
        for y in range(windows[index, 1]):
            for x in range(windows[index, 2]):
                pixel = np.uintp(windows[index, 0] + y * width + x)
                if valid[pixel]:
                    half = (windows[index, 3] + y + x) & 1
                    count, n_odd = count + np.float32(1), n_odd + np.float32(half)
                    of_noise += variance[pixel]
                    for value in range(values.shape[1]):
                        halves[half, value] += values[pixel, value]
        variances[index] = of_noise / (count * count)
        per_even = per_odd = np.float32(0)
        if 0 < n_odd < count:
            per_even, per_odd = np.float32(0.5) / (count - n_odd), np.float32(0.5) / n_odd
        for value in range(values.shape[1]):
            means[index, value] = (halves[0, value] + halves[1, value]) / count
            contrasts[index, value] = halves[0, value] * per_even - halves[1, value] * per_odd

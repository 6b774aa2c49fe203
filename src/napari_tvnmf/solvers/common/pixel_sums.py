"""Sums over spectra and over windows that NumPy would need several copies of a block for."""

from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.lanes import (
    SINGLE_LANES,
    filled,
    load,
    load_within,
    store,
    store_within,
    total,
    whole_lanes,
)
from napari_tvnmf.solvers.common.threads import kernel, kernel_part


def projections(
    pixels: Array, directions: Array, center: Array, weights: Array
) -> tuple[Array, Array]:
    """(pixels − center) @ directions.T, and Σ_band (weights·(pixels − center))², in float32.

    BLAS takes longer to pack the pixels than to multiply them by so few directions.
    """
    products = np.empty((len(pixels), len(directions)), np.float32)
    energies = np.empty(len(pixels), np.float32)
    rows = _padded(np.array([center, weights]))
    scratch = np.empty((4, rows.shape[1]), np.float32)
    _project(_read_only(pixels), _padded(directions.T), rows, scratch, products, energies)
    return products, energies


def squared_misfits(
    pixels: Array, amounts: Array, spectra: Array, weights: Array, center: Array, unit: float
) -> Array:
    """Three sums of squares over each pixel's bands, (3, pixel), in float32.

    They are of weights·misfit, misfit ÷ unit and (pixels − center) ÷ unit, for the misfit
    pixels − amounts @ spectra.
    """
    sums = np.empty((3, len(pixels)), np.float32)
    rows = _padded(np.vstack([spectra, weights, center]))
    _sum_squared_misfits(_read_only(pixels), _read_only(amounts), rows, np.float32(1 / unit), sums)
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


def _padded(rows: Array) -> Array:
    padded = np.zeros((len(rows), whole_lanes(rows.shape[1], SINGLE_LANES)), np.float32)
    padded[:, : rows.shape[1]] = rows
    return padded


@kernel
def _project(
    pixels: Array, directions: Array, rows: Array, centered: Array, products: Array, energies: Array
) -> None:
    """Four pixels at a time, so that no sum waits for its own last term."""
    zeros = filled(np.float32(0))
    for start in range(0, len(pixels), 4):
        count = min(len(pixels) - start, 4)
        for index in range(4):
            pixel, squares = start + min(index, count - 1), zeros
            for band in range(0, pixels.shape[1], SINGLE_LANES):
                offset = load_within(pixels[pixel], band) - load(rows, (0, band))
                store(centered, (index, band), offset)
                offset *= load(rows, (1, band))
                squares += offset * offset
            energies[pixel] = total(squares)
        for first in range(0, directions.shape[1], SINGLE_LANES):
            sums = zeros, zeros, zeros, zeros
            for band in range(pixels.shape[1]):
                along = load(directions, (band, first))
                sums = (
                    sums[0] + along * centered[0, band],
                    sums[1] + along * centered[1, band],
                    sums[2] + along * centered[2, band],
                    sums[3] + along * centered[3, band],
                )
            for index in range(count):
                store_within(products[start + index], first, sums[index])


@kernel
def _sum_squared_misfits(
    pixels: Array, amounts: Array, rows: Array, per_unit: float, sums: Array
) -> None:
    n = amounts.shape[1]
    for pixel in range(len(pixels)):
        weighted = plain = spread = filled(np.float32(0))
        for band in range(0, pixels.shape[1], SINGLE_LANES):
            misfit = load_within(pixels[pixel], band)
            offset = (misfit - load(rows, (n + 1, band))) * per_unit
            for k in range(n):
                misfit -= amounts[pixel, k] * load(rows, (k, band))
            in_noise, in_units = misfit * load(rows, (n, band)), misfit * per_unit
            weighted += in_noise * in_noise
            plain += in_units * in_units
            spread += offset * offset
        sums[0, pixel], sums[1, pixel], sums[2, pixel] = (
            total(weighted),
            total(plain),
            total(spread),
        )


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
        rows = max(row - radius, 0), min(row + radius + 1, height)
        columns = max(column - radius, 0), min(column + radius + 1, width)
        for first in range(0, values.shape[1], SINGLE_LANES):
            even, n_even, of_even = _half_sums(
                values, variance, valid, plane, rows, columns, 0, first
            )
            odd, n_odd, of_odd = _half_sums(values, variance, valid, plane, rows, columns, 1, first)
            store_within(means[index], first, (even + odd) / (n_even + n_odd))
            if n_even and n_odd:
                store_within(contrasts[index], first, even * (0.5 / n_even) - odd * (0.5 / n_odd))
            variances[index] = (of_even + of_odd) / (n_even + n_odd) ** 2


@kernel_part
def _half_sums(
    values: Array,
    variance: Array,
    valid: Array,
    plane: int,
    rows: tuple[int, int],
    columns: tuple[int, int],
    parity: int,
    first: int,
) -> tuple[Any, int, np.float32]:
    """The sum of some values over one colour of the checkerboard, its count and its variance."""
    sums, count, of_noise = filled(np.float32(0)), 0, np.float32(0)
    for y in range(rows[0], rows[1]):
        used, line = valid[plane, y], (plane * valid.shape[1] + y) * valid.shape[2]
        for x in range(columns[0] + ((y + columns[0] + parity) & 1), columns[1], 2):
            if used[np.uintp(x)]:
                pixel = np.uintp(line + x)
                sums += load_within(values[pixel], first)
                count, of_noise = count + 1, of_noise + variance[pixel]
    return sums, count, of_noise

"""Spectra that are too faint in any one pixel, and too rare to make a component.

Neighbouring pixels share such a spectrum, but not their noise. The residual is therefore summed
over windows of several sizes, and a sum whose energy noise cannot explain gives a new direction
for the subspace: a scan statistic, followed by matching pursuit.
"""

from collections.abc import Sequence

import numpy as np

from napari_tvnmf.analysis.denoising.trace_lines import WindowSums
from napari_tvnmf.analysis.inputs.source import Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel

CELL = 4
"""The side of the smallest window."""

_N_SIZES = 3
_FEWEST_WINDOWS = 16
_CERTAIN = 5.5
"""Standard deviations of a window's energy that noise does not reach."""

_MOST_EXAMINED = 256
_MOST_DIRECTIONS = 8


class CellSums:
    """Whitened spectra summed over cells, (..., y, x, band)."""

    def __init__(self, shape: tuple[int, ...], n_bands: int) -> None:
        cells = (*shape[:-2], *(-(-length // CELL) for length in shape[-2:]))
        self.sums = np.zeros((*cells, n_bands), np.float32)

    @staticmethod
    def of_block(whitened: Array, valid: Array, region: Region) -> tuple[Region, Array]:
        """The cells that a block (..., y, x, band) touches, and its share of their sums."""
        ranges = (slice(axis.start // CELL, -(-axis.stop // CELL)) for axis in region[-2:])
        cells = (*region[:-2], *ranges)
        sums = np.zeros((*(axis.stop - axis.start for axis in cells), whitened.shape[-1]), "f4")
        planes, used = (x.reshape(-1, *x.shape[valid.ndim - 2 :]) for x in (whitened, valid))
        top, left = (axis.start % CELL for axis in region[-2:])
        _add_to_cells(planes, used, top, left, sums.reshape(-1, *sums.shape[-3:]))
        return cells, sums

    def add(self, _: Region, part: tuple[Region, Array]) -> None:
        self.sums[part[0]] += part[1]

    def windows(self, basis: Array, variance: Array) -> list[WindowSums]:
        """What `basis` leaves, summed over windows of each size. The sums are used up.

        `variance` is each pixel's, or zero if it is masked.
        """
        sums = self.sums.reshape(-1, *self.sums.shape[-3:])
        spectra = sums.reshape(-1, sums.shape[-1])
        coordinates = spectra @ basis.T
        spectra -= coordinates @ basis
        variances = _binned(variance.reshape(-1, *variance.shape[-2:]), CELL)
        cells = [sums, variances, coordinates.reshape(*variances.shape, -1)]
        sizes = [cells]
        for _ in range(_N_SIZES):
            sizes.append([_overlapping(part) for part in cells])
            cells = [_binned(part, 2) for part in cells]
        return [WindowSums(*(part.reshape(-1, *part.shape[3:]) for part in size)) for size in sizes]


def faint_directions(windows: Sequence[WindowSums], weights: Array) -> Array:
    """Orthonormal rows along which some window holds a signal. `weights` are the bands' say."""
    outstanding = [_outstanding(sums.residuals, sums.variances, weights) for sums in windows]
    return _pursued(np.concatenate(outstanding), weights)


def _binned(cells: Array, side: int) -> Array:
    """The sums of (plane, y, x, ...) over squares; smaller ones at the far edges."""
    binned = cells[:, ::side, ::side].copy()
    for y, x in list(np.ndindex(side, side))[1:]:
        part = cells[:, y::side, x::side]
        binned[:, : part.shape[1], : part.shape[2]] += part
    return binned


def _overlapping(cells: Array) -> Array:
    """The sums of (plane, y, x, ...) over every 2×2 window."""
    pairs = cells[:, 1:] + cells[:, :-1]
    windows: Array = pairs[:, :, 1:] + pairs[:, :, :-1]
    return windows


def _outstanding(sums: Array, variances: Array, weights: Array) -> Array:
    """The sums whose energy passes what noise reaches, scaled so that this limit is one."""
    used = np.flatnonzero(variances > 0)
    if len(used) < _FEWEST_WINDOWS:
        return sums[:0]
    energies = (np.square(sums) @ weights)[used] / variances[used]
    # The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty, 1931).
    middle, high = np.cbrt(np.quantile(energies, (0.5, 0.75)))
    of_noise = np.sqrt(2 / 9 * (weights @ weights)) / weights.sum()
    # Where the residual is only rounding error, there is nothing to find.
    middle = max(middle, np.cbrt(weights.sum() / 4))
    limit = (middle + _CERTAIN * max((high - middle) / 0.674, of_noise * middle)) ** 3
    best = np.flatnonzero(energies > limit)
    best = used[best[np.argsort(-energies[best])[:_MOST_EXAMINED]]]
    scaled: Array = sums[best] / np.sqrt(limit * variances[best, None], dtype=np.float32)
    return scaled


def _pursued(windows: Array, weights: Array) -> Array:
    """Take the strongest window's direction, remove it from all, and repeat."""
    directions: list[Array] = []
    while len(windows) and len(directions) < _MOST_DIRECTIONS:
        energies = np.square(windows) @ weights
        if energies.max() <= 1:
            break
        strongest = windows[np.argmax(energies)]
        # Other windows on the same signal sharpen its direction.
        likeness = windows @ strongest
        alike = likeness > 0.6 * np.linalg.norm(windows, axis=1) * np.linalg.norm(strongest)
        direction = likeness[alike] ** 2 @ windows[alike].astype(float)
        directions.append((direction / np.linalg.norm(direction)).astype(np.float32))
        windows = windows - np.outer(windows @ directions[-1], directions[-1])
    return np.array(directions, np.float32).reshape(-1, len(weights))


@kernel
def _add_to_cells(planes: Array, valid: Array, top: int, left: int, sums: Array) -> None:
    for plane in range(len(planes)):
        for y in range(planes.shape[1]):
            for x in range(planes.shape[2]):
                if valid[plane, y, x]:
                    row, column = (top + y) // CELL, (left + x) // CELL
                    for band in range(planes.shape[3]):
                        sums[plane, row, column, band] += planes[plane, y, x, band]

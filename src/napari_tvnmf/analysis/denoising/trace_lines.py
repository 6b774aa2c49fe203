"""Narrow lines in a few neighbouring pixels, such as those of a trace element in one grain.

Such a line is lost in the energy of a whole residual spectrum, which has the noise of every band.
So the residual is summed over boxes that are short along the bands too: a multiscale scan statistic
(Arias-Castro, Donoho and Huo, IEEE Trans. Inf. Theory 51, 2005). A box may hold only a few counts,
so its limit allows for their skewness.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.estimation.subspace import extended
from napari_tvnmf.model.arrays import Array

_CERTAIN = 6.0
"""Standard deviations. Gaussian noise passes this in one box of 500 million."""

_FEWEST_RUNS = 8
"""So many of the longest box fit in a spectrum."""

_MOST_LINES = 8
_MOST_EXAMINED = 32
_CALIBRATING_WINDOWS = 512
_LINE_WIDTHS = 2 ** np.linspace(-2.5, 0.5, 10)
"""The standard deviations of the lines to try, in lengths of the box that found one."""


class WindowSums(NamedTuple):
    """Sums over windows of the image: of whitened `residuals` (n, band), of the pixels'
    `variances` (n,), and of their `coordinates` (n, k) in the signal subspace.
    """

    residuals: Array
    variances: Array
    coordinates: Array


class _Box(NamedTuple):
    """A run of `bands` in one window's `residual`, with the `limit` that noise keeps its sum to."""

    residual: Array
    bands: slice
    limit: float

    def excess(self, known: Array) -> float:
        """The sum over its limit, without what the orthonormal rows `known` explain."""
        total = self.residual[self.bands].sum() - known @ self.residual @ known[:, self.bands].sum(
            1
        )
        return float(abs(total) / self.limit)


def count_size(residuals: Array, noise: NoiseModel) -> float:
    """What one photon adds to a value, from whitened `residuals` (n, band); zero if Gaussian.

    It is their third cumulant over their second, whatever the detector's gain and offset.
    """
    squares = np.square(residuals)
    third, second = np.einsum("pb,pb->b", squares, residuals), np.einsum("pb->b", squares)
    return max(float(np.median(noise.sigma * third / np.maximum(second, 1))), noise.quantum)


def line_directions(
    windows: Sequence[WindowSums], basis: Array, taken: Array, sigma: Array, event: float
) -> Array:
    """Orthonormal rows, beyond those of `basis` and `taken`, for the lines that stand out.

    `sigma` is each band's noise, and `event` the `count_size`.
    """
    boxes = [box for sums in windows for box in _outstanding(sums, basis, event / sigma)]
    known, n_given = np.vstack([basis, taken]).astype(float), len(basis) + len(taken)
    for _ in range(_MOST_LINES):
        boxes = [box for box in boxes if box.excess(known[len(basis) :]) > 1]
        if not boxes:
            break
        strongest = boxes.pop(np.argmax([box.excess(known[len(basis) :]) for box in boxes]))
        rest = strongest.residual - known @ strongest.residual @ known
        known = extended(known, _best_line(rest, strongest.bands, sigma)[None])
    return known[n_given:].astype(np.float32)


def _outstanding(windows: WindowSums, basis: Array, events: Array) -> Iterator[_Box]:
    """The strongest boxes of each length. `events` is one count in units of each band's noise."""
    used = np.flatnonzero(windows.variances > 0)
    if not len(used):
        return
    sums, length = windows.residuals, 1
    some = used[:: max(len(used) // _CALIBRATING_WINDOWS, 1)]
    while 2 * length * _FEWEST_RUNS <= len(events):
        # Boxes of two runs each, so that they overlap by half.
        boxes, length = sums[:, :-1] + sums[:, 1:], 2 * length
        sums = boxes[:, ::2]
        starts = np.arange(boxes.shape[1]) * (length // 2)
        event = _run_sums(events, starts, length) / length
        # More than one where bands or pixels share their noise.
        spread = max(float(np.mean(boxes[some] ** 2 / windows.variances[some, None])) / length, 1)
        variances = length * windows.variances
        least = _limit(spread * variances, event.min()).astype(np.float32)
        rows, columns = np.nonzero(np.abs(boxes) > np.where(variances > 0, least, np.inf)[:, None])
        # Where a material has a line of its own, its counts bring noise of their own.
        brighter = _run_sums(basis * events, starts, length).T[columns]
        own = np.maximum(np.vecdot(windows.coordinates[rows], brighter), 0)
        limits = _limit(spread * (variances[rows] + own), event[columns])
        excess = np.abs(boxes[rows, columns]) / limits
        for at in np.argsort(-excess)[: min(np.count_nonzero(excess > 1), _MOST_EXAMINED)]:
            start = starts[columns[at]]
            yield _Box(windows.residuals[rows[at]], slice(start, start + length), limits[at])


def _limit(variance: Array, event: Array) -> Array:
    """What a sum of counts does not pass by chance, by the expansion of Cornish and Fisher."""
    limit: Array = _CERTAIN * np.sqrt(variance) + (_CERTAIN**2 - 1) / 6 * event
    return limit


def _run_sums(values: Array, starts: Array, length: int) -> Array:
    totals = np.cumulative_sum(values, axis=-1, dtype=float, include_initial=True)
    sums: Array = totals[..., starts + length] - totals[..., starts]
    return sums


def _best_line(residual: Array, bands: slice, sigma: Array) -> Array:
    """The Gaussian line near `bands`, whitened, that explains most of a whitened `residual`.

    The residual itself would bring its noise along.
    """
    length = bands.stop - bands.start
    near = np.arange(max(bands.start - 4 * length, 0), min(bands.stop + 4 * length, len(sigma)))
    centers = np.linspace(bands.start - 0.5, bands.stop - 0.5, 17)
    distances = (near - centers[:, None]) / (length * _LINE_WIDTHS[:, None, None])
    lines = np.exp(-0.5 * distances**2).reshape(-1, len(near)) / sigma[near]
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    line = np.zeros(len(sigma))
    line[near] = lines[np.abs(lines @ residual[near]).argmax()]
    return line

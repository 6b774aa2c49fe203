"""What one pass over a cube must gather about its rows and columns, to find their faults."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import RobustSubspace
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel

N_STRETCHES = 3
"""Each line is summed in this many stretches, which must agree on an offset."""


class LineSums(NamedTuple):
    """Sums along each line, of whitened values.

    `counts` are (stretch, line) and `sums` (stretch, line, band). `squares` are (line, band), and
    so are `repeats`: how often a stored value equals the one before it.
    """

    counts: Array
    sums: Array
    squares: Array
    repeats: Array

    @classmethod
    def zeros(cls, n_lines: int, n_bands: int) -> "LineSums":
        table = n_lines, n_bands
        shapes = (N_STRETCHES, n_lines), (N_STRETCHES, *table), table, table
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))

    def add(self, lines: slice, part: "LineSums") -> None:
        self.counts[:, lines] += part.counts
        self.sums[:, lines] += part.sums
        self.squares[lines] += part.squares
        self.repeats[lines] += part.repeats

    def of(self, lines: Array) -> "LineSums":
        counts, sums, squares, repeats = self
        return LineSums(counts[:, lines], sums[:, lines], squares[lines], repeats[lines])

    @property
    def lengths(self) -> Array:
        """(line, 1): the pixels in each line, or one if it has none."""
        lengths: Array = np.maximum(self.counts.sum(axis=0), 1)[:, None]
        return lengths

    @property
    def means(self) -> Array:
        means: Array = self.sums.sum(axis=0) / self.lengths
        return means


def line_sums(
    values: Array, stored: Array, valid: Array, model: RobustSubspace, stretches: list[Array]
) -> tuple[LineSums, LineSums]:
    """The sums of the rows and of the columns of (..., y, x, band), over all its planes.

    `stored` are the `values` before any repair. `stretches` say, for each y and for each x, in
    which stretch of the whole image it lies.
    """
    *_, height, width, n_bands = values.shape
    rows, columns = (LineSums.zeros(length, n_bands) for length in (height, width))
    planes = (np.ascontiguousarray(x).reshape(-1, height, width, n_bands) for x in (values, stored))
    used = np.ascontiguousarray(valid).reshape(-1, height, width)
    whitening = model.center, 1 / model.scale
    _sum_lines(*planes, used, *whitening, *stretches, tuple(rows[1:]), tuple(columns[1:]))
    for stretch in range(N_STRETCHES):
        columns.counts[stretch] = used[:, stretches[0] == stretch].sum(axis=(0, 1))
        rows.counts[stretch] = used[:, :, stretches[1] == stretch].sum(axis=(0, 2))
    return rows, columns


@kernel
def _sum_lines(
    planes: Array,
    stored: Array,
    valid: Array,
    center: Array,
    weight: Array,
    stretch_of_y: Array,
    stretch_of_x: Array,
    rows: tuple[Array, Array, Array],
    columns: tuple[Array, Array, Array],
) -> None:
    for plane in range(len(planes)):
        for y in range(planes.shape[1]):
            for x in range(planes.shape[2]):
                if not valid[plane, y, x]:
                    continue
                spectrum, own = planes[plane, y, x], stored[plane, y, x]
                # The first pixel of a line is compared with its last.
                for tables, line, stretch, before in (
                    (rows, y, stretch_of_x[x], stored[plane, y, x - 1]),
                    (columns, x, stretch_of_y[y], stored[plane, y - 1, x]),
                ):
                    sums, squares = tables[0][stretch, line], tables[1][line]
                    for band in range(len(spectrum)):
                        whitened = np.float32((spectrum[band] - center[band]) * weight[band])
                        sums[band] += whitened
                        squares[band] += whitened * whitened
                    repeats = tables[2][line]
                    for band in range(len(spectrum)):
                        repeats[band] += np.float32(own[band] == before[band])

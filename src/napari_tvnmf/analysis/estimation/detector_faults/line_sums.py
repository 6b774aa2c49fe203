"""What one pass over a cube must gather about its rows and columns, to find their faults."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import RobustSubspace
from napari_tvnmf.analysis.estimation.detector_faults.spikes import FEWEST_BANDS
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel, read_only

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

    def of(self, lines: Array | slice) -> "LineSums":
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
    both = LineSums.zeros(height + width, n_bands)
    spectra = (read_only(x.reshape(-1, n_bands)) for x in (values, stored))
    used = np.array(valid).reshape(-1, height, width)
    _sum_lines(*spectra, used, model.center, 1 / model.scale, np.concatenate(stretches), *both[1:])
    rows, columns = both.of(slice(height)), both.of(slice(height, None))
    for stretch in range(N_STRETCHES):
        columns.counts[stretch] = used[:, stretches[0] == stretch].sum(axis=(0, 1))
        rows.counts[stretch] = used[:, :, stretches[1] == stretch].sum(axis=(0, 2))
    return rows, columns


@kernel
def _sum_lines(
    spectra: Array,
    stored: Array,
    valid: Array,
    center: Array,
    weight: Array,
    stretches: Array,
    sums: Array,
    squares: Array,
    repeats: Array,
) -> None:
    """The lines are the rows and then the columns, in `stretches` as in the tables."""
    n_planes, height, width = valid.shape
    # Offsets are not looked for among few bands.
    n_summed = len(center) if len(center) >= FEWEST_BANDS else 0
    for plane in range(n_planes):
        for y in range(height):
            for x in range(width):
                pixel = (plane * height + y) * width + x
                for is_column in range(2 * valid[plane, y, x]):
                    line, crossing = (height + x, y) if is_column else (y, height + x)
                    stretch = stretches[crossing]
                    for band in range(n_summed):
                        whitened = np.float32((spectra[pixel, band] - center[band]) * weight[band])
                        sums[stretch, line, band] += whitened
                        squares[line, band] += whitened * whitened
                    # The first pixel of a line is compared with its last.
                    before = pixel - (1 if x else 1 - width)
                    if is_column:
                        before = pixel - width * (1 if y else 1 - height)
                    for band in range(len(center)):
                        repeats[line, band] += np.float32(
                            stored[pixel, band] == stored[before, band]
                        )

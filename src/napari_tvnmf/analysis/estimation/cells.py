"""Sampling a block's pixels with their 2×2 cells, and turning the samples into spectra."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import CACHED_VALUES, parallel_map


class BlockSample(NamedTuple):
    """`spectra` (n, band) as they are stored, and the flat `indices` of their pixels in the image.

    The `chosen` rows are the sample, and the rows in `corners` (cell, corner) make its cells.
    """

    spectra: Array
    indices: Array
    chosen: Array
    corners: Array

    def compacted(self, *, always: bool) -> "BlockSample":
        """Without the spectra that are not needed, unless they are too few to be worth a copy."""
        needed = np.zeros(len(self.spectra), bool)
        needed[self.chosen] = needed[self.corners] = True
        if not always and np.count_nonzero(needed) > len(needed) / 2:
            return self
        rows, new_row = np.flatnonzero(needed), np.cumsum(needed) - 1
        spectra = self.spectra.take(rows, axis=0)
        return BlockSample(spectra, self.indices[rows], new_row[self.chosen], new_row[self.corners])


def cells_at(chosen: Array, present: Array, shape: tuple[int, ...], axes: Sequence[int]) -> Array:
    """The flat indices (cell, corner) of the whole cells that the `chosen` pixels head."""
    strides = [math.prod(shape[axis + 1 :]) for axis in axes]
    for axis, stride in zip(axes, strides, strict=True):
        chosen = chosen[chosen // stride % shape[axis] < shape[axis] - 1]
    steps = itertools.product(*((0, stride) for stride in strides))
    corners = np.array([chosen + sum(step) for step in steps])
    whole: Array = corners[:, present[corners].all(axis=0)].T
    return whole


def sampled_spectra(samples: Sequence[BlockSample], keep: Array) -> tuple[Array, Array, Array]:
    """The chosen pixels, and the cells' means and diagonal Haar details, on the bands to `keep`."""
    n_bands, dtype = int(keep.sum()), np.result_type(samples[0].spectra.dtype, np.float32)
    if not keep.all():
        kept = UsedBands(np.flatnonzero(keep), np.arange(len(keep)))
        samples = parallel_map(lambda x: x._replace(spectra=kept.take(x.spectra)), samples)
    pixels = np.empty((sum(len(sample.chosen) for sample in samples), n_bands), dtype)
    means, details = np.empty((2, sum(len(sample.corners) for sample in samples), n_bands), dtype)
    runs, step = [], max(CACHED_VALUES // n_bands, 1)
    n_pixels = n_cells = 0
    for sample in samples:
        runs += [(sample, n_pixels, n_cells, row) for row in range(0, len(sample.chosen), step)]
        n_pixels, n_cells = n_pixels + len(sample.chosen), n_cells + len(sample.corners)

    def fill(run: tuple[BlockSample, int, int, int]) -> None:
        sample, first_pixel, first_cell, row = run
        chosen, corners = sample.chosen[row : row + step], sample.corners[row : row + step]
        pixels[first_pixel + row :][: len(chosen)] = sample.spectra.take(chosen, axis=0)
        cells = slice(first_cell + row, first_cell + row + len(corners))
        spectra = sample.spectra.take(corners.T, axis=0).astype(dtype, copy=False)
        _haar(spectra, means[cells], details[cells])

    parallel_map(fill, runs)
    return pixels, means, details if samples[0].corners.shape[1] > 1 else details[:0]


def _haar(corners: Array, means: Array, details: Array) -> None:
    """Write the means and details of `corners` (corner, cell, band), which are overwritten."""
    size = len(corners)
    with np.errstate(invalid="ignore", over="ignore"):
        if size == 4:
            corners[0] += corners[3]
            corners[1] += corners[2]
        first, second = corners[0], corners[1] if size > 1 else 0
        np.add(first, second, out=means)
        np.subtract(first, second, out=details)
        means *= 1 / size
        details *= size**-0.5

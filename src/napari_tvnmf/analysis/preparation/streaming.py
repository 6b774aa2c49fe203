"""A cube that is computed region by region: whole, in slices, or just a sample of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array, LazyArray, block_shape, split

_SAMPLE_PIXELS = 4096
_SAMPLE_VALUES = 2**21
_SAMPLE_LINES = 32


@dataclass(frozen=True)
class ComputedCube:
    """An array of (..., band) that `compute` makes for a region of the image and a run of bands.

    `chunks` are the parts that it is best asked for, as those of a stored array are.
    """

    compute: Callable[[Region, slice], Array]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None = None

    @classmethod
    def reading(cls, data: LazyArray) -> "ComputedCube":
        """`data` as it is."""
        return cls(partial(read_part, data), tuple(data.shape), data.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        """One slice or integer for each axis, as dask asks."""
        key += (slice(None),) * (self.ndim - len(key))
        region: list[slice] = []
        within: list[Any] = []
        for part, length in zip(key, self.shape, strict=True):
            taken = range(length)[part]
            if isinstance(taken, int):
                region.append(slice(taken, taken + 1))
                within.append(0)
            elif taken:
                ends = sorted((taken[0], taken[-1]))
                region.append(slice(ends[0], ends[1] + 1))
                within.append(slice(None, None, taken.step))
            else:
                return np.broadcast_to(self.dtype.type(0), self.shape)[key]
        values: Array = self.compute(tuple(region[:-1]), region[-1])[tuple(within)]
        return values

    def sample(self, pixels: int = _SAMPLE_PIXELS, fewest_lines: int = _SAMPLE_LINES) -> Array:
        """Spectra (n, band) from lines spread over the image. They depend on the shape alone."""
        *image, n_bands = self.shape
        if not image:
            return self[()][None]
        wanted = max(min(pixels, _SAMPLE_VALUES // n_bands), fewest_lines)
        if math.prod(image) <= wanted:
            blocks = split(image, block_shape(self.shape))
            return np.concatenate([self[block].reshape(-1, n_bands) for block in blocks])
        *leading, width = image
        lines = spread(math.prod(leading), max(fewest_lines, wanted // width))
        columns = spread(width, wanted // len(lines))
        places = (np.unravel_index(line, leading) if leading else () for line in lines)
        return np.concatenate([self[(*map(int, place),)][columns] for place in places])


def read_part(data: LazyArray, region: Region, bands: slice = slice(None)) -> Array:
    return np.asarray(PixelSource(data[(*region, bands)]).loaded().data)


def spread(length: int, count: int) -> Array:
    count = min(count, length)
    return ((np.arange(count) + 0.5) * length / count).astype(int)

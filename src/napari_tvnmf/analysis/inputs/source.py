"""The pixels to work on, in memory or not, and parts of them."""

import math
import mmap
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from napari_tvnmf.model.arrays import Array, LazyArray

Region: TypeAlias = tuple[slice, ...]
"""One slice for each axis of (..., y, x)."""

_TURNED_AT_ONCE = 2**17


@dataclass(frozen=True)
class PixelSource:
    """Pixels to work on: `data` (..., band), NumPy or dask, and `mask` (...), true where used.

    A part of an image knows its `indices` in the whole, along each axis but the bands.
    """

    data: LazyArray
    mask: Array | None = None
    indices: tuple[range, ...] | None = None

    @property
    def place(self) -> tuple[range, ...]:
        """`indices`, for a whole image too."""
        return self.indices or tuple(map(range, self.shape))

    def flat_indices(self, whole: tuple[int, ...]) -> Array:
        """Each pixel's flat index in the whole image, which has the shape `whole`."""
        indices = np.zeros(1, np.intp)
        for axis, length in zip(self.place, whole, strict=True):
            along = np.arange(axis.start, axis.stop, axis.step)
            indices = np.add.outer(indices * length, along).ravel()
        return indices

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of every axis but the bands."""
        return tuple(self.data.shape[:-1])

    @property
    def n_pixels(self) -> int:
        return math.prod(self.shape)

    @property
    def n_bands(self) -> int:
        return int(self.data.shape[-1])

    @property
    def is_dask(self) -> bool:
        return not isinstance(self.data, np.ndarray)

    @property
    def in_memory(self) -> bool:
        return not self.is_dask and _mapping(self.data) is None

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        """The parts of a dask array that cost as much to read in part as whole."""
        return tuple(getattr(self.data, "stored_chunks", self.data.chunksize))

    @property
    def float_type(self) -> type:
        """The type of results: float64 only for data that float32 cannot hold."""
        return np.result_type(self.data.dtype, np.float32).type

    def crop(self, region: Region) -> "PixelSource":
        """A part of the image. Nothing is read."""
        place = self.place
        indices = (*map(range.__getitem__, place, region), *place[len(region) :])
        mask = None if self.mask is None else self.mask[region]
        return PixelSource(self.data[region], mask, indices)

    def loaded(self) -> "PixelSource":
        """The same pixels in memory."""
        if self.is_dask:
            # Blocks are loaded on several threads already, so dask need not start more.
            return replace(self, data=self.data.compute(scheduler="synchronous"))
        if (mapping := _mapping(self.data)) is None:
            return self
        copy = np.array(self.data)
        # Pages that stay mapped count as resident, and would add up to the whole file.
        if hasattr(mmap, "MADV_DONTNEED") and mapping.mode != "c":
            mapping.base.madvise(mmap.MADV_DONTNEED)
        return replace(self, data=copy)


def as_spectra(values: Array, dtype: DTypeLike, *, copy: bool | None = None) -> Array:
    """(..., band) in C order and of that type."""
    if values.ndim < 3 or values.strides[-1] == values.itemsize:
        return np.array(values, dtype, order="C", copy=copy)
    spectra = np.empty(values.shape, dtype)
    # NumPy takes longer to turn and to convert at once than one after the other, in the cache.
    step = max(_TURNED_AT_ONCE // max(math.prod(values.shape[1:]), 1), 1)
    for first in range(0, len(values), step):
        spectra[first : first + step] = np.ascontiguousarray(values[first : first + step])
    return spectra


def _mapping(array: Any) -> Any:
    """The np.memmap that owns `array`'s memory, or None."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None

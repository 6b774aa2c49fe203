"""A user's array and mask, checked and laid out with the bands last."""

import math
import mmap
import os
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import DenoiseResult

Region: TypeAlias = tuple[slice, ...]
"""One slice for each axis of (..., y, x)."""


@dataclass(frozen=True)
class Source:
    """Pixels to work on: `data` (..., band), NumPy or dask, and `mask` (...), true where used."""

    data: LazyArray
    mask: Array | None = None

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
    def float_type(self) -> type:
        """The type of results: float64 only for data that float32 cannot hold."""
        return np.result_type(self.data.dtype, np.float32).type

    def crop(self, region: Region) -> "Source":
        """A part of the image. Nothing is read."""
        return Source(self.data[region], None if self.mask is None else self.mask[region])

    def loaded(self) -> "Source":
        """The same pixels in memory."""
        if self.is_dask:
            # Blocks are loaded on several threads already, so dask need not start more.
            return Source(self.data.compute(scheduler="synchronous"), self.mask)
        if (mapping := _mapping(self.data)) is None:
            return self
        copy = np.array(self.data)
        # Pages that stay mapped count as resident, and would add up to the whole file.
        if hasattr(mmap, "MADV_DONTNEED") and mapping.mode != "c":
            mapping.base.madvise(mmap.MADV_DONTNEED)
        return Source(copy, self.mask)


def as_cube(data: Any, spectral_axis: int) -> Cube:
    """`data` as a Cube of real numbers whose array is NumPy or dask."""
    if isinstance(data, str | os.PathLike):
        raise InputError(f"The data is a file name. Pass read_cube({os.fspath(data)!r}) instead.")
    if isinstance(data, DenoiseResult):
        data = data.cube()
    array = _as_array(data.data if isinstance(data, Cube) else data)
    shape = tuple(array.shape)
    if array.dtype.kind not in "buif":
        raise InputError(f"The data has type {array.dtype}. Pass an array of real numbers.")
    if not shape or 0 in shape:
        raise InputError(f"The data has shape {shape}, so it holds no spectra. Pass a cube.")
    if not -len(shape) <= spectral_axis < len(shape):
        raise InputError(
            f"spectral_axis is {spectral_axis}, but data of shape {shape} has only the axes "
            f"0 to {len(shape) - 1}. Name the one that runs along the spectrum."
        )
    if not isinstance(data, Cube):
        return Cube(np.moveaxis(array, spectral_axis, -1))
    if spectral_axis % len(shape) != len(shape) - 1:
        raise InputError(
            f"A Cube's bands are its last axis, but spectral_axis is {spectral_axis}. "
            "Give spectral_axis to read_cube instead, or pass cube.data."
        )
    return Cube(
        array,
        data.band_centers,
        data.band_unit,
        data.good_bands,
        geometry=data.geometry,
        name=data.name,
        sources=data.sources,
    )


def require_image_axes(cube: Cube, remedy: str) -> None:
    """Refuse data with fewer than the three dimensions of (y, x, band)."""
    shape = tuple(cube.data.shape)
    if len(shape) < 3:
        raise InputError(
            f"The data has shape {shape}, but at least 3 dimensions are needed: "
            f"rows, columns and bands. {remedy}"
        )


def open_source(cube: Cube, mask: Any) -> Source:
    """The cube's pixels under a user's mask."""
    if mask is None:
        return Source(cube.data)
    shape = tuple(cube.data.shape[:-1])
    mask = np.asarray(mask)
    if mask.shape not in (shape, shape[-2:]):
        raise InputError(
            f"The mask has shape {mask.shape}, but the image has shape {shape}. "
            "Give one value for each pixel, true where it is to be used."
        )
    if mask.dtype.kind not in "buif":
        raise InputError(f"The mask has type {mask.dtype}. Give true for the pixels to use.")
    used = mask if mask.dtype == bool else np.nan_to_num(mask) != 0
    if not used.any():
        raise InputError("The mask selects no pixel. It must be true for the pixels to use.")
    return Source(cube.data, np.broadcast_to(used, shape))


def _as_array(data: Any) -> LazyArray:
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    if hasattr(data, "dims") and hasattr(data, "data"):  # xarray
        return _as_array(data.data)
    if isinstance(data, np.ndarray) or hasattr(data, "dask"):
        return data
    if hasattr(data, "shape") and hasattr(data, "chunks"):  # Zarr, HDF5
        import dask.array

        return dask.array.from_array(data, name=False)
    try:
        return np.asarray(data)
    except ValueError as error:
        raise InputError(f"The data is not an array: {error}") from error


def _mapping(array: Any) -> Any:
    """The np.memmap that owns `array`'s memory, or None."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None

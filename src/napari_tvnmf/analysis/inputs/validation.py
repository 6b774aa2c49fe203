"""A user's array and mask, checked and laid out with the bands last."""

import os
from typing import Any

import numpy as np

from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import DenoiseResult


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
    return with_changes(data, data=array)


def require_image_axes(cube: Cube, remedy: str) -> None:
    """Refuse data with fewer than the three dimensions of (y, x, band)."""
    shape = tuple(cube.data.shape)
    if len(shape) < 3:
        raise InputError(
            f"The data has shape {shape}, but at least 3 dimensions are needed: "
            f"rows, columns and bands. {remedy}"
        )


def open_source(cube: Cube, mask: Any) -> PixelSource:
    """The cube's pixels under a user's mask."""
    if mask is None:
        return PixelSource(cube.data)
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
    return PixelSource(cube.data, np.broadcast_to(used, shape))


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

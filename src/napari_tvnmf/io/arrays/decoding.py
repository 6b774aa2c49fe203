"""From stored numbers to measured values: scale, offset, no-data marks and masks, read in parts."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray
from napari_tvnmf.io.arrays.window import is_loaded_whole
from napari_tvnmf.model.arrays import Array

ANY_VALUE = (-math.inf, math.inf)
_Change = Callable[[Key, Array, Array], None]
"""Given a key and the raw values there, it changes their converted copy in place."""


def masked(stored: StoredArray, mask: StoredArray, band_axis: int | None) -> ArrayReader:
    """NaN wherever `mask` is zero. The mask has every axis but `band_axis`, if that is given."""
    return _converted(stored, partial(_apply_mask, mask, band_axis))


def looked_up(stored: StoredArray, table: Array) -> ArrayReader:
    """Whole numbers as indices into a calibration `table`."""
    return _converted(stored, partial(_look_up, table))


def unsigned(stored: StoredArray) -> ArrayReader:
    """Signed integers that stand for the unsigned ones with the same bits."""
    return _converted(stored, None, np.dtype(f"u{np.dtype(stored.dtype).itemsize}"))


def decoded(
    stored: StoredArray,
    scale: Any = 1,
    offset: Any = 0,
    nodata: Sequence[float] = (),
    band_axis: int = -1,
    valid: tuple[float, float] = ANY_VALUE,
) -> StoredArray:
    """value × scale + offset (one, or one per band); NaN for `nodata` and outside `valid`."""
    dtype = np.dtype(stored.dtype)
    shape = [1] * len(stored.shape)
    shape[band_axis] = -1
    scale, offset = (np.asarray(values, float).reshape(shape) for values in (scale, offset))
    if dtype.kind == "f":
        # Headers round the most negative float32, sometimes past what the type can hold.
        top = float(np.finfo(dtype).max)
        nodata = [math.copysign(top, v) if abs(abs(v) / top - 1) < 1e-5 else v for v in nodata]
        marks = [dtype.type(value) for value in nodata if abs(value) <= top]
    elif dtype.kind in "iu":
        info = np.iinfo(dtype)
        marks = [int(v) for v in nodata if info.min <= v <= info.max and v == int(v)]
        if valid[0] <= info.min and valid[1] >= info.max:
            valid = ANY_VALUE
    else:
        marks = []
    if not marks and valid == ANY_VALUE and (scale == 1).all() and not offset.any():
        return stored
    return _converted(stored, partial(_decode, stored.shape, scale, offset, marks, valid))


def _converted(stored: StoredArray, change: _Change | None, dtype: Any = None) -> ArrayReader:
    """`stored` as `dtype`, by default a float, with `change` made to each part that is read."""
    dtype = np.result_type(stored.dtype, np.float32) if dtype is None else dtype
    read, chunks = partial(_read, stored, change, dtype), getattr(stored, "chunks", None)
    return ArrayReader(tuple(stored.shape), dtype, read, chunks, is_loaded_whole(stored))


def _read(stored: StoredArray, change: _Change | None, dtype: np.dtype, key: Key) -> Array:
    raw = np.asarray(stored[key])
    with np.errstate(over="ignore", invalid="ignore"):
        values = raw.astype(dtype)
        if change:
            change(key, raw, values)
    return values


def _decode(
    shape: tuple[int, ...],
    scale: Array,
    offset: Array,
    nodata: Sequence[Any],
    valid: tuple[float, float],
    key: Key,
    raw: Array,
    values: Array,
) -> None:
    for mark in nodata:
        values[raw == mark] = np.nan
    if valid != ANY_VALUE:
        values[(raw < valid[0]) | (raw > valid[1])] = np.nan
    if (scale != 1).any():
        values *= np.broadcast_to(scale, shape)[key]
    if offset.any():
        values += np.broadcast_to(offset, shape)[key]


def _apply_mask(mask: StoredArray, band: int | None, key: Key, raw: Array, values: Array) -> None:
    if band is not None:
        key, values = key[:band] + key[band + 1 :], np.moveaxis(values, band, -1)
    values[np.asarray(mask[key]) == 0] = np.nan


def _look_up(table: Array, key: Key, raw: Array, values: Array) -> None:
    values[...] = table[raw]

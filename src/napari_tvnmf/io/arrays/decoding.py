"""From stored numbers to measured values: scale, offset, no-data marks and masks, read in parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array

ANY_VALUE = (-math.inf, math.inf)


@dataclass(frozen=True)
class _View:
    """A stored array whose values change as they are read."""

    stored: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return getattr(self.stored, "chunks", None)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.stored.dtype, np.float32)


@dataclass(frozen=True)
class Decoded(_View):
    """value × scale + offset, with NaN for no-data and for stored values that are not `valid`."""

    scale: Array
    offset: Array
    nodata: tuple[Any, ...]
    valid: tuple[float, float]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        stored = np.asarray(self.stored[key])
        with np.errstate(over="ignore", invalid="ignore"):
            values = stored.astype(self.dtype)
            for nodata in self.nodata:
                values[stored == nodata] = np.nan
            if self.valid != ANY_VALUE:
                values[(stored < self.valid[0]) | (stored > self.valid[1])] = np.nan
            if (self.scale != 1).any():
                values *= np.broadcast_to(self.scale, self.shape)[key]
            if self.offset.any():
                values += np.broadcast_to(self.offset, self.shape)[key]
        return values


@dataclass(frozen=True)
class Masked(_View):
    """NaN wherever `mask` is zero. The mask has every axis but `band_axis`, if that is given."""

    mask: Any
    band_axis: int | None

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        values = np.array(self.stored[key], self.dtype)
        if self.band_axis is None:
            values[np.asarray(self.mask[key]) == 0] = np.nan
            return values
        image = key[: self.band_axis] + key[self.band_axis + 1 :]
        np.moveaxis(values, self.band_axis, -1)[np.asarray(self.mask[image]) == 0] = np.nan
        return values


@dataclass(frozen=True)
class LookedUp(_View):
    """Whole numbers as indices into a calibration `table`."""

    table: Array

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return self.table.astype(self.dtype)[np.asarray(self.stored[key])]


@dataclass(frozen=True)
class Unsigned(_View):
    """Signed integers that stand for the unsigned ones with the same bits."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"u{np.dtype(self.stored.dtype).itemsize}")

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return np.asarray(self.stored[key]).astype(self.dtype)


def decoded(
    stored: Any,
    scale: Any = 1,
    offset: Any = 0,
    nodata: Sequence[float] = (),
    band_axis: int = -1,
    valid: tuple[float, float] = ANY_VALUE,
) -> Any:
    """`stored` with a scale and offset (one, or one per band) and no-data values applied."""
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
    return Decoded(stored, scale, offset, tuple(marks), valid)

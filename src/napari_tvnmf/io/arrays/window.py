"""A part of a stored array, with its axes rearranged, that has not been read yet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.blocks import block_shape
from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.model.arrays import Array


@dataclass(frozen=True)
class Window:
    """It is a `StoredArray` itself, and also takes integers and backward slices.

    `ranges` are the indices taken along each stored axis. `order` lists the stored axes that are
    shown; the others have one index. `whole` is a stored axis that chunks should not cut.
    """

    stored: StoredArray
    ranges: tuple[range, ...]
    order: tuple[int, ...]
    whole: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.ranges[axis]) for axis in self.order)

    @property
    def ndim(self) -> int:
        return len(self.order)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.stored.dtype).newbyteorder("=")

    @property
    def chunks(self) -> tuple[int, ...]:
        """Those of the storage, along the axes that are shown."""
        stored = getattr(self.stored, "chunks", None) or (1,) * len(self.ranges)
        return tuple(int(np.max(stored[axis])) for axis in self.order)

    @property
    def chunksize(self) -> tuple[int, ...]:
        """Those of a dask array over the window."""
        unit = list(self.chunks)
        if self.whole in self.order:
            unit[self.order.index(self.whole)] = len(self.ranges[self.whole])
        return block_shape(self.shape, unit, self.dtype.itemsize)

    def narrowed(self, key: Any) -> "Window | None":
        """The window at an index of integers and slices; None for any other index."""
        parts = list(key) if isinstance(key, tuple) else [key]
        ellipses = [index for index, part in enumerate(parts) if part is Ellipsis]
        fill = ellipses[0] if ellipses else len(parts)
        del parts[fill : fill + 1]
        parts[fill:fill] = [slice(None)] * (self.ndim - len(parts))
        if len(parts) != self.ndim:
            return None
        ranges, order = list(self.ranges), []
        for axis, part in zip(self.order, parts, strict=True):
            if isinstance(part, slice):
                ranges[axis] = ranges[axis][part]
                order.append(axis)
            elif isinstance(part, Integral) and not isinstance(part, bool):
                index = ranges[axis][int(part)]
                ranges[axis] = range(index, index + 1)
            else:
                return None
        return replace(self, ranges=tuple(ranges), order=tuple(order))

    def read(self, contiguous: bool = True) -> Array:
        """The values in native byte order."""
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        forward = [indices if indices.step > 0 else indices[::-1] for indices in self.ranges]
        values = np.asarray(self.stored[tuple(slice(r[0], r[-1] + 1, r.step) for r in forward)])
        values = values[tuple(slice(None, None, 1 if r.step > 0 else -1) for r in self.ranges)]
        hidden = [axis for axis in range(values.ndim) if axis not in self.order]
        values = values.transpose(*self.order, *hidden).reshape(self.shape)
        return np.asarray(values, self.dtype, order="C" if contiguous else "K")

    def __getitem__(self, key: Any) -> Array:
        window = self.narrowed(key)
        return self.read()[key] if window is None else window.read(contiguous=False)


def whole_window(stored: StoredArray, order: Sequence[int] | None = None) -> Window:
    """All of `stored`, with its axes in `order`. Axes that are left out must have length one."""
    shown = tuple(range(len(stored.shape)) if order is None else order)
    ranges = tuple(range(size) for size in stored.shape)
    return Window(stored, ranges, shown, shown[-1] if shown else None)


def is_loaded_whole(stored: StoredArray) -> bool:
    """Whether the array behind any wrappers is in memory, or cannot be read in parts."""
    while isinstance(stored, Window):
        stored = stored.stored
    return isinstance(stored, np.ndarray) or getattr(stored, "is_whole", False)

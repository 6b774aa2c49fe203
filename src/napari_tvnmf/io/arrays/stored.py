"""The one protocol of an array that stays in its file, and the one way to make such an array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from napari_tvnmf.model.arrays import Array

Key: TypeAlias = tuple[slice, ...]
"""One forward slice for each axis, none of them empty."""


class StoredArray(Protocol):
    """What a reader hands on. NumPy, Zarr and dask arrays fit it as they are.

    It may also have `chunks`, the shape of the parts in which it is cheapest to read.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Key, /) -> Any: ...


@dataclass(frozen=True)
class ArrayReader:
    """A `StoredArray` whose parts come from the function `read`.

    That should open the file only while it reads, and be a `partial` of a plain function so that
    it can be sent to a cluster. `is_whole` says that reading a part costs as much as reading all.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Key], Array]
    chunks: tuple[int, ...] | None = None
    is_whole: bool = False

    def __getitem__(self, key: Key) -> Array:
        return self.read(key)


def selected(shape: Sequence[int], key: Key) -> list[range]:
    """Return the indices that `key` takes along each axis."""
    return [range(size)[part] for size, part in zip(shape, key, strict=True)]


def stacked(parts: Sequence[StoredArray], grid: tuple[int, ...]) -> ArrayReader:
    """Return `parts`, of one shape, laid out in C order along new leading axes of `grid`."""
    shape, dtype = (*grid, *parts[0].shape), np.result_type(*{part.dtype for part in parts})
    inner = getattr(parts[0], "chunks", None) or (1,) * len(parts[0].shape)
    read = partial(_read_stacked, parts, grid, shape, dtype)
    return ArrayReader(shape, dtype, read, (1,) * len(grid) + tuple(inner))


def _read_stacked(
    parts: Sequence[StoredArray], grid: Sequence[int], shape: Sequence[int], dtype: Any, key: Key
) -> Array:
    numbers = np.arange(len(parts)).reshape(grid)[key[: len(grid)]]
    values = np.empty(list(map(len, selected(shape, key))), dtype)
    for index, number in np.ndenumerate(numbers):
        values[index] = parts[int(number)][key[len(grid) :]]
    return values

"""Whether a stored array is read at once or left in its file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.window import is_loaded_whole, whole_window
from napari_tvnmf.io.files import limits
from napari_tvnmf.model.arrays import LazyArray


def open_array(stored: Any, order: Sequence[int] | None = None, *, lazy: bool = True) -> LazyArray:
    """`stored` in memory if it is small, and as a dask array if it is large."""
    window = whole_window(stored, order)
    size = np.prod(window.shape, dtype=float) * window.dtype.itemsize
    if not lazy or size <= limits.LAZY_BYTES or is_loaded_whole(stored):
        return window.read()
    return lazy_array(stored, order)


def lazy_array(stored: Any, order: Sequence[int] | None = None) -> LazyArray:
    """`stored` as a dask array, whose slices read no more of it than they hold."""
    from napari_tvnmf.io.arrays.lazy import FileArray

    return FileArray.over(whole_window(stored, order))

"""Whether a stored array is read at once or left in its file."""

from collections.abc import Sequence

import numpy as np

from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.arrays.window import is_loaded_whole, whole_window
from napari_tvnmf.io.files import limits
from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.spectral_axis import can_be_judged


def open_array(
    stored: StoredArray, order: Sequence[int] | None = None, *, lazy: bool = True
) -> LazyArray:
    """`stored` in memory if it is small, and as a dask array if it is large."""
    window = whole_window(stored, order)
    size = np.prod(window.shape, dtype=float) * window.dtype.itemsize
    if not lazy or size <= limits.LAZY_BYTES or is_loaded_whole(stored):
        return window.read()
    return lazy_array(stored, order)


def lazy_array(stored: StoredArray, order: Sequence[int] | None = None) -> LazyArray:
    """`stored` as a dask array, whose slices read no more of it than they hold."""
    from napari_tvnmf.io.arrays.lazy import FileArray

    return FileArray.over(whole_window(stored, order))


def loaded_to_judge(stored: StoredArray) -> StoredArray:
    """`stored` in memory, if it is small and its values could show which axis holds the bands."""
    dtype = np.dtype(stored.dtype)
    is_small = np.prod(stored.shape, dtype=float) * dtype.itemsize <= limits.LAZY_BYTES
    is_telling = dtype.kind in "uif" and can_be_judged(stored)
    window = whole_window(stored)
    return window.read(contiguous=False) if is_small and is_telling else window

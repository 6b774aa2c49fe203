"""Stored arrays that refuse to be read once their files have changed.

A file that was exported again would give scrambled values, and Zarr reads a lost chunk as zeros.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray, selected
from napari_tvnmf.io.arrays.window import is_loaded_whole
from napari_tvnmf.io.files.failures import ZARR_MARKERS
from napari_tvnmf.io.files.stamps import FileState
from napari_tvnmf.model.arrays import Array


def guarded(stored: StoredArray, files: Sequence[FileState]) -> StoredArray:
    """Return `stored`, which is read only while `files` are as they were."""
    if is_loaded_whole(stored) or not files:
        return stored
    return _checked(stored, partial(_check_files, files))


def guarded_zarr(array: Any, store: FileState) -> StoredArray:
    """Return a Zarr array, of which a part is read only while its own chunks are as they were."""
    return _checked(array, partial(_check_chunks, array, store))


def _checked(stored: StoredArray, check: Callable[[Key], None]) -> ArrayReader:
    read, chunks = partial(_read, stored, check), getattr(stored, "chunks", None)
    return ArrayReader(tuple(stored.shape), stored.dtype, read, chunks)


def _read(stored: StoredArray, check: Callable[[Key], None], key: Key) -> Array:
    check(key)
    try:
        return np.asarray(stored[key])
    finally:
        check(key)  # it may have changed while it was being read


def _check_files(files: Sequence[FileState], key: Key) -> None:
    for file in files:
        file.check()


def _check_chunks(array: Any, store: FileState, key: Key) -> None:
    sizes = array.shards or array.chunks
    spans = [
        {index // size for index in indices}
        for indices, size in zip(selected(array.shape, key), sizes, strict=True)
    ]
    names = [*ZARR_MARKERS, *map(array.metadata.encode_chunk_key, itertools.product(*spans))]
    store.check(f"{array.path}/{name}".lstrip("/") for name in names)

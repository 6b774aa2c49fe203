"""Bands that a file spreads over several axes, or mixes with channels that are no bands."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray
from napari_tvnmf.io.arrays.window import is_loaded_whole
from napari_tvnmf.model.arrays import Array


def regrouped(stored: StoredArray, axes: Sequence[int], omitted: Sequence[int] = ()) -> ArrayReader:
    """Return `stored` with its ascending `axes` joined in the first one's place, in C order.

    `omitted` are indices along the joined axis.
    """
    sizes = [stored.shape[axis] for axis in axes]
    kept = np.delete(np.arange(math.prod(sizes)), list(omitted))
    rest = [axis for axis in range(len(stored.shape)) if axis not in axes[1:]]
    shape = tuple(len(kept) if axis == axes[0] else stored.shape[axis] for axis in rest)
    chunks = getattr(stored, "chunks", None)
    chunks = chunks and tuple(chunks[axis] for axis in rest)
    read = partial(_read, stored, tuple(axes), np.array(np.unravel_index(kept, sizes)))
    return ArrayReader(shape, stored.dtype, read, chunks, is_loaded_whole(stored))


def _read(stored: StoredArray, axes: tuple[int, ...], places: Array, key: Key) -> Array:
    wanted, parts = places[:, key[axes[0]]], [*key[: axes[0]], *key[axes[0] + 1 :]]
    for axis, indices in zip(axes, wanted, strict=True):
        parts.insert(axis, slice(int(indices.min()), int(indices.max()) + 1))
    values = np.moveaxis(np.asarray(stored[tuple(parts)]), axes, range(len(axes)))
    return np.moveaxis(values[tuple(wanted - wanted.min(axis=1, keepdims=True))], 0, axes[0])

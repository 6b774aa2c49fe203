"""Cutting an array into blocks that fit in memory."""

import math
from collections.abc import Sequence

from napari_tvnmf.model.arrays import LazyArray, split

BLOCK_BYTES = 32 * 2**20


def block_shape(shape: Sequence[int], unit: Sequence[int], itemsize: int) -> tuple[int, ...]:
    """A block of about `BLOCK_BYTES`, made of whole `unit`s if one fits, the last axes first."""
    block = [max(min(pair), 1) for pair in zip(unit, shape, strict=True)]
    for axis in range(len(block)):
        while block[axis] > 1 and math.prod(block) * itemsize > 8 * BLOCK_BYTES:
            block[axis] = math.ceil(block[axis] / 2)
    for axis in reversed(range(len(block))):
        room = max(BLOCK_BYTES // (math.prod(block) * itemsize), 1)
        block[axis] = max(min(block[axis] * room, shape[axis]), 1)
    return tuple(block)


def blocks_of(array: LazyArray, unit: Sequence[int] | None = None) -> list[tuple[slice, ...]]:
    """Indices that cover `array`, following its own chunks unless `unit` is given."""
    shape = array.shape
    unit = unit or getattr(array, "chunksize", None) or getattr(array, "chunks", None)
    return split(shape, block_shape(shape, unit or (1,) * len(shape), array.dtype.itemsize))

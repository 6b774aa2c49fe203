"""Uncompressed arrays at an offset in a file, read and written in parts.

Plain reads are used instead of a memory map, whose pages would count as resident memory and which
Windows would keep locked.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_tvnmf.io.arrays.blocks import BLOCK_BYTES, blocks_of
from napari_tvnmf.io.arrays.stored import Key, selected
from napari_tvnmf.io.files.limits import check_length, check_size
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Progress, Steps

# Reading through a gap this small is quicker than seeking over it.
_GAP_BYTES = 4096


@dataclass(frozen=True)
class RawArray:
    """A C-ordered `StoredArray` in a file, which is checked to be long enough."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __post_init__(self) -> None:
        check_length(self.path, self.offset + math.prod(self.shape) * self.dtype.itemsize)
        check_size(self.path, self.shape, self.dtype.itemsize)

    def __getitem__(self, key: Key) -> Array:
        ranges = selected(self.shape, key)
        counts = [len(indices) for indices in ranges]
        strides = _strides(self.shape, self.dtype.itemsize)
        steps = [stride * indices.step for stride, indices in zip(strides, ranges, strict=True)]

        # One read takes in the axes from `split` on; the axes before it are looped over.
        split, span = len(counts), self.dtype.itemsize
        while split:
            count, step = counts[split - 1], steps[split - 1]
            wider = span + (count - 1) * step
            if count > 1 and (step - span > _GAP_BYTES or wider > BLOCK_BYTES):
                break
            split, span = split - 1, wider

        values = np.empty((math.prod(counts[:split]), *counts[split:]), self.dtype)
        rows = values.reshape(len(values), math.prod(counts[split:])).view(np.uint8)
        # A run without gaps is read straight into its place.
        buffer = None if span == rows.shape[1] else np.empty(span, np.uint8)
        first = self.offset + sum(s * r.start for s, r in zip(strides, ranges, strict=True))
        with self.path.open("rb", buffering=0) as file:
            for index, position in enumerate(_positions(first, counts[:split], steps[:split])):
                file.seek(position)
                if file.readinto((rows[index] if buffer is None else buffer).data) != span:
                    raise InputError(f"{self.path.name} has changed on disk. Open it again.")
                if buffer is not None:
                    values[index] = np.ndarray(counts[split:], self.dtype, buffer, 0, steps[split:])
        return values.reshape(counts)


def write_planes(data: LazyArray, dtype: np.dtype, path: Path, offset: int = 0) -> Steps[None]:
    """Write (..., y, x, band) into an existing file as (..., band, y, x), block by block."""
    *leading, rows, columns, n_bands = data.shape
    strides = _strides((*leading, n_bands, rows, columns), dtype.itemsize)
    blocks = blocks_of(data)
    with path.open("r+b") as file:
        for done, block in enumerate(blocks):
            yield Progress("Saving", done / len(blocks))
            planes = np.ascontiguousarray(np.moveaxis(np.asarray(data[block]), -1, -3), dtype)
            corner = [part.start for part in (*block[:-3], block[-1], *block[-3:-1])]
            first = offset + sum(s * start for s, start in zip(strides, corner, strict=True))
            split = -2 if planes.shape[-1] == columns else -1
            runs = planes.reshape(math.prod(planes.shape[:split]), -1)
            positions = _positions(first, planes.shape[:split], strides[:split])
            for position, run in zip(positions, runs, strict=True):
                file.seek(position)
                file.write(run.data)


def _strides(shape: Sequence[int], itemsize: int) -> list[int]:
    return [math.prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape))]


def _positions(first: int, counts: Sequence[int], steps: Sequence[int]) -> "map[int]":
    offsets = (range(0, count * step, step) for count, step in zip(counts, steps, strict=True))
    return map(sum, itertools.product([first], *offsets))

"""Stored arrays of one shape as one larger array, read only where it is asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array


@dataclass(frozen=True)
class Stacked:
    """`parts` laid out, in C order, along new leading axes of the lengths `grid`."""

    parts: tuple[Any, ...]
    grid: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.grid, *self.parts[0].shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{np.dtype(part.dtype) for part in self.parts})

    @property
    def chunks(self) -> tuple[int, ...]:
        inner = getattr(self.parts[0], "chunks", None) or (1,) * len(self.parts[0].shape)
        return (1,) * len(self.grid) + tuple(inner)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        numbers = np.arange(len(self.parts)).reshape(self.grid)[key[: len(self.grid)]]
        shape = [len(range(size)[part]) for size, part in zip(self.shape, key, strict=True)]
        values = np.empty(shape, self.dtype)
        for index, number in np.ndenumerate(numbers):
            values[index] = self.parts[number][key[len(self.grid) :]]
        return values

"""Square patches of the image, on which spatial TV can act while the endmembers are learnt."""

import math
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.model.arrays import Array

_MOST_PIXELS = 2**14
_SIDE = 16


class Patches(NamedTuple):
    """`coordinates` (patch, y, x, direction), their noise `variance`, and the `valid` pixels."""

    coordinates: Array
    variance: Array
    valid: Array


class PatchGrid:
    """A random choice among the squares of a grid. A small image is taken whole."""

    def __init__(self, shape: tuple[int, ...], scan: Scan, seed: int) -> None:
        self._patch = self._plane = shape[-2:]
        if math.prod(shape) > _MOST_PIXELS:
            height = min(self._plane[0], max(_SIDE, _SIDE**2 // self._plane[1]))
            self._patch = height, min(self._plane[1], _SIDE**2 // height)
        # The scan's pixels hold data, so no patch falls wholly outside the mask.
        squares = np.unique(self._locate(scan.positions)[0])
        wanted = _MOST_PIXELS // math.prod(self._patch)
        self._chosen = np.sort(np.random.default_rng(seed).permutation(squares)[:wanted])

    def _locate(self, flat_indices: Array) -> tuple[Array, Array]:
        """Each pixel's square, and its place in that."""
        (height, width), (rows, columns) = self._plane, self._patch
        plane, place = np.divmod(flat_indices, height * width)
        y, x = np.divmod(place, width)
        square = (plane * height + y // rows) * width + x // columns
        return square, y % rows * columns + x % columns

    def places(self, flat_indices: Array) -> tuple[Array, Array]:
        """Which of these pixels are in a patch, and their flat indices in the patches."""
        square, place = self._locate(flat_indices)
        patch = np.minimum(np.searchsorted(self._chosen, square), len(self._chosen) - 1)
        inside = np.flatnonzero(self._chosen[patch] == square)
        return inside, patch[inside] * math.prod(self._patch) + place[inside]

    def empty(self, n_directions: int) -> Patches:
        shape = len(self._chosen), *self._patch
        coordinates = np.zeros((*shape, n_directions), np.float32)
        return Patches(coordinates, np.ones(shape, np.float32), np.zeros(shape, bool))

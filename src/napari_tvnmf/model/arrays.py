"""The kinds of array that pass between modules, and the cutting of one into regions."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array in memory."""

LazyArray: TypeAlias = Any
"""An array that may not be in memory: NumPy, dask or Zarr. Slice it, then call `np.asarray`."""

_BLOCK_VALUES = 2**21
"""Values in a block: few enough for its copies to stay in the processor's cache."""

_FEWEST_ROWS = 16


def block_shape(cube_shape: Sequence[int]) -> tuple[int, ...]:
    """A strip of rows: whole rows, unless the image is very wide or has very many bands."""
    *shape, n_bands = cube_shape
    n_pixels = max(_BLOCK_VALUES // n_bands, 1)
    fewest_rows = min(_FEWEST_ROWS, shape[-2]) if len(shape) > 1 else 1
    block: list[int] = []
    for length in reversed(shape):
        room = n_pixels // (math.prod(block) if block else fewest_rows)
        pieces = math.ceil(length / max(room, 1))
        block.insert(0, math.ceil(length / pieces))
    return tuple(block)


def split(shape: Sequence[int], block: Sequence[int]) -> list[tuple[slice, ...]]:
    """Regions of shape `block`, or less at the far edges, that cover `shape`."""
    per_axis = (
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, block, strict=True)
    )
    return list(itertools.product(*per_axis))

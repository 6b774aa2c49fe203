"""The kinds of array that pass between modules, and the cutting of one into regions."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array in memory."""

LazyArray: TypeAlias = Any
"""An array that may not be in memory: NumPy, dask or Zarr. Slice it, then call `np.asarray`."""


def split(shape: Sequence[int], block: Sequence[int]) -> list[tuple[slice, ...]]:
    """Regions of shape `block`, or less at the far edges, that cover `shape`."""
    per_axis = (
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, block, strict=True)
    )
    return list(itertools.product(*per_axis))

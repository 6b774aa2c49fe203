"""Names for the kinds of array that pass between modules."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array in memory."""

LazyArray: TypeAlias = Any
"""An array that may not be in memory: NumPy, dask or Zarr. Slice it, then call `np.asarray`."""

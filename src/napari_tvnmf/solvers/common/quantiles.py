"""Quantiles by a vectorised sort or selection, which `np.quantile` is several times slower than."""

import numpy as np

from napari_tvnmf.model.arrays import Array

_LONG_ROW = 512


def quantile(values: Array, share: float, axis: int = -1) -> Array:
    """`np.quantile` of finite values along one axis.

    >>> quantile(np.array([[4.0, 1, 2, 3], [0, 0, 8, 0]]), 0.5)
    array([2.5, 0. ])
    """
    ordered = np.array(values.swapaxes(axis, -1), order="C")
    last = ordered.shape[-1] - 1
    below, beyond = int(share * last), share * last % 1
    if last < _LONG_ROW or below == last:
        ordered.sort()
        high = ordered[..., min(below + 1, last)]
    else:
        ordered.partition(below)
        high = ordered[..., below + 1 :].min(axis=-1)
    low = ordered[..., below]
    between: Array = low + (high - low) * beyond
    return between


def median(values: Array) -> float:
    """The median of all the finite `values`."""
    return float(quantile(values.ravel(), 0.5))

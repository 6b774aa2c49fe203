"""Quantiles of short rows, for which a vectorised sort is far quicker than `np.quantile`."""

import numpy as np

from napari_tvnmf.model.arrays import Array


def quantile(values: Array, share: float, axis: int = -1) -> Array:
    """`np.quantile` of finite values along one axis.

    >>> quantile(np.array([[4.0, 1, 2, 3], [0, 0, 8, 0]]), 0.5)
    array([2.5, 0. ])
    """
    ordered = np.array(values.swapaxes(axis, -1), order="C")
    ordered.sort()
    last = ordered.shape[-1] - 1
    below, beyond = divmod(share * last, 1)
    low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, last)]
    between: Array = low + (high - low) * beyond
    return between


def median(values: Array) -> float:
    """The median of all the finite `values`."""
    return float(quantile(values.ravel(), 0.5))

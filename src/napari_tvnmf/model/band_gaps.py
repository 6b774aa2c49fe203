"""Where a range of bands is missing from a spectrum."""

import numpy as np

from napari_tvnmf.model.arrays import Array

_GAP = 3.0
"""A step between band centres this many times the usual one nearby is a gap."""


def gaps(centers: Array) -> Array:
    """For each step between ascending `centers`, whether it is a gap.

    >>> gaps(np.array([1, 2, 3, 4, 9, 10, 11])).nonzero()[0].tolist()
    [3]
    """
    from scipy.ndimage import median_filter

    steps = np.diff(centers)
    usual = median_filter(steps, 7, mode="mirror")
    return (steps > _GAP * usual) & (usual > 0)

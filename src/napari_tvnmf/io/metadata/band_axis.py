"""A second look at a band axis that was chosen by the array's shape alone."""

import math
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files import limits
from napari_tvnmf.model.spectral_axis import can_be_judged, evident_band_axis


def by_values(stored: Any, by_shape: int) -> int:
    """The axis that the values show, if they do and are few enough to be read at once."""
    dtype = np.dtype(stored.dtype)
    is_small = math.prod(stored.shape) * dtype.itemsize <= limits.LAZY_BYTES
    if not (is_small and dtype.kind in "uif" and can_be_judged(stored)):
        return by_shape
    evident = evident_band_axis(whole_window(stored).read(contiguous=False))
    return by_shape if evident is None else evident

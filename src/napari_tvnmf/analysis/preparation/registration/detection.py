"""Whether a cube plainly drifts, from a quick look at one window of it."""

import numpy as np

from napari_tvnmf.analysis.preparation.registration.drift import SHORTEST_SIDE, Drift, Stack
from napari_tvnmf.analysis.preparation.registration.frames import read_frames
from napari_tvnmf.analysis.preparation.streaming import ComputedCube
from napari_tvnmf.model.arrays import Array, LazyArray

_SIDE, _MOST_FRAMES = 96, 24
_LEAST_SPREAD = 0.25
"""The shifts' root mean square, in pixels. A steady drift of 0.9 pixels has so much."""

_LEAST_GAIN = 1.25
_FIRST_SHARE = 0.9
"""The first steps reach at least so much of the gain of a drift that has no jump."""


def plain_drift(data: LazyArray, good_bands: Array) -> Drift | None:
    """The drift of the middle plane of (..., y, x, band), if it is large and beyond doubt."""
    if len(data.shape) < 3 or min(data.shape[-3:-1]) < SHORTEST_SIDE or good_bands.sum() < 2:
        return None
    plane = tuple(length // 2 for length in data.shape[:-3])
    frames = read_frames(ComputedCube.reading(data), plane, good_bands, _SIDE, _MOST_FRAMES)
    stack = Stack(frames.images)
    if stack.first_gain() < _FIRST_SHARE * _LEAST_GAIN:
        return None
    drift = stack.drift()
    is_large = np.linalg.norm(drift.shifts.std(axis=0)) >= _LEAST_SPREAD
    return drift if drift.is_real and is_large and drift.gain >= _LEAST_GAIN else None

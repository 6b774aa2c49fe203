"""Stacks taken band by band, whose image moves on the way."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, shift
from scipy.special import expit, softmax

CONTRASTS = ("absorption", "reversing", "dyes")
COURSES = ("steady", "wandering", "jumping")
_MARGIN = 24


class DriftingStack(NamedTuple):
    """The cube (y, x, band), and where each band's content lies, as `shifts` (band, 2)."""

    cube: np.ndarray
    endmembers: np.ndarray
    shifts: np.ndarray


def drifting_stack(seed: int, contrast: str, course: str, side: int = 64) -> DriftingStack:
    """Three materials. Under "reversing" contrast, what is dark before an edge is bright after."""
    rng = np.random.default_rng(seed)
    axis = np.linspace(0, 1, rng.choice([16, 32] if contrast == "dyes" else [30, 50, 100]))
    size = side + 2 * _MARGIN
    fields = gaussian_filter(rng.standard_normal((size, size, 3)), (*[rng.uniform(2, 4)] * 2, 0))
    fields /= fields.std()
    places = np.array([[0.25], [0.33], [0.42]]) + rng.uniform(-0.02, 0.02, (3, 1))
    peaks = np.exp(-0.5 * ((axis - places) / 0.03) ** 2)
    edge, amounts = expit((axis - 0.5) / 0.04), (fields - 0.7).clip(0, 1)
    endmembers = 0.1 + peaks + 0.5 * edge
    if contrast == "reversing":
        endmembers = 0.5 * peaks + [[0.2], [0.9], [0.5]] + [[1.2], [-0.4], [0.1]] * edge
        amounts = softmax(4 * fields, axis=-1)
    elif contrast == "dyes":
        endmembers = np.exp(-0.5 * ((axis - 3 * places + 0.5) / 0.13) ** 2)
    angle = rng.uniform(0, 2 * np.pi)
    shifts = rng.uniform(1.5, 6) * axis[:, None] * [np.sin(angle), np.cos(angle)]
    if course == "wandering":
        shifts += np.cumsum(rng.normal(0, 0.25, shifts.shape), axis=0)
    elif course == "jumping":
        shifts += rng.normal(0, 1, shifts.shape) + (axis[:, None] > 0.6) * rng.uniform(-8, 8, 2)
    shifts -= shifts.mean(axis=0)
    images = [shift(amounts @ band, by) for band, by in zip(endmembers.T, shifts, strict=True)]
    clean = np.dstack(images)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    return DriftingStack(rng.normal(clean, rng.uniform(0.01, 0.06)), endmembers, shifts)

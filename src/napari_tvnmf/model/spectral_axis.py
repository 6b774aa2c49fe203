"""What the values of an unlabelled array say about which of its axes holds the bands."""

from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array

SAMPLE_SIDE = 32
# An image's own two axes seldom differ in variety by more than this factor.
_CLEARLY_LESS = 0.95


def even_sample(data: Array) -> Array:
    """As many places along each axis, so that the axes compare; one along a short axis."""
    places = (np.linspace(0, n - 1, SAMPLE_SIDE if n >= SAMPLE_SIDE else 1) for n in data.shape)
    sample = data[np.ix_(*(along.astype(int) for along in places))]
    return np.nan_to_num(sample.astype(float), posinf=0, neginf=0)


def variety(sample: Array, axis: int) -> float:
    """The effective rank of the profiles along `axis`. A few materials keep the spectra's low."""
    values = np.linalg.svd(_profiles(sample, axis), compute_uv=False)
    return float(values.sum() / values[0]) if values[0] else 0.0


def can_be_judged(data: Any) -> bool:
    """Whether an array has three axes, and enough of each."""
    return len(data.shape) == 3 and min(data.shape) >= SAMPLE_SIDE


def evident_band_axis(data: Array) -> int | None:
    """The first or the last of three axes, or None unless the values plainly show which.

    An axis along which the scene is uniform has little variety too, but a flat mean profile.
    """
    sample = even_sample(data)
    sample /= np.abs(sample).max() or 1
    varieties = [variety(sample, axis) for axis in range(3)]
    relief = [_profiles(sample, axis).mean(axis=1).var() for axis in range(3)]
    least, second, most = np.argsort(varieties)
    is_clear = varieties[least] < _CLEARLY_LESS * varieties[second]
    # Bands are last by convention, so it takes more to put them first.
    rival = (min if least == 2 else max)(relief[second], relief[most])
    return int(least) if least != 1 and is_clear and relief[least] > rival else None


def _profiles(sample: Array, axis: int) -> Array:
    return np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1)

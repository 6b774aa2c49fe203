"""Which axis of an unlabelled array runs along the spectrum."""

import re
from collections.abc import Sequence

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray

_SPECTRAL_LABEL = re.compile(r"c|ch|λ|(band|channel|wave|lambda|energy|spectr|raman).*", re.I)
_SAMPLE_SIDE = 32


def guess_spectral_axis(data: LazyArray, labels: Sequence[str] = ()) -> int:
    """The likeliest spectral axis of an array with three or more axes. Lazy data is not read.

    >>> guess_spectral_axis(np.empty((64, 64, 200))), guess_spectral_axis(np.empty((5, 28, 9, 9)))
    (2, 1)
    """
    for axis, label in enumerate(labels):
        if _SPECTRAL_LABEL.fullmatch(label):
            return axis
    shape = tuple(data.shape)
    last = len(shape) - 1
    # Unless the bands come last, the last two axes are the image.
    leading = max(range(last - 1), key=lambda axis: (shape[axis], axis))
    no_square = len(set(shape[-3:])) != 2
    if no_square and type(data) is np.ndarray and min(shape[leading], *shape[-2:]) >= _SAMPLE_SIDE:
        sample = data[np.ix_(*(_spread(length) for length in shape))]
        return min((last, leading), key=lambda axis: _variety(sample, axis))
    # An image's two sides are usually more alike than a side and the number of bands.
    return last if _aspect(*shape[-3:-1]) <= _aspect(*shape[-2:]) else leading


def _aspect(first: int, second: int) -> float:
    return max(first, second) / max(min(first, second), 1)


def _spread(length: int) -> Array:
    return np.linspace(0, length - 1, _SAMPLE_SIDE if length >= _SAMPLE_SIDE else 1).astype(int)


def _variety(sample: Array, axis: int) -> float:
    """The effective rank of the profiles along `axis`. A few materials keep the spectra's low."""
    profiles = np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1).astype(float)
    eigenvalues = np.linalg.svd(np.nan_to_num(profiles, posinf=0, neginf=0), compute_uv=False)
    return float(eigenvalues.sum() / eigenvalues[0]) if eigenvalues[0] else 0.0

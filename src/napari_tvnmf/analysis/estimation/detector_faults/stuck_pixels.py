"""A camera's hot and dead pixels, which hold one value in every band."""

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import RobustSubspace
from napari_tvnmf.model.arrays import Array

_FEWEST_BANDS = 3
_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
_FEWEST_COUNTS = 30
"""Counts in each neighbour, at which an empty pixel is no longer chance."""


def find_stuck_pixels(values: Array, valid: Array, model: RobustSubspace) -> tuple[Array, Array]:
    """The flat indices of the stuck pixels in (..., y, x, band), and their neighbours' means.

    Such a pixel is flat, most of its neighbours are not, and it is far from every one of those.
    """
    height, width, n_bands = (1, *values.shape)[-3:]
    spectra, valid = values.reshape(-1, n_bands), valid.ravel()
    flat = np.flatnonzero(valid & (spectra[:, 0] == spectra[:, -1]))
    for band in (n_bands // 4, n_bands // 2):
        flat = flat[spectra[flat, band] == spectra[flat, 0]]
    # Where many pixels might be flat, they are background or too dark to tell.
    if n_bands < _FEWEST_BANDS or not 0 < len(flat) < 0.2 * len(spectra):
        return flat[:0], spectra[:0].copy()
    flat = flat[(spectra[flat] == spectra[flat, :1]).all(axis=1)]
    y, x = flat[:, None] // width % height + _AROUND[:, 0], flat[:, None] % width + _AROUND[:, 1]
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    around = flat[:, None] + inside * (_AROUND @ (width, 1))
    working = inside & valid[around] & ~np.isin(around, flat)
    surrounded = working.sum(axis=1) > 0.6 * inside.sum(axis=1)
    flat, around, working = flat[surrounded], around[surrounded], working[surrounded]

    distances = np.abs(spectra[around] - spectra[flat, None])
    far = (distances / model.scale).mean(axis=-1) > 1
    far &= distances.sum(axis=-1) > _FEWEST_COUNTS * model.event
    stuck = (far | ~working).all(axis=1)
    weights = working[stuck] / working[stuck].sum(axis=1, keepdims=True)
    means = np.einsum("pn,pnb->pb", weights, spectra[around[stuck]])
    return flat[stuck], means.astype(values.dtype)

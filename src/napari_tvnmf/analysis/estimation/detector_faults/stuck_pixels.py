"""A camera's hot and dead pixels, which hold one value in every band."""

import itertools

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import RobustSubspace
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.quantiles import quantile

_FEWEST_BANDS = 3
_MANY_BANDS = 32
_MOSTLY = 0.7
_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])
_WEIGHTS = np.where(_AROUND.all(axis=1), 0.01, 1)
"""Diagonal neighbours only stand in where the nearer ones are stuck too."""

_FEWEST_COUNTS = 30
"""Counts in each neighbour, at which an empty pixel is no longer chance."""


def find_stuck_pixels(values: Array, valid: Array, model: RobustSubspace) -> tuple[Array, Array]:
    """The flat indices of the stuck pixels in (..., y, x, band), and their neighbours' means.

    Such a pixel is flat, most of its neighbours are not, and it is far from every one of those.
    """
    height, width, n_bands = (1, *values.shape)[-3:]
    spectra, valid = values.reshape(-1, n_bands), valid.ravel()
    if n_bands < _FEWEST_BANDS:
        return np.empty(0, int), spectra[:0].copy()
    flat, levels, exact = _flat_pixels(spectra, valid)
    if not len(flat):
        return flat, spectra[:0].copy()
    y, x = flat[:, None] // width % height + _AROUND[:, 0], flat[:, None] % width + _AROUND[:, 1]
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    around = flat[:, None] + inside * (_AROUND @ (width, 1))
    working = inside & valid[around] & ~np.isin(around, flat)
    surrounded = working.sum(axis=1) > 0.6 * inside.sum(axis=1)
    flat, levels, exact, around, working = (
        part[surrounded] for part in (flat, levels, exact, around, working)
    )

    distances = np.abs(spectra[around] - levels[:, None, None])
    far = (distances / model.scale).mean(axis=-1) > 1
    far &= distances.sum(axis=-1) > _FEWEST_COUNTS * model.event
    # Among sparse counts, many pixels are nearly flat by chance.
    far &= exact[:, None] | ((distances == 0).mean(axis=-1) < 0.1)
    stuck = (far | ~working).all(axis=1)
    weights = working[stuck] * _WEIGHTS
    weights /= weights.sum(axis=1, keepdims=True)
    means = np.einsum("pn,pnb->pb", weights, spectra[around[stuck]])
    return flat[stuck], means.astype(values.dtype)


def _flat_pixels(spectra: Array, valid: Array) -> tuple[Array, Array, Array]:
    """The pixels that hold one value, that value, and whether no band at all departs from it.

    Among many bands a few may depart, since impulses and stripes strike stuck pixels too.
    """
    n_bands = spectra.shape[1]
    probes = spectra.take(np.linspace(0, n_bands - 1, 5).astype(int), axis=1).T.copy()
    alike = [one == other for one, other in itertools.combinations(probes, 2)]
    n_alike = np.sum(alike, axis=0, dtype=np.uint8)
    # Where many pixels might be flat, they are background or too dark to tell.
    maybe = np.flatnonzero(valid & (n_alike >= 3))
    if n_bands < _MANY_BANDS or len(maybe) > 0.2 * len(spectra):
        maybe = np.flatnonzero(valid & (n_alike == len(alike)))
    if len(maybe) > 0.2 * len(spectra):
        maybe = maybe[:0]
    levels = quantile(probes[:, maybe], 0.5, axis=0)
    share = (spectra[maybe] == levels[:, None]).mean(axis=1)
    flat = share >= (_MOSTLY if n_bands >= _MANY_BANDS else 1)
    return maybe[flat], levels[flat], share[flat] == 1

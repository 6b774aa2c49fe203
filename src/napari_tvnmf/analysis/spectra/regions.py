"""Spectra picked from a cube: of a region, or of the worst-fitted spot."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray, block_shape, split
from napari_tvnmf.model.steps import Progress, Steps

_SPOT_RADIUS = 7


@dataclass(frozen=True, eq=False)
class PixelSelection:
    """Some pixels of (..., y, x): a bounding box, and a boolean array over that box."""

    window: tuple[slice, ...]
    inside: Array

    @classmethod
    def of_pixel(cls, pixel: tuple[int, ...]) -> "PixelSelection":
        window = tuple(slice(index, index + 1) for index in pixel)
        return cls(window, np.ones((1,) * len(pixel), bool))

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "PixelSelection":
        return cls(tuple(slice(0, length) for length in shape), np.broadcast_to(True, shape))


class MeanSpectrum(NamedTuple):
    """Each band's mean and standard deviation; NaN where a band has no value."""

    mean: Array
    spread: Array


def region_statistics(data: LazyArray, region: PixelSelection) -> Steps[MeanSpectrum]:
    """The statistics of a region of (..., y, x, band), read a few rows at a time."""
    count, mean, squares = np.zeros((3, data.shape[-1]))
    box = data[region.window]
    blocks = split(box.shape[:-1], block_shape(box.shape))
    for done, block in enumerate(blocks):
        yield Progress("Reading spectra", done / len(blocks))
        if not region.inside[block].any():
            continue
        spectra = np.asarray(box[block])[region.inside[block]].astype(float)
        finite = np.isfinite(spectra)
        added = finite.sum(axis=0)
        block_mean = spectra.sum(axis=0, where=finite) / np.maximum(added, 1)
        # Chan's update, which keeps the spread exact beside a large offset.
        weight = added / np.maximum(count + added, 1)
        squares += ((spectra - block_mean) ** 2).sum(axis=0, where=finite)
        squares += (block_mean - mean) ** 2 * count * weight
        mean += (block_mean - mean) * weight
        count += added
    count[count == 0] = np.nan
    return MeanSpectrum(np.where(count > 0, mean, np.nan), np.sqrt(squares / count))


def sample_pixels(data: LazyArray, n_values: int = 2**20) -> Array:
    """About `n_values` values of (..., y, x, band), as (pixel, band), from rows far apart."""
    *rows_shape, width, n_bands = data.shape
    n_rows = int(np.prod(rows_shape))
    # A row of a lazy cube can cost a whole chunk.
    taken = min(n_rows, 64 if isinstance(data, np.ndarray) else 4)
    rows = ((np.arange(taken) + 0.5) * n_rows / taken).astype(int)
    step = max(taken * width * n_bands // n_values, 1)
    indices = (tuple(map(int, np.unravel_index(row, rows_shape))) for row in rows)
    return np.concatenate([np.asarray(data[index][::step]) for index in indices])


def worst_fitted_region(residual: LazyArray) -> PixelSelection:
    """The connected spot of (..., y, x) around the largest misfit, down to half its height."""
    from scipy import ndimage

    misfit = np.asarray(residual, dtype=np.float32)
    fitted = np.isfinite(misfit)
    excess = np.where(fitted, misfit - np.median(misfit[fitted]), 0)
    # Smoothed, so that a patch of a missing material outweighs one hot pixel.
    smooth = ndimage.uniform_filter(excess, 3, axes=(-2, -1))
    center = np.unravel_index(np.where(fitted, smooth, -np.inf).argmax(), misfit.shape)
    window = (
        *(slice(index, index + 1) for index in center[:-2]),
        *(slice(max(index - _SPOT_RADIUS, 0), index + _SPOT_RADIUS + 1) for index in center[-2:]),
    )
    near = np.where(fitted[window], excess[window], -np.inf)
    peak = np.unravel_index(near.argmax(), near.shape)
    spots, _ = ndimage.label(near >= min(near[peak] / 2, near[peak]))
    return PixelSelection(window, spots == spots[peak])

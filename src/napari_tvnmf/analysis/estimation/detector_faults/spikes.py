"""Cosmic rays and impulses: narrow peaks that the subspace cannot explain and nothing confirms.

A peak is confirmed as real by neighbouring pixels that share it, by other peaks in its own pixel,
or by recurring in its band. Faults strike at random, so each of these counts only where chance
cannot explain it, at the rate at which spikes occur in the block.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import pdtrc

from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import (
    WIDEST_SPIKE,
    RobustSubspace,
)
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import blocks, parallel_map, scalar_kernel

FEWEST_BANDS = 16
"""With fewer, a peak in one band is as likely to be a material."""

_CERTAIN = 6.5
"""The score that noise does not reach in a cube of any size."""

_LIKELY = 4.0
"""The score that is more often an impulse than noise, where impulses are common."""

_COMMON = 1e-3
"""The share of all values at which impulses are common."""

_ILL_FITTED = 2.5
_FLANK = 2.0
_SHARED_SCORE = 2.5
_SHARED = 0.35
"""The part of a peak's height at which a neighbour counts fully as sharing it."""

_BY_CHANCE = 0.02
"""How many faults in a block may pass for real by coincidence."""

_NEIGHBOURS = np.array(
    [(y, x) for y in range(-2, 3) for x in range(-2, 3) if 0 < y * y + x * x <= 4]
)


class Spikes(NamedTuple):
    """`number` spikes, the sorted flat indices of their values, and the model's values there.

    The `spared` pixels have a peak that no neighbour shares, but which is real.
    """

    number: int
    indices: Array
    fills: Array
    spared: Array


class _Peaks(NamedTuple):
    """Runs of bands from `start` to `stop`, highest at `band`, and `width` wide at half that."""

    pixel: Array
    band: Array
    start: Array
    stop: Array
    width: Array

    def where(self, keep: Array) -> "_Peaks":
        return _Peaks(*(column[keep] for column in self))


def find_spikes(values: Array, valid: Array, model: RobustSubspace) -> Spikes:
    """The spikes among `values` (..., y, x, band), in the pixels that are `valid`."""
    n_bands = values.shape[-1]
    spectra = values.reshape(-1, n_bands)
    scores, suspects, fits = _screened(spectra, valid.ravel(), model)
    if not len(suspects):
        return Spikes(0, np.empty(0, int), np.empty(0, values.dtype), suspects)
    n_pixels = int(np.count_nonzero(valid))
    peaks = _peaks(scores, suspects)
    certain = np.abs(scores[peaks.pixel, peaks.band]) > _CERTAIN
    single = np.bincount(peaks.band[certain & (peaks.stop - peaks.start == 1)])
    # Impulses strike many bands. A line in scattered pixels has its own.
    impulsive = np.sort(single)[:-4].sum() > _COMMON * n_pixels * n_bands
    impulse = impulsive & (peaks.width <= 3) & (peaks.stop - peaks.start <= 5)
    peaks, impulse = peaks.where(certain | impulse), impulse[certain | impulse]

    narrow = peaks.width <= min(WIDEST_SPIKE, n_bands // 8)
    narrow &= peaks.stop - peaks.start <= min(4 * WIDEST_SPIKE, n_bands // 5)
    heights = np.abs(scores[peaks.pixel, peaks.band])
    lone = narrow & _are_lone(peaks, narrow, scores, values.shape, n_pixels)
    real = np.zeros(len(lone), bool)
    others = peaks.where(~impulse)
    real[~impulse] = _in_particle(others, heights[~impulse], lone[~impulse], n_pixels)
    # By their middles, since a flat-topped ray scores highest wherever the noise is least.
    middles = (peaks.start + peaks.stop - 1) // 2
    real[lone & ~impulse] |= _recurring(middles[lone & ~impulse], n_bands)
    spikes = peaks.where(lone & ~real)

    pixels, bands = _values_of(spikes)
    fills = fits[np.searchsorted(suspects, pixels), bands] * model.scale[bands]
    fills = fills + model.center[bands]
    return Spikes(len(spikes.pixel), pixels * n_bands + bands, fills, peaks.pixel[lone & real])


def _screened(spectra: Array, valid: Array, model: RobustSubspace) -> tuple[Array, Array, Array]:
    """Every value's score, the pixels that may hold a spike, and their whitened robust fits."""
    scores = np.empty(spectra.shape, np.float32)

    def screen(run: slice) -> Array:
        largest, spreads = model.plain_scores(spectra[run], scores[run])
        for table in () if valid[run].all() else (largest, spreads, scores[run]):
            table[~valid[run]] = 0
        common = np.count_nonzero(largest > _CERTAIN) > 0.1 * len(largest)
        # Least squares takes up part of a spike, and spreads it over the other bands.
        limit = _LIKELY if common else 0.75 * _CERTAIN
        suspects = np.flatnonzero((largest > limit) | (spreads > _ILL_FITTED))
        return suspects + run.start

    def refit(run: slice) -> None:
        whitened = model.whitened(spectra[suspects[run]])
        fit, refitted = model.robust_fit(whitened)
        if len(suspects) > len(spectra) / 2:
            # Where most pixels are struck so are particles, whose own misfit would hide it.
            odd = model.scores(whitened, fit, refitted)[1] > _ILL_FITTED
            rest = whitened[odd] - fit[odd]
            fit[odd] += median_filter(rest, (1, 2 * WIDEST_SPIKE + 1), mode="mirror")
            model.scores(whitened, fit, refitted)
        fits[run], scores[suspects[run]] = fit, refitted

    suspects = np.concatenate(parallel_map(screen, blocks(*spectra.shape)))
    fits = np.empty((len(suspects), spectra.shape[1]), np.float32)
    parallel_map(refit, blocks(*fits.shape))
    return scores, suspects, fits


def _peaks(scores: Array, suspects: Array) -> _Peaks:
    room = np.count_nonzero(np.abs(scores[suspects]) > _LIKELY)
    table = np.empty((room, len(_Peaks._fields)), np.int64)
    return _Peaks(*table[: _list_peaks(scores, suspects, table)].T)


def _values_of(peaks: _Peaks) -> tuple[Array, Array]:
    """The pixel and the band of each value that the peaks cover."""
    lengths = peaks.stop - peaks.start
    bands = np.arange(lengths.sum()) + np.repeat(peaks.stop - np.cumsum(lengths), lengths)
    return np.repeat(peaks.pixel, lengths), bands


def _beyond_chance(rate: float, trials: float, least: int) -> int:
    """The least Poisson count, at this `rate`, that so many `trials` are not expected to reach."""
    counts = np.arange(least, least + 20 + math.ceil(4 * rate))
    return int(counts[np.argmax(trials * pdtrc(counts - 1, rate) < _BY_CHANCE)])


def _are_lone(
    peaks: _Peaks, narrow: Array, scores: Array, shape: tuple[int, ...], n_pixels: int
) -> Array:
    """Whether too few of each peak's neighbours share it. Zeroes the lone peaks' `scores`."""
    sharing = _sharing(peaks, scores, shape)
    apart = narrow & (sharing < 2)
    density = (peaks.stop - peaks.start)[apart].sum() / (n_pixels * shape[-1])
    needed = min(_beyond_chance(len(_NEIGHBOURS) * density, apart.sum(), 1), 4)
    lone: Array = sharing < needed
    # A ray may graze the next pixel too, and must not vouch for what it left there.
    scores[_values_of(peaks.where(lone & narrow))] = 0
    lone[~lone] = _sharing(peaks.where(~lone), scores, shape) < needed
    return lone


def _sharing(peaks: _Peaks, scores: Array, shape: tuple[int, ...]) -> Array:
    """How many of each peak's neighbours share it, the fainter ones counting in part."""
    sharing = np.zeros(len(peaks.pixel))
    bands = np.maximum(peaks.start - 1, 0), np.minimum(peaks.stop + 1, scores.shape[1])
    runs = np.stack([peaks.pixel, *bands], axis=1)
    _count_sharing(runs, scores, *(1, *shape)[-3:-1], _NEIGHBOURS, sharing)
    return sharing


def _in_particle(peaks: _Peaks, heights: Array, lone: Array, n_pixels: int) -> Array:
    """Whether each peak is one of several in its pixel, and so part of a spectrum."""
    _, pixel, n_peaks = np.unique(peaks.pixel, return_inverse=True, return_counts=True)
    rate = -math.log1p(-min(len(np.unique(pixel[lone])) / n_pixels, 0.9))
    n_lone = np.bincount(pixel, lone, len(n_peaks))
    several = n_lone >= _beyond_chance(rate, n_pixels, 3)
    # One shower often leaves two sharp spikes, but not two peaks with flanks.
    with_flanks = np.bincount(pixel, lone & (peaks.stop - peaks.start > 3), len(n_peaks))
    several |= with_flanks >= _beyond_chance(rate, n_pixels, 2)
    highest_real = np.zeros(len(n_peaks))
    np.maximum.at(highest_real, pixel[~lone], heights[~lone])
    in_particle: Array = several[pixel] | (heights < 2 * highest_real[pixel])
    return in_particle


def _recurring(bands: Array, n_bands: int) -> Array:
    """Whether each peak's band has more of them than chance would put there."""
    counts = np.convolve(np.bincount(bands, minlength=n_bands), np.ones(3), "same")
    recurring: Array = counts[bands] >= _beyond_chance(3 * len(bands) / n_bands, 20 * n_bands, 4)
    return recurring


@scalar_kernel
def _list_peaks(scores: Array, suspects: Array, table: Array) -> int:
    count, n_bands = 0, scores.shape[1]
    for pixel in suspects:
        start = 0
        while start < n_bands:
            sign = 1 if scores[pixel, start] > 0 else -1
            stop, top, height = start, start, 0.0
            while stop < n_bands and sign * scores[pixel, stop] > _FLANK:
                if sign * scores[pixel, stop] > height:
                    top, height = stop, sign * scores[pixel, stop]
                stop += 1
            if height > _LIKELY:
                width, half = 0, height / 2 if height > 2 * _LIKELY else _LIKELY
                for band in range(start, stop):
                    width += sign * scores[pixel, band] > half
                table[count, 0], table[count, 1], table[count, 2] = pixel, top, start
                table[count, 3], table[count, 4] = stop, width
                count += 1
            start = stop + (stop == start)
    return count


@scalar_kernel
def _count_sharing(
    runs: Array, scores: Array, height: int, width: int, neighbours: Array, sharing: Array
) -> None:
    for index in range(len(runs)):
        pixel, first, last = runs[index, 0], runs[index, 1], runs[index, 2]
        in_row = in_column = 0.0
        for step in range(len(neighbours)):
            down, right = neighbours[step, 0], neighbours[step, 1]
            if not (0 <= pixel // width % height + down < height):
                continue
            if not (0 <= pixel % width + right < width):
                continue
            own = product = theirs = 0.0
            for band in range(first, last):
                here, there = scores[pixel, band], scores[pixel + down * width + right, band]
                own += here * here
                product += here * there
                theirs += there * there
            # The neighbour must have the same peak, above the noise, and not merely overlap it.
            explained = product * abs(product) / own
            if explained > _SHARED_SCORE**2 and theirs < 1.3 * explained + 3 * (last - first):
                share = product / own / _SHARED if product < own * _SHARED else 1.0
                sharing[index] += share
                in_row += share * (down == 0)
                in_column += share * (right == 0)
        # Most of a line is no coincidence, however common impulses are: it may be a stripe.
        if in_row > 2.5 or in_column > 2.5:
            sharing[index] = len(neighbours)

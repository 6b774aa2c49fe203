"""Shifting each spectrum along its bands, so that one peak lies at the same place in all.

The shift maximises the cross-correlation with the peak's mean shape, which noise disturbs less
than it does the position of the highest value.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.missing_values import mend
from napari_tvnmf.analysis.preparation.baseline.patterns import noise_level
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.solvers.common.threads import blocks

_FEWEST_BANDS = 5
_FEWEST_FOUND = 0.05
_SIGNIFICANT = 5
"""Standard deviations of the noise that a match must reach; a spectrum without one stays put."""


def alignment_window(cube: Cube, span: tuple[float, float]) -> slice:
    """The bands in which to look for the peak."""
    positions = UsedBands.allowed(cube, ()).positions
    inside = np.flatnonzero((positions >= span[0]) & (positions <= span[1]))
    if len(inside) < _FEWEST_BANDS:
        raise InputError(
            f"align {span[0]:g} to {span[1]:g} holds {len(inside)} bands, but {_FEWEST_BANDS} are "
            f"needed. The bands run from {positions.min():g} to {positions.max():g}: choose a "
            "range around one peak."
        )
    steps = np.diff(positions)
    if (steps > 0).any() and (steps < 0).any():
        raise InputError("The bands are not in order, so they cannot be aligned. Sort them first.")
    return slice(inside[0], inside[-1] + 1)


class Alignment:
    """Moves the peak in `window` to its median place in a `sample` (n, band) of the cube."""

    def __init__(self, window: slice, sample: Array) -> None:
        self._window = window
        peaks = self._peaks(sample)
        peaks = peaks[peaks.any(axis=1)]
        if not len(peaks):
            raise InputError("The range to align on holds no peak. Choose one around a peak.")
        places = gaussian_filter1d(peaks, 1.0).argmax(axis=1)
        shifts = places - np.median(places)
        for _ in range(2):
            self._template = _Template.of(_shifted(peaks, shifts).mean(axis=0, dtype=float))
            shifts, found = self._matched(peaks)
            self._usual = float(np.median(shifts[found])) if found.any() else 0.0
            shifts = np.where(found, shifts - self._usual, 0)
        if found.mean() < _FEWEST_FOUND:
            raise InputError(
                "No peak stands out of the noise in the range to align on. Choose a range around "
                "a stronger peak, with some room on both sides."
            )

    def aligned(self, values: Array) -> Array:
        """Spectra (..., band), shifted. Bands that come in from beyond an end repeat that end."""
        spectra = values.reshape(-1, values.shape[-1])
        shifts, found = self._matched(self._peaks(spectra))
        return _shifted(spectra, np.where(found, shifts - self._usual, 0)).reshape(values.shape)

    def _peaks(self, spectra: Array) -> Array:
        """The window of each spectrum, less the line between its ends."""
        part = mend(spectra[:, self._window])[0]
        ramp = np.linspace(0, 1, part.shape[1], dtype=part.dtype)
        peaks: Array = part - part[:, :1] * (1 - ramp) - part[:, -1:] * ramp
        return peaks

    def _matched(self, peaks: Array) -> tuple[Array, Array]:
        """Each peak's offset in bands, from a parabola through the best lags; and if it is one."""
        scores = self._template.scores(peaks)
        best = scores[:, 1:-1].argmax(axis=1) + 1
        before, at, after = (scores[np.arange(len(best)), best + step] for step in (-1, 0, 1))
        bend = np.maximum(2 * at - before - after, np.finfo(scores.dtype).tiny)
        fraction = np.clip(after - before, -bend, bend) / (2 * bend)
        # In a narrow window the peak itself inflates the noise estimate, but not the misfit.
        misfit = np.maximum((_detrended(peaks) ** 2).sum(axis=1) - at**2, 0) / (peaks.shape[1] - 3)
        noise = np.minimum(noise_level(peaks), np.sqrt(misfit))
        lags = best - (peaks.shape[1] - 1)
        return lags + fraction, at > _SIGNIFICANT * noise


class _Template(NamedTuple):
    """A peak's shape, `padded` for every lag, and its `lengths` at each within the window.

    Lines are left out of both, since `Alignment._peaks` may misjudge the one under a peak.
    """

    padded: Array
    lengths: Array

    @classmethod
    def of(cls, shape: Array) -> "_Template":
        padded = np.pad(shape, len(shape) - 1, "edge")
        squares = _at_each_lag(np.ones((1, len(shape))), padded**2)[0]
        in_lines = np.square(_at_each_lag(_lines(len(shape)).T, padded)).sum(axis=0)
        lengths = np.sqrt(np.maximum(squares - in_lines, 0))
        # A peak that has mostly left the window must not match as well as a whole one.
        return cls(padded, np.maximum(lengths, lengths.max() / 2 or 1))

    def scores(self, peaks: Array) -> Array:
        """How well each of `peaks` (n, band) matches at each lag, from 1 − band to band − 1."""
        scores: Array = _at_each_lag(_detrended(peaks), self.padded) / self.lengths
        return scores


def _at_each_lag(rows: Array, padded: Array) -> Array:
    """The products of `rows` (n, band) with each stretch of `padded`, the last one first."""
    width, length = rows.shape[1], next_fast_len(len(padded), real=True)
    products = np.empty((len(rows), len(padded) - width + 1))
    kernel = rfft(padded[::-1], length)
    for run in blocks(len(rows), length):
        products[run] = irfft(rfft(rows[run], length) * kernel, length)[:, width - 1 : len(padded)]
    return products


def _lines(length: int) -> Array:
    return np.linalg.qr(np.vander(np.arange(length, dtype=float), 2)).Q


def _detrended(rows: Array) -> Array:
    lines = _lines(rows.shape[-1])
    rest: Array = rows - rows @ lines @ lines.T
    return rest


def _shifted(spectra: Array, shifts: Array) -> Array:
    """Each spectrum read `shifts` bands further on, by cubic convolution (Keys, 1981).

    Linear interpolation would broaden a peak by an amount that depends on the shift.
    """
    whole = np.floor(shifts).astype(int)
    t = (shifts - whole).astype(spectra.dtype)[:, None]
    n_bands = spectra.shape[1]
    reach = (np.arange(-1, n_bands + 2) + whole[:, None]).clip(0, n_bands - 1)
    padded = np.take_along_axis(spectra, reach, axis=1)
    a, b, c, d = (padded[:, start : start + n_bands] for start in range(4))
    cubic = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
    # Beside a missing value, the nearest one serves, so that the gap does not grow.
    return np.where(np.isfinite(cubic), cubic, np.where(t < 0.5, b, c))

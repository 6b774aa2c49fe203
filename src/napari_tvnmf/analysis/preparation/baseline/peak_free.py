"""The bands in which a baseline can be seen."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, white_tophat
from scipy.signal import find_peaks

from napari_tvnmf.analysis.preparation.baseline.patterns import Patterns, noise_level
from napari_tvnmf.analysis.preparation.baseline.polynomial import (
    ASYMMETRY,
    above_envelope,
    above_fit,
    weighted_fit,
)
from napari_tvnmf.model.arrays import Array

_PEAK_WEIGHT = 1e-4
"""Enough to hold the polynomial where no band is free of peaks, and too little to lift it."""

_VALLEY_REACH = 3
"""In bends of the polynomial."""

_THROWN_OFF = 1.2
"""Sound fits leave nearly the same area under the peaks. One that rings leaves far more."""

_LOWEST_BANDS = 0.3
_REWEIGHTINGS = 5
_NEGLIGIBLE = 0.003
"""Of the highest peak: lower than this counts as no peak, however well it is measured."""

_OVERSHOOT = 0.15
"""How far a baseline may rise above the mean spectrum, in units of the peaks' mean height."""

_WIDTHS = (0.01, 0.3)
"""Of the spectrum's length: narrower peaks have no wings to speak of, and wider ones are humps."""

_LORENTZIAN_SHARE = 0.7


def peak_free_weights(patterns: Patterns, shapes: Array) -> Array:
    """Near one where neither the mean spectrum nor any pattern has a peak.

    A rise towards an end may be half a peak, such as the laser line's wing, or the polynomial's own
    sag. It is taken for sag, unless following it throws the polynomial off the other bands.
    """

    def area_left(weights: Array) -> float:
        return float(np.abs(above_fit(patterns.mean, shapes, weights)).sum())

    readings = ((True, True), (True, False), (False, True), (False, False))
    trials = [_reweighted(patterns, shapes, sags) for sags in readings]
    most = _THROWN_OFF * min(map(area_left, trials))
    return next(weights for weights in trials if area_left(weights) <= most)


def held_beneath(patterns: Patterns, shapes: Array, weights: Array) -> Array:
    """`weights`, raised wherever the baseline would otherwise cut through the mean spectrum."""
    for _ in range(_REWEIGHTINGS):
        rest = above_fit(patterns.mean, shapes, weights)
        cut = rest < -(3 * patterns.error + _OVERSHOOT * np.abs(rest).mean())
        if not cut.any():
            break
        weights = np.where(cut, np.clip(4 * weights, ASYMMETRY, 1), weights)
    return weights


def _lorentzians(rest: Array, noise: float) -> Array:
    """A curve (k, band) for each peak of a spectrum without baseline."""
    smoothed = gaussian_filter1d(rest, len(rest) / 300)
    centers, measured = find_peaks(
        smoothed,
        prominence=max(0.05 * np.ptp(smoothed), 3 * noise),
        width=tuple(len(rest) * share for share in _WIDTHS),
    )
    half_widths = measured["widths"] / 2
    heights = np.maximum(smoothed[centers], measured["prominences"])
    distances = (np.arange(len(rest)) - centers[:, None]) / half_widths[:, None]
    curves: Array = heights[:, None] / (1 + distances**2)
    return curves


def _reweighted(patterns: Patterns, shapes: Array, sags: tuple[bool, ...]) -> Array:
    """The weights, where `sags` says of the first and last band if a rise to it is no peak.

    Heights count from the valleys nearby. Counted from the polynomial, a stretch where it sagged
    would pass for a peak, lose its weight, and sag further. The peaks' wings count too, since the
    valley between two broad bands is no baseline.
    """
    nearby = _VALLEY_REACH * shapes.shape[1] // len(shapes) | 1
    before, after = (nearby * sag for sag in sags)

    def heights(curve: Array, noise: float) -> Array:
        """In units of those of the lowest bands."""
        peaks = white_tophat(np.pad(curve, (before, after), "edge"), nearby)
        above: Array = np.maximum(peaks[before : before + len(curve)] - 4 * noise, 0)
        above += _LORENTZIAN_SHARE * _lorentzians(curve, noise).sum(axis=0)
        low = max(np.quantile(above, _LOWEST_BANDS), _NEGLIGIBLE * above.max(), noise)
        return above / (low or 1)

    pattern_noise = float(np.linalg.norm(noise_level(patterns.components)))
    rest = above_envelope(patterns.mean, shapes)
    fit = weighted_fit(shapes, np.where(heights(rest, patterns.error) <= 1, 1, ASYMMETRY))
    for _ in range(_REWEIGHTINGS):
        # A rare material's peaks hardly show in the mean, but they do in the patterns.
        varying = np.linalg.norm(patterns.components - patterns.components @ fit @ shapes, axis=0)
        squared = heights(rest, patterns.error) ** 2 + (heights(varying, pattern_noise) / 2) ** 2
        weights: Array = np.maximum((1 + squared) ** -2, _PEAK_WEIGHT)
        fit = weighted_fit(shapes, weights)
        rest = patterns.mean - patterns.mean @ fit @ shapes
    return weights

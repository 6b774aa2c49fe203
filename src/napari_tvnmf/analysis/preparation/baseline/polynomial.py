"""Linear and smooth baselines: a polynomial through the bands in which no material has a peak.

    baseline = B (BᵀWB)⁻¹ BᵀW spectrum

B holds Legendre polynomials. The weights W are found once for the cube. Weights found for each
spectrum, as is usual, follow its noise downwards and do not add up as spectra do.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import white_tophat

from napari_tvnmf.analysis.preparation.baseline.patterns import Patterns, noise_level
from napari_tvnmf.model.arrays import Array

_ASYMMETRY = 0.01
"""The weight of a band above the lower envelope, as Eilers and Boelens advise."""

_PEAK_WEIGHT = 1e-4
"""Enough to hold the polynomial where no band is free of peaks, and too little to lift it."""

_VALLEY_REACH = 3
"""In bends of the polynomial."""

_THROWN_OFF = 1.2
"""Sound fits leave nearly the same area under the peaks. One that rings leaves far more."""

_LOWEST_BANDS = 0.3
_REWEIGHTINGS = 5

_LOWEST_DEGREE, _HIGHEST_DEGREE = 3, 20
_BANDS_PER_DEGREE = 8
_LOOKAHEAD = 4
"""A baseline's remainder all but vanishes within so many more degrees. Peaks lose only a little."""

_AREA_KEPT = 0.85
_SMOOTH_SHARE = 0.8
_NEGLIGIBLE = 0.003
"""Of the highest peak: lower than this counts as no peak, however well it is measured."""


def polynomials(positions: Array, low: float, high: float, degree: int) -> Array:
    """(degree + 1, band). Beyond `low` and `high` a line goes on, and a curve is held level."""
    reduced = (2 * positions - low - high) / (high - low)
    return legvander(reduced if degree <= 1 else reduced.clip(-1, 1), degree).T


def weighted_fit(shapes: Array, weights: Array) -> Array:
    """The matrix (band, k) that takes a spectrum to its coefficients of `shapes` (k, band)."""
    root = np.sqrt(weights)
    fit: Array = root[:, None] * np.linalg.pinv(shapes * root)
    return fit


def above_envelope(spectrum: Array, shapes: Array) -> Array:
    """`spectrum` less its baseline by asymmetric least squares (Eilers and Boelens, 2005)."""
    weights = np.ones(len(spectrum))
    for _ in range(30):
        weighted = shapes * weights
        rest: Array = spectrum - np.linalg.solve(weighted @ shapes.T, weighted @ spectrum) @ shapes
        previous, weights = weights, np.where(rest > 0, _ASYMMETRY, 1.0)
        if np.array_equal(previous, weights):
            break
    return rest


def peak_free_weights(patterns: Patterns, shapes: Array) -> Array:
    """Near one where neither the mean spectrum nor any pattern has a peak.

    A rise towards an end may be half a peak, such as the laser line's wing, or the polynomial's own
    sag. It is taken for sag, unless following it throws the polynomial off the other bands.
    """

    def area_left(weights: Array) -> float:
        rest = patterns.mean - patterns.mean @ weighted_fit(shapes, weights) @ shapes
        return float(np.abs(rest).sum())

    readings = ((True, True), (True, False), (False, True), (False, False))
    trials = [_reweighted(patterns, shapes, sags) for sags in readings]
    most = _THROWN_OFF * min(map(area_left, trials))
    return next(weights for weights in trials if area_left(weights) <= most)


def _reweighted(patterns: Patterns, shapes: Array, sags: tuple[bool, ...]) -> Array:
    """The weights, where `sags` says of the first and last band if a rise to it is no peak.

    Heights count from the valleys nearby. Counted from the polynomial, a stretch where it sagged
    would pass for a peak, lose its weight, and sag further.
    """
    nearby = _VALLEY_REACH * shapes.shape[1] // len(shapes) | 1
    before, after = (nearby * sag for sag in sags)

    def heights(curve: Array, noise: float) -> Array:
        """In units of those of the lowest bands."""
        peaks = white_tophat(np.pad(curve, (before, after), "edge"), nearby)
        above: Array = np.maximum(peaks[before : before + len(curve)] - 4 * noise, 0)
        low = max(np.quantile(above, _LOWEST_BANDS), _NEGLIGIBLE * above.max(), noise)
        return above / (low or 1)

    pattern_noise = float(np.linalg.norm(noise_level(patterns.components)))
    rest = above_envelope(patterns.mean, shapes)
    fit = weighted_fit(shapes, np.where(heights(rest, patterns.error) <= 1, 1, _ASYMMETRY))
    for _ in range(_REWEIGHTINGS):
        # A rare material's peaks hardly show in the mean, but they do in the patterns.
        varying = np.linalg.norm(patterns.components - patterns.components @ fit @ shapes, axis=0)
        squared = heights(rest, patterns.error) ** 2 + (heights(varying, pattern_noise) / 2) ** 2
        weights: Array = np.maximum((1 + squared) ** -2, _PEAK_WEIGHT)
        fit = weighted_fit(shapes, weights)
        rest = patterns.mean - patterns.mean @ fit @ shapes
    return weights


def smooth_degree(patterns: Patterns, positions: Array) -> int:
    """The lowest degree that leaves only peaks, both in the mean and in what varies."""
    highest = min(_HIGHEST_DEGREE, max(len(positions) // _BANDS_PER_DEGREE, 2))
    if highest <= _LOWEST_DEGREE:
        return highest
    shapes = polynomials(positions, positions.min(), positions.max(), highest + _LOOKAHEAD)
    shapes = np.linalg.qr(shapes.T)[0].T

    def area(degree: int) -> float:
        return float(np.abs(above_envelope(patterns.mean, shapes[: degree + 1])).sum())

    def smooth_share(degree: int) -> float:
        """How nearly the next few polynomials make up some blend of the patterns that are left."""
        used, following = shapes[: degree + 1], shapes[degree + 1 : degree + 1 + _LOOKAHEAD]
        left = patterns.components - patterns.components @ used.T @ used
        _, lengths, directions = np.linalg.svd(left, full_matrices=False)
        directions = directions[lengths >= _NEGLIGIBLE * lengths[0]]
        return float(np.linalg.norm(directions @ following.T, 2) ** 2)

    for degree in range(_LOWEST_DEGREE, highest):
        settled = area(degree + _LOOKAHEAD) >= _AREA_KEPT * area(degree)
        if settled and smooth_share(degree) < _SMOOTH_SHARE:
            # One more, for the remainder that was too faint to tell from the peaks.
            return degree + 1
    return highest

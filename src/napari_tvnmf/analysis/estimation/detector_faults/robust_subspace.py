"""A low-rank model of the spectra that faults do not sway, and each value's distance from it.

    spectra = center + scale × (coordinates @ basis + noise + sparse faults)

As in robust PCA by alternating projections, the low-rank part and the outliers are estimated in
turn. The noise is estimated with them, since an outlier would hide behind its own band's variance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_tvnmf.analysis.estimation.subspace import leading_directions
from napari_tvnmf.analysis.inputs.missing_values import Predictor
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.quantiles import median, quantile
from napari_tvnmf.solvers.common.threads import CACHED_VALUES, kernel

WIDEST_SPIKE = 7
"""The most bands that a cosmic ray covers at half its height."""

SUSPECT = 3.5
"""The score beyond which a value is left out of its pixel's fit."""

_MOST_COMPONENTS = 16
_MOST_REFITS = 12
_HIGH_LEVERAGE = 0.25
_PULSE_TAIL = 1.5
"""Allows for pulse heights that fall off no faster than an exponential."""

_LEAST_SCALE = 1e-3
"""Relative to the signal. Smaller faults are harmless, and rounding errors must not be any."""


@dataclass(frozen=True)
class RobustSubspace:
    """`basis` has orthonormal rows, along which the whitened spectra have the `variances`.

    The noise's variance grows by `gain` per unit of signal above `center`, and `event` is the
    size of one count. Both are in the data's units.
    """

    center: Array
    scale: Array
    basis: Array
    variances: Array
    gain: float = 0.0
    event: float = 0.0

    def whitened(self, spectra: Array) -> Array:
        """(n, band) about the centre and in units of the noise, as float32."""
        whitened = spectra - self.center
        whitened /= self.scale
        return whitened.astype(np.float32, copy=False)

    def projected(self, whitened: Array) -> Array:
        fit: Array = whitened @ self.basis.T @ self.basis
        return fit

    def scores(self, whitened: Array, fit: Array, out: Array) -> tuple[Array, Array]:
        """Write each residual's outlier score to `out`, and return each pixel's largest and spread.

        A score is a residual over (pixel's spread × √(1 + gain × fit) + one count). The count is
        the linear term of Bernstein's inequality, which bounds the long tail of few photons.
        """
        largest, spreads = np.empty((2, len(fit)), np.float32)
        _score(whitened, fit, *self._slope_and_event, out, largest, spreads)
        return largest, spreads

    def plain_scores(self, spectra: Array, out: Array) -> tuple[Array, Array]:
        """`scores` of (n, band) against their least-squares fit, a few at a time in the cache."""
        largest, spreads = np.empty((2, len(spectra)), np.float32)
        step = max(CACHED_VALUES // spectra.shape[1], 16)
        for run in (slice(start, start + step) for start in range(0, len(spectra), step)):
            whitened = self.whitened(spectra[run])
            fit = self.projected(whitened)
            _score(whitened, fit, *self._slope_and_event, out[run], largest[run], spreads[run])
        return largest, spreads

    @cached_property
    def _slope_and_event(self) -> list[Array]:
        return [(x / self.scale).astype(np.float32) for x in (self.gain, self.event)]

    def robust_fit(self, whitened: Array) -> tuple[Array, Array]:
        """The fit of each of (n, band) without its outliers, and the scores against that fit.

        A spike leaks into the whole of a least-squares fit, so the largest go first.
        """
        fit, scores = self.projected(whitened), np.empty_like(whitened)
        limit = self.scores(whitened, fit, scores)[0][:, None]
        n_refits = min(5 + int(math.log2(max(limit.max() / SUSPECT, 1))), _MOST_REFITS)
        # Until the leak is gone it inflates the pixel's spread, and so the limit starts low.
        for least in np.linspace(SUSPECT / 2, SUSPECT, n_refits, dtype=np.float32):
            limit = np.maximum(limit / 2, least)
            fit = self.projected(np.where(np.abs(scores) > limit, fit, whitened))
            self.scores(whitened, fit, scores)
        # Where a component lives in the struck bands, only a fit without them is rid of the leak.
        struck = np.abs(scores) > SUSPECT
        slow = np.flatnonzero(struck @ np.square(self.basis).sum(axis=0) > 0.5)
        if len(slow):
            predictor = Predictor(np.ones(len(self.scale)), self._patterns)
            fit[slow] = self.projected(
                predictor.filled(np.where(struck[slow], np.nan, whitened[slow]))
            )
            self.scores(whitened, fit, scores)
        return fit, scores

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.scale, np.vstack([self.center / self.scale, self._patterns]))

    @property
    def _patterns(self) -> Array:
        patterns: Array = np.sqrt(self.variances)[:, None] * self.basis
        return patterns


def fit_robust_subspace(spectra: Array, event: float, rounds: int = 3) -> RobustSubspace:
    """The model of `spectra` (n, band), in which one count is at least as large as `event`."""
    n_bands, dtype = spectra.shape[1], spectra.dtype
    center = quantile(spectra[:: max(len(spectra) // 64, 1)], 0.5, axis=0)
    deviations = spectra - center
    unit = np.abs(deviations).mean(axis=0)
    least = max(_LEAST_SCALE * median(unit), event / 3, 1e-5 * np.abs(center).mean())
    least = least or float(unit.max()) or 1.0
    unit = np.maximum(unit, least)
    scale = np.maximum(unit * huber_scale((deviations / unit).astype(np.float32)), least)
    clean = np.clip(deviations, -2 * SUSPECT * scale, 2 * SUSPECT * scale) + center
    # A band with little signal would otherwise have its noise magnified into a component.
    scale = np.maximum(scale, median(scale))
    rank = min(_MOST_COMPONENTS, max(n_bands // 4, 1), max(len(spectra) // 8, 1))
    directions, typical = None, np.ones(len(spectra), bool)
    for number in range(1, rounds + 1):
        center, scale = clean.mean(axis=0), scale.astype(dtype)
        clean -= center
        clean /= scale
        cleaned = clean.astype(np.float32, copy=False)
        rows = cleaned if typical.all() else cleaned[typical]
        variances, directions = leading_directions(rows, rank, directions)
        if (swaying := _fit_themselves(rows, variances, directions)).any():
            typical[np.flatnonzero(typical)[swaying]], rows = False, rows[~swaying]
            variances, directions = leading_directions(rows, rank, directions)
        keep = _are_signal(rows, variances, directions)
        model = RobustSubspace(center, scale, directions[keep], variances[keep])
        residuals, fit = model.whitened(spectra), model.projected(cleaned)
        residuals -= fit
        spread = np.maximum(_noise(residuals, model), least / scale).astype(np.float32)
        residuals /= spread
        fit /= spread
        scale = (scale * spread).astype(dtype)
        # The fit takes up its share of the noise.
        gain = _gain(residuals, fit, scale) / max(1 - len(model.basis) / n_bands, 0.5)
        patterns = model._patterns / spread
        _, lengths, basis = np.linalg.svd(patterns, full_matrices=False)
        model = RobustSubspace(center, scale, basis, lengths**2, gain, max(gain, event))
        if number == rounds:
            break
        model.scores(fit + residuals, fit, residuals)
        clean, at = spectra.copy(), np.flatnonzero(np.abs(residuals) > SUSPECT)
        clean.flat[at] = fit.flat[at] * scale[at % n_bands] + center[at % n_bands]
        directions = directions / spread
    return model


def event_size(means: Array, details: Array, quantum: float) -> float:
    """How much one count may add to a value, from a sample of cells; zero if there are no counts.

    A detector with analogue gain gives pulses of any height. They show where light is so scarce
    that many values are zero, and the variance over the mean is then about their size.
    """
    some = slice(None, None, max(len(details) // 512, 1))
    means, details = means[some], details[some]
    lit = means.any(axis=1)
    if not (len(details) and lit.any()) or np.mean(details[lit] == 0) < 0.05:
        return quantum
    totals = np.abs(means).sum(axis=0, dtype=float)
    ratios = np.square(details, dtype=float).sum(axis=0)[totals > 0] / totals[totals > 0]
    return max(quantum, _PULSE_TAIL * median(ratios))


def huber_scale(residuals: Array) -> Array:
    """Each column's standard deviation by Huber's proposal 2: s² = mean of min(r², (3s)²)."""
    variance, total = np.full((2, residuals.shape[1]), np.inf, np.float32)
    _huber_variance(residuals, variance, total)
    return np.sqrt(variance)


def _noise(residuals: Array, model: RobustSubspace) -> Array:
    """Each band's noise, in the model's units, allowing for the part that the fit takes up."""
    leverage = np.square(model.basis).sum(axis=0)
    noise = huber_scale(residuals) / np.sqrt(1 - np.minimum(leverage, 0.75))
    # A band that fits itself leaves no residual to judge by.
    usual = median(noise * model.scale) / model.scale
    return np.where(leverage > 0.5, np.maximum(noise, usual), noise)


def _fit_themselves(spectra: Array, variances: Array, directions: Array) -> Array:
    """The pixels of high leverage. A cosmic ray in one would bend a weak component its own way."""
    shares = np.square(spectra @ directions.T) / (len(spectra) * variances + 1e-6)
    high: Array = shares.sum(axis=1) > max(_HIGH_LEVERAGE, 4 * len(variances) / len(spectra))
    return high


def _are_signal(spectra: Array, variances: Array, directions: Array) -> Array:
    """Components above the noise, but for those that are narrow and belong to few pixels."""
    count, n_bands = spectra.shape
    rest = float(np.vdot(spectra, spectra)) / count - variances.sum()
    noise = max(rest, 0) / max(n_bands - len(variances), 1)
    edge = 1.2 * noise * (1 + math.sqrt(n_bands / count)) ** 2
    keep: Array = (variances > edge) & (np.square(directions).max(axis=1) < 0.9)
    rare = huber_scale(spectra @ directions.T) ** 2 < np.maximum(1.5 * edge, 0.3 * variances)
    for index in np.flatnonzero(keep & rare):
        padded = np.pad(directions[index], WIDEST_SPIKE, "symmetric")
        broad = quantile(sliding_window_view(padded, 2 * WIDEST_SPIKE + 1), 0.5)
        keep[index] = broad @ broad > 0.5
    return keep


def _gain(residuals: Array, fit: Array, scale: Array) -> float:
    """The slope of the residuals' variance against the signal, in the data's units."""
    unit = median(scale)
    signal = fit * (unit / scale).astype(np.float32)
    above, squares, clipped = signal * (signal > 0), np.square(residuals), np.empty_like(signal)
    signal -= signal.mean(axis=0)
    energy, slope = float(np.vdot(signal, signal)) or 1, 0.0
    # Outliers are clipped against their own variance, or the brightest values' noise would be.
    for _ in range(3):
        np.multiply(above, 25 * slope, out=clipped)
        clipped += 25
        np.minimum(squares, clipped, out=clipped)
        before, slope = slope, max(float(np.vdot(clipped, signal)) / energy, 0)
        if slope <= 1.1 * before:
            break
    return unit * slope


@kernel
def _huber_variance(residuals: Array, variance: Array, total: Array) -> None:
    for _ in range(7):
        for band in range(len(total)):
            total[band] = 0
        for pixel in range(len(residuals)):
            for band in range(len(total)):
                square = residuals[pixel, band] * residuals[pixel, band]
                most = np.float32(9) * variance[band]
                total[band] += square if square < most else most
        for band in range(len(total)):
            variance[band] = total[band] / len(residuals)


@kernel
def _score(
    whitened: Array,
    fit: Array,
    slope: Array,
    event: Array,
    scores: Array,
    largest: Array,
    spreads: Array,
) -> None:
    zero, one = np.float32(0), np.float32(1)
    n_bands = whitened.shape[1]
    for pixel in range(len(whitened)):
        total = zero
        for band in range(n_bands):
            above = fit[pixel, band] if fit[pixel, band] > zero else zero
            scores[pixel, band] = one / np.sqrt(one + slope[band] * above)
            total += abs(whitened[pixel, band] - fit[pixel, band]) * scores[pixel, band]
        # The pixel's own spread: a mean absolute residual, clipped, and scaled for Gaussian noise.
        spread = np.float32(1.25) * total / np.float32(n_bands)
        most = np.float32(np.inf)
        while one < spread < np.float32(0.45) * most:
            total, most = zero, np.float32(2) * spread
            for band in range(n_bands):
                size = abs(whitened[pixel, band] - fit[pixel, band]) * scores[pixel, band]
                total += size if size < most else most
            spread = np.float32(1.28) * total / np.float32(n_bands)
        spread = spread if spread > one else one
        n_suspect = 0
        for band in range(n_bands):
            weight, residual = scores[pixel, band], whitened[pixel, band] - fit[pixel, band]
            scores[pixel, band] = score = weight * residual / (spread + event[band] * weight)
            n_suspect += abs(score) > np.float32(SUSPECT)
        peak = zero
        if n_suspect:
            for band in range(n_bands):
                size = abs(scores[pixel, band])
                peak = size if size > peak else peak
        largest[pixel], spreads[pixel] = peak, spread

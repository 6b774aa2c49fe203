"""Subtracting a baseline, with as little of the noise and of the cosmic rays as can be.

A baseline through a few bands would spread their noise over the spectrum, as false components. So
it is taken from the spectrum's fit by the baseline's shapes and the cube's patterns together, on
all bands, as in extended multiplicative signal correction (Martens and Stark, 1991).
"""

import logging
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.missing_values import mend, trustworthy
from napari_tvnmf.analysis.preparation.baseline import polynomial, power_law
from napari_tvnmf.analysis.preparation.baseline.patterns import (
    Patterns,
    outlier_limit,
    relative_misfit,
)
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError

_log = logging.getLogger(__name__)

_REFITS = 8
_RIDGE = 1e-9
_STRANGE = 5
"""Standard errors by which a residual's autocorrelation must stand out, to be more than noise."""


@dataclass(frozen=True)
class BaselinePlan:
    """A `kind` of baseline, the `bands` to learn from, and those that it is `valid` on."""

    kind: str
    window: tuple[float, float] | None
    bands: UsedBands
    valid: Array

    @classmethod
    def of(cls, cube: Cube, kind: str, window: tuple[float, float] | None) -> "BaselinePlan":
        """Checked against the cube's bands. No data is read."""
        bands = UsedBands.allowed(cube, ())
        positions = bands.positions
        low, high = window or (-np.inf, np.inf)
        fitted = valid = (positions >= low) & (positions <= high)
        if kind == "power-law":
            if cube.band_centers is None:
                raise InputError(
                    "A power law needs each band's energy, but the cube has no band centres. "
                    "Give them, or choose the smooth baseline."
                )
            fitted, valid = fitted & (positions > 0), (positions >= low) & (positions > 0)
        count = len(np.unique(positions[fitted & cube.good_bands]))
        if count < power_law.FEWEST_BANDS:
            where = f"baseline_range {low:g} to {high:g} holds" if window else "The cube has"
            raise InputError(
                f"{where} {count} usable bands, but a baseline needs {power_law.FEWEST_BANDS}. "
                f"The bands run from {positions.min():g} to {positions.max():g}: "
                + ("choose a wider range among them." if window else "leave the baseline in.")
            )
        bands = bands.keeping(valid[bands.indices])
        return cls(kind, window, bands, valid | (kind == "linear"))


class Baseline:
    """The baseline of one cube, learnt from a `sample` (n, band) of its spectra."""

    def __init__(self, plan: BaselinePlan, sample: Array) -> None:
        self._bands = plan.bands
        sample = trustworthy(plan.bands.take(sample).astype(float))
        if not len(sample):
            raise InputError("The cube has no spectrum to fit a baseline to: all are missing.")
        patterns = Patterns.of(sample)
        self._shapes, self._fit = _shapes_and_fit(plan, patterns)
        # With the mean, since signal too faint to be a pattern would be taken for baseline.
        spanning = np.vstack([plan.bands.take(self._shapes), patterns.components, patterns.mean])
        self._span = np.linalg.qr(spanning.T)[0]

        residuals = sample - sample @ self._span @ self._span.T
        misfit = relative_misfit(residuals)
        profile = np.maximum(np.quantile(misfit, 0.75, axis=0) / np.sqrt(2), 1)
        self._limits = profile * outlier_limit(misfit / profile)
        usual = float(np.median(_autocorrelation(residuals)))
        self._most_correlated = usual + _STRANGE / np.sqrt(len(plan.bands))

    def removed(self, values: Array) -> Array:
        """Measured spectra (..., band) less their baselines. Cosmic rays and gaps stay in them."""
        spectra = values.reshape(-1, values.shape[-1])
        given = self._bands.take(spectra)
        used, valid = mend(given)
        span, fit = self._span.astype(values.dtype), self._fit.astype(values.dtype)
        coordinates = used @ span
        residuals = used - coordinates @ span.T
        coefficients = coordinates @ (span.T @ fit)

        faulty = relative_misfit(residuals) > self._limits.astype(values.dtype)
        if used is not given:
            faulty |= ~np.isfinite(given) & valid[:, None]
        odd = faulty.any(axis=1) | (_autocorrelation(residuals) > self._most_correlated)
        if (odd := odd & valid).any():
            coefficients[odd] = self._careful_fit(used[odd], ~np.isfinite(given[odd]))
        coefficients[~valid] = np.nan
        baselines = coefficients @ self._shapes.astype(values.dtype)
        return np.subtract(spectra, baselines, out=baselines).reshape(values.shape)

    def removed_from_known(self, spectra: Array) -> Array:
        """Noiseless `spectra` (n, band) less their baselines. A second time changes nothing."""
        used = self._bands.take(spectra).copy()
        positions = self._bands.positions[self._bands.indices]
        for spectrum in used:
            if (present := np.isfinite(spectrum)).any():
                spectrum[:] = np.interp(positions, positions[present], spectrum[present])
        rest: Array = spectra - np.nan_to_num(used) @ self._fit @ self._shapes
        return rest

    def _careful_fit(self, spectra: Array, missing: Array) -> Array:
        """The coefficients of spectra with outliers, gaps, or a material that the sample lacked."""
        span, rank = self._span, self._span.shape[1]
        products = (span[:, :, None] * span[:, None]).reshape(len(span), -1)
        kept = ~missing
        for _ in range(_REFITS):
            grams = (kept @ products).reshape(-1, rank, rank) + _RIDGE * np.eye(rank)
            model = np.linalg.solve(grams, (spectra * kept @ span)[..., None])[..., 0] @ span.T
            misfit = np.abs(spectra - model)
            noise = misfit.mean(axis=1, keepdims=True, where=kept)
            # The worst go first: a ray drags the fit, most of all at an end, past sound bands.
            worst = misfit.max(axis=1, keepdims=True, where=kept, initial=0)
            before, kept = kept, ~missing & (misfit <= np.maximum(noise * self._limits, worst / 2))
            if np.array_equal(before, kept):
                break
        filled = np.where(kept, spectra, model)
        foreign = _autocorrelation(filled - model) > self._most_correlated
        coefficients: Array = np.where(foreign[:, None], filled, model) @ self._fit
        return coefficients


def _autocorrelation(residuals: Array) -> Array:
    """Between neighbouring bands: about zero for noise, and near one for a spectrum."""
    power = np.einsum("ij,ij->i", residuals, residuals)
    shared = np.einsum("ij,ij->i", residuals[:, 1:], residuals[:, :-1])
    correlation: Array = shared / np.maximum(power, np.finfo(power.dtype).tiny)
    return correlation


def _shapes_and_fit(plan: BaselinePlan, patterns: Patterns) -> tuple[Array, Array]:
    """Shapes (k, all bands), and the matrix (bands in use, k) from a spectrum to its share."""
    everywhere = plan.bands.positions
    positions = everywhere[plan.bands.indices]
    if plan.kind == "power-law":
        if plan.window:
            window = positions <= plan.window[1]
        else:
            count = power_law.bands_before_edge(positions, patterns.mean)
            window = np.arange(len(positions)) < count
        _log.info("Power law fitted from %g to %g", positions[0], positions[window][-1])
        return power_law.power_laws(patterns, plan.bands, window)
    degree = 1 if plan.kind == "linear" else polynomial.smooth_degree(patterns, positions)
    _log.info("Baseline of degree %d", degree)
    shapes = polynomial.polynomials(everywhere, positions[0], positions[-1], degree)
    used_shapes = plan.bands.take(shapes)
    weights = polynomial.peak_free_weights(patterns, used_shapes)
    return shapes, polynomial.weighted_fit(used_shapes, weights)

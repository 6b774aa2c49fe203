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
from napari_tvnmf.analysis.preparation.baseline import power_law, smooth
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
    stiffness: float | None

    @classmethod
    def of(
        cls, cube: Cube, kind: str, window: tuple[float, float] | None, stiffness: float | None
    ) -> "BaselinePlan":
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
        return cls(kind, window, bands, valid | (kind == "linear"), stiffness)


class Baseline:
    """The baseline of one cube, learnt from a `sample` (n, band) of its spectra."""

    def __init__(self, plan: BaselinePlan, sample: Array) -> None:
        self._bands = plan.bands
        sample = trustworthy(plan.bands.take(sample).astype(float))
        if not len(sample):
            raise InputError("The cube has no spectrum to fit a baseline to: all are missing.")
        patterns = Patterns.of(sample)
        self._shapes, self._fit, self.stiffness = _shapes_and_fit(plan, patterns)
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
        used = self._bands.take(spectra)
        span, fit = self._span.astype(values.dtype), self._fit.astype(values.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            coordinates = used @ span
            coefficients = coordinates @ (span.T @ fit)
            model = coordinates @ span.T
            odd = np.flatnonzero(~self._is_noise(np.subtract(used, model, out=model)))
        if len(odd):
            mended, valid = mend(given := used[odd])
            coefficients[odd] = np.nan
            coefficients[odd[valid]] = self._careful_fit(mended[valid], ~np.isfinite(given[valid]))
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

    def _is_noise(self, residuals: Array) -> Array:
        """Whether each row is free of gaps, outliers and foreign spectra. They are overwritten."""
        uncorrelated = _autocorrelation(residuals) <= self._most_correlated
        size = np.abs(residuals, out=residuals)
        mean = size @ np.full(size.shape[1], 1 / size.shape[1], size.dtype)
        size /= self._limits.astype(size.dtype)
        plain: Array = uncorrelated & (size.max(axis=1) <= mean)
        return plain

    def _careful_fit(self, spectra: Array, missing: Array) -> Array:
        """The coefficients of spectra with outliers, gaps, or a material that the sample lacked."""
        kept, model = ~missing, np.empty(spectra.shape)
        unsettled = np.arange(len(spectra))
        for _ in range(_REFITS):
            rows, before = spectra[unsettled], kept[unsettled]
            model[unsettled] = fitted = _fit_on(before, rows, self._span)
            misfit = np.abs(rows - fitted)
            counted = misfit * before
            noise = counted.sum(axis=1) / before.sum(axis=1)
            # The worst go first: a ray drags the fit, most of all at an end, past sound bands.
            most = np.maximum(np.outer(noise, self._limits), counted.max(axis=1)[:, None] / 2)
            kept[unsettled] = after = ~missing[unsettled] & (misfit <= most)
            unsettled = unsettled[(before != after).any(axis=1)]
            if not len(unsettled):
                break
        filled = np.where(kept, spectra, model)
        foreign = _autocorrelation(filled - model) > self._most_correlated
        coefficients: Array = np.where(foreign[:, None], filled, model) @ self._fit
        return coefficients


def _fit_on(kept: Array, spectra: Array, span: Array) -> Array:
    """Each spectrum's least-squares fit by the orthonormal `span` (band, k), on its `kept` bands.

    With D the rows of `span` that are left out, the normal matrix is I − DᵀD. Where they are few,
    Woodbury's identity inverts it through the smaller I − DDᵀ.
    """
    rank, n_left_out = span.shape[1], np.count_nonzero(~kept, axis=1)
    coordinates = (spectra * kept @ span)[..., None]
    for count in np.unique(n_left_out[(n_left_out > 0) & (n_left_out < rank)]):
        rows = n_left_out == count
        left_out = span[np.nonzero(~kept[rows])[1].reshape(-1, count)]
        small = (1 + _RIDGE) * np.eye(count) - left_out @ left_out.mT
        coordinates[rows] += left_out.mT @ np.linalg.solve(small, left_out @ coordinates[rows])
    if (rows := n_left_out >= rank).any():
        products = (span[:, :, None] * span[:, None]).reshape(len(span), -1)
        grams = (kept[rows] @ products).reshape(-1, rank, rank) + _RIDGE * np.eye(rank)
        coordinates[rows] = np.linalg.solve(grams, coordinates[rows])
    model: Array = coordinates[..., 0] @ span.T
    return model


def _autocorrelation(residuals: Array) -> Array:
    """Between neighbouring bands: about zero for noise, and near one for a spectrum."""
    power = np.vecdot(residuals, residuals)
    shared = np.vecdot(residuals[:, 1:], residuals[:, :-1])
    correlation: Array = shared / np.maximum(power, np.finfo(power.dtype).tiny)
    return correlation


def _shapes_and_fit(plan: BaselinePlan, patterns: Patterns) -> tuple[Array, Array, float | None]:
    """Shapes (k, all bands), the matrix (bands in use, k) that fits them, and their stiffness."""
    if plan.kind == "power-law":
        positions = plan.bands.take(plan.bands.positions)
        if plan.window:
            window = positions <= plan.window[1]
        else:
            count = power_law.bands_before_edge(positions, patterns.mean)
            window = np.arange(len(positions)) < count
        _log.info("Power law fitted from %g to %g", positions[0], positions[window][-1])
        return *power_law.power_laws(patterns, plan.bands, window), None
    stiffness = 1.0 if plan.kind == "linear" else plan.stiffness
    return smooth.shapes_and_fit(patterns, plan.bands, stiffness)

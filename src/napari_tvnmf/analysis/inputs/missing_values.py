"""Missing values: which spectra can be mended, and what to put in their gaps."""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.model.arrays import Array

_FEWEST_BANDS_FOR_FILL = 3


@dataclass(frozen=True)
class Predictor:
    """Spectra as `sigma` × (c @ `patterns` + noise), where c and the noise have unit variance."""

    sigma: Array
    patterns: Array

    def keeping(self, keep: Array) -> "Predictor":
        return Predictor(self.sigma[keep], self.patterns[:, keep])

    def filled(self, spectra: Array) -> Array:
        """`spectra` (n, band), with each missing value as the others predict it."""
        rank, present = len(self.patterns), np.isfinite(spectra)
        products = (self.patterns[:, None] * self.patterns).reshape(rank**2, -1)
        grams = (present @ products.T).reshape(-1, rank, rank) + np.eye(rank)
        targets = np.where(present, spectra / self.sigma, 0) @ self.patterns.T
        coordinates = np.linalg.solve(grams, targets[..., None])[..., 0]
        return np.where(present, spectra, coordinates @ self.patterns * self.sigma)


def mend(values: Array, predictor: Predictor | None = None) -> tuple[Array, Array]:
    """Finite spectra, and which of them are valid.

    A spectrum that lacks up to half its values has them predicted, or else interpolated. Others are
    zeroed as invalid.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        totals = values.reshape(-1, values.shape[-1]) @ np.ones(values.shape[-1], values.dtype)
    valid = np.isfinite(totals).reshape(values.shape[:-1])
    if valid.all():
        return values, valid
    mended = values.reshape(-1, values.shape[-1]).copy()
    damaged = np.flatnonzero(~valid)
    usable = np.isfinite(mended[damaged]).mean(axis=1) >= 0.5
    mended[damaged[~usable]] = 0
    fill = predictor.filled if predictor else _interpolated
    mended[damaged[usable]] = fill(mended[damaged[usable]])
    valid.flat[damaged[usable]] = True
    return mended.reshape(values.shape), valid


def trustworthy(spectra: Array) -> Array:
    """Those of `spectra` (n, band) to take statistics from: the complete ones, if enough are."""
    return trustworthy_rows(spectra)[0]


def trustworthy_rows(spectra: Array) -> tuple[Array, Array | slice]:
    """The `trustworthy` spectra, and which rows they are."""
    mended, valid = mend(spectra)
    if mended is spectra:
        return spectra, slice(None)
    n_missing = np.count_nonzero(~np.isfinite(spectra), axis=1)
    if valid.any():
        valid &= n_missing <= np.quantile(n_missing[valid], 0.2)
    return mended[valid], valid


def flat_rows(spectra: Array) -> Array:
    """The indices of those of `spectra` (n, band) that hold one value throughout."""
    if spectra.shape[1] < _FEWEST_BANDS_FOR_FILL:
        return np.empty(0, int)
    first = spectra[:, 0]
    maybe = np.flatnonzero((first == spectra[:, -1]) & (first != 0))
    rows: Array = maybe[(spectra[maybe] == first[maybe, None]).all(axis=1)]
    return rows


def fill_values(flat_values: Array, spectra: Array) -> tuple[float, ...]:
    """The `flat_values` so far outside the range of `spectra` that they must mean no data."""
    if not len(flat_values):
        return ()
    others = np.delete(spectra, flat_rows(spectra), axis=0)
    others = others[np.isfinite(others) & (others != 0)]
    if not others.size:
        return ()
    reach = np.abs(others).max()
    far = (flat_values > 3 * reach) | (flat_values < min(3 * others.min(), -reach / 2))
    return tuple(flat_values[far].tolist())


def _interpolated(spectra: Array) -> Array:
    n_bands = spectra.shape[1]
    present = np.where(np.isfinite(spectra), np.arange(n_bands, dtype=np.int32), -1)
    rows, bands = np.nonzero(present < 0)
    before = np.maximum.accumulate(present, axis=1)[rows, bands]
    present[present < 0] = n_bands
    after = np.minimum.accumulate(present[:, ::-1], axis=1)[:, ::-1][rows, bands]
    before = np.where(before < 0, after, before)
    after = np.where(after == n_bands, before, after)
    low, high = spectra[rows, before], spectra[rows, after]
    spectra[rows, bands] = low + (high - low) * (bands - before) / np.maximum(after - before, 1)
    return spectra

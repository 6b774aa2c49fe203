"""Reading finite spectra, on the bands in use, out of pixels in memory."""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.faults import Faults
from napari_tvnmf.analysis.inputs.missing_values import Predictor, flat_rows, mend
from napari_tvnmf.analysis.inputs.source import PixelSource, as_spectra
from napari_tvnmf.model.arrays import Array


@dataclass(frozen=True)
class SpectrumReader:
    """A pixel that holds one of `fill_values` in every band has no data.

    `predictor` fills the missing values of the others, and those lost to `faults`.
    """

    bands: UsedBands
    fill_values: tuple[float, ...] = ()
    predictor: Predictor | None = None
    faults: Faults | None = None

    def read(self, source: PixelSource, dtype: type = np.float32) -> tuple[Array, Array]:
        """The finite values (..., bands in use) of a source in memory, and its valid pixels.

        The values may be the user's own array: never write to them.
        """
        stored = self.bands.take(source.data)
        values = as_spectra(stored, dtype)
        values, valid = self.repaired(values, source), np.ones(values.shape[:-1], bool)
        if stored.dtype.kind == "f":
            values, valid = mend(values, self.predictor)
        if self.fill_values:
            filled = self.filled(stored.reshape(-1, len(self.bands))).reshape(valid.shape)
            values, valid = np.where(filled[..., None], 0, values), valid & ~filled
        return values, valid if source.mask is None else valid & source.mask

    def keeping(self, keep: Array) -> "SpectrumReader":
        """The reader of those bands in use for which `keep` is true."""
        predictor = self.predictor and self.predictor.keeping(keep)
        faults = self.faults.keeping(keep) if self.faults else None
        return SpectrumReader(self.bands.keeping(keep), self.fill_values, predictor, faults)

    def repaired(self, values: Array, source: PixelSource) -> Array:
        """A source's `values` (..., bands in use) without faults. Missing values stay missing."""
        if not self.faults:
            return values
        values, lost, clipped = self.faults.corrected(values, source)
        if not len(lost) + len(clipped):
            return values
        assert self.predictor is not None
        flat, spectra = values.reshape(-1), values.reshape(-1, len(self.bands))
        gaps = np.r_[lost, clipped]
        gaps = gaps[np.isfinite(flat[gaps])]
        pixels, rows = np.unique(gaps // len(self.bands), return_inverse=True)
        damaged, bands = spectra[pixels], gaps % len(self.bands)
        damaged[rows, bands] = np.nan
        like = np.zeros_like(damaged)
        if self.faults.highlights and len(clipped):
            is_clipped = np.zeros(damaged.shape, bool)
            is_clipped[rows, bands] = np.isin(gaps, clipped)
            like = self.faults.highlights.resembled(damaged, is_clipped)
        flat[gaps] = (like + self.predictor.filled(damaged - like))[rows, bands]
        if self.faults.ceiling is not None:
            # All that a saturated value says is that the truth is no lower.
            flat[clipped] = np.maximum(flat[clipped], self.faults.ceiling)
        return values

    def saturated(self, source: PixelSource) -> Array:
        """Whether each pixel of a source in memory is clipped in some band."""
        if not self.faults or self.faults.ceiling is None:
            return np.zeros(source.shape, bool)
        return np.asarray((self.bands.take(source.data) == self.faults.ceiling).any(axis=-1))

    def filled(self, spectra: Array) -> Array:
        """Whether each of `spectra` (n, bands in use) is nothing but a fill value."""
        filled = np.zeros(len(spectra), bool)
        rows = flat_rows(spectra)
        filled[rows] = np.isin(spectra[rows, 0].astype(float), self.fill_values)
        return filled

"""Reading finite spectra, on the bands in use, out of pixels in memory."""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.missing_values import Predictor, flat_rows, mend
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.arrays import Array


@dataclass(frozen=True)
class SpectrumReader:
    """A pixel that holds one of `fill_values` in every band has no data.

    `predictor` fills the missing values of the others.
    """

    bands: UsedBands
    fill_values: tuple[float, ...] = ()
    predictor: Predictor | None = None

    def read(self, source: PixelSource, dtype: type = np.float32) -> tuple[Array, Array]:
        """The finite values (..., bands in use) of a source in memory, and its valid pixels.

        The values may be the user's own array: never write to them.
        """
        stored = self.bands.take(source.data)
        values, valid = mend(np.asarray(stored, dtype=dtype, order="C"), self.predictor)
        if self.fill_values:
            filled = self.filled(stored.reshape(-1, len(self.bands))).reshape(valid.shape)
            values, valid = np.where(filled[..., None], 0, values), valid & ~filled
        return values, valid if source.mask is None else valid & source.mask

    def filled(self, spectra: Array) -> Array:
        """Whether each of `spectra` (n, bands in use) is nothing but a fill value."""
        filled = np.zeros(len(spectra), bool)
        rows = flat_rows(spectra)
        filled[rows] = np.isin(spectra[rows, 0].astype(float), self.fill_values)
        return filled

"""Which bands and pixels take part in a fit, and in what order."""

from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.gaps import Predictor, flat_rows, mend
from napari_tvnmf.analysis.source import Source
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError

_GAP = 3.0
"""A step between band centres this many times the usual one nearby is a gap."""


@dataclass(frozen=True)
class Bands:
    """The bands in use: their `indices` in the cube, in order of their `positions`.

    A pixel that holds one of `fill_values` in every band has no data. `predictor` mends the others.
    """

    indices: Array
    positions: Array
    fill_values: tuple[float, ...] = ()
    predictor: Predictor | None = None

    @classmethod
    def allowed(cls, cube: Cube, excluded: tuple[tuple[float, float], ...]) -> "Bands":
        """The bands that neither the file nor the user rules out."""
        positions = np.arange(len(cube.good_bands), dtype=float)
        if cube.band_centers is not None and np.isfinite(cube.band_centers).all():
            positions = cube.band_centers
        good = cube.good_bands.copy()
        for low, high in excluded:
            good &= (positions < low) | (positions > high)
        if not good.any():
            raise InputError("Every band is marked bad or excluded. Leave some bands in.")
        order = np.argsort(positions, kind="stable")
        return cls(order[good[order]], positions)

    def __len__(self) -> int:
        return len(self.indices)

    def keeping(self, keep: Array) -> "Bands":
        """Those of the bands in use for which `keep` is true."""
        return replace(self, indices=self.indices[keep])

    @property
    def used(self) -> Array:
        """True for each of the cube's bands that is in use."""
        return np.isin(np.arange(len(self.positions)), self.indices)

    @property
    def are_all(self) -> bool:
        """Whether every band is in use, in the cube's own order."""
        return np.array_equal(self.indices, np.arange(len(self.positions)))

    @property
    def links(self) -> Array:
        """True between neighbours in the spectrum; false across a gap or a band left out."""
        rank = np.argsort(np.argsort(self.positions, kind="stable"))
        steps = np.diff(self.positions[self.indices])
        if len(steps) < 2:
            return np.diff(rank[self.indices]) == 1
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 3, mode="reflect"), 7)
        usual = np.median(nearby, axis=1)
        return (np.diff(rank[self.indices]) == 1) & ((steps <= _GAP * usual) | (usual == 0))

    def take(self, spectra: Array) -> Array:
        """The bands in use of (..., band); no copy if that is all of them, in order."""
        return spectra if self.are_all else spectra.take(self.indices, axis=-1)

    def spread(self, spectra: Array) -> Array:
        """(n, bands in use) on all of the cube's bands, interpolated over those left out."""
        known = self.positions[self.indices]
        full = np.array([np.interp(self.positions, known, spectrum) for spectrum in spectra])
        full[:, self.indices] = spectra
        return full

    def read(self, source: Source, dtype: type = np.float32) -> tuple[Array, Array]:
        """The finite values (..., bands in use) of a source in memory, and its valid pixels.

        The values may be the user's own array: never write to them.
        """
        stored = self.take(source.data)
        values, valid = mend(np.asarray(stored, dtype=dtype, order="C"), self.predictor)
        if self.fill_values:
            filled = self.filled(stored.reshape(-1, len(self))).reshape(valid.shape)
            values, valid = np.where(filled[..., None], 0, values), valid & ~filled
        return values, valid if source.mask is None else valid & source.mask

    def filled(self, spectra: Array) -> Array:
        """Whether each of `spectra` (n, bands in use) is nothing but a fill value."""
        filled = np.zeros(len(spectra), bool)
        rows = flat_rows(spectra)
        filled[rows] = np.isin(spectra[rows, 0].astype(float), self.fill_values)
        return filled

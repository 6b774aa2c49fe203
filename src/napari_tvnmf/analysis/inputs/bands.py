"""Which bands take part in a fit, and in what order."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import gaps


@dataclass(frozen=True)
class UsedBands:
    """The bands in use: their `indices` in the cube, in order of their `positions`."""

    indices: Array
    positions: Array

    @classmethod
    def allowed(cls, cube: Cube, excluded: tuple[tuple[float, float], ...]) -> "UsedBands":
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

    def range_warnings(self, excluded: tuple[tuple[float, float], ...]) -> tuple[str, ...]:
        """A sentence for each excluded range that holds no band, as when its unit is wrong."""
        return tuple(
            f"The excluded range {low:g} to {high:g} holds no band, so it excludes nothing. "
            f"The bands run from {self.positions.min():g} to {self.positions.max():g}: "
            "give the range on that scale."
            for low, high in excluded
            if not ((self.positions >= low) & (self.positions <= high)).any()
        )

    def __len__(self) -> int:
        return len(self.indices)

    def keeping(self, keep: Array) -> "UsedBands":
        """Those of the bands in use for which `keep` is true."""
        return replace(self, indices=self.indices[keep])

    @property
    def used(self) -> Array:
        """True for each of the cube's bands that is in use."""
        return np.isin(np.arange(len(self.positions)), self.indices)

    @cached_property
    def are_all(self) -> bool:
        """Whether every band is in use, in the cube's own order."""
        return np.array_equal(self.indices, np.arange(len(self.positions)))

    @property
    def links(self) -> Array:
        """True between neighbours in the spectrum; false across a gap or a band left out."""
        rank = np.argsort(np.argsort(self.positions, kind="stable"))
        return (np.diff(rank[self.indices]) == 1) & ~gaps(self.positions[self.indices])

    def take(self, spectra: Array) -> Array:
        """The bands in use of (..., band); no copy if that is all of them, in order."""
        if self.are_all:
            return spectra
        if self._runs is None:
            return spectra.take(self.indices, axis=-1)
        return np.concatenate([spectra[..., in_cube] for in_cube, _ in self._runs], axis=-1)

    def put(self, spectra: Array, values: Array) -> None:
        """Write `values` (..., bands in use) into `spectra` (..., band)."""
        for in_cube, in_use in self._runs or [(self.indices, slice(None))]:
            spectra[..., in_cube] = values[..., in_use]

    @cached_property
    def _runs(self) -> list[tuple[Array | slice, slice]] | None:
        """Runs of bands, in the cube and among those in use; None if they are too short to help."""
        edges = np.r_[0, np.flatnonzero(np.diff(self.indices) != 1) + 1, len(self)]
        if len(edges) > len(self) / 12:
            return None
        return [
            (slice(self.indices[start], self.indices[stop - 1] + 1), slice(start, stop))
            for start, stop in pairwise(edges)
        ]

    def spread(self, spectra: Array) -> Array:
        """(n, bands in use) on all of the cube's bands, interpolated over those left out."""
        known = self.positions[self.indices]
        full = np.array([np.interp(self.positions, known, spectrum) for spectrum in spectra])
        full[:, self.indices] = spectra
        return full

"""Spectra that the user already knows, checked and put on the cube's bands."""

from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.spectra.resampling import resample
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.palette import default_name
from napari_tvnmf.model.spectra import Spectra


class KnownSpectra(NamedTuple):
    """Non-negative `values` (m, band) on the cube's bands, NaN where a spectrum has none."""

    values: Array
    names: tuple[str, ...]

    def all_names(self, count: int) -> tuple[str, ...]:
        """These names, then default ones up to `count`."""
        return (*self.names, *map(default_name, range(len(self.names), count)))

    def covered(self, bands: UsedBands) -> UsedBands:
        """Those of `bands` in which every spectrum has a value."""
        covered = bands.keeping(np.isfinite(bands.take(self.values).sum(axis=0)))
        if not len(covered):
            raise InputError(
                "The known spectra have no band in common with each other and the cube. "
                "Check their range and units."
            )
        return covered

    def on(self, bands: UsedBands) -> Array:
        """The values on the bands in use."""
        values = bands.take(self.values)
        for name, spectrum in zip(self.names, values, strict=True):
            if not spectrum.any():
                raise InputError(
                    f"The known spectrum '{name}' has no positive value in the bands that are "
                    "used. Remove it, or check its range and units."
                )
        return values


def known_spectra(known: Any, cube: Cube) -> KnownSpectra:
    """`known` as a user gave it: None, Spectra, or an array (m, band).

    They go through the steps that prepared the cube.
    """
    n_bands = len(cube.good_bands)
    if known is None or (hasattr(known, "__len__") and len(known) == 0):
        return KnownSpectra(np.empty((0, n_bands)), ())
    if not isinstance(known, Spectra):
        try:
            count = len(np.atleast_2d(np.asarray(known, float)))
        except (TypeError, ValueError) as error:
            raise InputError(f"known must be Spectra or an array (m, band): {error}") from error
        known = Spectra(known, [default_name(index) for index in range(count)])
    for record in cube.provenance.preparation:
        known = record.on_spectra(known)
    known = on_bands_of(cube, known)
    values = np.where(np.isfinite(known.values), np.maximum(known.values, 0), np.nan)
    order = slice(None) if cube.band_centers is None else np.argsort(cube.band_centers)
    values[:, order] = [_with_dark_tails(spectrum) for spectrum in values[:, order]]
    return KnownSpectra(values, tuple(known.names))


def on_bands_of(cube: Cube, known: Spectra) -> Spectra:
    """`known` resampled, if both have band centres; otherwise it must have the cube's bands."""
    n_bands = len(cube.good_bands)
    if known.band_centers is not None and cube.band_centers is not None:
        known = resample(known, cube.band_centers, cube.band_unit)
    if known.values.shape[1] != n_bands:
        raise InputError(
            f"The known spectra have shape {known.values.shape}, but the cube has {n_bands} "
            "bands. Give one spectrum a row, on the cube's bands, or give both their band centres."
        )
    return known


def _with_dark_tails(spectrum: Array) -> Array:
    """Zeros beyond an end at which the spectrum has died away, as emission spectra are listed."""
    measured = np.flatnonzero(~np.isnan(spectrum))
    if len(measured):
        faint = 0.05 * spectrum[measured].max()
        if spectrum[measured[0]] <= faint:
            spectrum[: measured[0]] = 0
        if spectrum[measured[-1]] <= faint:
            spectrum[measured[-1] + 1 :] = 0
    return spectrum

"""Spectra carried onto a cube's bands."""

import numpy as np
from numpy.typing import ArrayLike

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import convert, is_length, normalize_unit

# Band centres that were stored as float32 or printed to six digits still count as equal.
_ROUNDING = 5e-6


def resample(spectra: Spectra, band_centers: ArrayLike, band_unit: str | None) -> Spectra:
    """`spectra` interpolated linearly at `band_centers`, with NaN outside each spectrum's range.

    Units are converted. Where one side does not state its unit it is taken to be the other's, or
    nm against µm if only that makes the ranges overlap. Either side may be unsorted.
    """
    target = np.asarray(band_centers, dtype=float)
    if spectra.band_centers is None:
        if spectra.values.shape[1] != len(target):
            raise InputError(
                f"The spectra have {spectra.values.shape[1]} bands and no band centres, but the "
                f"cube has {len(target)} bands. Use spectra that come with their band centres."
            )
        values = spectra.values
    else:
        unit, target_unit = normalize_unit(spectra.band_unit), normalize_unit(band_unit)
        source = spectra.band_centers
        wanted = _in_unit_of(source, unit, target, target_unit)
        if source.shape == wanted.shape and np.allclose(source, wanted, rtol=_ROUNDING, atol=0):
            values = spectra.values
        else:
            values = np.array([_interpolate(source, row, wanted) for row in spectra.values])
        if np.isnan(values).all():
            raise InputError(
                f"The spectra cover {_span(spectra.band_centers, unit)} and the cube covers "
                f"{_span(target, target_unit)}: their values do not overlap. Check the units, or "
                "use spectra that were measured over the cube's range."
            )
    return Spectra(values, spectra.names, target, band_unit, sources=spectra.sources)


def _in_unit_of(centers: Array, unit: str | None, target: Array, target_unit: str | None) -> Array:
    if unit and target_unit:
        return convert(target, target_unit, unit)
    stated = unit or target_unit
    if stated is None or is_length(stated):
        for factor in (1, 1e3, 1e-3):
            scaled = target * factor
            if np.nanmin(scaled) <= np.nanmax(centers) and np.nanmin(centers) <= np.nanmax(scaled):
                return scaled
    return target


def _interpolate(centers: Array, values: Array, target: Array) -> Array:
    measured = np.isfinite(centers) & np.isfinite(values)
    if not measured.any():
        return np.full(len(target), np.nan)
    # Sorts the bands, and averages those that share a centre.
    knots, group = np.unique(centers[measured], return_inverse=True)
    means = np.bincount(group, values[measured]) / np.bincount(group)
    low, high = knots[0] - _ROUNDING * abs(knots[0]), knots[-1] + _ROUNDING * abs(knots[-1])
    inside = (target >= low) & (target <= high)
    return np.where(inside, np.interp(target, knots, means), np.nan)


def _span(centers: Array, unit: str | None) -> str:
    return f"{np.nanmin(centers):g} to {np.nanmax(centers):g} {unit or '(unit not stated)'}"

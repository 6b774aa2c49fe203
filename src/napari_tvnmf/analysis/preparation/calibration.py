"""From a detector's counts to reflectance, transmittance or absorbance.

ratio = (counts − dark) / (white − dark),    absorbance = −log₁₀ ratio
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.saturation import saturation_level
from napari_tvnmf.analysis.inputs.source import Region, as_spectra
from napari_tvnmf.analysis.preparation.references import Reference
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

_PER_CENT = 5
"""A transmittance whose median exceeds this is in per cent."""

_MOST_PER_CENT = 120
_FULL_COUNTS = tuple(2**bits - 1 for bits in range(8, 17, 2))


@dataclass(frozen=True)
class Calibration:
    """`full_scale` is what a transmittance of one reads, where there is no white reference.

    Counts at `ceiling` are saturated.
    """

    dark: Reference | None
    white: Reference | None
    absorbance: bool
    full_scale: float = 1.0
    ceiling: float | None = None

    def check(self) -> None:
        """Refuse an empty reference, and a white one that is mostly no brighter than the dark."""
        for role, reference in (("dark", self.dark), ("white", self.white)):
            if reference and np.isnan(reference.spectrum()).all():
                raise InputError(
                    f"Every value of the {role} reference is missing or not finite. Give another."
                )
        if self.white is None:
            return
        lit = self.white.spectrum() - (self.dark.spectrum() if self.dark else 0) > 0
        if lit.mean() < 0.5:
            raise InputError(
                f"The white reference is at or below {'the dark one' if self.dark else 'zero'} in "
                f"{np.count_nonzero(~lit)} of {len(lit)} bands. Check that the references are the "
                "right files, and not swapped."
            )

    def clipped_at(self, ceiling: float | None) -> "Calibration":
        """With that `ceiling`, unless white is at it too: then it means that nothing absorbs."""
        is_white = ceiling and self.white and np.all(self.white.spectrum() >= 0.98 * ceiling)
        return replace(self, ceiling=None if self.absorbance and is_white else ceiling)

    def calibrated(self, counts: Array, region: Region, bands: slice, dtype: np.dtype) -> Array:
        """NaN where saturated, where white is at or below dark, or where no light came through."""
        values = as_spectra(counts, dtype, copy=True)
        if self.ceiling is not None:
            values[values == self.ceiling] = np.nan
        dark, white = (part and part.over(region, bands) for part in (self.dark, self.white))
        return self._apply(values, dark, white)

    def calibrated_spectra(self, spectra: Array) -> Array:
        """Spectra (n, band) from no place in particular, by the mean references."""
        if not (self.dark or self.white or self.absorbance):
            return spectra
        dark, white = (part and part.spectrum() for part in (self.dark, self.white))
        return self._apply(spectra.astype(float), dark, white)

    def _apply(self, values: Array, dark: Array | None, white: Array | None) -> Array:
        """In place, since a new array for each step would take longer than the arithmetic."""
        if dark is not None:
            dark = dark.astype(values.dtype)
            values -= dark
        if white is not None:
            span = white.astype(values.dtype) - (0 if dark is None else dark)
            span[span <= 0] = np.nan
            values /= span
        if self.absorbance:
            values[values <= 0] = np.nan
            np.log10(np.divide(self.full_scale, values, out=values), out=values)
        return values


def full_scale_of(sample: Array) -> float:
    """Whether transmittances (n, band) run to 1 or to 100."""
    finite = sample[np.isfinite(sample)]
    if finite.size and finite.max() <= 0:
        raise InputError(
            "Absorbance needs transmittance, but no value is positive. Leave that step out."
        )
    typical = np.median(finite) if finite.size else 0
    if typical > _MOST_PER_CENT:
        raise InputError(
            f"Absorbance needs transmittance, from 0 to 1 or in per cent, but the values are about "
            f"{typical:.3g}. Give the white reference: the beam without a sample."
        )
    return 100.0 if typical > _PER_CENT else 1.0


def clipping_level(sample: Array) -> float | None:
    """The largest count of a detector's bit depth, if the values of `sample` pile up at it."""
    finite = np.where(np.isfinite(sample), sample, 0)
    return saturation_level(finite, finite) if finite.max().item() in _FULL_COUNTS else None

"""A request to denoise or unmix, checked, and the record that its result carries."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.saturation import saturation_warnings
from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.inputs.validation import as_cube, open_source
from napari_tvnmf.analysis.preparation.advice import advice_for
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.results import Result, UnmixResult
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.units import convert, is_length

R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Job:
    """The cube with its bands last, its pixels under the mask, and the bands that may be used."""

    cube: Cube
    source: PixelSource
    allowed: UsedBands

    @classmethod
    def of(cls, data: Any, settings: Settings, mask: Any) -> "Job":
        cube = as_cube(data, settings.spectral_axis)
        return cls(cube, open_source(cube, mask), UsedBands.allowed(cube, settings.exclude_bands))

    @property
    def axis_weights(self) -> tuple[float, ...]:
        """The weight of TV along each axis but the bands, relative to the finer image axis."""
        return axis_weights(self.cube.geometry) or (0.0,)

    def record(self, bands: UsedBands, noise: NoiseModel) -> dict[str, Any]:
        """The fields that every result takes from its input."""
        sigma = np.zeros(self.source.n_bands)
        sigma[bands.indices] = noise.sigma
        return {
            "noise": sigma,
            "band_centers": self.cube.band_centers,
            "band_unit": self.cube.band_unit,
            "good_bands": bands.used,
            "geometry": self.cube.geometry,
            "name": self.cube.name,
            "sources": self.cube.sources,
            "mask": _own_copy(self.source.mask),
        }

    def annotated(self, result: R) -> R:
        """`result` with the steps that prepared the cube, and warnings about the request."""
        idle = self.allowed.range_warnings(result.settings["exclude_bands"])
        if self.cube.provenance.original_noise is not None:
            result = replace(result, details=result.details | {"denoised": True})
        records = self.cube.provenance.preparation
        details, warnings = dict(result.details), idle + result.warnings
        if records:
            details["preparation"] = [record.settings.summary() for record in records]
        if isinstance(result, UnmixResult):
            details["signal_unit"] = _unit_of(self.cube)
            warnings += saturation_warnings(result.saturated, result.brightness)
            if advice := advice_for(self.cube, self.allowed):
                details["advised_preparation"], warnings = advice.steps, (advice.warning, *warnings)
        return replace(result, details=details, warnings=warnings, preparation=records)


def _unit_of(cube: Cube) -> str:
    """Files seldom state it, but whole numbers are a detector's counts."""
    steps = [record.settings for record in cube.provenance.preparation]
    if any(step.absorbance for step in steps):
        return "absorbance"
    if any(step.white is not None for step in steps):
        return "ratio to white"
    return "counts" if cube.data.dtype.kind in "ui" else "data units"


def _own_copy(mask: Array | None) -> Array | None:
    """A mask that its giver cannot change; one plane of it, if that was given for all."""
    if mask is not None and mask.ndim > 2 and not any(mask.strides[:-2]):
        mask = mask[(0,) * (mask.ndim - 2)]
    return None if mask is None else mask.copy()


def axis_weights(geometry: Geometry) -> tuple[float, ...]:
    """One along y and x; the pixel size over the slice spacing along z; zero along time.

    >>> units = ("s", "µm", "nm", "nm")
    >>> weights = axis_weights(Geometry(("t", "z", "y", "x"), (1, 2, 500, 500), (0,) * 4, units))
    >>> [round(weight, 6) for weight in weights]
    [0.0, 0.25, 1.0, 1.0]
    """
    steps = [
        abs(float(convert(step, unit, "m"))) if unit and is_length(unit) else abs(step)
        for step, unit in zip(geometry.scale, geometry.units, strict=True)
    ]
    n_leading = max(len(steps) - 2, 0)
    weights = [0.0] * n_leading + [1.0] * (len(steps) - n_leading)
    for axis in range(n_leading):
        name, unit = geometry.axes[axis].lower(), geometry.units[axis]
        if name == "z" or is_length(unit):
            comparable = is_length(unit) == is_length(geometry.units[-1]) and steps[axis] > 0
            weights[axis] = min(steps[-2:]) / steps[axis] if comparable else 1.0
    return tuple(weights)


def unconverged_warning(iterations: int) -> str:
    return (
        f"The run stopped after {iterations} iterations without converging. "
        "Raise the iteration limit or the tolerance."
    )

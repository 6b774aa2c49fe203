"""Adding up neighbouring pixels and bands. What is left over at the far edges is dropped."""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.inputs.source import Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry


@dataclass(frozen=True)
class Binning:
    """`factors` has one entry for each axis of (..., y, x, band).

    Counts are added, so they stay counts; with `average`, ratios stay ratios. `order` sorts the
    bands of a cube whose neighbours in the file are not neighbours in the spectrum.
    """

    factors: tuple[int, ...]
    average: bool
    order: Array | None

    @classmethod
    def of(cls, cube: Cube, pixels: int, bands: int, average: bool) -> "Binning":
        *shape, n_bands = cube.data.shape
        # A line scan is binned along its line alone.
        image = [pixels if length > 1 else 1 for length in shape[-2:]]
        if pixels > min((length for length in shape[-2:] if length > 1), default=1):
            raise InputError(
                f"bin_pixels is {pixels}, but the image has the shape {tuple(shape[-2:])}. "
                "Choose a smaller bin."
            )
        if bands > n_bands:
            raise InputError(
                f"bin_bands is {bands}, but there are {n_bands} bands. Choose a smaller bin."
            )
        order = None
        if bands > 1 and cube.band_centers is not None:
            steps = np.diff(cube.band_centers)
            if (steps > 0).any() and (steps < 0).any():
                order = np.argsort(cube.band_centers, kind="stable")
        return cls((*[1] * (len(shape) - len(image)), *image, bands), average, order)

    def shape(self, unbinned: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(
            length // factor for length, factor in zip(unbinned, self.factors, strict=True)
        )

    def source_of(self, region: Region) -> Region:
        """The pixels that go into a region of the binned image."""
        return tuple(
            slice(part.start * factor, part.stop * factor)
            for part, factor in zip(region, self.factors, strict=False)
        )

    def binned(self, values: Array) -> Array:
        """A bin that lacks some values is scaled up from the rest."""
        size = math.prod(self.factors)
        if size == 1:
            return values
        values = self._sorted(values)
        total = _sums(values, self.factors)
        if not np.isfinite(total).all():
            present = np.isfinite(values)
            with np.errstate(invalid="ignore"):
                total = _sums(np.where(present, values, 0), self.factors) * (
                    size / np.where(count := _sums(present, self.factors), count, np.nan)
                ).astype(values.dtype)
        return total / size if self.average else total

    def binned_spectra(self, spectra: Array) -> Array:
        """Spectra (n, band) as a bin of pixels that all held them would."""
        pixels = 1 if self.average else math.prod(self.factors[:-1])
        return replace(self, factors=(1, self.factors[-1])).binned(spectra) * pixels

    def described(self, cube: Cube) -> Cube:
        """`cube` with the band centres, good bands and geometry of its binned data."""
        factor, centers = self.factors[-1], cube.band_centers
        if centers is not None:
            centers = _sums(self._sorted(centers), (factor,)) / factor
        good = _sums(self._sorted(cube.good_bands), (factor,)) == factor
        geometry = _coarser(cube.geometry, self.factors[:-1])
        return with_changes(cube, band_centers=centers, good_bands=good, geometry=geometry)

    def _sorted(self, values: Array) -> Array:
        return values if self.order is None else values[..., self.order]


def _sums(values: Array, factors: tuple[int, ...]) -> Array:
    values = values.astype(np.int32) if values.dtype == bool else values
    for axis, factor in enumerate(factors):
        if factor > 1:
            stop, before = values.shape[axis] // factor * factor, (slice(None),) * axis
            first, *others = (values[(*before, slice(at, stop, factor))] for at in range(factor))
            values = sum(others, first)
    return values


def _coarser(geometry: Geometry, factors: tuple[int, ...]) -> Geometry:
    steps = list(zip(geometry.origin, geometry.scale, factors, strict=True))
    place = geometry.georeference
    if place is not None and len(factors) >= 2:
        down, across = factors[-2:]
        a, b, c, d, e, f = place.transform
        place = replace(place, transform=(a * across, b * down, c, d * across, e * down, f))
    return replace(
        geometry,
        scale=tuple(step * factor for _, step, factor in steps),
        origin=tuple(first + step * (factor - 1) / 2 for first, step, factor in steps),
        georeference=place,
    )

"""What every reader finds out about a stored cube, and the one way from there to a `Cube`."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from napari_tvnmf.io.arrays.guarding import guarded
from napari_tvnmf.io.arrays.opening import lazy_array, open_array
from napari_tvnmf.io.arrays.regrouping import regrouped
from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.files.limits import check_bands, check_size
from napari_tvnmf.io.files.stamps import snapshots_of
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry, Georeference
from napari_tvnmf.model.provenance import Provenance
from napari_tvnmf.model.spectral_axis import AxisGuess
from napari_tvnmf.model.units import known_unit, normalize_unit

SPECTRAL_UNITS = ("eV", "keV", "meV", "1/cm")  # no image is measured in these
_AXIS_NAMES = {
    "x": ("x", "lon", "longitude", "easting", "width", "column", "columns", "samples"),
    "y": ("y", "lat", "latitude", "northing", "height", "row", "rows", "lines"),
    "z": ("z", "depth"),
    "t": ("t", "time"),
}
_STAGE = re.compile(r"^(sample|stage|scan|map|pos|position)[_ ]?(?=[xyz]$)|[_ ]pos(ition)?$")


@dataclass(frozen=True)
class Axis:
    """A stored axis: its coordinate `values`, or a `step` from a `start`, or neither.

    `guess` says why these are taken as band centres, if the file does not state that they are.
    `omitted` are the indices of channels that are no bands, and have no entry in `values`.
    `modality` is the kind of data that the bands' own description shows.
    """

    name: str = ""
    unit: str | None = None
    values: Array | None = None
    step: float | None = None
    start: float = 0.0
    guess: str | None = None
    omitted: tuple[int, ...] = ()
    modality: str | None = None

    @property
    def role(self) -> str | None:
        """Which of "x", "y", "z" and "t" its name stands for."""
        name = _STAGE.sub("", self.name.casefold())
        return next((role for role, names in _AXIS_NAMES.items() if name in names), None)

    def coordinates(self, size: int) -> Array | None:
        """One coordinate per index that is not omitted, if they are known."""
        if self.values is not None:
            usable = len(self.values) + len(self.omitted) == size and np.isfinite(self.values).all()
            return np.asarray(self.values, float) if usable else None
        return None if self.step is None else self.start + self.step * np.arange(size)

    def spacing(self) -> tuple[float, float] | None:
        """The mean step and the first coordinate, if they are known."""
        step, start = self.step, self.start
        if self.values is not None and len(self.values) > 1:
            start = float(self.values[0])
            step = (float(self.values[-1]) - start) / (len(self.values) - 1)
        return (float(step), float(start)) if step and math.isfinite(step + start) else None


@dataclass(frozen=True)
class Layout:
    """A stored array with one `Axis` for each of its axes, in the file's own order.

    `guesses` are sentences about what the file left open, and the reader had to choose.
    `modality` is the kind of data, if the file names it. `is_guarded` says that `stored` itself
    notices when its files change. `overviews` are the coarser levels of a pyramid.
    """

    stored: StoredArray
    axes: Sequence[Axis]
    band_axis: int = -1
    good_bands: Array | None = None
    georeference: Georeference | None = None
    other_sources: Sequence[Path] = field(default=())
    guesses: Sequence[str] = field(default=())
    modality: str | None = None
    is_guarded: bool = False
    overviews: Sequence[StoredArray] = field(default=())

    def to_cube(self, path: Path, spectral_axis: int | None = None) -> Cube:
        """The cube, with the bands last. `spectral_axis` overrules `band_axis`."""
        shape, dtype = tuple(self.stored.shape), np.dtype(self.stored.dtype)
        if dtype.kind not in "buif":
            raise InputError(
                f"{path.name} holds values of type {dtype}. A cube needs real numbers."
            )
        check_size(path, shape, dtype.itemsize)
        band = self.band_axis % len(shape)
        if spectral_axis is not None and checked_axis(spectral_axis, shape) != band:
            axes = [axis if axis.role not in ("x", "y") else Axis() for axis in self.axes]
            unplaced = replace(self, good_bands=None, georeference=None, guesses=(), overviews=())
            return replace(unplaced, axes=axes, band_axis=spectral_axis).to_cube(path)
        check_bands(path, shape[band])

        others = [axis for axis in range(len(shape)) if axis != band]
        roles = {self.axes[axis].role: axis for axis in others}
        image = [roles["y"], roles["x"]] if {"y", "x"} <= set(roles) else others[-2:]
        order = [axis for axis in others if axis not in image and shape[axis] > 1] + image
        axes = [self.axes[axis] for axis in order]
        sources = list(dict.fromkeys([path, *self.other_sources]))
        # The arrays in a folder are Zarr's, which guard their own chunks.
        files = [] if self.is_guarded else snapshots_of(filter(Path.is_file, sources))
        levels = [self.stored, *_usable_overviews(self.overviews, shape, band, image)]
        centers = self.axes[band].coordinates(shape[band])
        if centers is not None and (omitted := self.axes[band].omitted):
            levels = [regrouped(level, [band], omitted) for level in levels]
        data = open_array(guarded(levels[0], files), [*order, band])
        overviews = [lazy_array(guarded(level, files), [*order, band]) for level in levels[1:]]
        while len(axes) < 2:
            data, axes = data[None], [Axis(), *axes]
        cube = Cube(
            data,
            centers,
            None if centers is None else normalize_unit(self.axes[band].unit),
            self.good_bands,
            geometry=_geometry(axes, self.georeference),
            name=plain_name(path),
            sources=sources,
        )
        cube.overviews = tuple(overviews)
        cube.provenance = Provenance(modality=self._modality())
        cube.guesses = tuple(filter(None, [*self.guesses, self.axes[band].guess]))
        return cube

    def _modality(self) -> str | None:
        bands, place = self.axes[self.band_axis], self.georeference
        is_on_a_map = place is not None and bool(place.epsg or place.wkt)
        named = self.modality or bands.modality or modality_in(bands.name, bands.unit)
        return named or ("reflectance" if is_on_a_map else None)


def _usable_overviews(
    levels: Sequence[StoredArray], shape: Sequence[int], band: int, image: list[int]
) -> list[StoredArray]:
    """Those that have every band, each with a smaller image than the one before."""
    usable = []
    for level in levels:
        if len(level.shape) == len(shape) > 2 and level.shape[band] == shape[band]:
            sizes = [(level.shape[axis], shape[axis]) for axis in range(len(shape))]
            is_smaller = any(new < old for new, old in (sizes[axis] for axis in image))
            if is_smaller and all(0 < new <= old for new, old in sizes):
                usable.append(level)
                shape = level.shape
    return usable


def axis_guess(shape: Sequence[int], band: int) -> AxisGuess:
    """What to say where the band axis was chosen by the shape alone."""
    return AxisGuess(
        f"The file does not say which axis of {tuple(shape)} holds the bands, so axis {band} is "
        f"taken, with {shape[band]}. If that is wrong, choose the spectral axis."
    )


def checked_axis(axis: int, shape: Sequence[int]) -> int:
    """`axis` counted from the front."""
    if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
        raise InputError(
            f"spectral_axis is {axis!r}, but the file's array has shape {tuple(shape)}. "
            f"Give an axis from 0 to {len(shape) - 1}."
        )
    return axis % len(shape)


def plain_name(path: Path) -> str:
    """A file's name without its endings."""
    return path.stem.removesuffix(".ome")


def _geometry(axes: Sequence[Axis], georeference: Georeference | None) -> Geometry:
    defaults = Geometry.of_pixels(len(axes)).axes
    names = [axis.role or axis.name or name for axis, name in zip(axes, defaults, strict=True)]
    names[-2:] = "y", "x"
    entries: list[tuple[float, float, str | None]] = []
    for axis in axes:
        spacing, unit = axis.spacing(), known_unit(axis.unit)
        if spacing is None or unit is None:
            entries.append((1.0, 0.0, None))
        else:
            # A viewer needs positive steps, so an axis that counts down is negated. Map
            # coordinates are too large for a graphics card, and stay in the georeference.
            step, start = spacing
            origin = 0.0 if georeference else start * math.copysign(1, step)
            entries.append((abs(step), origin + 0.0, unit))
    scale, origins, units = zip(*entries, strict=True)
    unique = len(set(names)) == len(names)
    return Geometry(tuple(names) if unique else defaults, scale, origins, units, georeference)

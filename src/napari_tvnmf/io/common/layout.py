"""What every reader finds out about a stored cube, and the one way from there to a `Cube`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.common.limits import check_bands, check_size
from napari_tvnmf.io.common.opening import open_array
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry, Georeference
from napari_tvnmf.model.units import known_unit, normalize_unit

_AXIS_NAMES = {
    "x": ("x", "lon", "longitude", "easting", "width", "column", "columns", "samples"),
    "y": ("y", "lat", "latitude", "northing", "height", "row", "rows", "lines"),
    "z": ("z", "depth"),
    "t": ("t", "time"),
}


@dataclass(frozen=True)
class Axis:
    """A stored axis: its coordinate `values`, or a `step` from a `start`, or neither."""

    name: str = ""
    unit: str | None = None
    values: Array | None = None
    step: float | None = None
    start: float = 0.0

    @property
    def role(self) -> str | None:
        """Which of "x", "y", "z" and "t" its name stands for."""
        name = self.name.casefold()
        return next((role for role, names in _AXIS_NAMES.items() if name in names), None)

    def coordinates(self, size: int) -> Array | None:
        """One coordinate per index, if they are known."""
        if self.values is not None:
            usable = len(self.values) == size and np.isfinite(self.values).all()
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
class Decoded:
    """A stored array as value × scale + offset, with NaN for no-data."""

    stored: Any
    scale: Array
    offset: Array
    nodata: tuple[Any, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    @property
    def chunks(self) -> tuple[int, ...] | None:
        return getattr(self.stored, "chunks", None)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.stored.dtype, np.float32)

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        stored = np.asarray(self.stored[key])
        values = stored.astype(self.dtype)
        for nodata in self.nodata:
            values[stored == nodata] = np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            if (self.scale != 1).any():
                values *= np.broadcast_to(self.scale, self.shape)[key]
            if self.offset.any():
                values += np.broadcast_to(self.offset, self.shape)[key]
        return values


def decoded(
    stored: Any, scale: Any = 1, offset: Any = 0, nodata: Sequence[float] = (), band_axis: int = -1
) -> Any:
    """`stored` with a scale and offset (one, or one per band) and no-data values applied."""
    dtype = np.dtype(stored.dtype)
    shape = [1] * len(stored.shape)
    shape[band_axis] = -1
    scale, offset = (np.asarray(values, float).reshape(shape) for values in (scale, offset))
    if dtype.kind == "f":
        # Headers round the most negative float32, sometimes past what the type can hold.
        top = float(np.finfo(dtype).max)
        nodata = [math.copysign(top, v) if abs(abs(v) / top - 1) < 1e-5 else v for v in nodata]
        marks = [dtype.type(value) for value in nodata if abs(value) <= top]
    elif dtype.kind in "iu":
        info = np.iinfo(dtype)
        marks = [int(v) for v in nodata if info.min <= v <= info.max and v == int(v)]
    else:
        marks = []
    if not marks and (scale == 1).all() and not offset.any():
        return stored
    return Decoded(stored, scale, offset, tuple(marks))


@dataclass(frozen=True)
class Layout:
    """A stored array with one `Axis` for each of its axes, in the file's own order."""

    stored: Any
    axes: Sequence[Axis]
    band_axis: int = -1
    good_bands: Array | None = None
    georeference: Georeference | None = None
    other_sources: Sequence[Path] = field(default=())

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
            layout = Layout(self.stored, axes, spectral_axis, other_sources=self.other_sources)
            return layout.to_cube(path)
        check_bands(path, shape[band])

        others = [axis for axis in range(len(shape)) if axis != band]
        roles = {self.axes[axis].role: axis for axis in others}
        image = [roles["y"], roles["x"]] if {"y", "x"} <= set(roles) else others[-2:]
        order = [axis for axis in others if axis not in image and shape[axis] > 1] + image
        axes = [self.axes[axis] for axis in order]
        data = open_array(self.stored, [*order, band])
        while len(axes) < 2:
            data, axes = data[None], [Axis(), *axes]
        centers = self.axes[band].coordinates(shape[band])
        return Cube(
            data,
            centers,
            None if centers is None else normalize_unit(self.axes[band].unit),
            self.good_bands,
            geometry=_geometry(axes, self.georeference),
            name=plain_name(path),
            sources=list(dict.fromkeys([path, *self.other_sources])),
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

"""Measuring the drift of each plane of a cube, and reading any region without it."""

import logging
import math
from collections.abc import Callable

import numpy as np

from napari_tvnmf.analysis.inputs.source import Region
from napari_tvnmf.analysis.preparation.registration.drift import SHORTEST_SIDE, Stack, refined
from napari_tvnmf.analysis.preparation.registration.frames import read_frames
from napari_tvnmf.analysis.preparation.registration.shifting import LOBES, shifted_frames
from napari_tvnmf.analysis.preparation.streaming import ComputedCube
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError

_log = logging.getLogger(__name__)

_MOST_FRAMES = 256
_WINDOW_VALUES, _LONGEST_SIDE = 2**22, 384
_LEAST_DRIFT = 0.1
"""In pixels. Less is not worth resampling the bands for."""

_OVERHANG = 0.25
"""How far beyond the outermost pixel a value may be read, in pixels."""


def check_registrable(cube: Cube) -> None:
    shape = tuple(cube.data.shape[-3:-1])
    if len(shape) < 2 or min(shape) < SHORTEST_SIDE:
        raise InputError(
            f"register needs an image of at least {SHORTEST_SIDE} × {SHORTEST_SIDE} pixels, but "
            f"this one has the shape {shape}. Leave register out, or check the spectral axis."
        )
    if np.count_nonzero(cube.good_bands) < 2:
        raise InputError("register needs two good bands to compare. Check the spectral axis.")


class Registration:
    """`shifts` (..., band, 2) say where each band's content lies, in each plane of the cube."""

    def __init__(self, cube: ComputedCube, good_bands: Array) -> None:
        *planes, self._height, self._width, n_bands = cube.shape
        side = min(math.isqrt(_WINDOW_VALUES // min(n_bands, _MOST_FRAMES)), _LONGEST_SIDE)
        self.shifts = np.zeros((*planes, n_bands, 2))
        for plane in np.ndindex(*planes):
            frames = read_frames(cube, plane, good_bands, side, _MOST_FRAMES)
            drift = Stack(frames.images).drift()
            if drift.is_real and drift.span >= _LEAST_DRIFT:
                for axis, course in enumerate(refined(frames.images, drift.shifts).T):
                    self.shifts[plane][:, axis] = np.interp(range(n_bands), frames.bands, course)
        _log.info("The image drifts by %.2f pixels", self.span)

    @property
    def span(self) -> float:
        """The most that any plane moves, in pixels; zero if no drift was found."""
        return float(np.linalg.norm(np.ptp(self.shifts, axis=-2), axis=-1).max())

    def registered(
        self, read: Callable[[Region, slice], Array], region: Region, bands: slice
    ) -> Array:
        """Some bands of a region of what `read` gives. What was out of view is missing."""
        shifts = self.shifts[(*region[:-2], bands)]
        if not shifts.any():
            return read(region, bands)
        margins = np.ceil(np.abs(shifts).reshape(-1, 2).max(axis=0)).astype(int) + LOBES
        lengths = self._height, self._width
        around = [
            slice(max(part.start - margin, 0), min(part.stop + margin, length))
            for part, margin, length in zip(region[-2:], margins, lengths, strict=True)
        ]
        values = read((*region[:-2], *around), bands)
        rows, columns = (np.arange(part.start, part.stop) for part in region[-2:])
        inner = rows - around[0].start, columns - around[1].start
        result = np.empty(
            (*values.shape[:-3], len(rows), len(columns), values.shape[-1]), values.dtype
        )
        for plane in np.ndindex(values.shape[:-3]):
            moved = _moved(np.moveaxis(values[plane], -1, 0), shifts[plane], *inner)
            moved[_out_of_view(rows, shifts[plane][:, 0], self._height)] = np.nan
            moved.mT[_out_of_view(columns, shifts[plane][:, 1], self._width)] = np.nan
            result[plane] = np.moveaxis(moved, 0, -1)
        return result


def _moved(images: Array, shifts: Array, rows: Array, columns: Array) -> Array:
    """Some rows and columns of the shifted `images` (band, y, x)."""
    moved = shifted_frames(images, shifts)[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    # Beside a missing value, the nearest one serves, so that the gap does not grow.
    band, y, x = np.nonzero(~np.isfinite(moved))
    nearest = (
        np.rint(places + shifts[band, axis]).astype(int).clip(0, images.shape[1 + axis] - 1)
        for axis, places in enumerate((rows[y], columns[x]))
    )
    moved[band, y, x] = images[(band, *nearest)]
    return moved


def _out_of_view(places: Array, shifts: Array, length: int) -> Array:
    """(band, place): whether a band's shift takes a row or a column beyond the image."""
    sources = places + shifts[:, None]
    outside: Array = (sources < -_OVERHANG) | (sources > length - 1 + _OVERHANG)
    return outside

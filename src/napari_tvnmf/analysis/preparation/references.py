"""White and dark references: finding them, and laying them over a cube's pixels."""

import os
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.inputs.validation import as_cube
from napari_tvnmf.analysis.preparation.streaming import read_part
from napari_tvnmf.model.arrays import Array, LazyArray, block_shape, split
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import convert

BESIDE = "auto"
"""In place of a file's name: the reference that lies beside the capture."""

_PREFIXES = {"dark": "DARKREF_", "white": "WHITEREF_"}


class Reference(NamedTuple):
    """`values` have a cube's axes, of length one where they are the same all along.

    `record` gives the same reference again: a file's name, a number or the values.
    """

    values: LazyArray
    record: Any
    sources: tuple[Path, ...] = ()

    def over(self, region: Region, bands: slice) -> Array:
        parts = zip(region, self.values.shape, strict=False)
        own = tuple(part if length > 1 else slice(None) for part, length in parts)
        return read_part(self.values, own, bands)

    def spectrum(self) -> Array:
        """The mean over the image."""
        return _mean(self.values).reshape(-1)


def reference_beside(cube: Cube, role: str) -> Path | None:
    """Specim's DARKREF_ or WHITEREF_ file of the capture that `cube` was read from."""
    for source in cube.sources:
        if (candidate := source.with_name(_PREFIXES[role] + source.name)).is_file():
            return candidate
    return None


def is_reference_file(path: Path, settings: PrepareSettings) -> bool:
    """Whether `settings` use the file, or others of its kind, as a reference."""
    given = {role: getattr(settings, role) for role in _PREFIXES}
    return any(
        path.name.startswith(_PREFIXES[role])
        if name == BESIDE
        else Path(name).resolve() == path.resolve()
        for role, name in given.items()
        if isinstance(name, str)
    )


def reference_for(cube: Cube, role: str, given: Any, read: Callable[[Path], Cube]) -> Reference:
    """The "dark" or "white" reference as a user gave it. `read` opens a file."""
    record: Any = None
    if isinstance(given, str) and given == BESIDE:
        record, given = BESIDE, reference_beside(cube, role)
        if given is None:
            raise InputError(
                f"No {_PREFIXES[role]} file lies beside {cube.name}. Name the {role} reference."
            )
    if isinstance(given, str | os.PathLike):
        record, given = record or str(Path(given).absolute()), read(Path(given))
    if isinstance(given, Real):
        record, given = float(given), np.full(cube.data.shape[-1], given)
    if isinstance(given, Spectra):
        given = Cube(given.values.mean(axis=0), given.band_centers, given.band_unit)
    reference = as_cube(given, -1)
    if reference.data.dtype == bool:
        values = _of_region(cube, role, np.asarray(reference.data))
    else:
        _check_bands(cube, role, reference)
        values = _laid_over(cube, role, reference)
    # A copy, so that the record and a lazy cube outlast changes to the user's array.
    values = values.copy() if PixelSource(values).in_memory else values
    values = values[(None,) * (cube.data.ndim - values.ndim)]
    if record is None:
        record = np.ravel(np.asarray(values)) if values.size == values.shape[-1] else values
    return Reference(values, record, reference.sources)


def _check_bands(cube: Cube, role: str, reference: Cube) -> None:
    ours, theirs = cube.band_centers, reference.band_centers
    if reference.data.shape[-1] != cube.data.shape[-1]:
        is_image = tuple(reference.data.shape) == tuple(cube.data.shape[-3:-1])
        raise InputError(
            f"The {role} reference has shape {tuple(reference.data.shape)}, so "
            f"{reference.data.shape[-1]} bands, but the cube has {cube.data.shape[-1]}. "
            "Use one that was recorded with the same settings."
            + (" To mark a region of the image, give a boolean mask." if is_image else "")
        )
    if ours is None or theirs is None or len(ours) < 2:
        return
    if cube.band_unit and reference.band_unit:
        theirs = convert(theirs, reference.band_unit, cube.band_unit)
    if np.abs(ours - theirs).max() > np.median(np.abs(np.diff(ours))):
        raise InputError(
            f"The {role} reference's bands run from {theirs[0]:g} to {theirs[-1]:g}, but the "
            f"cube's from {ours[0]:g} to {ours[-1]:g}. Use one that was recorded with the same "
            "settings."
        )


def _laid_over(cube: Cube, role: str, reference: Cube) -> LazyArray:
    """One spectrum, one for each column, or a whole frame."""
    data, shape = reference.data, tuple(cube.data.shape)
    if data.ndim >= 3 and tuple(data.shape) in (shape, shape[-3:]):
        return data
    if data.size == shape[-1] or len(shape) == 1:
        return _mean(data).reshape(-1)
    width, start = shape[-2], _first_column(cube, reference)
    if data.shape[-2] == width:
        start = 0
    if start is None or not 0 <= start <= data.shape[-2] - width:
        raise InputError(
            f"The {role} reference has shape {tuple(data.shape)}, so {data.shape[-2]} columns, but "
            f"the cube has {width}. Give one spectrum, or lines as wide as the cube's: crop both "
            "alike."
        )
    return _mean(data[..., start : start + width, :], by_column=True)


def _first_column(cube: Cube, reference: Cube) -> int | None:
    """Where a cropped capture starts in its reference, if both say where they lie."""
    ours, theirs = cube.geometry.georeference, reference.geometry.georeference
    if ours is None or theirs is None or not np.allclose(ours.transform[:2], theirs.transform[:2]):
        return None
    step = ours.transform[0]
    return round((ours.transform[2] - theirs.transform[2]) / step) if step else None


def _of_region(cube: Cube, role: str, mask: Array) -> Array:
    """The mean under a mask; column by column if it spans them all, as a line scanner's tile."""
    shape = tuple(cube.data.shape[:-1])
    if mask.shape not in (shape, shape[-2:]) or not mask.any():
        raise InputError(
            f"The {role} region has shape {mask.shape} and {np.count_nonzero(mask)} pixels, and "
            f"the image has shape {shape}. Give a mask of that shape, true on the reference."
        )
    by_column = bool(mask.reshape(-1, shape[-1]).any(axis=0).all())
    return _mean(cube.data, by_column, np.broadcast_to(mask, shape))


def _mean(data: LazyArray, by_column: bool = False, mask: Array | None = None) -> Array:
    """(columns or 1, band), of the finite values, read block by block."""
    source = PixelSource(data if data.ndim > 1 else data[None], mask)
    total = np.zeros((2, source.shape[-1], source.n_bands))
    for region in split(source.shape, block_shape(source.data.shape)):
        if mask is None or mask[region].any():
            part = source.crop(region).loaded()
            used = np.isfinite(part.data) & (True if part.mask is None else part.mask[..., None])
            lines = tuple(range(used.ndim - 2))
            total[0, region[-1]] += part.data.sum(axis=lines, where=used, dtype=float)
            total[1, region[-1]] += used.sum(axis=lines)
    sums, counts = total if by_column else total.sum(axis=1, keepdims=True)
    mean: Array = sums / np.where(counts, counts, np.nan)
    return mean

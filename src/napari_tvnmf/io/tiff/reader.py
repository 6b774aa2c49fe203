"""Reading TIFF: GeoTIFF, OME-TIFF, ImageJ, Zeiss LSM and plain stacks of pages."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.common import limits
from napari_tvnmf.io.common.band_names import axis_from_names
from napari_tvnmf.io.common.exact_geometry import geometry_axes
from napari_tvnmf.io.common.layout import Axis, Layout, checked_axis, decoded
from napari_tvnmf.io.common.projections import map_axes
from napari_tvnmf.io.common.raw import RawArray
from napari_tvnmf.io.common.xml_text import check_no_entities
from napari_tvnmf.io.containers.variables import Container, Variable, as_numbers
from napari_tvnmf.io.envi import reader as envi
from napari_tvnmf.io.tiff import microscopy
from napari_tvnmf.io.tiff.gdal_metadata import GEOMETRY_ITEM, read_metadata, sidecar_path
from napari_tvnmf.io.tiff.geotiff import read_georeference
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError

_NAMES = {"X": "x", "Y": "y", "Z": "z", "T": "t", "P": "position", "M": "tile"}
_RGB, _YCBCR = 2, 6


@dataclass(frozen=True)
class Series:
    """A series of strips or tiles whose file is open only during a read."""

    path: Path
    index: int
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        import zarr

        with _open(self.path) as tiff, tiff.series[self.index].aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[key])


def identify(path: Path) -> str | None:
    """A cube, unless it is a grey or colour picture or a stack that says it is depth or time."""
    with _open(path) as tiff:
        for index in _full_size(tiff):
            series = tiff.series[index]
            sizes = dict(zip(series.axes, series.shape, strict=True))
            if len(series.shape) < 3:
                continue
            band = _band_axis(series)
            if (
                _describe(path, tiff, index, band).axes[band].coordinates(series.shape[band])
                is not None
            ):
                return "cube"
            is_colour = series.keyframe.photometric in (_RGB, _YCBCR) and sizes.get("S", 5) <= 4
            if series.axes[band] not in "ZT" and not (is_colour and not {"C", "E"} & set(sizes)):
                return "cube"
    return None


def read_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """Read the one series of images, or the one that is named."""
    with _open(path) as tiff:
        names = [series.name or "" for series in tiff.series]
        if len(set(names)) < len(names) or not all(names):
            names = [f"series {index}" for index in range(len(names))]
        container = Container(path, list(map(Variable, names, tiff.series)))
        stacks = [container.variables[i] for i in _full_size(tiff) if tiff.series[i].ndim > 2]
        chosen = container.choose(stacks, variable, "an image with several bands")
        index, series = container.variables.index(chosen), chosen.stored
        limits.check_size(path, series.shape, series.dtype.itemsize)
        band = _band_axis(series)
        if spectral_axis is not None:
            band = checked_axis(spectral_axis, series.shape)
        layout = _describe(path, tiff, index, band, _stored(path, tiff, index))
    return layout.to_cube(path)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        _check_complete(path, tiff)
        if tiff.is_ome:
            check_no_entities(tiff.ome_metadata or "", path.name)
            if any(Path(name).name != name for name in _companions(tiff)):
                raise InputError(
                    f"{path.name} refers to files in other folders, which are not read. "
                    "Export it as a single OME-TIFF."
                )
        yield tiff


def _check_complete(path: Path, tiff: Any) -> None:
    """tifffile only logs that a file was cut short, and goes on with the pages that are left."""
    if (position := tiff.pages.next_page_offset) is None:
        raise InputError(f"{path.name} is truncated or damaged: it has no image. Copy it again.")
    limits.check_length(path, position + tiff.tiff.offsetsize)
    tiff.filehandle.seek(position)
    (next_page,) = struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))
    if next_page:
        limits.check_length(path, next_page + tiff.tiff.tagnosize + tiff.tiff.tagsize)
    if tiff.is_imagej and (first := tiff.pages.first).is_contiguous:
        count = (tiff.imagej_metadata or {}).get("images", 1)
        limits.check_length(path, first.dataoffsets[0] + count * first.nbytes)


def _companions(tiff: Any) -> set[str]:
    return set(re.findall(r"FileName\s*=\s*[\"']([^\"']*)", tiff.ome_metadata or ""))


def _full_size(tiff: Any) -> list[int]:
    """The series that are not thumbnails."""
    indices = range(1 if tiff.is_lsm else len(tiff.series))
    full = [index for index in indices if not tiff.series[index].keyframe.is_reduced]
    return full or list(indices)


def _band_axis(series: Any) -> int:
    axes, shape = series.axes, series.shape
    # tifffile stores a (y, x, band) array as pages of x × band, and notes only its shape.
    if series.kind == "shaped" and axes == "QYX":
        is_narrow = min(shape[:2]) >= max(2 * shape[2], 32)
        if is_narrow or shape[0] == shape[1] != shape[2]:
            return 2
    for letter in "ECSQIZT":
        if letter in axes:
            return int(axes.rindex(letter))
    return 0


def _stored(path: Path, tiff: Any, index: int) -> Any:
    series = tiff.series[index]
    if series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        return RawArray(path, series.dataoffset, series.shape, dtype)
    for page in series.pages:
        if page is None:
            raise InputError(
                f"Some planes of {path.name} are missing. Copy it again, with any files that "
                "belong to it."
            )
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        limits.check_length(Path(page.parent.filehandle.path), max(ends, default=0))
    if math.prod(series.shape) * series.dtype.itemsize <= limits.LAZY_BYTES:
        return series.asarray()
    import zarr

    with series.aszarr(level=0) as store:
        chunks = zarr.open_array(store, mode="r").chunks
    return Series(path, index, series.shape, series.dtype, chunks)


def _describe(path: Path, tiff: Any, index: int, band: int, stored: Any = None) -> Layout:
    series, tags = tiff.series[index], tiff.pages.first.tags
    letters, n_bands = series.axes, series.shape[band]
    limits.check_bands(path, n_bands)
    metadata = read_metadata(path, tags)
    georeference = read_georeference(tags, metadata)
    if tiff.is_lsm:
        known = microscopy.lsm_axes(tiff)
    elif tiff.is_ome:
        known = microscopy.ome_axes(tiff, index)
    elif tiff.is_imagej:
        known = microscopy.imagej_axes(tiff)
    else:
        known = microscopy.resolution_axes(tiff)
    exact = geometry_axes(metadata.image.get(GEOMETRY_ITEM, "").split(","))
    if image := map_axes(georeference) if georeference else exact:
        known["Y"], known["X"] = image

    axes = [replace(known.get(letter, Axis()), name=_NAMES.get(letter, "")) for letter in letters]
    if letters[band] in "YX":
        axes, georeference = [Axis()] * len(letters), None
    stated = [known.get("E"), known.get("C"), metadata.band_axis(n_bands)]
    flags = metadata.per_band("bbl", n_bands, 1)
    others = [sidecar_path(path), *(path.with_name(name) for name in _companions(tiff) if name)]
    if header := envi.header_of_tiff(path, n_bands):
        stated.append(envi.band_axis(header, n_bands))
        flags = header.numbers("bbl", n_bands) if flags is None else flags
        others.append(header.path)
    if letters[band] == "I" and n_bands == len(tiff.pages):
        stated.append(axis_from_names(_page_names(tiff)))
    usable = (axis for axis in stated if axis and axis.coordinates(n_bands) is not None)
    axes[band] = next(usable, Axis())

    if stored is not None:
        scale, offset = (
            metadata.per_band("scale", n_bands, 1),
            metadata.per_band("offset", n_bands, 0),
        )
        stored = decoded(
            stored,
            1 if scale is None else scale,
            0 if offset is None else offset,
            as_numbers(metadata.text("nodatavalue")),
            band,
        )
    sources = [other for other in others if other.is_file()]
    return Layout(stored, axes, band, None if flags is None else flags != 0, georeference, sources)


def _page_names(tiff: Any) -> list[str]:
    first = tiff.pages.first
    if not (key := next((k for k in ("PageName", "ImageDescription") if k in first.tags), None)):
        return []
    return [str(page.aspage().tags.valueof(key, "")) for page in tiff.pages]

"""Reading TIFF: GeoTIFF, OME-TIFF, ImageJ, Zeiss LSM, Gatan and plain stacks of pages."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.decoding import masked
from napari_tvnmf.io.arrays.opening import loaded_to_judge
from napari_tvnmf.io.arrays.stored import StoredArray, stacked
from napari_tvnmf.io.files import limits
from napari_tvnmf.io.formats.containers.variables import BAND_CENTERS, Container, Variable
from napari_tvnmf.io.formats.envi import reader as envi
from napari_tvnmf.io.formats.envi.header import read_map
from napari_tvnmf.io.formats.tiff import microscopy, storage
from napari_tvnmf.io.geo.gdal_metadata import (
    GEOMETRY_ITEM,
    Metadata,
    read_metadata,
    sidecar_path,
    with_mask_file,
)
from napari_tvnmf.io.geo.geotiff import read_georeference, world_files
from napari_tvnmf.io.geo.projections import map_axes
from napari_tvnmf.io.metadata.attributes import as_numbers
from napari_tvnmf.io.metadata.band_names import axis_from_names, center_in_name, counts_up
from napari_tvnmf.io.metadata.image_record import TIFF_ITEM, geometry_axes, with_record
from napari_tvnmf.io.metadata.layout import Axis, Layout, axis_guess, checked_axis
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.spectral_axis import AxisGuess, guess_spectral_axis
from napari_tvnmf.model.units import unit_in_label

_NAMES = {"X": "x", "Y": "y", "Z": "z", "T": "t", "P": "position", "M": "tile"}
_RGB, _YCBCR = 2, 6
_XMP_CENTER = re.compile(rb"CentralWavelength(?:>|=\")\s*(\d+(?:\.\d+)?)")


def identify(path: Path) -> str | None:
    """A cube, unless it is a grey or colour picture or a stack that says it is depth or time."""
    with storage.open_tiff(path) as tiff:
        for index in _full_size(tiff):
            series = tiff.series[index]
            if len(series.shape) < 3:
                continue
            band = _band_axis(series)
            layout = _layout(path, tiff, index, band)
            if layout.axes[band].coordinates(layout.stored.shape[band]) is not None:
                return "cube"
            is_picture = _is_colour(series) and not {"C", "E"} & set(series.axes)
            if series.axes[band] not in "ZT" and not (is_picture and not tiff.is_qpi):
                return "cube"
    return None


def read_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """Read the one series of images, or the one that is named."""
    with storage.open_tiff(path) as tiff:
        names = [series.name or "" for series in tiff.series]
        if len(set(names)) < len(names) or not all(names):
            names = [f"series {index}" for index in range(len(names))]
        container = Container(path, list(map(Variable, names, tiff.series)))
        stacks = [container.variables[i] for i in _full_size(tiff) if tiff.series[i].ndim > 2]
        chosen = container.choose(stacks, variable, "an image with several bands")
        index = container.variables.index(chosen)
        series = tiff.series[index]
        band = _band_axis(series)
        if spectral_axis is not None:
            band = checked_axis(spectral_axis, series.shape)
        layout = _layout(path, tiff, index, band)
        if (
            spectral_axis is None
            and layout.axes[band].coordinates(layout.stored.shape[band]) is None
        ):
            if series.kind == "shaped" and series.axes == "QYX":
                stored = loaded_to_judge(storage.stored_series(path, tiff, index))
                band = guess_spectral_axis(stored, usual=band)
                layout = _layout(path, tiff, index, band)
            layout = replace(layout, guesses=[*layout.guesses, *_guesses(series, band)])
        record = read_metadata(path, tiff.pages.first.tags).image.get(TIFF_ITEM, "")
    return with_record(layout.to_cube(path), record)


def read_band(path: Path, *, is_one_channel: bool = False) -> Layout | None:
    """A file of one band as (band, ..., y, x), or a colour picture; None for any other file.

    If it is known to be of one channel, pages that the file does not explain are its slices.
    """
    with storage.open_tiff(path) as tiff:
        index = _full_size(tiff)[0]
        series = tiff.series[index]
        if _is_colour(series) and series.ndim == 3:
            return _layout(path, tiff, index, series.axes.index("S"))
        if is_one_channel and series.axes in ("IYX", "QYX"):
            layout = _layout(path, tiff, index, None)
            return replace(layout, axes=[layout.axes[0], Axis("z"), *layout.axes[2:]])
        return _layout(path, tiff, index, None) if set(series.axes) <= set("TZYX") else None


def files_of_set(path: Path) -> set[Path]:
    """The files that an OME-TIFF's planes are spread over, if they are several."""
    with storage.open_tiff(path) as tiff:
        names = storage.companions(tiff)
        return {path.with_name(name) for name in names if name} if len(names) > 1 else set()


def _full_size(tiff: Any) -> list[int]:
    """The series that are not thumbnails or masks."""
    indices = range(1 if tiff.is_lsm or tiff.is_qpi else len(tiff.series))
    pages = {index: tiff.series[index].keyframe for index in indices}
    full = [index for index, page in pages.items() if not (page.is_reduced or page.is_mask)]
    return full or list(indices)


def _is_colour(series: Any) -> bool:
    page = series.keyframe
    return page.photometric in (_RGB, _YCBCR) and "S" in series.axes and page.samplesperpixel <= 4


def _band_axis(series: Any) -> int:
    axes = series.axes
    # tifffile stores a (y, x, band) array as pages of x × band, and notes only its shape.
    if series.kind == "shaped" and axes == "QYX":
        return guess_spectral_axis(series, usual=0)
    for letter in "ECSQIZT":
        if letter in axes:
            return int(axes.rindex(letter))
    return 0


def _guesses(series: Any, band: int) -> list[str]:
    letter = series.axes[band]
    if letter in "ZT":
        called = "z slices" if letter == "Z" else "time points"
        count = series.shape[band]
        return [AxisGuess(f"The file has no channels, so its {count} {called} are taken as bands.")]
    return [] if letter in "ECSI" else [axis_guess(series.shape, band)]


def _layout(path: Path, tiff: Any, index: int, band: int | None) -> Layout:
    """One series with its bands along `band`. If that is None, it gets an axis of one band."""
    series, tags = tiff.series[index], tiff.pages.first.tags
    letters, stored, mask = series.axes, storage.stored_series(path, tiff, index), None
    if band is None:
        letters, stored, band = f"C{letters}", stacked((stored,), (1,)), 0
    elif letters[band] == "S":
        stored, mask = storage.split_alpha(series, stored)
    n_bands = stored.shape[band]
    overviews = storage.stored_overviews(path, tiff, index)
    limits.check_bands(path, n_bands)
    metadata, header = read_metadata(path, tags), envi.header_of_tiff(path, n_bands)
    known = microscopy.stated_axes(tiff, index)
    image = geometry_axes(metadata.image.get(GEOMETRY_ITEM, "").split(","))
    if georeference := read_georeference(path, tags):
        image = map_axes(georeference)
    elif header and (placed := read_map(header.entries)):
        georeference, image = placed
    if image:
        known["Y"], known["X"] = image

    axes = [replace(known.get(letter, Axis()), name=_NAMES.get(letter, "")) for letter in letters]
    if letters[band] in "YX":
        axes, georeference = [Axis()] * len(letters), None
    stated = [known.get("E"), known.get("C"), metadata.band_axis(n_bands)]
    stated += [envi.band_axis(header, n_bands) if header else None, _page_axis(tiff, n_bands)]
    stated += _described_axes(tiff, index)
    usable = (axis for axis in stated if axis and axis.coordinates(n_bands) is not None)
    axes[band] = next(usable, Axis(modality=known.get("C", Axis()).modality))
    named = metadata.text("description", "long_name", "standard_name", "units")
    modality = (header and envi.modality_of(header)) or modality_in(named)
    flags = metadata.per_band("bbl", n_bands, 1)
    if header and flags is None:
        flags = header.numbers("bbl", n_bands)

    stored = _calibrated(tiff, stored, band, metadata, header)
    mask = mask or storage.stored_mask(path, tiff, stored.shape[:band] + stored.shape[band + 1 :])
    others = [sidecar_path(path), *world_files(path)]
    others += [path.with_name(name) for name in sorted(storage.companions(tiff)) if name]
    guesses = []
    if described_in := storage.metadata_file(path, tiff):
        others.append(described_in)
        if not described_in.is_file():
            guesses.append(
                f"Its axes are described in {described_in.name}, which is not in the same folder, "
                "so all its pages are taken as bands."
            )
    sources = [other for other in others if other.is_file()] + ([header.path] if header else [])
    good_bands = None if flags is None else flags != 0
    layout = Layout(stored, axes, band, good_bands, georeference, sources, guesses, modality)
    if mask is not None:
        return replace(layout, stored=masked(stored, mask, band))
    if (layout := with_mask_file(layout, path)).stored is not stored:
        return layout
    fitting = (level for level in overviews if level.shape[band:][:1] == (n_bands,))
    levels = [_calibrated(tiff, level, band, metadata, header) for level in fitting]
    return replace(layout, overviews=levels)


def _calibrated(
    tiff: Any, stored: StoredArray, band: int, metadata: Metadata, header: Any
) -> StoredArray:
    if header:
        return envi.calibrated(header, stored, band, metadata)
    if tiff.is_imagej:
        stored = microscopy.imagej_calibrated(tiff, stored)
    return metadata.calibrated(stored, band)


def _described_axes(tiff: Any, index: int) -> list[Axis]:
    """The lists of band centres that were passed to tifffile as metadata."""
    described = (tiff.shaped_metadata or ())[index : index + 1]
    return [
        Axis("", unit_in_label(key), np.array(numbers))
        for stated in described
        for key, value in stated.items()
        if re.fullmatch(BAND_CENTERS, key, re.IGNORECASE)
        and len(numbers := as_numbers(value)) > 1
        and not counts_up(np.array(numbers))
    ]


def _page_axis(tiff: Any, n_bands: int) -> Axis:
    """Band centres in each page's name or description, or in a multispectral camera's XMP."""
    first = tiff.pages.first
    if n_bands != len(tiff.pages):
        return Axis()
    if n_bands == 1 and (match := _XMP_CENTER.search(first.tags.valueof("XMP", b""))):
        return Axis("", "nm", np.array([float(match[1])]))
    for key in ("PageName", "ImageDescription"):
        text = str(first.tags.valueof(key, ""))
        # A longer description is a list of settings, with lasers and filters among them.
        if not text or len(text) > 80 or "\n" in text or text.startswith(("{", "ImageJ=")):
            continue
        if n_bands == 1 and not center_in_name(text):
            continue
        axis = axis_from_names([str(page.aspage().tags.valueof(key, "")) for page in tiff.pages])
        if axis.values is not None:
            return axis
    return Axis()

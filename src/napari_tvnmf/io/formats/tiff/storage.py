"""A TIFF's pixels: checked to be all there, read in parts, with their alpha band or mask."""

import html
import math
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray, selected
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files import limits
from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.geo.geotiff import needs_gdal, read_pixels
from napari_tvnmf.io.metadata.attributes import check_no_entities
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

_ALPHA = (1, 2)  # ExtraSamples: associated and unassociated (TIFF 6.0, section 18)
_SAMPLE_ROWS = 64
_FILE_NAME = re.compile(r"FileName\s*=\s*[\"']([^\"']*)")
_ROOT_UUID = re.compile(r"(<(?:\w+:)?OME\s[^>]*?UUID=[\"'])([^\"']*)")


def _read_series(path: Path, index: int, level: int, key: Key) -> Array:
    import zarr

    with open_tiff(path) as tiff:
        series = tiff.series[index]
        shape = series.levels[level].shape
        if tuple(map(len, selected(shape, key))) == shape:
            return series.levels[level].asarray()
        with series.aszarr(level=level) as store:
            return np.asarray(zarr.open_array(store, mode="r")[key])


@contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """The tifffile file, if it is whole and keeps to its own folder."""
    import tifffile

    with quiet("tifffile"), ExitStack() as files:
        tiff = files.enter_context(tifffile.TiffFile(path))
        _check_complete(path, tiff)
        if tiff.is_ome and (other := metadata_file(path, tiff)) and other.is_file():
            tiff = files.enter_context(tifffile.TiffFile(path, omexml=_borrowed_xml(other, tiff)))
        elif _has_appended_pages(tiff):
            tiff = files.enter_context(tifffile.TiffFile(path, is_shaped=False, is_imagej=False))
        if tiff.is_ome:
            check_no_entities(tiff.ome_metadata or "", path.name)
            for name in companions(tiff):
                _beside(path, name)
        yield tiff


def metadata_file(path: Path, tiff: Any) -> Path | None:
    """The file that has the OME-XML of a TIFF that holds only pixels."""
    named = re.search(r"BinaryOnly[^>]*MetadataFile=[\"']([^\"']*)", tiff.pages.first.description)
    return _beside(path, html.unescape(named[1])) if named else None


def described_tiff(companion: Path) -> Path:
    """The first TIFF that a .companion.ome file describes."""
    names = list(map(html.unescape, _FILE_NAME.findall(read_text(companion))))
    if found := [file for name in names if (file := _beside(companion, name)).is_file()]:
        return found[0]
    raise InputError(
        f"{companion.name} only describes images. Put {''.join(names[:1]) or 'their TIFF files'} "
        "in the same folder."
    )


def _beside(path: Path, name: str) -> Path:
    if Path(name).name != name:
        raise InputError(
            f"{path.name} refers to files in other folders, which are not read. "
            "Export it as a single OME-TIFF."
        )
    return path.parent / name


def _borrowed_xml(file: Path, tiff: Any) -> str:
    """tifffile takes the XML's UUID for that of the open file, so it gets that file's."""
    import tifffile

    if file.suffix.lower() in (".ome", ".xml"):
        xml = read_text(file)
    else:
        with tifffile.TiffFile(file) as master:
            xml = master.pages.first.description
    own = _ROOT_UUID.search(tiff.pages.first.description)
    return _ROOT_UUID.sub(lambda root: root[1] + own[2], xml, count=1) if own else xml


def _has_appended_pages(tiff: Any) -> bool:
    """Whether pages of one size were written one by one, each as an image of its own."""
    first = tiff.pages.first
    if tiff.is_ome or not (tiff.is_shaped or tiff.is_imagej) or len(tiff.pages) < 2:
        return False
    if first.ndim != 2 or any(series.shape != first.shape for series in tiff.series):
        return False
    pages = (page.aspage() for page in tiff.pages)
    return all((p.shape, p.dtype, p.subfiletype) == (first.shape, first.dtype, 0) for p in pages)


def companions(tiff: Any) -> set[str]:
    """The files that an OME-TIFF spreads its planes over."""
    return set(map(html.unescape, _FILE_NAME.findall(tiff.ome_metadata or "")))


def _check_complete(path: Path, tiff: Any) -> None:
    """tifffile only logs that a file was cut short, and goes on with the pages and tags left."""
    if (position := tiff.pages.next_page_offset) is None or not tiff.pages:
        raise InputError(f"{path.name} is truncated or damaged: it has no image. Copy it again.")
    form = tiff.tiff
    limits.check_length(path, position + form.offsetsize)
    tiff.filehandle.seek(position)
    (next_page,) = struct.unpack(form.offsetformat, tiff.filehandle.read(form.offsetsize))
    if next_page:
        limits.check_length(path, next_page + form.tagnosize + form.tagsize)
    first = tiff.pages.first
    for offset in {first.offset, tiff.pages[-1].offset} - {None, 0}:
        limits.check_length(path, _end_of_tags(tiff, offset))
    if tiff.is_imagej and first.is_contiguous:
        count = (tiff.imagej_metadata or {}).get("images", 1)
        limits.check_length(path, first.dataoffsets[0] + count * first.nbytes)


def _end_of_tags(tiff: Any, directory: int) -> int:
    """Where the last of a page's tag values ends. Writers often put the description last of all."""
    from tifffile import TIFF

    form, file, end = tiff.tiff, tiff.filehandle, 0
    file.seek(directory)
    (n_tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    for _ in range(n_tags):
        entry = file.read(form.tagsize)
        _, kind = struct.unpack(form.tagformat1, entry[:4])
        count, value = struct.unpack(form.tagformat2, entry[4:])
        size = count * struct.calcsize(TIFF.DATA_FORMATS.get(kind, ""))
        if size > form.tagoffsetthreshold:
            end = max(end, struct.unpack(form.offsetformat, value)[0] + size)
    return end


def stored_series(path: Path, tiff: Any, index: int) -> StoredArray:
    """One series' values, not yet read."""
    series = tiff.series[index]
    limits.check_size(path, series.shape, series.dtype.itemsize)
    if series.dataoffset is not None and not series.is_multifile:
        holder = series.keyframe.parent  # an OME-TIFF may describe an image in another file
        dtype = series.dtype.newbyteorder(holder.byteorder)
        return RawArray(
            path.with_name(holder.filename) if holder is not tiff else path,
            series.dataoffset,
            series.shape,
            dtype,
        )
    for page in series.pages:
        if page is None:
            raise InputError(
                f"Some planes of {path.name} are missing. Copy it again, with any files that "
                "belong to it."
            )
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        limits.check_length(Path(page.parent.filehandle.path), max(ends, default=0))
    chunks = series.shape
    if math.prod(series.shape) * series.dtype.itemsize > limits.LAZY_BYTES:
        import zarr

        with series.aszarr(level=0) as store:
            chunks = zarr.open_array(store, mode="r").chunks
    read = partial(_read_series, path, index, 0)
    if needs_gdal(series) and set(series.axes) <= set("YXS"):
        read = partial(read_pixels, path, series.axes, series.shape)
    return ArrayReader(series.shape, series.dtype, read, chunks)


def stored_overviews(path: Path, tiff: Any, index: int) -> list[StoredArray]:
    """The coarser levels of a series' pyramid."""
    series = tiff.series[index]
    return [
        ArrayReader(level.shape, level.dtype, partial(_read_series, path, index, number))
        for number, level in enumerate(series.levels)
        if number and level.axes == series.axes and not needs_gdal(series)
    ]


def split_alpha(series: Any, stored: StoredArray) -> tuple[StoredArray, StoredArray | None]:
    """The measured samples, and the alpha band if the last sample is one.

    GDAL and tifffile call any fourth sample alpha, so its values must be those of a mask too.
    """
    extra = series.keyframe.extrasamples
    if "S" not in series.axes or not extra or extra[-1] not in _ALPHA:
        return stored, None
    whole, axis = whole_window(stored), series.axes.index("S")
    alpha = whole.narrowed((*[slice(None)] * axis, -1))
    bands = whole.narrowed((*[slice(None)] * axis, slice(-1)))
    assert alpha and bands
    middle = max(alpha.shape[-2] - _SAMPLE_ROWS, 0) // 2
    sample = alpha[(*[0] * (alpha.ndim - 2), slice(middle, middle + _SAMPLE_ROWS))]
    is_mask = np.mean((sample == 0) | (sample == sample.max())) > 0.9
    opaque = (0, 1, 255, 2**15 - 1, 2**16 - 1)
    if is_mask and sample.max() in opaque:
        return replace(bands, whole=None), alpha
    return stored, None


def stored_mask(path: Path, tiff: Any, shape: tuple[int, ...]) -> StoredArray | None:
    """The transparency mask of this shape in the file, or None."""
    for index, series in enumerate(tiff.series):
        if series.keyframe.is_mask and series.shape == shape:
            return stored_series(path, tiff, index)
    return None

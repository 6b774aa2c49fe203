"""The mask that GDAL keeps beside an image of any format, as a TIFF with the ending .msk."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_tvnmf.io.arrays.decoding import masked
from napari_tvnmf.io.arrays.stored import ArrayReader, Key
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files import limits
from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.metadata.layout import Layout
from napari_tvnmf.model.arrays import Array


def _read_planes(path: Path, key: Key) -> Array:
    import tifffile
    import zarr

    with quiet("tifffile"), tifffile.imread(path, aszarr=True, level=0) as store:
        return np.asarray(zarr.open_array(store, mode="r")[key], np.uint8)


def with_mask_file(layout: Layout, image: Path) -> Layout:
    """`layout` with NaN where the mask is zero. It has one plane, or one for each band."""
    named = (image.with_name(image.name + ending) for ending in (".msk", ".MSK"))
    if (path := next(filter(Path.is_file, named), None)) is None:
        return layout
    layout = replace(layout, other_sources=[*layout.other_sources, path])
    shape, band = tuple(layout.stored.shape), layout.band_axis % len(layout.stored.shape)
    letters, size = _described(path)
    planes = ArrayReader(size, np.dtype(np.uint8), partial(_read_planes, path))
    if size == shape[:band] + shape[band + 1 :]:
        return replace(layout, stored=masked(layout.stored, planes, band))
    if sorted(letters) == sorted("YXS"):
        order = [letters.index("Y"), letters.index("X")]
        order.insert(band, letters.index("S"))
        if (per_band := whole_window(planes, order)).shape == shape:
            return replace(layout, stored=masked(layout.stored, per_band, None))
    guess = f"{path.name} is not a GDAL mask of this image's size, and is taken to be another's."
    return replace(layout, guesses=[*layout.guesses, guess])


def _described(path: Path) -> tuple[str, tuple[int, ...]]:
    """The letters and sizes of its axes; none if it is some other program's file."""
    import tifffile

    with path.open("rb") as file:
        if file.read(2) not in (b"II", b"MM"):
            return "", ()
    with quiet("tifffile"), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        limits.check_length(path, max(ends, default=0))
        return tiff.series[0].axes, tiff.series[0].shape

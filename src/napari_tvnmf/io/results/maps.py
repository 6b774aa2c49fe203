"""Saving a cube or an unmixing's images as TIFF, ENVI or PNG, and opening those images again."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.files.failures import PathLike, reading
from napari_tvnmf.io.formats.envi import reader as envi
from napari_tvnmf.io.formats.envi import writer as envi_writer
from napari_tvnmf.io.formats.envi.header import read_header
from napari_tvnmf.io.formats.tiff import reader as tiff
from napari_tvnmf.io.formats.tiff import writer as tiff_writer
from napari_tvnmf.io.geo.gdal_metadata import read_metadata
from napari_tvnmf.io.metadata.image_record import ENVI_KEY, TIFF_ITEM, parse_record, record_text
from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation import display
from napari_tvnmf.model.presentation.display import Limits
from napari_tvnmf.model.presentation.materials import signal_unit
from napari_tvnmf.model.results import UnmixResult, shows_signal
from napari_tvnmf.model.steps import Steps


@dataclass(frozen=True, eq=False)
class MapImage:
    """`cube` has one band for each of `names`, shown from black to its colour between `limits`.

    `kind` is "maps", "residual", "composite" (red, green and blue) or "dominant". That has one
    band of labels, and its names and colours are those of the labels 1, 2 and so on.
    """

    kind: str
    cube: Cube
    names: tuple[str, ...]
    colors: tuple[str, ...]
    limits: tuple[Limits, ...]
    unit: str | None = None
    """That of maps of the signal. Other programs see it in the bands' names."""

    @property
    def band_names(self) -> tuple[str, ...]:
        if self.unit:
            return tuple(f"{name} ({self.unit})" for name in self.names)
        return ("Dominant material",) if self.kind == "dominant" else self.names

    @property
    def record(self) -> dict[str, Any]:
        """What a file must note for `read_maps`."""
        return {key: getattr(self, key) for key in ("kind", "names", "colors", "limits")}


def image_of(result: UnmixResult, kind: str) -> MapImage:
    """One of an unmixing's images. It is lazy if the result is."""

    def image(data: LazyArray, names: Any, colors: Any, limits: Any) -> MapImage:
        cube = Cube(data, geometry=result.geometry, name=result.name, sources=result.sources)
        return MapImage(kind, cube, tuple(names), tuple(colors), tuple(limits))

    if kind == "residual":
        limits = [display.residual_limits(result.residual)]
        return image(result.residual[..., None], ["Residual / noise"], ["#ffffff"], limits)
    if kind == "dominant":
        labels = display.dominant_labels(result)[..., None]
        labels = labels.astype(np.min_scalar_type(len(result.names)))
        return image(labels, result.names, result.colors, [(0, max(len(result.names), 255))])
    maps = result.signal if kind == "signal" else result.maps
    limits = display.map_limits(maps)
    if kind in ("maps", "signal"):
        unit = signal_unit(result) if kind == "signal" or shows_signal(result) else None
        return replace(image(maps, result.names, result.colors, limits), kind="maps", unit=unit)
    levels = np.clip(display.blend(np.nan_to_num(maps), result.colors, limits), 0, 1)
    primaries = ("#ff0000", "#00ff00", "#0000ff")
    pixels = (255 * levels).round().astype(np.uint8)
    return image(pixels, ("Red", "Green", "Blue"), primaries, [(0, 255)] * 3)


def is_saved_map(path: PathLike) -> bool:
    """Whether a file is an image that we saved from an unmixing. It never raises."""
    try:
        return "kind" in _record(Path(path))
    except Exception:
        return False


def read_maps(path: PathLike) -> MapImage | None:
    """An image that we saved from an unmixing, or None for any other file."""
    if not is_saved_map(path):
        return None
    with reading(path) as file:
        record = _record(file)
        if not _is_tiff(file):
            cube = envi.read_cube(file, None, None)
        elif len(record["limits"]) == 1 and (layout := tiff.read_band(file)):
            cube = layout.to_cube(file)
        else:
            cube = tiff.read_cube(file, None, None)
        if cube.data.shape[-1] != len(record["limits"]):
            return None  # Another program took bands away, and kept the note.
        # A material may be called "520 nm", which is no band centre.
        cube = with_changes(cube, band_centers=None, band_unit=None, guesses=())
        limits = tuple((float(low), float(high)) for low, high in record["limits"])
        names, colors = tuple(record["names"]), tuple(record["colors"])
        return MapImage(record["kind"], cube, names, colors, limits)


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def _record(path: Path) -> dict[str, Any]:
    if _is_tiff(path):
        import tifffile

        with tifffile.TiffFile(path) as file:
            items = read_metadata(path, file.pages.first.tags).image
        return parse_record(items.get(TIFF_ITEM, ""))
    is_envi = path.suffix.lower() in (".hdr", *envi.BINARY_SUFFIXES)
    header = envi.find_header(path) if is_envi else None
    return parse_record(read_header(header).text(ENVI_KEY)) if header else {}


def write_image(
    item: Cube | MapImage, path: Path, binary: Path | None, layout: str | None = None
) -> Steps[None]:
    """Write an image, as ENVI if it has a `binary`.

    A TIFF's `layout` is "fiji" or "gis". Without it, maps are for Fiji unless they have a map grid.
    """
    cube, image = (item, None) if isinstance(item, Cube) else (item.cube, item)
    shape, names = tuple(cube.data.shape), image.band_names if image else None
    if len(shape) < 3 or 0 in shape or cube.data.dtype.kind not in "buif":
        raise InputError(
            f"An image needs real numbers of shape (..., y, x, band), not {cube.data.dtype} of "
            f"shape {shape}. Save a result as .zarr instead."
        )
    record = record_text(cube, image.record if image else None)
    is_picture = image is not None and image.kind == "composite" and len(shape) == 3
    if layout is None:
        is_ome = path.stem.lower().endswith(".ome")
        layout = "gis" if cube.geometry.georeference or is_ome or is_picture else "fiji"
    if binary:
        yield from envi_writer.write_cube(cube, names, path, binary, record)
    elif path.suffix.lower() == ".png":
        _write_png(cube, path)
    elif image and layout == "fiji":
        tables_of = tiff_writer.palette if image.kind == "dominant" else tiff_writer.ramps
        yield from tiff_writer.write_hyperstack(
            cube, image.band_names, tables_of(image.colors), image.limits, path, record
        )
    else:
        yield from tiff_writer.write_cube(cube, names, path, record, is_rgb=is_picture)


def _write_png(cube: Cube, path: Path) -> None:
    from matplotlib.image import imsave

    if len(cube.data.shape) > 3:
        raise InputError("A PNG holds one picture, but this is a stack. Save it as .tif instead.")
    imsave(path, np.ascontiguousarray(cube.data), format="png", origin="upper")

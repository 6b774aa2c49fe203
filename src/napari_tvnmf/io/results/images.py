"""Which kind of TIFF, ENVI or PNG file a cube or an unmixing's image is written as."""

from pathlib import Path

import numpy as np

from napari_tvnmf.io.formats.envi import writer as envi_writer
from napari_tvnmf.io.formats.tiff import imagej_writer
from napari_tvnmf.io.formats.tiff import writer as tiff_writer
from napari_tvnmf.io.metadata.image_record import record_text
from napari_tvnmf.io.results.maps import MapImage
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Steps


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
        tables_of = imagej_writer.palette if image.kind == "dominant" else imagej_writer.ramps
        yield from imagej_writer.write_hyperstack(
            cube, image.band_names, tables_of(image.colors), image.limits, path, record
        )
    else:
        yield from tiff_writer.write_cube(cube, names, path, record, is_rgb=is_picture)


def _write_png(cube: Cube, path: Path) -> None:
    from matplotlib.image import imsave

    if len(cube.data.shape) > 3:
        raise InputError("A PNG holds one picture, but this is a stack. Save it as .tif instead.")
    imsave(path, np.ascontiguousarray(cube.data), format="png", origin="upper")

"""What GDAL does for us in a GeoTIFF: its georeference, and pixels that only it decodes rightly."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import Key, selected
from napari_tvnmf.io.geo.gdal_metadata import sidecar_path
from napari_tvnmf.io.geo.projections import gdal_dataset, georeference_in, write_one_pixel
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.geometry import Georeference

_GRID_TAGS = (33550, 33922, 34264)
_PROJECTION_TAGS = (34735, 34736, 34737)
_WORLD_ENDINGS = (".tfw", ".tifw", ".tiffw", ".wld", ".tab")
_LERC = 34887


def world_files(path: Path) -> list[Path]:
    """The files beside an image that place it on a map."""
    endings = (spelling for ending in _WORLD_ENDINGS for spelling in (ending, ending.upper()))
    return [path.with_suffix(ending) for ending in endings if path.with_suffix(ending).is_file()]


def read_georeference(path: Path, tags: Any) -> Georeference | None:
    """The georeference in the tags or in a file beside them."""
    if any(tag in tags for tag in _GRID_TAGS) or sidecar_path(path).is_file() or world_files(path):
        return georeference_in(path, "GTiff")
    return None


def georeference_tags(georeference: Georeference) -> list[tuple[Any, ...]]:
    """The tags that state a georeference."""
    import tifffile

    with TemporaryDirectory() as folder:
        path = Path(folder, "map.tif")
        write_one_pixel(path, "GTiff", georeference)
        if sidecar_path(path).exists():  # GeoTIFF's own keys cannot name this projection
            write_one_pixel(path, "GTiff", georeference, geotiff_keys_flavor="ESRI_PE")
        with tifffile.TiffFile(path) as tiff:
            tags = tiff.pages.first.tags
            return [tags[code].astuple() for code in _GRID_TAGS + _PROJECTION_TAGS if code in tags]


def needs_gdal(series: Any) -> bool:
    """LERC keeps a mask of its own, and a sparse file leaves out the tiles that hold no data."""
    page = series.keyframe
    is_first_and_only = len(series.pages) == 1 and page.index == 0 and "Z" not in series.axes
    return is_first_and_only and (page.compression == _LERC or 0 in page.databytecounts)


def read_pixels(path: Path, axes: str, shape: tuple[int, ...], key: Key) -> Array:
    """A part of an image with tifffile's `axes`, decoded by GDAL."""
    wanted = dict(zip(axes, selected(shape, key), strict=True))
    rows, columns = wanted["Y"], wanted["X"]
    window = ((rows[0], rows[-1] + 1), (columns[0], columns[-1] + 1))
    with gdal_dataset(path, "GTiff") as dataset:
        values = dataset.read([band + 1 for band in wanted.get("S", [0])], window=window)
    values = values[:, :: rows.step, :: columns.step]
    return np.moveaxis(values, 0, axes.index("S")) if "S" in axes else values[0]

"""Map projections and grids, as GDAL understands them. rasterio is imported only when needed."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.geometry import Georeference
from napari_tvnmf.model.units import known_unit


@contextmanager
def gdal_dataset(path: Path, driver: str, mode: str = "r", **profile: Any) -> Iterator[Any]:
    """A local file opened by one named driver, so that it cannot stand for some other source."""
    import rasterio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        dataset = rasterio.open(path, mode, driver=driver, **profile)
    with dataset:
        yield dataset


def georeference_in(path: Path, driver: str) -> Georeference | None:
    """Where GDAL places a file; None if nowhere, or by control points alone."""
    import rasterio

    with gdal_dataset(path, driver) as dataset:
        transform, crs = dataset.transform, dataset.crs
    if transform.is_identity:
        return None
    with rasterio.Env():
        is_on_a_globe = crs and not crs.to_wkt().startswith(("LOCAL_CS", "ENGCRS"))
        return georeferenced(transform[:6], wkt=crs.to_wkt() if is_on_a_globe else None)


def write_one_pixel(path: Path, driver: str, georeference: Georeference, **options: str) -> None:
    """An image of one pixel, from which a writer copies how GDAL states a georeference."""
    import rasterio

    place = {"crs": projection_of(georeference)}
    place["transform"] = rasterio.Affine(*georeference.transform)
    with gdal_dataset(
        path, driver, "w", width=1, height=1, count=1, dtype="uint8", **place, **options
    ):
        pass


def projection_of(georeference: Georeference) -> Any:
    """The rasterio CRS, or None if the projection is not stated or not understood."""
    if not (georeference.epsg or georeference.wkt):
        return None
    import rasterio

    statements = (
        (rasterio.CRS.from_epsg, georeference.epsg),
        (rasterio.CRS.from_wkt, georeference.wkt),
        (rasterio.CRS.from_proj4, "+proj=" in (georeference.wkt or "") and georeference.wkt),
    )
    with rasterio.Env():  # outside one, GDAL prints its errors
        for parse, statement in statements:
            try:
                if statement:
                    return parse(statement)
            except ValueError:
                continue
    return None


def georeferenced(
    transform: Sequence[float], epsg: int | None = None, wkt: str | None = None
) -> Georeference | None:
    """A georeference, with the EPSG code looked up from the text where one means the same."""
    numbers = tuple(float(value) + 0.0 for value in transform)
    a, b, _, d, e, _ = numbers
    if not all(map(math.isfinite, numbers)) or a * e == b * d:
        return None
    if projection := projection_of(Georeference(numbers, wkt=wkt)):
        epsg = _code_of(projection)
    return Georeference(numbers, epsg, wkt)


def _code_of(projection: Any) -> int | None:
    """PROJ also offers codes that share only the ellipsoid, and lie on another datum."""
    import rasterio

    with rasterio.Env():
        code = projection.to_epsg()
        is_same = code and rasterio.CRS.from_epsg(code).to_dict() == projection.to_dict()
    return code if is_same else None


def map_unit(georeference: Georeference) -> tuple[str, float] | None:
    """A unit that we know, and how many of it make one of the projection's own."""
    if not (projection := projection_of(georeference)):
        return None
    name, factor = projection.units_factor
    if projection.is_geographic:
        return "degree", 1.0 if known_unit(name) else math.degrees(factor)
    return ("ft", 1.0) if math.isclose(factor, 0.3048) else ("m", factor)


def map_axes(georeference: Georeference, unit: str | None = None) -> tuple[Axis, Axis]:
    """The y and x axes of a map: its pixel size in the projection's unit, or else in `unit`."""
    a, b, _, d, e, _ = georeference.transform
    unit, factor = map_unit(georeference) or (unit, 1.0)
    height, width = math.hypot(b, e) * factor, math.hypot(a, d) * factor
    return Axis("y", unit, step=height), Axis("x", unit, step=width)

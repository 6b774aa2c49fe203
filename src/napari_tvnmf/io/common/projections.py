"""Map projections, which files name by EPSG code, by well-known text or by both."""

import math
from collections.abc import Sequence
from typing import Any

from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.model.geometry import Georeference
from napari_tvnmf.model.units import known_unit


def projection_of(georeference: Georeference) -> Any:
    """The pyproj CRS, or None if the projection is not stated or not understood."""
    if not (georeference.epsg or georeference.wkt):
        return None
    import pyproj

    for statement in (georeference.epsg, georeference.wkt):
        try:
            if statement:
                return pyproj.CRS.from_user_input(statement)
        except (pyproj.exceptions.CRSError, UnicodeError):
            continue
    return None


def georeferenced(
    transform: Sequence[float], epsg: int | None = None, wkt: str | None = None
) -> Georeference | None:
    """A georeference, with the EPSG code looked up from the text where there is one."""
    numbers = tuple(float(value) + 0.0 for value in transform)
    a, b, _, d, e, _ = numbers
    if not all(map(math.isfinite, numbers)) or a * e == b * d:
        return None
    if projection := projection_of(Georeference(numbers, wkt=wkt)):
        epsg = projection.to_epsg()
    return Georeference(numbers, epsg, wkt)


def map_axes(georeference: Georeference, unit: str | None = None) -> tuple[Axis, Axis]:
    """The y and x axes of a map: its pixel size in the projection's unit, or else in `unit`."""
    a, b, _, d, e, _ = georeference.transform
    factor = 1.0
    if (projection := projection_of(georeference)) and projection.axis_info:
        first = projection.axis_info[0]
        unit = known_unit(first.unit_name)
        if unit is None and projection.is_projected:
            unit, factor = "m", first.unit_conversion_factor
    return (
        Axis("y", unit, step=math.hypot(b, e) * factor),
        Axis("x", unit, step=math.hypot(a, d) * factor),
    )

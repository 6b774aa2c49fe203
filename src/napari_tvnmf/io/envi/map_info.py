"""ENVI's `map info`, read and written as GDAL does, so that both put a pixel in one place."""

import math
import re

import numpy as np

from napari_tvnmf.io.common.projections import georeferenced, projection_of
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Georeference

# ENVI's name of a datum, and the EPSG codes of its latitude and longitude and of UTM "zone 0".
_DATUMS = {
    "WGS-84": (4326, 32600, 32700),
    "WGS-72": (4322, 32200, 32300),
    "North America 1983": (4269, 26900, None),
    "North America 1927": (4267, 26700, None),
    "European 1950": (4230, 23000, None),
}


def parse_map_info(text: str, wkt: str | None) -> tuple[Georeference | None, str | None]:
    """The georeference, if the entry gives one, and the unit that it states."""
    items = [item.strip() for item in text.strip("{} ").split(",")]
    pairs = (item.partition("=") for item in items if "=" in item)
    options = {key.strip().casefold(): value.strip() for key, _, value in pairs}
    fields = [item for item in items if "=" not in item]
    try:
        column, row, east, north, width, height = map(float, fields[1:7])
        degrees = float(options.get("rotation", 0))
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    except ValueError:
        return None, None
    left, top = east - (column - 1) * width, north + (row - 1) * height
    transform = (cos * width, sin * width, left, sin * height, -cos * height, top)
    if abs(degrees) == 180:  # how GDAL marks an image with south at the top
        transform = (width, 0, left, 0, height, top)
    return georeferenced(transform, _epsg(fields), wkt), options.get("units")


def _epsg(fields: list[str]) -> int | None:
    name, *rest = (re.sub(r"\W", "", field).casefold() for field in (fields[0], *fields[7:]))
    is_utm = name.startswith("utm") and len(rest) >= 2 and re.fullmatch("[0-9]{1,2}", rest[0])
    datum = "".join(rest[2:3] if is_utm else rest[:1]) or "wgs84"
    for known, (geographic, north, south) in _DATUMS.items():
        if datum == re.sub(r"\W", "", known).casefold():
            if name.startswith("geographic"):
                return geographic
            if is_utm and (base := south if rest[1].startswith("s") else north):
                return base + int(rest[0])
    return None


def map_entries(georeference: Georeference) -> dict[str, list[str]]:
    """The header entries that state a georeference."""
    a, b, left, d, e, top = map(float, georeference.transform)
    width, height, degrees = math.hypot(a, b), math.hypot(d, e), math.degrees(math.atan2(b, a))
    if b == d == 0 and a > 0 and e > 0:
        degrees = 180.0
    projection = projection_of(georeference)
    name, details = _projection_fields(georeference.epsg)
    if name == "Arbitrary" and projection:
        name = re.sub(r"\W+", " ", projection.name).strip()
    fields = [name, "1", "1", *map(repr, (left, top, width, height)), *details]
    if degrees:
        fields.append(f"rotation={degrees!r}")

    written, _ = parse_map_info(",".join(fields), None)
    if not written or not np.allclose(written.transform, georeference.transform, 0, 1e-6 * width):
        raise InputError(
            "An ENVI header cannot describe this image's sheared or mirrored map grid. "
            "Save it as .tif or .zarr instead."
        )
    entries = {"map info": fields}
    wkt = georeference.wkt
    if projection and not (wkt or "").startswith(("PROJCS", "GEOGCS")):
        wkt = projection.to_wkt("WKT1_ESRI")
    if wkt:
        entries["coordinate system string"] = [re.sub(r"\s*\n\s*|[{}]", "", wkt)]
    return entries


def _projection_fields(epsg: int | None) -> tuple[str, list[str]]:
    for datum, (geographic, north, south) in _DATUMS.items():
        if epsg == geographic:
            return "Geographic Lat/Lon", [datum]
        # The regional datums have few zones, and their later codes mean other projections.
        zones = range(1, 61) if south else range(28, 39) if north == 23000 else range(1, 23)
        for hemisphere, base in (("North", north), ("South", south)):
            if epsg and base and epsg - base in zones:
                return "UTM", [str(epsg - base), hemisphere, datum, "units=Meters"]
    return "Arbitrary", []

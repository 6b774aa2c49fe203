"""GeoTIFF's tags and keys, to and from a georeference."""

from typing import Any

from napari_tvnmf.io.common.projections import georeferenced, projection_of
from napari_tvnmf.io.containers.variables import as_numbers
from napari_tvnmf.io.tiff.gdal_metadata import Metadata
from napari_tvnmf.model.geometry import Georeference

_PIXEL_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _DOUBLES, _TEXTS = (
    33550,
    33922,
    34264,
    34735,
    34736,
    34737,
)
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_DATUM, _METHOD, _LINEAR_UNIT = 2050, 3075, 3076
_USER_DEFINED = 32767
_WKT_PREFIX = "ESRI PE String = "
# Projections that a file may spell out instead of naming: PROJ's names for the GeoTIFF codes.
_METHODS = {1: "tmerc", 8: "lcc", 10: "laea", 11: "aea", 24: "sinu"}
_DATUMS = {6326: "WGS84", 6269: "NAD83", 6267: "NAD27"}  # 2000 above their geographic systems
_PARAMETERS = {
    "lat_1": (3078,),
    "lat_2": (3079,),
    "lon_0": (3080, 3084, 3088),
    "lat_0": (3081, 3085, 3089),
    "x_0": (3082, 3086),
    "y_0": (3083, 3087),
    "k_0": (3092,),
}


def read_georeference(tags: Any, metadata: Metadata) -> Georeference | None:
    """The georeference in the sidecar or else in the tags; None for control points alone."""
    keys = _read_keys(tags)
    transform = _read_transform(tags, is_point=keys.get(_RASTER) == 2)
    if len(numbers := as_numbers(metadata.image.get("geotransform", "").split(","))) == 6:
        transform = [numbers[index] for index in (1, 2, 0, 4, 5, 3)]
    if transform is None:
        return None
    if wkt := metadata.image.get("srs"):
        return georeferenced(transform, wkt=wkt)
    code = keys.get(_GEOGRAPHIC if keys.get(_MODEL) == 2 else _PROJECTED)
    if code and code != _USER_DEFINED:
        return georeferenced(transform, code)
    cited = str(keys.get(_CITATION, "")).partition(_WKT_PREFIX)[2]
    return georeferenced(transform, wkt=cited or _spelled_out(keys))


def _read_keys(tags: Any) -> dict[int, Any]:
    directory, keys = tags.valueof(_KEYS, ()), {}
    for start in range(4, len(directory) - 3, 4):
        key, tag, count, value = map(int, directory[start : start + 4])
        if tag == _TEXTS:
            keys[key] = tags.valueof(tag, "")[value : value + count].rstrip("|")
        elif tag == _DOUBLES:
            keys[key] = as_numbers(tags.valueof(tag))[value]
        else:
            keys[key] = value
    return keys


def _read_transform(tags: Any, is_point: bool) -> list[float] | None:
    scale, tie, matrix = (as_numbers(tags.valueof(t)) for t in (_PIXEL_SCALE, _TIEPOINTS, _MATRIX))
    if len(scale) >= 2 and len(tie) >= 6:
        a, b, d, e = scale[0], 0.0, 0.0, -scale[1]
        c, f = tie[3] - tie[0] * a, tie[4] - tie[1] * e
    elif len(matrix) == 16:
        a, b, _, c, d, e, _, f = matrix[:8]
    else:
        return None
    if is_point:  # the coordinates are those of pixel centres
        c, f = c - (a + b) / 2, f - (d + e) / 2
    return [a, b, c, d, e, f]


def _spelled_out(keys: dict[int, Any]) -> str | None:
    if keys.get(_METHOD) not in _METHODS or keys.get(_LINEAR_UNIT, 9001) != 9001:
        return None
    import pyproj

    terms = {name: keys[key] for name, codes in _PARAMETERS.items() for key in codes if key in keys}
    if datum := _DATUMS.get(keys.get(_DATUM, keys.get(_GEOGRAPHIC, 0) + 2000)):
        terms["datum"] = datum
    elif 2057 in keys:  # the ellipsoid's semi-major axis, then its flattening or its other axis
        terms["a"] = keys[2057]
        terms |= {"rf": keys[2059]} if keys.get(2059) else {"b": keys.get(2058, keys[2057])}
    else:
        return None
    try:
        return str(pyproj.CRS(proj=_METHODS[keys[_METHOD]], **terms).to_wkt("WKT1_GDAL"))
    except pyproj.exceptions.CRSError:
        return None


def georeference_tags(georeference: Georeference) -> list[tuple[Any, ...]]:
    """The tags that state a georeference."""
    a, b, c, d, e, f = georeference.transform
    tags: list[tuple[Any, ...]]
    if b == d == 0 and a > 0 > e:
        tags = [(_PIXEL_SCALE, "d", 3, (a, -e, 0)), (_TIEPOINTS, "d", 6, (0, 0, 0, c, f, 0))]
    else:
        tags = [(_MATRIX, "d", 16, (a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1))]
    keys = [(_RASTER, 0, 1, 1)]
    if projection := projection_of(georeference):
        if georeference.epsg and georeference.epsg < _USER_DEFINED:
            model, key = (2, _GEOGRAPHIC) if projection.is_geographic else (1, _PROJECTED)
            keys += [(_MODEL, 0, 1, model), (key, 0, 1, georeference.epsg)]
        else:
            text = f"{_WKT_PREFIX}{projection.to_wkt('WKT1_ESRI')}|".encode("ascii", "replace")
            keys += [(_MODEL, 0, 1, _USER_DEFINED), (_CITATION, _TEXTS, len(text), 0)]
            tags.append((_TEXTS, "s", 0, text))
        directory = [1, 1, 0, len(keys), *(number for key in sorted(keys) for number in key)]
        tags.append((_KEYS, "H", len(directory), directory))
    return [(*tag, True) for tag in tags]

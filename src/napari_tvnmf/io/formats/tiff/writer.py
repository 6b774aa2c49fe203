"""Writing TIFF: one image with a plane per band, as GDAL reads it, or OME-TIFF for stacks."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.raw import write_planes
from napari_tvnmf.io.geo.gdal_metadata import metadata_tags
from napari_tvnmf.io.geo.geotiff import georeference_tags
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.model.units import convert, is_length

# Offsets in a classic TIFF have 32 bits, and the tags need room too.
_CLASSIC_BYTES = 2**32 - 2**26
_STRIP_BYTES = 2**18
_OME_TIME_UNITS = {"ms": "ms", "s": "s", "min": "min", "hour": "h"}


def write_cube(
    cube: Cube, names: Sequence[str] | None, path: Path, record: str, *, is_rgb: bool = False
) -> Steps[None]:
    """Write a cube without compression. `names` are those of its bands."""
    import tifffile

    *leading, rows, columns, n_bands = cube.data.shape
    is_ome = bool(leading) or path.stem.lower().endswith(".ome")
    dtype = _stored_type(np.dtype(cube.data.dtype), is_ome)
    tags = metadata_tags(cube, names, record)
    if cube.geometry.georeference:
        tags += georeference_tags(cube.geometry.georeference)
    options: dict[str, Any] = {"metadata": _ome_metadata(cube, names) if is_ome else None}
    if not is_ome and n_bands > 1:
        options["planarconfig"] = "separate"
    shape = (*leading, n_bands, rows, columns)
    with tifffile.TiffWriter(
        path, bigtiff=is_beyond_classic(shape, dtype), byteorder="<", ome=is_ome
    ) as tiff:
        placed = tiff.write(
            shape=shape,
            dtype=dtype,
            photometric="rgb" if is_rgb and not is_ome else "minisblack",
            rowsperstrip=max(_STRIP_BYTES // (columns * dtype.itemsize), 1),
            software="napari-tvnmf",
            extratags=tags,
            returnoffset=True,
            **options,
            **_resolution(cube.geometry),
        )
    assert placed is not None
    yield from write_planes(cube.data, dtype, path, placed[0])


def is_beyond_classic(shape: Sequence[int], dtype: np.dtype) -> bool:
    """Whether planes of (..., y, x) are too many bytes for a classic TIFF."""
    return math.prod(shape) * dtype.itemsize + 512 * math.prod(shape[:-2]) > _CLASSIC_BYTES


def _stored_type(dtype: np.dtype, is_ome: bool) -> np.dtype:
    if dtype.kind == "b":
        return np.dtype("u1")
    if dtype.kind == "f":
        return np.dtype("<f4" if dtype.itemsize <= 4 else "<f8")
    return np.dtype("<f8") if is_ome and dtype.itemsize == 8 else dtype.newbyteorder("<")


def _resolution(geometry: Geometry) -> dict[str, Any]:
    if geometry.georeference or not all(map(is_length, geometry.units[-2:])):
        return {}
    sizes = [float(convert(geometry.scale[i], str(geometry.units[i]), "cm")) for i in (-1, -2)]
    if not all(2**-31 < size < 2**31 for size in sizes):
        return {}
    return {"resolution": [1 / size for size in sizes], "resolutionunit": "CENTIMETER"}


def _ome_metadata(cube: Cube, names: Sequence[str] | None) -> dict[str, Any]:
    geometry = cube.geometry
    letters = leading_letters(geometry) + "YX"
    metadata: dict[str, Any] = {"axes": f"{letters[:-2]}CYX"}
    for letter, step, unit in zip(letters, geometry.scale, geometry.units, strict=True):
        if letter == "T" and unit in _OME_TIME_UNITS:
            metadata |= {"TimeIncrement": step, "TimeIncrementUnit": _OME_TIME_UNITS[unit]}
        elif letter != "T" and is_length(unit):
            metadata |= {f"PhysicalSize{letter}": step, f"PhysicalSize{letter}Unit": unit}
    channel: dict[str, Any] = {}
    if names:
        channel["Name"] = ["".join(filter(str.isprintable, name)) for name in names]
    if cube.band_centers is not None and is_length(cube.band_unit):
        channel["EmissionWavelength"] = cube.band_centers.tolist()
        channel["EmissionWavelengthUnit"] = [cube.band_unit] * len(cube.band_centers)
    return metadata | {"Channel": channel}


def leading_letters(geometry: Geometry) -> str:
    """T or Z for each axis before y and x."""
    names = geometry.axes[:-2]
    if len(names) > 2:
        raise InputError(
            f"A TIFF holds a time axis and a z axis, but this has {len(names)} axes beside the "
            "image and the bands. Save it as .zarr instead."
        )
    if len(names) == 2:
        return "ZT" if names[0] == "z" or names[1] == "t" else "TZ"
    return "".join("T" if name == "t" else "Z" for name in names)

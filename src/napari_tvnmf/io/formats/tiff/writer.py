"""Writing TIFF: planes as GDAL reads them, OME-TIFF for stacks, or a hyperstack for Fiji."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.raw import write_planes
from napari_tvnmf.io.geo.gdal_metadata import metadata_tags
from napari_tvnmf.io.geo.geotiff import georeference_tags
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.presentation.display import Limits, rgb_of
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.model.units import convert, is_length

# Offsets in a classic TIFF have 32 bits, and the tags need room too.
_CLASSIC_BYTES = 2**32 - 2**26
_STRIP_BYTES = 2**18
_OME_TIME_UNITS = {"ms": "ms", "s": "s", "min": "min", "hour": "h"}
# ImageJ's description is ASCII, in which it reads these spellings.
_SPELLINGS = {"µm": "um", "Å": "\\u00C5", "s": "sec"}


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


def ramps(colors: Sequence[str]) -> list[Array]:
    """A look-up table of (3, 256) from black to each colour."""
    return [np.outer(rgb, np.arange(256)).round().astype(np.uint8) for rgb in rgb_of(colors)]


def palette(colors: Sequence[str]) -> list[Array]:
    """One look-up table, with black for 0 and the colours for the labels from 1."""
    table = np.zeros((3, 256), np.uint8)
    table[:, 1 : len(colors) + 1] = (255 * rgb_of(colors[:255]).T).round()
    return [table]


def write_hyperstack(
    cube: Cube,
    names: Sequence[str],
    tables: Sequence[Array],
    limits: Sequence[Limits],
    path: Path,
    record: str,
) -> Steps[None]:
    """Write one channel per band, each with its name, look-up table and display range."""
    import tifffile

    letters, data = leading_letters(cube.geometry), cube.data
    calibration, resolution = _calibration(cube.geometry, letters)
    if letters == "ZT":
        letters, data = "TZ", np.swapaxes(data, 0, 1)
    *leading, rows, columns, n_channels = data.shape
    shape = (*leading, n_channels, rows, columns)
    dtype = np.dtype(data.dtype if data.dtype in (np.uint8, np.uint16) else "f4").newbyteorder("<")
    # ImageJ shows a label's first line, and reads the rest as the slice's own notes.
    labels = [" ".join(name.splitlines()) for name in names] * math.prod(leading)
    metadata = {"axes": f"{letters}CYX", "Labels": labels, **calibration}
    metadata |= dict(zip(("min", "max"), limits[0], strict=True))
    if n_channels > 1:
        ranges = [value for pair in limits for value in pair]
        metadata |= {"mode": "composite", "LUTs": list(tables), "Ranges": tuple(ranges)}
    with tifffile.TiffWriter(path, byteorder="<", imagej=True) as tiff:
        placed = tiff.write(
            shape=shape,
            dtype=dtype,
            photometric=None if n_channels == 1 else "minisblack",
            colormap=tables[0].astype(np.uint16) * 257 if n_channels == 1 else None,
            resolution=resolution,
            metadata=metadata,
            software="napari-tvnmf",
            extratags=metadata_tags(cube, None, record),
            # ImageJ knows no BigTIFF. It finds the planes of a large stack from the first page.
            truncate=is_beyond_classic(shape, dtype),
            returnoffset=True,
        )
    assert placed is not None
    yield from write_planes(data, dtype, path, placed[0])


def _calibration(
    geometry: Geometry, letters: str
) -> tuple[dict[str, Any], tuple[float, float] | None]:
    """The description's entries, and the pixels per unit along x and y."""
    stated: dict[str, Any] = {}
    steps = {}
    common = geometry.units[-1]
    # The resolution is a ratio of 32-bit integers, too coarse for nanometres given in metres.
    if is_length(common) and abs(geometry.scale[-1]) < 1e-4:
        common = "nm"
    axes = zip(f"{letters}YX", geometry.scale, geometry.origin, geometry.units, strict=True)
    for letter, step, origin, unit in axes:
        if unit is None or not step:
            continue
        if letter == "T":
            stated |= {"finterval": abs(step), "tunit": _spelt(unit)}
            continue
        stated[f"{letter.lower()}origin"] = -origin / step + 0.0
        if common and is_length(unit) and is_length(common):
            step, unit = float(convert(step, unit, common)), common
        steps[letter] = abs(step)
        if letter == "X" or unit != common:
            stated["unit" if letter == "X" else f"{letter.lower()}unit"] = _spelt(unit)
    if "Z" in steps:
        stated["spacing"] = steps["Z"]
    if "X" not in steps:
        return stated, None
    return stated, (1 / steps["X"], 1 / steps.get("Y", steps["X"]))


def _spelt(unit: str) -> str:
    return _SPELLINGS.get(unit) or "".join(
        letter if " " <= letter <= "~" else f"\\u{ord(letter):04X}" for letter in unit
    )

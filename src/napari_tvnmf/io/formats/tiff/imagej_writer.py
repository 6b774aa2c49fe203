"""Writing maps as an ImageJ hyperstack, which Fiji opens named, coloured and calibrated."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.raw import write_planes
from napari_tvnmf.io.formats.tiff.writer import is_beyond_classic, leading_letters
from napari_tvnmf.io.geo.gdal_metadata import metadata_tags
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.presentation.display import Limits, rgb_of
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.model.units import convert, is_length

# ImageJ's description is ASCII, in which it reads these spellings.
_SPELLINGS = {"µm": "um", "Å": "\\u00C5", "s": "sec"}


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

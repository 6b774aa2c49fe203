"""PRISMA products, which keep the two spectrometers' cubes apart in one HDF5 file."""

from functools import partial

import numpy as np

from napari_tvnmf.io.arrays.decoding import decoded, masked
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray
from napari_tvnmf.io.arrays.window import Window
from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.io.geo.projections import georeferenced, map_axes
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.geometry import Georeference


def _read_joined(parts: list[Window], key: Key) -> Array:
    """Arrays of (y, band, x) as one, with their bands in turn."""
    wanted, pieces = np.arange(sum(part.shape[1] for part in parts))[key[1]], []
    for part in parts:
        if inside := wanted[(wanted >= 0) & (wanted < part.shape[1])].tolist():
            pieces.append(part[key[0], slice(inside[0], inside[-1] + 1, key[1].step), key[2]])
        wanted = wanted - part.shape[1]
    return np.concatenate(pieces, axis=1)


def _read_swath(stored: StoredArray, key: Key) -> Array:
    """Where a (y, band, x) array has data. Outside the swath every band is 0, so a few tell."""
    return np.any(stored[key[0], :: stored.shape[1] // 8 + 1, key[1]], axis=1)


def layout(container: Container, wanted: str | None) -> Layout | None:
    """Both cubes from the shortest wavelength on, or the one that is named; None if not PRISMA."""
    stated = {item.name: item for item in container.variables}
    parts, centers = [], []
    for sensor in ("Vnir", "Swir"):
        cubes = [item for item in container.variables if item.is_called(f"{sensor}_cube")]
        if wanted:
            cubes = [item for item in cubes if item.name.endswith(wanted.strip("/"))]
        if not cubes or f"List_Cw_{sensor}" not in stated:
            continue
        # Level 1 also has cubes that are not yet registered to each other.
        cube = next((item for item in cubes if "_HCO/" in item.name), cubes[0])
        wavelengths = stated[f"List_Cw_{sensor}"].read().astype(float)
        used = np.flatnonzero(wavelengths)  # unused bands lie at either end, with a centre of 0
        bands = range(used[-1], used[0] - 1, -1)  # stored from the longest wavelength down
        ranges = (range(cube.shape[0]), bands, range(cube.shape[2]))
        parts.append(Window(_scaled(cube, sensor, stated), ranges, (0, 1, 2)))
        centers.append(wavelengths[bands])
    if not parts:
        return None
    joined, (rows, _, columns) = np.concatenate(centers), parts[0].shape
    dtype = np.result_type(*(part.dtype for part in parts))
    stored = ArrayReader((rows, len(joined), columns), dtype, partial(_read_joined, parts))
    georeference = _georeference(stated, stored.shape)
    y, x = map_axes(georeference) if georeference else (Axis("y"), Axis("x"))
    axes = [y, Axis("", "nm", joined), x]
    return Layout(stored, axes, 1, joined > 0, georeference, modality="reflectance")


def _scaled(cube: Variable, sensor: str, stated: dict[str, Variable]) -> StoredArray:
    if levels := _numbers(stated, f"L2Scale{sensor}Min", f"L2Scale{sensor}Max"):
        scaled = decoded(cube.stored, (levels[1] - levels[0]) / 65535, levels[0])
        swath = ArrayReader(cube.shape[::2], np.dtype(bool), partial(_read_swath, cube.stored))
        return masked(scaled, swath, 1)
    factor, offset = _numbers(stated, f"ScaleFactor_{sensor}", f"Offset_{sensor}") or (1, 0)
    return decoded(cube.stored, 1 / factor, -offset)


def _georeference(stated: dict[str, Variable], shape: tuple[int, ...]) -> Georeference | None:
    """Level 2D is on a map grid, and states the centres of its corner pixels."""
    corners = [f"Product_{c}corner_{way}" for c in ("UL", "LR") for way in ("easting", "northing")]
    if not (numbers := _numbers(stated, "Epsg_Code", *corners)) or min(shape[::2]) < 2:
        return None
    epsg, left, top, right, bottom = numbers
    width, height = (right - left) / (shape[2] - 1), (bottom - top) / (shape[0] - 1)
    return georeferenced((width, 0, left - width / 2, 0, height, top - height / 2), int(epsg))


def _numbers(stated: dict[str, Variable], *names: str) -> list[float]:
    if not set(names) <= set(stated):
        return []
    return [float(stated[name].read().ravel()[0]) for name in names]

"""Raman maps exported as text: WITec's pixel in each column, and Horiba's pixel in each row."""

import math
import re
from pathlib import Path

import numpy as np

from napari_tvnmf.io.common.encodings import read_text
from napari_tvnmf.io.common.layout import Axis, Layout
from napari_tvnmf.io.text.cells import split
from napari_tvnmf.io.text.orientation import is_ordered
from napari_tvnmf.io.text.spectra import spectra_of
from napari_tvnmf.io.text.table import Table, read_table, stated_in
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.units import unit_in_label

_PIXEL = re.compile(r"\((\d{1,6})/(\d{1,6})\)")
_PART = re.compile(r"(Header|X-Axis|Y-Axis)(?=\)?\.\w+$)")
_QUICK_BYTES = 4 * 2**20
_HEAD_BYTES = 2**18


def identify(path: Path) -> str | None:
    """A map, spectra with band centres, or neither."""
    head = read_text(path, _HEAD_BYTES)
    is_witec = len(_PIXEL.findall(head)) > 1 or _stated_size(head.split("\n")[:50]) or _parts(path)
    if is_witec or "#AxisType[2]" in head:
        return "cube"
    if path.stat().st_size > _QUICK_BYTES:
        return "cube" if re.search(r"(?m)^(\t+[-\d]|#X\s+#Y)", head) else None
    table = read_table(path)
    if _layout(table):
        return "cube"
    # napari's own points and shapes are numbered tables too, but have no band centres.
    spectra = spectra_of(table)
    return "spectra" if spectra.band_centers is not None and len(spectra.band_centers) > 2 else None


def read_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """Read a map or a line scan."""
    layout = _witec_parts(path) or _layout(read_table(path))
    if layout is None:
        raise InputError(
            f"{path.name} is a table without pixel positions, so it is not a map. Open it as "
            "spectra, or export the map again with its coordinates or its header."
        )
    return layout.to_cube(path, spectral_axis)


def _layout(table: Table) -> Layout | None:
    if table.labels:
        return None
    return _witec_table(table) or _long_table(table) or _horiba(table)


def _witec_table(table: Table) -> Layout | None:
    """A column of band centres, then pixels named "(x/y)" or counted by the header's sizes."""
    lines = table.preamble[-2:]
    centers, pixels = table.values[:, 0], table.values[:, 1:].T
    named = next((found for line in lines if len(found := _PIXEL.findall(line)) > 1), None)
    size = _stated_size(table.preamble)
    if named:
        positions = np.array(named, int)[:, ::-1]
    elif size and math.prod(size) <= 2 * len(pixels):
        positions = np.indices(size).reshape(2, -1).T
    else:
        return None
    if len(positions) != len(pixels):
        raise InputError(
            f"{table.path.name} names {len(positions)} pixels but has {len(pixels)} columns of "
            "values. Export the map again."
        )
    _check_complete(table, table.values)
    grid, _ = _on_grid(table, positions, pixels)
    label = " ".join(split(line, table.separator)[0] for line in lines)
    unit = table.stated("XAxisUnit") or unit_in_label(label) or unit_in_label(lines[-1][:20])
    return Layout(grid, [*_scan_axes(table.preamble, grid.shape), Axis("", unit, centers)])


def _parts(path: Path) -> list[Path]:
    """The files of WITec's export in three parts, if `path` is one and has another beside it."""
    names = [_PART.sub(part, path.name) for part in ("Header", "X-Axis", "Y-Axis")]
    parts = [path.with_name(name) for name in names]
    return parts if any(part != path and part.is_file() for part in parts) else []


def _witec_parts(path: Path) -> Layout | None:
    if not (parts := _parts(path)):
        return None
    if missing := [part.name for part in parts if not part.is_file()]:
        raise InputError(f"{path.name} needs {' and '.join(missing)} in the same folder.")
    lines = read_text(parts[0]).split("\n")
    centers, values = (read_table(part).values.ravel() for part in parts[1:])
    size = _stated_size(lines)
    if not size or math.prod(size) * len(centers) != len(values):
        raise InputError(
            f"{parts[2].name} has {len(values)} values, which does not fit {len(centers)} bands "
            f"and the SizeX and SizeY in {parts[0].name}. Export the map again."
        )
    axes = [*_scan_axes(lines, size), Axis("", stated_in(lines, "XAxisUnit"), centers)]
    return Layout(values.reshape(*size, -1), axes, other_sources=parts)


def _stated_size(lines: list[str]) -> tuple[int, int] | None:
    rows, columns = (stated_in(lines, key) or "" for key in ("SizeY", "SizeX"))
    is_stated = all(re.fullmatch("[1-9][0-9]{0,6}", text) for text in (rows, columns))
    return (int(rows), int(columns)) if is_stated and (rows, columns) != ("1", "1") else None


def _scan_axes(lines: list[str], shape: tuple[int, ...]) -> list[Axis]:
    axes = []
    for name, key, size in zip("yx", ("ScanHeight", "ScanWidth"), shape, strict=False):
        try:
            step = float((stated_in(lines, key) or "").replace(",", ".")) / size
        except ValueError:
            step = None
        axes.append(Axis(name, stated_in(lines, "ScanUnit"), step=step))
    return axes


def _horiba(table: Table) -> Layout | None:
    """A row of band centres under one to three empty cells, then coordinates and a spectrum."""
    first, rows = table.values[0], table.values[1:]
    n_stated = sum(bool(table.stated(rf"AxisType\[{index}\]")) for index in (2, 3, 4))
    n_axes = n_stated or table.first_row_shortfall or int(np.argmin(np.isnan(first)))
    centers = first[: len(first) - n_axes] if table.first_row_shortfall else first[n_axes:]
    if not 1 <= n_axes <= 3 or len(rows) < 2 or len(centers) < 2:
        return None
    kinds = [(table.stated(rf"AxisType\[{2 + i}\]") or "").casefold() for i in range(n_axes)]
    # A data frame with numbered rows looks like a line scan, but LabSpec separates with tabs.
    is_frame = n_axes == 1 and table.separator != "\t"
    if not any(kinds) and (is_frame or not is_ordered(centers)):
        return None
    _check_complete(table, rows)
    grid, coordinates = _on_grid(table, rows[:, :n_axes], rows[:, n_axes:])
    bands = Axis("", table.stated(r"AxisUnit\[1\]"), centers)
    if not coordinates:
        return Layout(grid, [Axis(), Axis(), bands])
    names = kinds if all(kinds) else ["x", "xy", "zxy"][n_axes - 1]
    usual = "µm" if n_axes > 1 else None  # a single coordinate may as well be a time
    units = [table.stated(rf"AxisUnit\[{2 + i}\]") or usual for i in range(n_axes)]
    axes = list(map(Axis, names, units, coordinates))
    if n_axes == 2 and set(names) != {"x", "y"}:  # a depth profile, shown with depth downwards
        order = (1, 0) if names[1] == "z" else (0, 1)
        grid, axes = grid.transpose(*order, 2), [axes[index] for index in order]
    return Layout(grid, [*axes, bands])


def _long_table(table: Table) -> Layout | None:
    """Renishaw's export, with one line for each value: X, Y, Wave and Intensity."""
    words = re.findall(r"[a-z]+", "".join(table.preamble[-1:]).casefold())
    if words != ["x", "y", "wave", "intensity"] or table.values.shape[1] != 4:
        return None
    _check_complete(table, table.values)
    grid, coordinates = _on_grid(table, table.values[:, :3], table.values[:, 3:])
    if not coordinates:
        return None
    x, y, centers = coordinates
    return Layout(grid[..., 0], [Axis("x", "µm", x), Axis("y", "µm", y), Axis(values=centers)])


def _check_complete(table: Table, rows: Array) -> None:
    if np.isnan(rows[-1, -1]) and len(rows) > 1 and not np.isnan(rows[:-1, -1]).any():
        raise InputError(
            f"{table.path.name} is truncated: its last line is shorter than the others. "
            "Copy or export it again."
        )


def _on_grid(table: Table, positions: Array, pixels: Array) -> tuple[Array, list[Array]]:
    """Spectra placed by their coordinates, with NaN where none was taken."""
    if not (np.abs(positions) < 1e100).all():
        raise InputError(f"A pixel in {table.path.name} has no position. Export the map again.")
    for tolerance in (0.2, 0):
        levels = [_levels(column, tolerance) for column in positions.T]
        shape = [len(values) for values, _ in levels]
        indices = tuple(index for _, index in levels)
        is_one_each = len(set(zip(*indices, strict=True))) == len(pixels)
        if is_one_each and math.prod(shape) <= 2 * len(pixels):
            grid = np.full((*shape, pixels.shape[1]), np.nan)
            grid[indices] = pixels
            return grid, [values for values, _ in levels]
    # Scattered points and slanted lines become a line scan, in the order that they were taken.
    return pixels[None], []


def _levels(coordinates: Array, tolerance: float) -> tuple[Array, Array]:
    """The distinct coordinates and each pixel's index among them, allowing for a stage's jitter."""
    values, index = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(values)
    starts = np.concatenate([[True], gaps > tolerance * gaps.max(initial=0)])
    return values[starts].astype(float), (np.cumsum(starts) - 1)[index]

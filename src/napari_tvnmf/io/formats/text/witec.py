"""WITec's text exports: a pixel in each column, or the header, bands and values in three files."""

import math
import re
from pathlib import Path

import numpy as np

from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.files.limits import MAX_HEADER_BYTES
from napari_tvnmf.io.formats.text.cells import split
from napari_tvnmf.io.formats.text.positions import check_complete, on_grid
from napari_tvnmf.io.formats.text.reader import read_table
from napari_tvnmf.io.formats.text.table import Table, stated_in, truncated
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import parse_number
from napari_tvnmf.model.units import half_width, unit_in_label

_PIXEL = re.compile(r"\((\d{1,6})/(\d{1,6})\)")
_PART = re.compile(r"(Header|X-Axis|Y-Axis)(?=[)）]?\.\w+$)")


def is_map(path: Path, head: str) -> bool:
    """Whether a file that starts with `head` is one of these exports."""
    names_pixels = len(_PIXEL.findall(half_width(head))) > 1
    return bool(names_pixels or _stated_size(head.split("\n", 50)[:50]) or _parts(path))


def table_layout(table: Table) -> Layout | None:
    """A column of band centres, then pixels named "(x/y)" or counted by the header's sizes."""
    lines = list(map(half_width, table.preamble[-2:]))
    centers, pixels = table.values[:, 0], table.values[:, 1:].T
    named = next((found for line in lines if len(found := _PIXEL.findall(line)) > 1), None)
    size = _stated_size(table.preamble)
    firsts = (split(line, table.separator, 1)[0] for line in lines if table.separator in line)
    if named and any(map(_PIXEL.search, firsts)):
        raise InputError(
            f"The first column of {table.path.name} is a pixel, where the band centres belong. "
            "Export the map again."
        )
    if named:
        positions = np.array(named, int)[:, ::-1]
    elif size and math.prod(size) <= 2 * len(pixels):
        positions = np.indices(size).reshape(2, -1).T
    else:
        return None
    if table.is_cut:
        raise truncated(table.path)
    if len(positions) != len(pixels):
        raise InputError(
            f"{table.path.name} names {len(positions)} pixels but has {len(pixels)} columns of "
            "values. Export the map again."
        )
    check_complete(table)
    if len(centers) < (parse_number(table.stated("SizeGraph") or "") or 0):
        raise truncated(table.path)
    placed = on_grid(table, pixels, list(map(Axis, "yx", [None] * 2, positions.T)), Axis())
    grid = np.asarray(placed.stored).reshape(-1, *placed.stored.shape[-2:])
    label = " ".join(split(line, table.separator)[0] for line in lines)
    unit = table.stated("XAxisUnit") or unit_in_label(label) or unit_in_label(lines[-1][:20])
    axes = [
        *_scan_axes(table.preamble, grid.shape),
        Axis("", unit, centers, modality=modality_in(label)),
    ]
    return Layout(grid, axes, guesses=placed.guesses)


def _parts(path: Path) -> list[Path]:
    """The files of WITec's export in three parts, if `path` is one and has another beside it."""
    names = [_PART.sub(part, path.name) for part in ("Header", "X-Axis", "Y-Axis")]
    parts = [path.with_name(name) for name in names]
    return parts if any(part != path and part.is_file() for part in parts) else []


def parts_layout(path: Path) -> Layout | None:
    """The export in three files, if `path` is one of them."""
    if not (parts := _parts(path)):
        return None
    if missing := [part.name for part in parts if not part.is_file()]:
        raise InputError(f"{path.name} needs {' and '.join(missing)} in the same folder.")
    lines = read_text(parts[0], MAX_HEADER_BYTES).split("\n")
    tables = [read_table(part) for part in parts[1:]]
    if cut := [table.path for table in tables if table.is_cut]:
        raise truncated(cut[0])
    centers, values = (table.values.ravel() for table in tables)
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
        length = parse_number(stated_in(lines, key) or "")
        step = None if length is None else length / size
        axes.append(Axis(name, stated_in(lines, "ScanUnit"), step=step))
    return axes

"""Tables whose rows start with a position: one row for each pixel, or one for each value."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tvnmf.io.common.band_names import axis_from_names, counts_up
from napari_tvnmf.io.common.grids import find_grid, place
from napari_tvnmf.io.common.layout import Axis, Layout
from napari_tvnmf.io.text.growing import truncated
from napari_tvnmf.io.text.orientation import center_in, is_centers, is_ordered, position_named
from napari_tvnmf.io.text.table import Table
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.units import is_length, known_unit, unit_in_label

_NOT_A_BAND = re.compile(
    r"|id|index|no\.?|#|pixel|point|time.*|label|class|total|sum", re.IGNORECASE
)


def horiba(table: Table) -> Layout | None:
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
    check_complete(table, rows)
    names = kinds if all(kinds) else ["x", "xy", "zxy"][n_axes - 1]
    usual = "µm" if n_axes > 1 else None  # a single coordinate may as well be a time
    units = [table.stated(rf"AxisUnit\[{2 + i}\]") or usual for i in range(n_axes)]
    axes = list(map(Axis, names, units, rows.T))
    if n_axes == 2 and names[1] == "z":  # a depth profile, shown with depth downwards
        axes.reverse()
    return on_grid(table, rows[:, n_axes:], axes, Axis("", table.stated(r"AxisUnit\[1\]"), centers))


def is_map(table: Table, header: list[str]) -> bool:
    """Whether the table has columns named x and y that form a grid, and spectra beside them."""
    named = _position_columns(table, header)
    return (
        {"x", "y"} <= set(named)
        and len(header) > len(named) + 1
        and _is_grid(table.values[:, [named["x"], named["y"]]])
    )


def named_columns(table: Table, header: list[str]) -> Layout | None:
    """Columns named x and y, and perhaps z, anywhere among those of the bands."""
    named = _position_columns(table, header)
    if not {"x", "y"} <= set(named):
        return None
    others = [c for c in range(len(header)) if c not in named.values() and c not in table.labels]
    centers = {c: center for c in others if (center := center_in(header[c], table)) is not None}
    if len(centers) > len(others) / 2:
        columns, values = list(centers), np.array(list(centers.values()))
        unit = unit_in_label(re.sub(r"^\D*[\d.,]+", " ", header[columns[0]]))
        bands = Axis() if counts_up(values) else Axis("", unit, values)
    else:
        columns = [column for column in others if not _NOT_A_BAND.fullmatch(header[column])]
        bands = axis_from_names([header[column] for column in columns])
    # Named samples with the places that they came from are a library, and not a scan.
    is_scan = is_map(table, header) or (bands.values is not None and not table.labels)
    if len(columns) < 2 or len(table.values) < 2 or not is_scan:
        return None
    check_complete(table, table.values[:, : columns[-1] + 1])
    axes = [
        Axis(name, _unit(header[column]), table.values[:, column]) for name, column in named.items()
    ]
    return on_grid(table, table.values[:, columns], axes, bands)


def bare_columns(table: Table, header: list[str]) -> Layout | None:
    """No names, but the first two columns fill a grid. Band centres may head the others."""
    values = table.values
    if any(header) or values.shape[1] < 4:
        return None
    has_centers = (
        is_ordered(values[0, 2:]) and not _is_grid(values[:, :2]) and not values[0, :2].any()
    )
    rows = values[1:] if has_centers else values
    if not _is_grid(rows[:, :2]):
        return None
    check_complete(table, rows)
    bands = Axis(values=values[0, 2:]) if has_centers else Axis()
    layout = on_grid(
        table, rows[:, 2:], [Axis("y", None, rows[:, 1]), Axis("x", None, rows[:, 0])], bands
    )
    return replace(layout, guesses=["The first two columns are taken as x and y.", *layout.guesses])


def value_per_row(table: Table, header: list[str]) -> Layout | None:
    """A position, a band centre and a value in each row, as in Renishaw's export."""
    values = table.values
    if table.labels or values.shape[1] > 9:
        return None
    is_renishaw = bool(table.preamble) and table.preamble[-1].lstrip('"').startswith("#")
    if is_renishaw:  # it puts two tabs between its names
        header = re.findall(r"[A-Za-z]+", table.preamble[-1])
        if len(header) < values.shape[1]:
            values = values[:, ~np.isnan(values[0])]
    guesses = []
    if not any(header) and values.shape[1] == 4 and _repeats_bands(values):
        header = ["x", "y", "wave", ""]
        guesses = ["The four columns are taken as x, y, band centre and value."]
    if len(header) != values.shape[1] or len(header) < 3 or not is_centers(header[-2]):
        return None
    names = [
        position_named(label) or ("t" if label.casefold() == "time" else None)
        for label in header[:-2]
    ]
    if not all(names) or position_named(header[-2]):
        return None
    check_complete(table, values)
    places, centers, spectra = _by_pixel(table, values)
    usual = "µm" if is_renishaw else None
    axes = [
        Axis(str(name), None if name == "t" else _unit(label) or usual, column)
        for name, label, column in zip(names, header, places.T, strict=False)
    ]
    axes.sort(key=lambda axis: "tzyx".index(axis.name))
    layout = on_grid(table, spectra, axes, Axis("", unit_in_label(header[-2]), centers))
    return replace(layout, guesses=[*guesses, *layout.guesses])


def _by_pixel(table: Table, values: Array) -> tuple[Array, Array, Array]:
    """Each pixel's position, the band centres in rising order, and (pixel, band) values."""
    n_bands = int(np.argmax(values[1:, -2] == values[0, -2])) + 1
    whole = values[: len(values) // n_bands * n_bands].reshape(-1, n_bands, values.shape[1])
    if (
        n_bands > 1
        and (whole[..., -2] == whole[0, :, -2]).all()
        and (whole[:, 0, :-2] == whole[:, -1, :-2]).all()
    ):
        if len(values) % n_bands:
            raise truncated(table.path)
        order = np.argsort(whole[0, :, -2], kind="stable")
        return whole[:, 0, :-2].copy(), whole[0, order, -2], whole[..., -1].take(order, axis=1)
    if not np.isfinite(values[:, :-1]).all():
        raise InputError(f"A value in {table.path.name} has no position. Export the map again.")
    places, pixel = np.unique(values[:, :-2], axis=0, return_inverse=True)
    centers, band = np.unique(values[:, -2], return_inverse=True)
    cells = pixel.ravel() * len(centers) + band
    if not len(places) * len(centers) == len(values) == len(np.unique(cells)):
        raise InputError(
            f"{table.path.name} is truncated, or its pixels do not have the same bands, once each. "
            "Export the map again."
        )
    return places, centers, values[np.argsort(cells), -1].reshape(len(places), -1)


def _repeats_bands(values: Array) -> bool:
    """Whether the third column starts over just where the first two change."""
    run = int(np.argmax((values[:, :2] != values[0, :2]).any(axis=1)))
    return run > 2 and is_ordered(values[:run, 2]) and values[run, 2] == values[0, 2]


def check_complete(table: Table, rows: Array | None = None) -> None:
    """Refuse a map whose last line stops short."""
    last = (table.values if rows is None else rows)[:, -1]
    is_short = np.isnan(last[-1]) and len(last) > 1 and not np.isnan(last[:-1]).any()
    if table.is_cut or (is_short and table.last_row_shortfall):
        raise truncated(table.path)


def on_grid(table: Table, spectra: Array, positions: Sequence[Axis], bands: Axis) -> Layout:
    """Spectra placed by their coordinates, with NaN where none was taken."""
    if not all((np.abs(np.asarray(axis.values)) < 1e100).all() for axis in positions):
        raise InputError(f"A pixel in {table.path.name} has no position. Export the map again.")
    grid, axes, guesses = place(spectra, positions)
    if n_empty := math.prod(grid.shape[:-1]) - len(spectra):
        if not table.ends_cleanly:
            raise truncated(table.path)
        guesses.append(
            f"{n_empty} places on the grid have no spectrum, and are taken as unmeasured."
        )
    return Layout(grid, [*axes, bands], guesses=guesses)


def _position_columns(table: Table, header: list[str]) -> dict[str, int]:
    """In the order z, y, x. Names that repeat are those of spectra in pairs of columns."""
    found = [
        (name, c)
        for c, label in enumerate(header)
        if c not in table.labels and (name := position_named(label))
    ]
    return dict(sorted(found, reverse=True)) if len(dict(found)) == len(found) else {}


def _is_grid(places: Array) -> bool:
    """Whether the points fill most of a grid of several rows and columns, once or in layers."""
    if not np.isfinite(places).all() or len(places) < 4:
        return False
    distinct = np.unique(places, axis=0)
    found = find_grid(list(distinct.T)) if len(places) % len(distinct) == 0 else None
    sizes = [len(levels) for levels in found[0]] if found else [0]
    return min(sizes) > 1 and math.prod(sizes) < 2 * len(distinct)


def _unit(label: str) -> str | None:
    return next((known_unit(word) for word in re.split(r"[\W_]+", label) if is_length(word)), None)

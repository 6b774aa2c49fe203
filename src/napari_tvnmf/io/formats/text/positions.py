"""Tables that give a pixel's position beside its spectrum, or beside each of its values."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tvnmf.io.formats.text.orientation import (
    headed_bands,
    is_centers,
    is_ordered,
    numbered_columns,
    position_named,
)
from napari_tvnmf.io.formats.text.table import Table, truncated
from napari_tvnmf.io.metadata.band_names import axis_from_names, counts_up
from napari_tvnmf.io.metadata.grids import find_grid, place
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import AmbiguousFileError, InputError
from napari_tvnmf.model.units import is_length, known_unit, unit_in_label

_NOT_A_BAND = re.compile(
    r"id|index|no\.?|#|pixel|point|time.*|label|class|total|sum|frame|event.?length"
    r"|(start|end).?push|push(es)?.?duration",  # a mass cytometer's counters
    re.IGNORECASE,
)
_RENISHAW = re.compile(r"#Wave|(?i:#wave\b)")
# These could as well name something else, so they count as x and y only where they fill a grid.
_OTHER_NAMES = (
    ("sample", "line"),
    ("j", "i"),
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("easting", "northing"),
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
    # With the first centre missing, two coordinates look like three.
    is_shifted = n_axes == 3 and not n_stated and _is_grid(rows[:, :2], layers=False)
    if not np.isfinite(centers).all() or (is_shifted and not _is_grid(rows[:, 1:3])):
        raise InputError(
            f"A band in {table.path.name} has no centre in the first row. Export the map again."
        )
    names = kinds if all(kinds) else ["x", "xy", "zxy"][n_axes - 1]
    usual = "µm" if n_axes > 1 else None  # a single coordinate may as well be a time
    units = [table.stated(rf"AxisUnit\[{2 + i}\]") or usual for i in range(n_axes)]
    axes = list(map(Axis, names, units, rows.T))
    if n_axes == 2 and names[1] == "z":  # a depth profile, shown with depth downwards
        axes.reverse()
    unit = table.stated(r"AxisUnit\[1\]")
    bands = Axis("", unit, centers, modality="raman" if known_unit(unit) == "1/cm" else None)
    return on_grid(table, rows[:, n_axes:], axes, bands)


def is_map(table: Table, header: list[str]) -> bool:
    """Whether the table has columns named x and y that form a grid, and spectra beside them."""
    named = position_columns(table, header)
    has_spectra = {"x", "y"} <= set(named) and len(header) > len(named) + 1
    return has_spectra and _is_grid(table.values[:, [named["x"], named["y"]]])


def named_columns(table: Table, header: list[str]) -> Layout | None:
    """Columns named x and y, and perhaps z, anywhere among those of the bands."""
    named = position_columns(table, header)
    if not {"x", "y"} <= set(named):
        return None
    others = [c for c in range(len(header)) if c not in named.values() and c not in table.labels]
    if len(numbers := numbered_columns(table, header, others)) > len(others) / 2:
        bands, columns = headed_bands(table, header, numbers)
        if bands.values is None and any(header[c] for c in others if c not in columns):
            # Markers such as CD3 and CD20 stand among others that have no number.
            named_too = (c for c in others if header[c] and not is_bookkeeping(header[c], c))
            is_panel = not counts_up(np.array(list(numbers.values())))
            columns = sorted({*columns, *named_too}) if is_panel else columns
    else:
        columns = [column for column in others if not is_bookkeeping(header[column], column)]
        bands = axis_from_names([header[column] for column in columns])
    # Named samples with the places that they came from are a library, and not a scan.
    is_scan = is_map(table, header) or (bands.values is not None and not table.labels)
    if len(columns) < 2 or len(table.values) < 2 or not is_scan:
        return None
    check_complete(table, table.values[:, : columns[-1] + 1])
    axes = [
        Axis(name, length_unit(header[column]), table.values[:, column])
        for name, column in named.items()
    ]
    layout = on_grid(table, table.values[:, columns], axes, bands)
    unused = sorted(set(others) - set(columns))
    if left_out := [c for c in unused if not is_bookkeeping(header[c], c)]:
        listed = ", ".join(
            f"{column + 1} ({header[column] or 'no name'})" for column in left_out[:5]
        )
        guess = f"These columns are taken not to be bands, and left out: {listed}."
        return replace(layout, guesses=[guess, *layout.guesses])
    return layout


def bare_columns(table: Table, header: list[str]) -> Layout | None:
    """No names, but the first columns fill a grid. Band centres may head the others."""
    values = table.values
    if any(header) or values.shape[1] < 4:
        return None
    is_numbered = values.shape[1] > 4 and counts_up(values[:, 0])
    values = values[:, 1:] if is_numbered else values
    has_centers = (
        is_ordered(values[0, 2:]) and not _is_grid(values[:, :2]) and not values[0, :2].any()
    )
    rows = values[1:] if has_centers else values
    if not _is_grid(rows[:, :2]):
        return None
    check_complete(table, rows)
    is_volume = not _is_grid(rows[:, :2], layers=False) and _is_grid(rows[:, :3], layers=False)
    names = "xyz" if is_volume and rows.shape[1] > 4 else "xy"
    bands = Axis(values=values[0, len(names) :]) if has_centers else Axis()
    axes = [Axis(name, None, column) for name, column in zip(names, rows.T, strict=False)]
    layout = on_grid(table, rows[:, len(names) :], axes[::-1], bands)
    taken = ["the row's number"] * is_numbered + list(names)
    count = ("two", "three", "four")[len(taken) - 2]
    guess = f"The first {count} columns are taken as {', '.join(taken[:-1])} and {taken[-1]}."
    return replace(layout, guesses=[guess, *layout.guesses])


def named_rows(table: Table) -> Layout | None:
    """A column for each pixel, under a row of x and a row of y, with the band centres first."""
    rows = table.header_rows()
    named = {name: row for row in rows if (name := position_named(row[0]))}
    if not {"x", "y"} <= set(named) or not is_ordered(table.values[:, 0]):
        return None
    places = {n: np.array(list(map(table.numbers.value, named[n][1:])), float) for n in named}
    if not _is_grid(np.column_stack([places["x"], places["y"]])):
        return None
    check_complete(table)
    axes = [Axis(n, length_unit(named[n][0]), places[n]) for n in sorted(named, reverse=True)]
    centers = table.values[:, 0]
    bands = Axis() if counts_up(centers) else Axis(values=centers)
    return on_grid(table, table.values[:, 1:].T, axes, bands)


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


def position_columns(table: Table, header: list[str]) -> dict[str, int]:
    """In the order z, y, x. Where x repeats, the names are those of spectra in pairs of columns."""
    numeric = {c: label for c, label in enumerate(header) if c not in table.labels}
    found = [(name, c) for c, label in numeric.items() if (name := position_named(label))]
    if not found:
        folded = {label.casefold(): column for column, label in numeric.items()}
        pairs = ([folded[x], folded[y]] for x, y in _OTHER_NAMES if x in folded and y in folded)
        pair = next((pair for pair in pairs if _is_grid(table.values[:, pair], layers=False)), None)
        return {"y": pair[1], "x": pair[0]} if pair else {}
    across = [column for name, column in found if name == "x"]
    if len(across) > 1:
        return {}
    # A second Y, further from X, is yttrium.
    found.sort(key=lambda entry: (entry[0], abs(entry[1] - sum(across))), reverse=True)
    return dict(found)


def _is_grid(places: Array, *, layers: bool = True) -> bool:
    """Whether the points fill most of a grid of several rows and columns, once or in layers."""
    if not np.isfinite(places).all() or len(places) < 4:
        return False
    distinct = np.unique(places, axis=0) if layers else places
    found = find_grid(list(distinct.T)) if len(places) % len(distinct) == 0 else None
    sizes = [len(levels) for levels in found[0]] if found else [0]
    return min(sizes) > 1 and math.prod(sizes) < 2 * len(distinct)


def is_bookkeeping(label: str, column: int) -> bool:
    """Whether a column is no measurement. A data frame's row numbers come first, unnamed."""
    return bool(_NOT_A_BAND.fullmatch(label)) or (column == 0 and not label)


def length_unit(label: str) -> str | None:
    """The unit of length in a column's name."""
    return next((known_unit(word) for word in re.split(r"[\W_]+", label) if is_length(word)), None)


def long_form(table: Table, header: list[str], wanted: str | None) -> Layout | None:
    """The map, as in Renishaw's export or a melted data frame. `wanted` names the values."""
    values, guesses = table.values, []
    renishaw = next((line for line in table.preamble if _RENISHAW.search(line)), None)
    if renishaw:  # it puts two tabs between its names
        header = re.findall(r"[A-Za-z]+", renishaw)
        if len(header) < values.shape[1]:
            values = values[:, ~np.isnan(values[0])]
    if not (any(header) or table.labels) and values.shape[1] == 4 and _repeats_bands(values):
        header = ["x", "y", "wave", "value"]
        guesses = ["The four columns are taken as x, y, band centre and value."]
    if len(header) != values.shape[1]:
        return None
    named = position_columns(table, header)
    if "time" in (folded := [label.casefold() for label in header]):
        named["t"] = folded.index("time")
    if not named:
        return None
    others = [c for c in range(len(header)) if c not in named.values() and c not in table.labels]
    bands = [c for c in others if is_centers(header[c])]
    others = [c for c in others if c not in bands and not is_bookkeeping(header[c], c)]
    if len(bands) != 1 or not others:
        return None
    names = sorted(named, key="tzyx".index)
    places, centers = [values[:, named[name]] for name in names], values[:, bands[0]]
    is_first_place = np.logical_and.reduce([column == column[0] for column in places])
    # In other tables, the first place has no second band, or the first band no second place.
    recurs = len(np.unique(centers[is_first_place])) > 1 and (centers[1:] == centers[0]).any()
    if not (renishaw or guesses or recurs):
        return None
    if len(others) > 1 and not {"x", "y"} <= set(named):
        return None
    check_complete(table, values[:, : max(bands[0], others[-1], *named.values()) + 1])
    column = _value_column(table, {header[c]: c for c in others}, wanted)
    places, centers, spectra = _by_pixel(table, places, centers, values[:, column])
    usual = "µm" if renishaw else None
    axes = [
        Axis(name, None if name == "t" else length_unit(header[named[name]]) or usual, place)
        for name, place in zip(names, places, strict=True)
    ]
    placed = on_grid(table, spectra, axes, Axis("", unit_in_label(header[bands[0]]), centers))
    return replace(placed, guesses=[*guesses, *placed.guesses])


def _value_column(table: Table, columns: dict[str, int], wanted: str | None) -> int:
    if len(columns) == 1:
        return next(iter(columns.values()))
    if wanted not in columns:
        raise AmbiguousFileError(
            f"{table.path.name} has several columns of values: {', '.join(list(columns)[:30])}. "
            "Name one of them as the variable.",
            list(columns),
        )
    return columns[wanted]


def _by_pixel(
    table: Table, places: list[Array], centers: Array, values: Array
) -> tuple[list[Array], Array, Array]:
    """Each pixel's coordinates, the band centres in rising order, and (pixel, band) values."""
    n_bands = int(np.argmax(centers[1:] == centers[0])) + 1 if len(centers) > 1 else 1

    def folded(column: Array) -> Array:
        return column[: len(column) // n_bands * n_bands].reshape(-1, n_bands)

    # Rows usually come pixel by pixel, and then need no sorting.
    if (
        n_bands > 1
        and (folded(centers) == centers[:n_bands]).all()
        and all((folded(place) == folded(place)[:, :1]).all() for place in places)
    ):
        if len(values) % n_bands:
            raise truncated(table.path)
        order = np.argsort(centers[:n_bands], kind="stable")
        firsts = [place[::n_bands].copy() for place in places]
        return firsts, centers[order], folded(values).take(order, axis=1)
    if not all(np.isfinite(column).all() for column in (*places, centers)):
        raise InputError(f"A value in {table.path.name} has no position. Export the map again.")
    distinct, pixel = np.unique(np.column_stack(places), axis=0, return_inverse=True)
    centers, band = np.unique(centers, return_inverse=True)
    cells = pixel.ravel() * len(centers) + band
    if not len(distinct) * len(centers) == len(values) == len(np.unique(cells)):
        raise InputError(
            f"{table.path.name} is truncated, or its pixels do not have the same bands, once each. "
            "Export the map again."
        )
    return list(distinct.T), centers, values[np.argsort(cells)].reshape(len(distinct), -1)


def _repeats_bands(values: Array) -> bool:
    """Whether the third column runs one way, and starts over just where the first two change."""
    run = int(np.argmax((values[:, :2] != values[0, :2]).any(axis=1))) or len(values)
    starts_over = bool((values[run : run + 1, 2] == values[0, 2]).all())
    return run > 2 and is_ordered(values[:run, 2]) and starts_over

"""Maps with one row for each value: its position, its band centre and the value itself."""

import re
from dataclasses import replace

import numpy as np

from napari_tvnmf.io.formats.text.growing import truncated
from napari_tvnmf.io.formats.text.orientation import is_centers, is_ordered
from napari_tvnmf.io.formats.text.positions import (
    check_complete,
    is_bookkeeping,
    length_unit,
    on_grid,
    position_columns,
)
from napari_tvnmf.io.formats.text.table import Table
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import AmbiguousFileError, InputError
from napari_tvnmf.model.units import unit_in_label


def layout(table: Table, header: list[str], wanted: str | None) -> Layout | None:
    """The map, as in Renishaw's export or a melted data frame. `wanted` names the values."""
    values, guesses = table.values, []
    renishaw = next((line for line in table.preamble if "#Wave" in line), None)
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
    return (
        run > 2
        and is_ordered(values[:run, 2])
        and bool((values[run : run + 1, 2] == values[0, 2]).all())
    )

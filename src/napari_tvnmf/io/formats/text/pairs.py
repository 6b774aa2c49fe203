"""Spectra that each have a column of band centres beside their column of values."""

import re

import numpy as np

from napari_tvnmf.io.files.limits import check_memory
from napari_tvnmf.io.formats.text.cells import split
from napari_tvnmf.io.formats.text.orientation import Found, is_centers, is_ordered
from napari_tvnmf.io.formats.text.table import Table
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.units import known_unit, unit_in_label

_HEADER_LINES = 4
_COPY_NUMBER = re.compile(r"(?<=\D)(\.|_|\.\.\.| )?\d+$")  # as programs tell equal headings apart


def in_pairs(table: Table) -> Found | None:
    """Return the spectra on the union of their band centres; None for any other layout."""
    values = table.values
    if len(values) < 3 or values.shape[1] < 4 or not is_ordered(values[:, 0]):
        return None
    columns = np.flatnonzero(~np.isnan(values).all(axis=0)).tolist()
    if len(columns) < 4 or len(columns) % 2:
        return None
    xs, ys = columns[::2], columns[1::2]
    if not all(is_ordered(values[:, x]) for x in xs):
        return None
    lines = [split(line.lstrip("#%"), table.separator) for line in table.preamble[-_HEADER_LINES:]]
    rows = [cells + [""] * values.shape[1] for cells in lines if len(cells) >= xs[-1] + 1]
    headed = [row for row in rows if all(is_centers(row[x]) for x in xs)]
    repeated = [row for row in rows if row[xs[0]] and len({row[x] for x in xs}) == 1]
    if not (headed or repeated or _span_the_same_bands(values, xs, ys)):
        return None

    centers = np.unique(values[:, xs])
    centers = centers[~np.isnan(centers)]
    check_memory(table.path, 8 * len(xs) * len(centers))
    merged = np.full((len(xs), len(centers)), np.nan)
    for spectrum, x, y in zip(merged, xs, ys, strict=True):
        placed = ~np.isnan(values[:, x])
        spectrum[np.searchsorted(centers, values[placed, x])] = values[placed, y]
    label = " ".join(row[xs[0]] for row in headed or repeated)
    guess = "Each pair of columns is taken as band centres and a spectrum."
    axis = Axis(label, None, centers, guess=None if headed or repeated else guess)
    return axis, merged, _names(rows, xs, ys)


def _span_the_same_bands(values: Array, xs: list[int], ys: list[int]) -> bool:
    """Whether every other column is like the first, and those between do not all run one way."""
    low, high = np.nanmin(values[:, xs], axis=0), np.nanmax(values[:, xs], axis=0)
    steps = np.abs(np.diff(values[:, xs], axis=0))
    is_regular = np.nanmax(steps, axis=0) < 3 * np.nanmin(steps, axis=0)
    are_bands = is_regular.all() and low.max() < high.min() and high.min() > 2
    return bool(are_bands and not all(is_ordered(values[:, y]) for y in ys))


def _names(rows: list[list[str]], xs: list[int], ys: list[int]) -> list[str]:
    """From the lowest row that tells the spectra apart, over either column of each pair."""
    choices = [[row[column] for column in side] for row in reversed(rows) for side in (ys, xs)]
    choices = [names for names in choices if all(names) and len(set(names)) > 1]
    choices = [names for names in choices if not any(map(known_unit, names))]
    # "Intensity" and "Intensity.1" count only if nothing else does, and "GFP (nm)" after those.
    choices.sort(
        key=lambda names: (
            all(is_centers(name) or unit_in_label(name) for name in names),
            len({_COPY_NUMBER.sub("", name) for name in names}) == 1,
        )
    )
    return choices[0] if choices else []

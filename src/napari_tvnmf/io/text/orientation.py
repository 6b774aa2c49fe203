"""Which way round a table of spectra is, and where its names and band centres are."""

import re

import numpy as np

from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.io.text.cells import is_missing
from napari_tvnmf.io.text.table import Table
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.units import band_axis_label, known_unit, unit_in_label

Found = tuple[Axis, Array, list[str]]
"""The band axis, the values as (n, band), and any names."""

USGS_TITLE = re.compile(r"\s*\S+ Record=\s*\d+:\s*(.*)")
_CENTERS = re.compile(
    r"wave.?(len|num)|raman.?shift|lambda|λ|energy|band.?cent|x.?axis|^(wl|wvl|wv|wn|wave|x)\b",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"(band|channel|index|id|no\.?|#|)(.?(number|no\.?|index))?", re.IGNORECASE)
_NOT_A_SPECTRUM = re.compile(r"(fwhm|bbl|band.?width)\b.*", re.IGNORECASE)
_BAND_NUMBERS = band_axis_label(None, has_centers=False)


def column_names(table: Table) -> list[str]:
    """A name for each column, with a row of units folded into the first."""
    width = table.values.shape[1]
    listed = [table.stated(f"Column {index + 1}") for index in range(min(width, 1000))]
    if all(listed):  # ENVI's ASCII plot file
        return [str(name).partition("~~")[0] for name in listed]
    rows = table.header_rows()
    if not rows or is_library_export(table):
        return [""] * width
    rows = [row for row in rows if not all(map(is_missing, row))] or rows
    if len(rows) > 1 and known_unit(rows[-1][0].strip("()[]")):
        return [f"{rows[-2][0]} ({rows[-1][0]})", *rows[-2][1:]]
    if len(rows) > 1 and _is_centers(rows[-1][0]) and width > 2 and not any(rows[-2][1::2]):
        # Pairs of columns, with the sample's name above each pair.
        return [rows[-2][i - 1] if i % 2 else cell for i, cell in enumerate(rows[-1])]
    return next((row for row in reversed(rows) if _is_centers(row[0])), rows[-1])


def in_rows(table: Table, header: list[str]) -> Found | None:
    """The spectra if each is a row; None if each is a column."""
    values, labels = table.values, table.labels
    numeric = [column for column in range(values.shape[1]) if column not in labels]
    named = {column: _center_in(header[column], table) for column in numeric}
    bands = [column for column, center in named.items() if center is not None]
    is_numbered = counts_up(values[:, 0]) and 0 not in bands
    is_wide = is_numbered and len(bands) > max(len(values), 2)
    if center_column(table, header) is not None and not is_wide:
        return None
    if is_library_export(table) or (header[0] == _BAND_NUMBERS and not labels):
        return None
    by_name = sorted(labels, key=lambda column: "name" not in header[column].casefold())
    names = labels[by_name[0]] if labels else []

    if len(bands) > max(len(numeric) / 2, 1):
        centers = np.array([named[column] for column in bands])
        if labels or ((is_numbered or 0 in bands) and not counts_up(centers)):
            unit = unit_in_label(re.sub(r"[\d.]+", " ", header[bands[0]]))
            axis = Axis() if counts_up(centers) else Axis(header[0], unit, centers)
            return axis, values[:, bands], names
    if not any(header):
        return _in_bare_rows(values[:, numeric], names)
    is_labelled = bool(labels) and min(labels) < numeric[-1]
    return (Axis(), values[:, numeric], names) if is_labelled else None


def _in_bare_rows(values: Array, names: list[str]) -> Found | None:
    """Without a header, the band centres are the first row or column: the one that is in order."""
    if not names and min(values.shape) > 1 and values.shape[1] > 2 and np.isnan(values[0, 0]):
        values = values[:, 1:]  # numbered rows under an empty corner
    elif not names:
        down, across = is_ordered(values[:, 0]), is_ordered(values[0])
        is_wide = values.shape[1] > len(values)
        if not (is_wide if down == across else across and values.shape[1] > 2):
            return None
    corner = names[0] if names else ""
    if len(values) > 1 and (is_ordered(values[0]) or _is_centers(corner)):
        axis = Axis() if counts_up(values[0]) else Axis(corner, None, values[0])
        return axis, values[1:], names[1:]
    return Axis(), values, names


def in_columns(table: Table, header: list[str]) -> Found:
    """The spectra if each is a column."""
    values = table.values
    columns = [column for column in range(values.shape[1]) if column not in table.labels]
    columns = [c for c in columns if header[c] or not np.isnan(values[:, c]).all()]
    if "standard deviation" in " ".join(table.preamble) and is_usgs(table):
        columns = columns[:2]
    first, stated = columns[0], center_column(table, header)
    is_counter = len(columns) > 1 and counts_up(values[:, first])
    if is_counter and first != stated and _COUNTER.fullmatch(header[first]):
        columns = columns[1:]
        has_centers = stated is not None
    else:
        has_centers = stated is not None or is_library_export(table) or is_ordered(values[:, first])
    if stated is not None:
        columns = [stated, *(column for column in columns if column != stated)]
    if not has_centers or len(columns) < 2:
        return Axis(), values[:, columns].T, [header[column] for column in columns]

    label = header[columns[0]]
    if label and len(columns) > 2 and all(header[column] == label for column in columns[::2]):
        return _merged_pairs(values, header, columns)
    spectra = [column for column in columns[1:] if not _NOT_A_SPECTRUM.fullmatch(header[column])]
    axis = Axis(label, None, values[:, columns[0]])
    return axis, values[:, spectra].T, [header[column] for column in spectra]


def _merged_pairs(values: Array, header: list[str], columns: list[int]) -> Found:
    """Spectra that each have their own column of band centres, on the union of those."""
    pairs = list(zip(columns[::2], columns[1::2], strict=False))
    centers = np.unique(values[:, columns[::2]])
    merged = np.full((len(pairs), len(centers)), np.nan)
    for row, (x, y) in zip(merged, pairs, strict=True):
        row[np.searchsorted(centers, values[:, x])] = values[:, y]
    return Axis(header[columns[0]], None, centers), merged, [header[y] for _, y in pairs]


def center_column(table: Table, header: list[str]) -> int | None:
    """The column that is headed as band centres. Past the first, its values must bear that out."""
    for column, label in enumerate(header):
        is_named = column not in table.labels and _is_centers(label)
        if is_named and (column == 0 or is_ordered(table.values[:, column])):
            return column
    return None


def _is_centers(label: str) -> bool:
    bare = label.strip("()[] ")
    return bool(_CENTERS.search(label) or (known_unit(bare) and unit_in_label(bare)))


def _center_in(cell: str, table: Table) -> float | None:
    """The number in a column name such as "400", "X400.5" or "400 nm"."""
    match = re.fullmatch(
        r"(?:[A-Za-z]{1,4}[_ ]?)?(\d+(?:[.,]\d+)?)[\s_]*([^\d\s]*|cm-1|1/cm)", cell
    )
    if not match or (match[2] and not unit_in_label(match[2])):
        return None
    return table.numbers.value(match[1])


def is_ordered(values: Array) -> bool:
    """Whether values run one way, but for the few steps back where two detectors overlap."""
    with np.errstate(all="ignore"):
        steps = np.diff(values[np.isfinite(values)])
    forward = max(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    return bool(steps.size and forward >= 0.95 * steps.size)


def counts_up(values: Array) -> bool:
    """Whether values are only band or row numbers."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def is_library_export(table: Table) -> bool:
    """RRUFF, ECOSTRESS and USGS put one spectrum under lines that are not column names."""
    return bool(table.stated("RRUFFID|X Units") or is_usgs(table))


def is_usgs(table: Table) -> bool:
    """Whether the file is from version 6 or 7 of the USGS library."""
    first = "".join(table.preamble[:1])
    return "USGS Digital Spectral Library" in first or bool(USGS_TITLE.match(first))

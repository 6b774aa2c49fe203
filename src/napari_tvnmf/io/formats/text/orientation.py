"""Which way round a table of spectra is, and where its names and band centres are."""

import itertools
import re
from dataclasses import replace

import numpy as np

from napari_tvnmf.io.files.limits import MAX_TABLE_COLUMNS, check_memory
from napari_tvnmf.io.formats.text import matrices
from napari_tvnmf.io.formats.text.cells import is_missing
from napari_tvnmf.io.formats.text.table import REMARKS, Table
from napari_tvnmf.io.metadata.band_names import are_labels, counts_up
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import is_grouped, parse_number
from napari_tvnmf.model.units import (
    band_axis_label,
    half_width,
    is_length,
    known_unit,
    unit_in_label,
)

Found = tuple[Axis, Array, list[str]]
"""The band axis, the values as (n, band), and any names."""

USGS_TITLE = re.compile(r"\s*\S+ Record=\s*\d+:\s*(.*)")
_CENTERS = re.compile(
    r"wave.?(len|num)|raman.?shift|lambda|λ|energy|band.?cent|x.?axis|^(wl|wvl|wv|wn|wave|x)\b",
    re.IGNORECASE,
)
_LETTER = re.compile(r"[^\W\d_]")
_COUNTER = re.compile(
    r"(bands?|ch(an(nel)?s?)?|pixels?|bin|index|id|no\.?|#)(.?(number|no\.?|index|#))?",
    re.IGNORECASE,
)
# No reflectance, transmittance or normalised spectrum goes much above 1, and no wavelength in
# nanometres or wavenumber range stays below 100.
_LARGEST_RATIO, _SMALLEST_NANOMETRES = 1.5, 100
_MOST_FILTERS = 32  # whose centres, unlike a spectrometer's, may be at any distances
_NOT_A_SPECTRUM = re.compile(r"(fwhm|bbl|band.?width)\b.*", re.IGNORECASE)
_CORNER = re.compile(
    r"|(sample|spectrum|material)?.?(names?|id|type|class|label)|samples?", re.IGNORECASE
)
_POSITION = re.compile(
    r"(?:(?:map|pos|position|stage|pixel|px|coord)[ _.-]?)?(x|y|z|row|column|col)"
    r"(?:[ _.-]?(?:pos|position|coord|coordinate|index|axis|\([xy]\)))?"
    r"(?:[ _/]*[(\[]?([^\W\d_]{1,11})[)\]]?)?",
    re.IGNORECASE,
)
_UNNAMED_CENTERS = band_axis_label(None)
_BAND_NUMBERS = band_axis_label(None, has_centers=False)


def column_names(table: Table) -> list[str]:
    """A name for each column, with a row of units folded into the first and the positions."""
    width = table.values.shape[1]
    if width > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{table.path.name} has {width} columns, which is past the limit of "
            f"{MAX_TABLE_COLUMNS}. Save it with one line for each band, or as ENVI or HDF5."
        )
    stated = (table.stated(f"Column {index + 1}") for index in range(min(width, 1000)))
    if len(listed := list(itertools.takewhile(bool, stated))) == width:  # ENVI's ASCII plot file
        return [str(name).partition("~~")[0] for name in listed]
    rows = table.header_rows()
    if not rows or is_library_export(table):
        return [""] * width
    rows = [row for row in rows if not all(map(is_missing, row))] or rows
    if len(rows) > 1 and known_unit(half_width(rows[-1][0]).strip("()[]")):
        return [
            f"{name} ({unit})" if not i or (position_named(name) and is_length(unit)) else name
            for i, (name, unit) in enumerate(zip(*rows[-2:], strict=True))
        ]
    return next((row for row in reversed(rows) if is_centers(row[0])), rows[-1])


def in_rows(table: Table, header: list[str]) -> Found | None:
    """The spectra if each is a row; None if each is a column."""
    values, labels = table.values, table.labels
    numeric = [column for column in range(values.shape[1]) if column not in labels]
    named = numbered_columns(table, header, numeric)
    bands = list(named)
    is_numbered = counts_up(values[:, 0]) and 0 not in bands
    is_wide = is_numbered and len(bands) > max(len(values), 2)
    has_positions = len(bands) > 1 and {"x", "y"} <= set(map(position_named, header))
    if center_column(table, header) is not None and not (is_wide or has_positions):
        return None
    if is_library_export(table) or (header[0] == _BAND_NUMBERS and not labels):
        return None
    by_name = sorted(labels, key=lambda column: "name" not in header[column].casefold())
    names = labels[by_name[0]] if labels else []

    if len(bands) > max(len(numeric) / 2, 1):
        axis, bands = headed_bands(table, header, named)
        is_unnamed = axis.values is not None and (is_numbered or 0 in bands)
        is_named = labels and (axis.values is not None or _is_series(header, bands))
        if is_named or is_unnamed or has_positions:
            unnamed = [
                c + 1 for c in numeric[1:] if c not in bands and _is_unheaded(table, header, c)
            ]
            left_out = f"Column {unnamed[0]} has no heading, and is left out." if unnamed else None
            axis = replace(axis, name=header[0], guess=axis.guess or left_out)
            return axis, values[:, bands], names
    if not any(header):
        is_remark = labels and min(labels) > numeric[-1] and is_ordered(values[:, 0])
        return None if is_remark else _in_bare_rows(values[:, numeric], names)
    is_labelled = bool(labels) and min(labels) < numeric[-1]
    is_labelled = is_labelled and not all(REMARKS.fullmatch(header[column]) for column in labels)
    if not is_labelled:
        return None
    corner, columns = header[by_name[0]], [header[column] for column in numeric]
    return matrices.of_named(values[:, numeric], corner, names, columns)


def _is_series(header: list[str], columns: list[int]) -> bool:
    """Whether numbered headings count bands, as "B1" and "Ch2" do, and are no dyes or samples."""
    return bool(re.fullmatch(r"(?i)([xvbc]|ch|band)?[_ ]?\d+", header[columns[0]]))


def numbered_columns(table: Table, header: list[str], columns: list[int]) -> dict[int, float]:
    """The number in each heading that has one."""
    numbers = {column: center_in(header[column], table) for column in columns}
    return {column: number for column, number in numbers.items() if number is not None}


def headed_bands(
    table: Table, header: list[str], numbers: dict[int, float]
) -> tuple[Axis, list[int]]:
    """The band axis that these numbered headings give, and its columns.

    A column among them that has lost its heading is a band too, between its neighbours.
    """
    headed, values = list(numbers), np.array(list(numbers.values()))
    gaps = [c for c in range(headed[0], headed[-1]) if _is_unheaded(table, header, c)]
    columns, guess = sorted([*headed, *gaps]), None
    prefixes = {re.sub(r"[-−]?\d.*", "", header[column]) for column in headed}
    prefix = min(prefixes)
    if gaps:
        values = np.interp(columns, headed, values)
        guess = (
            f"Column {gaps[0] + 1} has no heading, and is taken as the band between its "
            f"neighbours, at {values[columns.index(gaps[0])]:g}."
        )
    # R puts an X before a number, and MATLAB an x.
    is_mixed = len({word.casefold() for word in prefixes} - {"", "x"}) > 1
    unit = unit_in_label(re.sub(r"\d[\d.,]*", " ", header[headed[0]], count=1))
    is_label = prefix.casefold() not in ("", "x") and are_labels(prefix, values)
    if counts_up(values) or is_mixed or (is_label and not unit):
        return Axis(guess=guess), columns
    return Axis("", unit, values, guess=guess), columns


def _is_unheaded(table: Table, header: list[str], column: int) -> bool:
    is_blank = is_missing(header[column]) or header[column].startswith("Unnamed: ")  # pandas's
    return is_blank and column not in table.labels and not np.isnan(table.values[:, column]).all()


def _in_bare_rows(values: Array, names: list[str]) -> Found | None:
    """Without a header, the band centres are the first row or column: the one that is in order."""
    if not names and matrices.is_mixing_matrix(values):
        return *matrices.of_bare(values), []
    if not names and min(values.shape) > 1 and values.shape[1] > 2 and np.isnan(values[0, 0]):
        values = values[:, 1:]  # numbered rows under an empty corner
    elif not names:
        down, across = is_ordered(values[:, 0]), is_ordered(values[0])
        is_wide = values.shape[1] > len(values)
        if min(values.shape) > 2 and not any(map(_starts_with_bands, (values, values.T))):
            return *matrices.of_bare(values), []
        if not (is_wide if down == across else across and values.shape[1] > 2):
            return None
    corner = names[0] if names else ""
    if len(values) < 2:
        return Axis(), values, names
    if _are_band_numbers(values[0], corner):
        return Axis(), values[1:], names[1:]
    is_stated = is_centers(corner) or (
        bool(names) and is_ordered(values[0]) and _CORNER.fullmatch(corner)
    )
    axis = Axis(corner, None, values[0]) if is_stated else _guessed(values, corner, "row")
    return (axis, values, names) if axis.values is None else (axis, values[1:], names[1:])


def _starts_with_bands(values: Array) -> bool:
    return _are_band_numbers(values[0], "") or _guessed(values, "", "row").values is not None


def _are_band_numbers(values: Array, label: str) -> bool:
    """Numbers that count from 0 or 1 are no wavelengths, unless their heading gives a unit."""
    label = half_width(label)
    if label.startswith(_UNNAMED_CENTERS) or re.search(r"[(\[]", label) or known_unit(label):
        return False
    if _COUNTER.fullmatch(label) and not (values % 1).any() and len(values) > 2:
        # Only under "band" could 400, 401, … be nanometres.
        could_be_centers = label[0] in "bB" and values[0] >= _SMALLEST_NANOMETRES
        return bool(np.median(np.diff(values)) == 1 and not could_be_centers)
    return counts_up(values) and (len(values) > 2 or not label or bool(_COUNTER.fullmatch(label)))


def _guessed(values: Array, label: str, part: str) -> Axis:
    """The first of these rows as band centres, if it is more like those than like a spectrum."""
    first, others = (items[np.isfinite(items)] for items in (values[0], values[1:]))
    if not is_ordered(first):
        return Axis()
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(first))
        is_regular = np.quantile(steps, 0.9) < 3 * np.quantile(steps, 0.1)
        is_large = first.min() >= _SMALLEST_NANOMETRES
        span = np.ptp(others) if others.size else 0
        is_alike = (
            span and span / 20 < np.ptp(first) and np.ptp(np.append(others, first)) < 2 * span
        )
    if len(first) > _MOST_FILTERS and is_alike and not is_regular:
        are_centers = False  # a decay, such as a background, runs one way too
    elif label:  # a name that says nothing of wavelengths is likely a material's
        are_centers = is_large or (first.max() > _LARGEST_RATIO and not is_alike)
    else:
        are_centers = is_large or is_regular or not (is_alike or first.max() <= _LARGEST_RATIO)
    taken = "the band centres" if are_centers else "a spectrum"
    guess = f"The first {part}, from {first[0]:g} to {first[-1]:g}, is taken as {taken}."
    return Axis(label, None, values[0] if are_centers else None, guess=guess)


def in_columns(table: Table, header: list[str]) -> Found:
    """The spectra if each is a column."""
    values = table.values
    columns = [column for column in range(values.shape[1]) if column not in table.labels]
    columns = [c for c in columns if header[c] or not np.isnan(values[:, c]).all()]
    columns = [
        c for c in columns if not (REMARKS.fullmatch(header[c]) and np.isnan(values[:, c]).all())
    ]
    if "standard deviation" in " ".join(table.preamble) and is_usgs(table):
        columns = columns[:2]
    stated, axis = center_column(table, header), Axis()
    is_named = header[columns[0]] == _BAND_NUMBERS
    if len(columns) > 1 and (
        is_named or _are_band_numbers(values[:, columns[0]], header[columns[0]])
    ):
        stated = center_column(table, ["", *header[1:]]) if stated == columns[0] else stated
        columns = columns[1:]
    elif stated is None and len(columns) > 1:
        if is_library_export(table):
            stated = columns[0]
        else:
            axis = _guessed(values[:, columns].T, header[columns[0]], "column")
    if stated is not None:
        columns = [stated, *(column for column in columns if column != stated)]
    if (stated is None and axis.values is None) or len(columns) < 2:
        return axis, values[:, columns].T, [header[column] for column in columns]

    label = header[columns[0]]
    spectra = [column for column in columns[1:] if not _NOT_A_SPECTRUM.fullmatch(header[column])]
    if len(spectra) == 1 and (stacked := _stacked(table, label, columns[0], spectra[0])):
        return stacked
    axis = Axis(label, None, values[:, columns[0]], guess=axis.guess)
    return axis, values[:, spectra].T, [header[column] for column in spectra]


def _stacked(table: Table, label: str, centers: int, column: int) -> Found | None:
    """Spectra one below the other, with a column that names the one to which a row belongs."""
    bands, band = np.unique(table.values[:, centers], return_inverse=True)
    for names in table.labels.values() if len(bands) < len(band) else ():
        rows = {name: row for row, name in enumerate(dict.fromkeys(names))}
        if 1 < len(rows) <= len(band) / 2 and len(set(zip(names, band, strict=True))) == len(band):
            check_memory(table.path, 8 * len(rows) * len(bands))
            merged = np.full((len(rows), len(bands)), np.nan)
            merged[[rows[name] for name in names], band] = table.values[:, column]
            return Axis(label, None, bands), merged, list(rows)
    return None


def center_column(table: Table, header: list[str]) -> int | None:
    """The column that is headed as band centres. Past the first, its values must bear that out."""
    for column, label in enumerate(header):
        is_named = column not in table.labels and is_centers(label)
        if is_named and (column == 0 or _runs_through_bands(table.values[:, column])):
            return column
    return None


def _runs_through_bands(values: Array) -> bool:
    """Once, or once for each of several spectra."""
    repeats = np.flatnonzero(values == values[0])
    return is_ordered(values) or (len(repeats) > 1 and is_ordered(values[: repeats[1]]))


def position_named(label: str) -> str | None:
    """Which of "x", "y" and "z" a column's name stands for, as do "map_x", "Y (µm)" and "row"."""
    match = label and _POSITION.fullmatch(" ".join(half_width(label).split()).strip("# "))
    if not match or (
        match[2] and not (is_length(match[2]) or match[2] in ("px", "pixel", "pixels"))
    ):
        return None
    return {"r": "y", "c": "x"}.get(match[1][0].lower(), match[1].lower())


def names_bands(label: str) -> bool:
    """Whether a heading is that of band centres or of band numbers."""
    return is_centers(label) or label.casefold().startswith(("band", "channel"))


def is_centers(label: str) -> bool:
    """Whether a heading is that of band centres."""
    if not _LETTER.search(label):  # as in a header of many thousands of numbers
        return False
    label = half_width(label)
    bare = label.strip("()[] ")
    return bool(_CENTERS.search(label) or (known_unit(bare) and unit_in_label(bare)))


def center_in(cell: str, table: Table) -> float | None:
    """The number in a column name such as "400", "-12.5", "X400.5", "1,000.5" or "400 nm"."""
    match = re.fullmatch(
        r"(?:[A-Za-z]{1,4}[_ ]?)?((?:(?<![A-Za-z])[-−])?"
        r"(?:\d{1,3}[,.'’ \u00a0\u202f]\d{3}|\d+)(?:[.,]\d+)?(?:[eE][-+]?\d+)?)"
        r"[\s_]*([^\d\s]*|cm-1|1/cm)",
        half_width(cell),
    )
    if not match or (match[2] and not unit_in_label(match[2])):
        return None
    # Headings with a decimal mark of their own need not be written as the values are.
    is_plain = ("," in match[1]) == ("." in match[1]) or not is_grouped(match[1], "[.,]")
    return parse_number(match[1]) if is_plain else table.numbers.value(match[1])


def is_ordered(values: Array) -> bool:
    """Whether values run one way, but for the few steps back where two detectors overlap."""
    with np.errstate(all="ignore"):
        steps = np.diff(values[np.isfinite(values)])
    forward = max(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    return bool(steps.size and forward >= 0.95 * steps.size)


def is_library_export(table: Table) -> bool:
    """RRUFF, ECOSTRESS and USGS put one spectrum under lines that are not column names."""
    return bool(table.stated("RRUFFID|X Units") or is_usgs(table))


def is_usgs(table: Table) -> bool:
    """Whether the file is from version 6 or 7 of the USGS library."""
    first = "".join(table.preamble[:1])
    return "USGS Digital Spectral Library" in first or bool(USGS_TITLE.match(first))

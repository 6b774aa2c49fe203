"""Spectra in text: CSV in rows or columns, and the USGS, ECOSTRESS, RRUFF and FPbase exports."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.io.text.cells import escaped, is_missing, unescaped
from napari_tvnmf.io.text.table import Table, read_table
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import band_axis_label, known_unit, normalize_unit, unit_in_label

_CENTERS = re.compile(
    r"wave.?(len|num)|raman.?shift|lambda|λ|energy|band.?cent|x.?axis|^(wl|wvl|wv|wn|wave|x)\b",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"(band|channel|index|id|no\.?|#|)(.?(number|no\.?|index))?", re.IGNORECASE)
_NOT_A_SPECTRUM = re.compile(r"(fwhm|bbl|band.?width)\b.*", re.IGNORECASE)
_USGS_TITLE = re.compile(r"\s*\S+ Record=\s*\d+:\s*(.*)")


def read_spectra(path: Path, variable: str | None = None) -> Spectra:
    """Read a table of spectra."""
    return spectra_of(read_table(path))


def spectra_of(table: Table) -> Spectra:
    """The spectra in a table, whichever way round it is."""
    header = _header(table)
    axis, values, names = _in_rows(table, header) or _in_columns(table, header)
    sources = [table.path]
    if axis.values is None and (wavelengths := _usgs_wavelengths(table, values.shape[1])):
        axis = read_band_axis(wavelengths)
        sources.append(wavelengths)
    if axis.values is not None:
        placed = np.isfinite(axis.values)
        if (orphans := values[:, ~placed][~np.isnan(values[:, ~placed])]).size:
            raise InputError(
                f"In {table.path.name}, the value {orphans[0]:g} has no band centre. "
                "Fill it in, or remove that band."
            )
        axis, values = replace(axis, values=axis.values[placed]), values[:, placed]
    if not values.size:
        raise InputError(f"{table.path.name} holds no spectra beside its band centres.")
    values = np.where((values < -1.22e34) & (values > -1.24e34), np.nan, values)  # USGS: deleted
    if len(values) == 1:
        names = [_title(table) or (names and names[0]) or table.path.stem]
    names = names or [""] * len(values)
    names = [unescaped(name or f"Spectrum {index + 1}") for index, name in enumerate(names)]
    return Spectra(values, names, axis.values, _unit(table, axis), sources=sources)


def read_band_axis(path: Path) -> Axis:
    """The band centres in a file that is one row or column of numbers."""
    table = read_table(path)
    numeric = np.delete(table.values, list(table.labels), axis=1)
    header = _header(table)
    if 1 in numeric.shape:
        label = " ".join([*table.preamble[-1:], *(texts[0] for texts in table.labels.values())])
        axis = Axis(label, None, numeric.ravel())
    elif (column := _center_column(table, header)) is not None:
        axis = Axis(header[column], None, table.values[:, column])
    elif numeric.shape[1] <= 3 and _counts_up(numeric[:, 0]) and is_ordered(numeric[:, 1]):
        axis = Axis("", None, numeric[:, 1])
    else:
        return Axis()
    if axis.values is None or not np.isfinite(axis.values).all():
        return Axis()
    return replace(axis, unit=_unit(table, axis))


def write_csv(spectra: Spectra, path: Path) -> None:
    """One column per spectrum. The byte-order mark makes Excel read the names as UTF-8."""
    centers = spectra.band_centers
    first = range(spectra.values.shape[1]) if centers is None else centers.tolist()
    label = band_axis_label(spectra.band_unit, centers is not None)
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        # Quoted, so that a spreadsheet set to split at semicolons cannot find a formula in a name.
        needs_quotes = any(re.search(r"[;\t]", name) for name in spectra.names)
        header = csv.writer(file, quoting=csv.QUOTE_ALL) if needs_quotes else writer
        header.writerow([label, *map(escaped, spectra.names)])
        for center, values in zip(first, spectra.values.T.tolist(), strict=True):
            writer.writerow([center, *("NaN" if np.isnan(value) else value for value in values)])


def _header(table: Table) -> list[str]:
    """A name for each column, with a row of units folded into the first."""
    width = table.values.shape[1]
    listed = [table.stated(f"Column {index + 1}") for index in range(min(width, 1000))]
    if all(listed):  # ENVI's ASCII plot file
        return [str(name).partition("~~")[0] for name in listed]
    rows = table.header_rows()
    if not rows or _is_library_export(table):
        return [""] * width
    rows = [row for row in rows if not all(map(is_missing, row))] or rows
    if len(rows) > 1 and known_unit(rows[-1][0].strip("()[]")):
        return [f"{rows[-2][0]} ({rows[-1][0]})", *rows[-2][1:]]
    if len(rows) > 1 and _is_centers(rows[-1][0]) and width > 2 and not any(rows[-2][1::2]):
        # Pairs of columns, with the sample's name above each pair.
        return [rows[-2][i - 1] if i % 2 else cell for i, cell in enumerate(rows[-1])]
    return next((row for row in reversed(rows) if _is_centers(row[0])), rows[-1])


def _is_library_export(table: Table) -> bool:
    return bool(table.stated("RRUFFID|X Units") or _is_usgs(table))


def _is_usgs(table: Table) -> bool:
    first = "".join(table.preamble[:1])
    return "USGS Digital Spectral Library" in first or bool(_USGS_TITLE.match(first))


def _in_rows(table: Table, header: list[str]) -> tuple[Axis, Array, list[str]] | None:
    """The spectra if each is a row, under a row of band centres or a header that names them."""
    values, labels = table.values, table.labels
    numeric = [column for column in range(values.shape[1]) if column not in labels]
    named = {column: _center_in(header[column], table) for column in numeric}
    bands = [column for column, center in named.items() if center is not None]
    is_numbered = _counts_up(values[:, 0]) and len(bands) > max(len(values), 2)
    if _is_library_export(table) or (_center_column(table, header) is not None and not is_numbered):
        return None
    if header[0] == band_axis_label(None, has_centers=False) and not labels:
        return None
    is_labelled = bool(labels) and min(labels) < numeric[-1]
    name_column = next(
        (c for c in labels if "name" in header[c].casefold()), min(labels, default=0)
    )
    names = labels.get(name_column, [])

    if len(bands) > max(len(numeric) / 2, 1):
        centers = np.array([named[column] for column in bands])
        is_indexed = _counts_up(values[:, 0]) and 0 not in bands
        if labels or ((is_indexed or 0 in bands) and not _counts_up(centers)):
            label = f"{header[0]} {header[bands[0]]}"
            axis = Axis(label, unit_in_label(re.sub(r"[\d.]+", " ", header[bands[0]])), centers)
            return Axis() if _counts_up(centers) else axis, values[:, bands], names
    if any(header) and not is_labelled:
        return None

    first_row = values[0, numeric]
    if (
        not labels and len(values) > 1 and np.isnan(values[0, 0]) and len(numeric) > 2
    ):  # numbered rows, empty corner
        numeric, first_row = numeric[1:], first_row[1:]
    elif not labels:
        is_wide = values.shape[1] > len(values)
        down, across = is_ordered(values[:, 0]), is_ordered(first_row)
        if not (is_wide if down == across else across and len(first_row) > 2):
            return None
    corner = names[0] if names else ""
    is_axis = is_ordered(first_row) or _is_centers(corner)
    if len(values) > 1 and is_axis and not any(header):
        axis = Axis() if _counts_up(first_row) else Axis(corner, None, first_row)
        return axis, values[1:, numeric], names[1:]
    return Axis(), values[:, numeric], names


def _in_columns(table: Table, header: list[str]) -> tuple[Axis, Array, list[str]]:
    values = table.values
    columns = [column for column in range(values.shape[1]) if column not in table.labels]
    columns = [c for c in columns if header[c] or not np.isnan(values[:, c]).all()]
    if "standard deviation" in " ".join(table.preamble) and _is_usgs(table):
        columns = columns[:2]
    first, stated = columns[0], _center_column(table, header)
    is_counter = len(columns) > 1 and _counts_up(values[:, first])
    if is_counter and first != stated and _COUNTER.fullmatch(header[first]):
        columns = columns[1:]
        has_centers = stated is not None
    else:
        has_centers = (
            stated is not None or _is_library_export(table) or is_ordered(values[:, first])
        )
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


def _merged_pairs(
    values: Array, header: list[str], columns: list[int]
) -> tuple[Axis, Array, list[str]]:
    """Spectra that each have their own column of band centres, on the union of those."""
    pairs = list(zip(columns[::2], columns[1::2], strict=False))
    centers = np.unique(values[:, columns[::2]])
    merged = np.full((len(pairs), len(centers)), np.nan)
    for row, (x, y) in zip(merged, pairs, strict=True):
        row[np.searchsorted(centers, values[:, x])] = values[:, y]
    return Axis(header[columns[0]], None, centers), merged, [header[y] for _, y in pairs]


def _center_column(table: Table, header: list[str]) -> int | None:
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


def _counts_up(values: Array) -> bool:
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def _title(table: Table) -> str | None:
    if not _is_usgs(table):
        name = table.stated("names?")
        return " ".join(name.split()) if name else None
    record = _USGS_TITLE.match(table.preamble[0])
    return " ".join((record[1] if record else table.preamble[-2:][0]).split()).strip(' ,;"')


def _unit(table: Table, axis: Axis) -> str | None:
    if axis.values is None or not axis.values.size:
        return None
    if axis.unit:
        return axis.unit
    if stated := table.stated(r"X.?(axis)?.?Units?|AxisUnit\[1\]|wavelength.units?"):
        return normalize_unit(stated)
    if unit := unit_in_label(axis.name):
        return unit
    if bracketed := re.fullmatch(r"Band centre \((.+)\)", axis.name):
        return normalize_unit(bracketed[1])
    if table.stated("RRUFFID"):
        is_diffraction = table.stated("DIFFRACTION SAMPLE DESCRIPTION|CELL PARAMETERS")
        return None if is_diffraction and axis.values.max() <= 180 else "1/cm"
    if _is_usgs(table):
        return "µm"
    low, high = axis.values.min(), axis.values.max()
    if re.search(r"wave.?len|lambda|λ|^(wl|wvl)\b", axis.name, re.IGNORECASE):
        return "nm" if low >= 100 else "µm" if high < 100 and low > 0.1 else None
    # Field and airborne spectrometers span this range, and seldom say so.
    return "nm" if 340 <= low <= 450 and 2350 <= high <= 2550 and "Band" not in axis.name else None


def _usgs_wavelengths(table: Table, n_bands: int) -> Path | None:
    """Version 7 of the USGS library keeps each instrument's wavelengths in a file of their own."""
    if not _is_usgs(table) or "wavelength" in table.path.name.casefold():
        return None
    folders = (table.path.parent, table.path.parent.parent)
    found = [path for folder in folders for path in sorted(folder.glob("*[Ww]avelength*.txt"))]
    fitting = [path for path in found if read_band_axis(path).coordinates(n_bands) is not None]
    instruments = re.findall("ASD|BECK|NIC4|AVIRIS", table.preamble[0])
    named = [path for path in fitting if any(code in path.name for code in instruments)]
    return next(iter(named or fitting), None)

"""Spectra in a table: CSV in rows or columns, and the USGS, ECOSTRESS, RRUFF and FPbase exports."""

import csv
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_tvnmf.io.formats.text import orientation
from napari_tvnmf.io.formats.text.cells import escaped, unescaped
from napari_tvnmf.io.formats.text.matrices import TOTAL
from napari_tvnmf.io.formats.text.pairs import in_pairs
from napari_tvnmf.io.formats.text.positions import is_map
from napari_tvnmf.io.formats.text.reader import read_table
from napari_tvnmf.io.formats.text.table import Table
from napari_tvnmf.io.metadata.band_names import counts_up
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import band_axis_label, normalize_unit, unit_in_label

_STATISTICS: dict[str, Callable[..., Array]] = {
    "mean": np.mean,
    "average": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
}


def read_spectra(path: Path, variable: str | None = None) -> Spectra:
    """Read a table of spectra."""
    return spectra_of(read_table(path))


def spectra_of(table: Table) -> Spectra:
    """The spectra in a table, whichever way round it is."""
    header = orientation.column_names(table)
    if is_map(table, header):
        raise InputError(f"{table.path.name} is a map, with x and y columns. Open it as a cube.")
    found = in_pairs(table) or orientation.in_rows(table, header)
    axis, values, names = found or orientation.in_columns(table, header)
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
    guesses = [axis.guess] if axis.guess else []
    while len(names) > 1 and _is_summary(names[-1], values):
        guesses.append(f"{names[-1]!r} is taken as a summary of the spectra, and left out.")
        names, values = names[:-1], values[:-1]
    if len(names) > 2 and TOTAL.fullmatch(names[0]) and _agree(values[1:].sum(axis=0), values[0]):
        guesses.append(f"{names[0]!r} is taken as the sum of the spectra, and left out.")
        names, values = names[1:], values[1:]
    if len(values) == 1:
        names = [_title(table) or (names and names[0]) or table.path.stem]
    names = names or [""] * len(values)
    names = [unescaped(name or f"Spectrum {index + 1}") for index, name in enumerate(names)]
    if not (unit := _unit(table, axis)) and (unit := _usual_unit(axis)):
        guesses.append(f"The band centres have no unit, and by their range are taken as {unit}.")
    spectra = Spectra(values, names, axis.values, unit, sources=sources)
    spectra.guesses = tuple(guesses)
    return spectra


def _is_summary(name: str, values: Array) -> bool:
    """Whether the last spectrum is a spreadsheet's total or statistic of those before it."""
    word = re.sub(r"[\W_]", "", name).casefold()
    if TOTAL.fullmatch(word) or word in ("stdev", "std", "sd", "count"):
        return True
    statistic = _STATISTICS.get(word)
    if statistic is None:
        return False
    # A mean that is not of this table's rows is a spectrum in its own right.
    with np.errstate(all="ignore"):
        counts = range(max(len(values) - 5, 2), len(values))
        return any(_agree(statistic(values[:count], axis=0), values[-1]) for count in counts)


def _agree(computed: Array, stated: Array) -> bool:
    return np.allclose(computed, stated, rtol=0.01, equal_nan=True)


def read_band_axis(path: Path) -> Axis:
    """The band centres in a file that is one row or column of numbers."""
    table = read_table(path)
    numeric = np.delete(table.values, list(table.labels), axis=1)
    header = orientation.column_names(table)
    if 1 in numeric.shape:
        label = " ".join([*table.preamble[-1:], *(texts[0] for texts in table.labels.values())])
        axis = Axis(label, None, numeric.ravel())
    elif (column := orientation.center_column(table, header)) is not None:
        axis = Axis(header[column], None, table.values[:, column])
    elif (
        numeric.shape[1] <= 3 and counts_up(numeric[:, 0]) and orientation.is_ordered(numeric[:, 1])
    ):
        axis = Axis("", None, numeric[:, 1])
    else:
        return Axis()
    if axis.values is None or not np.isfinite(axis.values).all():
        return Axis()
    return replace(axis, unit=_unit(table, axis) or _usual_unit(axis))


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


def _title(table: Table) -> str | None:
    if not orientation.is_usgs(table):
        name = table.stated("names?")
        return " ".join(name.split()) if name else None
    record = orientation.USGS_TITLE.match(table.preamble[0])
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
    if orientation.is_usgs(table):
        return "µm"
    low, high = axis.values.min(), axis.values.max()
    if re.search(r"wave.?len|lambda|λ|^(wl|wvl)\b", axis.name, re.IGNORECASE):
        return "nm" if low >= 100 else "µm" if high < 100 and low > 0.1 else None
    return None


def _usual_unit(axis: Axis) -> str | None:
    """Field spectrometers and infrared ones span ranges of their own, and seldom name the unit."""
    if axis.values is None or axis.values.size < 2 or "Band" in axis.name:
        return None
    low, high = axis.values.min(), axis.values.max()
    if 340 <= low <= 450 and 2350 <= high <= 2550:
        return "nm"
    # Infrared spectra run down from high wavenumbers, in steps that the laser's line sets.
    is_infrared = axis.values[0] == high and 350 <= low < 1000 and 1500 < high < 8000
    return "1/cm" if is_infrared and (high > 3000 or (axis.values % 0.5).any()) else None


def _usgs_wavelengths(table: Table, n_bands: int) -> Path | None:
    """Version 7 of the USGS library keeps each instrument's wavelengths in a file of their own."""
    if not orientation.is_usgs(table) or "wavelength" in table.path.name.casefold():
        return None
    folders = (table.path.parent, table.path.parent.parent)
    found = [path for folder in folders for path in sorted(folder.glob("*[Ww]avelength*.txt"))]
    fitting = [path for path in found if read_band_axis(path).coordinates(n_bands) is not None]
    instruments = re.findall("ASD|BECK|NIC4|AVIRIS", table.preamble[0])
    named = [path for path in fitting if any(code in path.name for code in instruments)]
    return next(iter(named or fitting), None)

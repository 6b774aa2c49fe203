"""Excel workbooks, whose sheets are read by the same rules as a table in text."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from napari_tvnmf.io.files.limits import check_memory
from napari_tvnmf.io.formats.text.maps import cube_of_table, identify_table
from napari_tvnmf.io.formats.text.reader import table_of
from napari_tvnmf.io.formats.text.spectra import spectra_of
from napari_tvnmf.io.formats.text.table import Table
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import AmbiguousFileError, InputError
from napari_tvnmf.model.spectra import Spectra

_PIECE_ROWS = 500


def identify(path: Path) -> str | None:
    """A map, or else spectra: napari's own reader could not open it either."""
    try:
        return identify_table(read_sheet(path, None)) or "spectra"
    except InputError:
        return "spectra"


def read_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """The map on a sheet."""
    return cube_of_table(read_sheet(path, variable), spectral_axis)


def read_spectra(path: Path, variable: str | None) -> Spectra:
    """The spectra on a sheet."""
    return spectra_of(read_sheet(path, variable))


def read_sheet(path: Path, wanted: str | None) -> Table:
    """The sheet that is named, or else the only one with a table of numbers."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_memory(path, sum(info.file_size for info in archive.infolist()))
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # of styles and charts, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some writers state them wrongly
        if wanted is not None and wanted not in sheets:
            raise InputError(
                f"{path.name} has no sheet called {wanted!r}. It has: {', '.join(sheets)}."
            )
        names = [wanted] if wanted else [name for name in sheets if _has_table(sheets[name])]
        if len(names) > 1:
            raise AmbiguousFileError(
                f"{path.name} has several sheets of numbers: {', '.join(names)}. "
                "Name one of them as the variable.",
                names,
            )
        return table_of(path, _pieces(sheets[next(iter(names or sheets))]), "\t")


def _has_table(sheet: Any) -> bool:
    """Whether several rows have several numbers, which a sheet of settings does not."""
    rows = itertools.islice(sheet.values, _PIECE_ROWS)
    return sum(sum(isinstance(cell, int | float) for cell in row) > 1 for row in rows) > 1


def _pieces(sheet: Any) -> Iterator[str]:
    """The sheet as tab-separated text, without the empty columns at its left."""
    rows, margin = iter(sheet.values), None
    while lines := [list(map(_as_text, row)) for row in itertools.islice(rows, _PIECE_ROWS)]:
        starts = [next(i for i, cell in enumerate(line) if cell) for line in lines if any(line)]
        margin = min(starts, default=None) if margin is None else margin
        width = max(map(len, lines))
        yield "".join(
            "\t".join((line + [""] * (width - len(line)))[margin:]) + "\n" for line in lines
        )


def _as_text(cell: Any) -> str:
    text = "" if cell is None else " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text

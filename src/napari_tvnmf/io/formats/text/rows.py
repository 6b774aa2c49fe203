"""Lines as numbers: many at once by a compiled parser, or one by one where it fails."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.io.formats.text.cells import Numbers, split
from napari_tvnmf.model.arrays import Array

COMMENT = re.compile(r"\s*\"?(#(?!N/A|DIV|VALUE|NUM)|//|%|!)")
# pandas is the quicker on long tables, but slow to import, slow for each column, and exact only to
# 15 digits. NumPy takes the others.
_LONG_TEXT, _MOST_COLUMNS, _MANY_DIGITS = 2**20, 2000, re.compile(r"[\d.]{17}")
PADDING = ' \t,;|"'


@dataclass(frozen=True)
class Row:
    """A line's `values`, with NaN for empty cells and for the `texts`, which are by column."""

    line: int
    source: str
    values: Array
    texts: dict[int, str]
    count: int
    """How many of the values are numbers."""

    @property
    def starts_with_number(self) -> bool:
        return bool(self.count and not np.isnan(self.values[0]))


def is_content(line: str) -> bool:
    """Whether a line is neither blank nor a comment."""
    return bool(line.strip(PADDING)) and not COMMENT.match(line)


def parse_row(index: int, line: str, separator: str, numbers: Numbers) -> Row:
    """One line, with whatever is in it."""
    values, texts = None, {}
    if not ("_" in line or '"' in line or (numbers.decimal_comma and "." in line)):
        plain = line.replace(",", ".") if numbers.decimal_comma and separator != "," else line
        try:
            cells = plain.split(None if separator == " " else separator)
            values = np.array([cell or "nan" for cell in cells], float)
        except ValueError:
            pass
    if values is None:
        cells = split(line, separator)
        parsed = list(map(numbers.value, cells))
        texts = {column: cells[column] for column, value in enumerate(parsed) if value is None}
        values = np.array(parsed, float)
    return Row(index, line, values, texts, int(np.count_nonzero(values == values)))


def parse_block(
    text: str, separator: str, numbers: Numbers, labels: Collection[int]
) -> Array | None:
    """Lines of equal length with only numbers outside the `labels` columns; None for any others."""
    if numbers.decimal_comma:
        if separator == "," or "." in text:
            return None
        text = text.replace(",", ".")
    values = None if labels else _load_long(text, separator)
    if values is None:
        values = _load(text.split("\n"), separator, labels)
    if values is None and separator != " ":
        filled = f"\n{text}\n"
        for left, right in ((separator, separator),) * 2 + ((separator, "\n"), ("\n", separator)):
            filled = filled.replace(left + right, f"{left}nan{right}")
        values = _load(filled[1:-1].split("\n"), separator, labels)
    return values


def _load_long(text: str, separator: str) -> Array | None:
    first = text[: text.find("\n")]
    if len(text) < _LONG_TEXT or len(first.split(separator)) > _MOST_COLUMNS:
        return None
    if _MANY_DIGITS.search(text, 0, 2**12):
        return None
    import pandas as pd

    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=float,
            na_filter=False,  # so that a short line fails, and is not filled in
            skip_blank_lines=False,
            quoting=csv.QUOTE_NONE,
        ).to_numpy()
    except ValueError:
        return None


def _load(lines: Sequence[str], separator: str, labels: Collection[int]) -> Array | None:
    try:
        values = np.loadtxt(
            lines,
            delimiter=None if separator == " " else separator,
            comments=None,
            quotechar='"',
            converters=dict.fromkeys(labels, lambda cell: np.nan) or None,
            ndmin=2,
        )
    except ValueError:
        return None
    # It passes over blank lines, and lets a quotation run on into the next.
    return values if len(values) == len(lines) else None

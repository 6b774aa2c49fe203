"""Lines of text as cells and numbers, whatever the separator and the decimal mark."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import is_grouped, is_number, parse_number

# In order of trust. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MISSING = re.compile(r"|n/?a|#n/a|#div/0!|#value!|#num!|null|none|-+|–|—|\*+|\?", re.IGNORECASE)
_SAMPLE_CELLS = 20_000
COMMENT = re.compile(r"\s*\"?(#(?!N/A|DIV|VALUE|NUM)|//|%|!)")
# pandas is the quicker on long tables, but slow to import, slow for each column, and exact only to
# 15 digits. NumPy takes the others.
_LONG_TEXT, _MOST_COLUMNS, _MANY_DIGITS = 2**20, 2000, re.compile(r"[\d.]{17}")
PADDING = ' \t,;|"'


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def split(line: str, separator: str, most: int = -1) -> list[str]:
    """The cells of a line, without their quotes and padding. Those after `most` may stay joined."""
    if '"' in line:
        text = line.strip().replace("\t", " ") if separator == " " else line
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]
        except csv.Error:
            pass
    return [cell.strip() for cell in line.split(None if separator == " " else separator, most)]


def find_separator(lines: Sequence[str]) -> str:
    """The most trusted separator under which the lines are mostly rows of numbers."""
    lines = lines[1:] or lines  # the first may be names, with numbers of their own
    scores = [sum(_digits_explained(line, mark) for line in lines) for mark in _SEPARATORS]
    best = max(scores)
    if not best:
        return "\t"
    return next(mark for mark, score in zip(_SEPARATORS, scores, strict=True) if score > best / 2)


def _digits_explained(line: str, separator: str) -> int:
    cells = split(line[:500], separator)
    numbers = [cell for cell in cells if is_number(cell)]
    # A cell such as "400 0" or "5;0" shows that the line was cut inside its numbers.
    is_miscut = any(
        re.fullmatch(r"[-+\d.eE]+([\s;|]+[-+\d.eE]+)+", cell) and not is_number(cell)
        for cell in cells
    )
    if len(cells) < 2 or is_miscut:
        return 0
    return sum(letter.isdigit() for cell in numbers for letter in cell)


@dataclass(frozen=True)
class Numbers:
    """How a file writes its numbers. Whole numbers alone do not settle that."""

    decimal_comma: bool
    is_settled: bool = True

    @classmethod
    def of(cls, lines: Sequence[str], separator: str, where: str) -> "Numbers":
        """Decide from a sample of lines whether a comma is the decimal mark or groups thousands."""
        most = _SAMPLE_CELLS // max(len(lines), 1)
        cells = (cell for line in lines for cell in split(line, separator, most)[:most])
        numbers = [cell for cell in cells if is_number(cell)]
        commas = [cell for cell in numbers if "," in cell]
        if not commas:
            return cls(False, any("." in cell for cell in numbers))
        if both := [cell for cell in commas if "." in cell]:
            return cls(both[0].rindex(",") > both[0].rindex("."))
        if not all(is_grouped(cell, ",") for cell in commas):
            return cls(True)
        if any("." in cell for cell in numbers) or any(cell.count(",") > 1 for cell in commas):
            return cls(False)
        if separator == ";" or len(commas) == len(numbers):
            return cls(True)
        raise InputError(
            f"In {where}, the comma in '{commas[0]}' could be a decimal mark or a thousands "
            "separator. Save the file again without thousands separators, or with decimal points."
        )

    def value(self, cell: str) -> float | None:
        """A cell's number, NaN if it is missing, or None if it is text."""
        value = parse_number(cell, self.decimal_comma)
        return float("nan") if value is None and is_missing(cell) else value


def escaped(name: str) -> str:
    """A name that a spreadsheet will not run as a formula, nor a reader take for a number."""
    name = " ".join(name.splitlines()).strip()
    return f"'{name}" if _needs_escape(name) else name


def unescaped(cell: str) -> str:
    """The reverse of `escaped`."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else cell


def _needs_escape(name: str) -> bool:
    text = name.strip()
    return text.startswith(tuple("=+-@'")) or is_number(text) or is_missing(text)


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

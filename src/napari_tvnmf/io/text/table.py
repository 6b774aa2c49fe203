"""A text file as a block of numbers, with the lines above it and any columns of text."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_tvnmf.io.common.encodings import read_text
from napari_tvnmf.io.common.limits import check_memory
from napari_tvnmf.io.text.cells import Numbers, find_separator, split
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

_COMMENT = re.compile(r"\s*\"?(#(?!N/A|DIV|VALUE|NUM)|//|%|!)")
_SAMPLE_LINES = 120


@dataclass(frozen=True)
class Table:
    """`values` has NaN for empty cells and text. `labels` are the text columns, by position."""

    path: Path
    preamble: list[str]
    values: Array
    labels: dict[int, list[str]]
    separator: str
    numbers: Numbers
    first_row_shortfall: int

    def stated(self, key: str) -> str | None:
        """The value of a line above the table such as "key: value" or "#key=value"."""
        return stated_in(self.preamble, key)

    def header_rows(self) -> list[list[str]]:
        """The lines just above the numbers that have a cell for each column."""
        width = self.values.shape[1]
        rows: list[list[str]] = []
        for line in reversed(self.preamble[-4:]):
            if re.fullmatch(r"[-=_|+:\s]+", line):
                continue
            text = line.lstrip("#% ") if _COMMENT.match(line) else line
            cells = split(text, self.separator)
            if self.separator == " " and len(cells) != width:
                # Names with spaces in them are set apart by wider gaps, or end in a unit.
                cells = re.split(r"\s{2,}|\t", text.strip())
                if len(cells) != width:
                    cells = re.split(r"\s+(?![(\[])", text.strip())
            while len(cells) > width and not cells[-1]:
                cells.pop()
            filled = sum(map(bool, cells))
            if len(cells) != width or filled < min(2, width - (not cells[0])):
                break
            rows.insert(0, cells)
        return rows


def stated_in(lines: list[str], key: str) -> str | None:
    """The value of the first line such as "key: value" or "#key=value"."""
    pattern = re.compile(rf"[#\s\"]*(?:{key})\s*[:=](?P<value>.*)", re.IGNORECASE)
    matches = (pattern.match(line) for line in lines)
    return next((match["value"].strip(' \t,;"') for match in matches if match), None)


@dataclass(frozen=True)
class _Row:
    line: int
    values: Array
    texts: dict[int, str]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))


def read_table(path: Path) -> Table:
    """Find the block of numbers in a text file."""
    check_memory(path, 6 * path.stat().st_size)
    lines = read_text(path).split("\n")
    content = [
        i for i, line in enumerate(lines) if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    sample = [lines[i] for i in content[:: len(content) // _SAMPLE_LINES + 1]]
    separator = _separator(sample)
    cells = (cell for line in sample for cell in split(line, separator)[:2000])
    numbers = Numbers.of(cells, separator, path.name)
    rows = [_parse(index, lines[index], separator, numbers) for index in content]
    body, label_columns = _body(rows, path)

    preamble = [line for line in lines[: body[0].line] if line.strip(' \t,;|"')]
    filled = max(
        *(np.flatnonzero(~np.isnan(row.values))[-1:].sum() for row in body), *label_columns, 0
    )
    # Empty columns at the right count only if they have a name.
    named = len(split("".join(preamble[-1:]).rstrip(separator), separator))
    width = max(int(filled) + 1, min(named, max(len(row.values) for row in body)))
    check_memory(path, len(body) * width * 8)
    values = np.full((len(body), width), np.nan)
    for target, row in zip(values, body, strict=True):
        target[: len(row.values)] = row.values[:width]
    labels = {
        column: [[*split(lines[row.line], separator), *[""] * width][column] for row in body]
        for column in sorted(label_columns)
    }
    values[:, list(labels)] = np.nan
    shortfall = max(width - len(body[0].values), 0)
    short = next((row for row in body[1:] if len(row.values) < width), None)
    if separator == " " and short and not labels:
        raise InputError(
            f"Line {short.line + 1} of {path.name} has {len(short.values)} values where others "
            f"have {width}, and spaces do not show which are missing. Write NaN in the gaps."
        )
    return Table(path, preamble, values, labels, separator, numbers, shortfall)


def _separator(sample: list[str]) -> str:
    separator = find_separator(sample)
    numeric = [line.strip() for line in sample if re.match(r"\s*[-+]?\d", line)]
    others = {line.strip() for line in sample} - set(numeric)
    if separator == "," and all(
        re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", n) for n in numeric
    ):
        # One column with decimal commas looks like two, but with gaps or a first that repeats.
        firsts = {line.partition(",")[0] for line in numeric if "," in line}
        if len(firsts) < len(numeric) and not any("," in line for line in others):
            return "\t"
    return separator


def _parse(index: int, line: str, separator: str, numbers: Numbers) -> _Row:
    if not ("_" in line or '"' in line or (numbers.decimal_comma and "." in line)):
        plain = line.replace(",", ".") if numbers.decimal_comma and separator != "," else line
        try:
            cells = plain.split(None if separator == " " else separator)
            return _Row(index, np.array([cell or "nan" for cell in cells], float), {})
        except ValueError:
            pass
    cells = split(line, separator)
    parsed = [numbers.value(cell) for cell in cells]
    texts = {column: cells[column] for column, value in enumerate(parsed) if value is None}
    return _Row(index, np.array(parsed, float), texts)


def _body(rows: list[_Row], path: Path) -> tuple[list[_Row], set[int]]:
    """The rows of the table proper, and the columns in which they hold text."""
    weights: Counter[frozenset[int]] = Counter()
    for row in rows:
        weights[frozenset(row.texts)] += row.count
    if not weights.total():
        raise InputError(f"{path.name} holds no table of numbers. Choose a file of spectra.")
    label_columns = set(weights.most_common(1)[0][0])
    # A row of band centres under an empty corner can outweigh a single labelled spectrum.
    numeric = [row for row in rows if row.count]
    if not label_columns and len(numeric) == 2 and np.isnan(numeric[0].values[0]):
        label_columns = set(numeric[1].texts)

    fitting = [row for row in numeric if set(row.texts) <= label_columns]
    width = int(np.median([len(row.values) for row in fitting]))
    most = max(row.count for row in fitting)
    # Titles and notes may hold numbers too, but not nearly as many as a row of the table.
    start = next(
        row.line
        for row in fitting
        if (row.count > most / 2 if label_columns else row.count > 1 or len(row.values) >= width)
        or row is fitting[-1]
    )
    body = [row for row in fitting if row.line >= start]
    for row in rows:
        if not (stray := set(row.texts) - label_columns):
            continue
        is_full = len(row.values) == width and row.count + len(label_columns) >= width / 2
        if row.line < start:
            is_data = is_full and _is_spoilt_data(row, stray, bool(label_columns))
        else:
            is_footer = not is_full or (0 in stray and not label_columns)
            is_data = row.line < body[-1].line or not is_footer
        if is_data:
            raise _stray_text(path, row, min(stray))
    return body, label_columns


def _is_spoilt_data(row: _Row, stray: set[int], is_labelled: bool) -> bool:
    """Whether a row above the table belongs to it. A header may name columns by number too."""
    if 0 not in stray and not is_labelled and not np.isnan(row.values[0]):
        return True
    has_decimals = all(re.search(r"\d[.,．]\d", row.texts[column]) for column in stray)
    return has_decimals and (0 in stray or row.count > 2 * len(stray))


def _stray_text(path: Path, row: _Row, column: int) -> InputError:
    return InputError(
        f"Line {row.line + 1} of {path.name} has {row.texts[column][:40]!r} among the numbers. "
        "Correct or remove it, and keep one table to a file."
    )

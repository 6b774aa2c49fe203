"""Reading a table: its first lines with care, and the rest at the speed of a compiled parser."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from napari_tvnmf.io.files.encodings import open_text
from napari_tvnmf.io.files.limits import MAX_HEADER_LINES, MAX_LINE_LENGTH, check_memory
from napari_tvnmf.io.formats.text.cells import (
    PADDING,
    Numbers,
    Row,
    find_separator,
    is_content,
    parse_row,
)
from napari_tvnmf.io.formats.text.table import GrowingTable, Table, check_width, stray_text
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import is_number
from napari_tvnmf.model.units import half_width

# The head, in which the table is looked for: this many rows, or a few if they are very long.
_HEAD_ROWS, _FEWEST_HEAD_ROWS, _HEAD_CHARACTERS = 1000, 8, 2**20
_SAMPLE_LINES = 60
_FIRST_PIECE, _LARGEST_PIECE = 2**14, 2**22
# The head is parsed line by line, so it comes in small pieces.
_LARGEST_HEAD_PIECE = 2**17
# A spreadsheet's cell may hold line ends of its own.
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|""){0,1000}"(?![^,;\t\n])')
_ORANGE_TYPES = re.compile(r"([cdst]|continuous|discrete|string|time|[\t,;\"])+")
_ORANGE_ROLES = re.compile(r"(class|meta|weight|ignore|[\t,;\" ])*")
_FEWEST_BANDS = 8  # fewer measured values could step evenly by chance


def read_table(path: Path, *, head_only: bool = False) -> Table:
    """Find the block of numbers in a text file. With `head_only`, only its first rows are read."""
    if not head_only:
        check_memory(path, 4 * path.stat().st_size)
    return table_of(path, _pieces(path), head_only=head_only)


def table_of(
    path: Path, pieces: Iterator[str], separator: str | None = None, *, head_only: bool = False
) -> Table:
    """The table in pieces of text, each of whole lines."""
    lines, content, ends_cleanly = _head(path, pieces)
    sample = [lines[index] for index in content[:: len(content) // _SAMPLE_LINES + 1]]
    separator = separator or separator_of(sample)
    for line in sample:
        check_width(path, line.count(separator) if separator != " " else len(line.split()))
    numbers = Numbers.of(sample, separator, path.name)
    rows = [parse_row(index, lines[index], separator, numbers) for index in content]
    start, labels, width = find_body(rows, path)
    preamble = [line for line in lines[: rows[start].line] if line.strip(PADDING)]

    body = GrowingTable(path, separator, numbers, labels, width)
    body.add_rows(rows[start:])
    n_lines = len(lines)
    for text in () if head_only else pieces:
        if text:
            ends_cleanly = text.endswith("\n")
            n_lines += body.add_text(text.removesuffix("\n"), n_lines)
    return body.table(preamble, ends_cleanly)


def _head(path: Path, pieces: Iterator[str]) -> tuple[list[str], list[int], bool]:
    """The first lines, which of them have content, and whether the last has a line end."""
    lines: list[str] = []
    content: list[int] = []
    size, text = 0, ""
    for text in pieces:
        new = text.removesuffix("\n").split("\n")
        if not lines:
            new = without_orange_header(new)
        if text.strip(PADDING + "\n"):
            content += [len(lines) + i for i, line in enumerate(new) if line and is_content(line)]
        lines += new
        size += len(text)
        if len(lines) - len(content) > MAX_HEADER_LINES:
            raise InputError(
                f"{path.name} has more than the limit of {MAX_HEADER_LINES} blank lines and "
                "comments above its table. Remove them."
            )
        if len(content) >= (_FEWEST_HEAD_ROWS if size > _HEAD_CHARACTERS else _HEAD_ROWS):
            break
    return lines, content, text.endswith("\n")


def _pieces(path: Path) -> Iterator[str]:
    """The file in pieces of whole lines, so that it is never in memory all at once."""
    size = _FIRST_PIECE
    with open_text(path) as file:
        while text := file.read(size):
            rest = file.readline(MAX_LINE_LENGTH)
            if len(rest) == MAX_LINE_LENGTH:
                raise InputError(
                    f"{path.name} has a line longer than the limit of {MAX_LINE_LENGTH} "
                    "characters. Export it with one line for each band or each spectrum."
                )
            text = (text + rest).lstrip("\ufeff").rstrip("\x00\x1a")
            yield (
                _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text) if '"' in text else text
            )
            size = _LARGEST_PIECE if size >= _LARGEST_HEAD_PIECE else 2 * size


def without_orange_header(lines: list[str]) -> list[str]:
    """Orange puts a line of types and a line of roles under the names. Those become blank.

    The names become a comment, so that they are not taken for a row of numbers.
    """
    if len(lines) > 3 and _ORANGE_TYPES.fullmatch(lines[1][:2000].strip()):
        is_listed = re.search(r"\w\"?[\t,;]\"?\w", lines[1])
        if is_listed and _ORANGE_ROLES.fullmatch(lines[2][:2000].strip()):
            return [f"# {lines[0]}", "", "", *lines[3:]]
    return lines


def separator_of(sample: list[str]) -> str:
    """The separator of these lines."""
    separator = find_separator(sample)
    numeric = [line.strip() for line in sample if re.match(r"\s*[-+]?\d", line)]
    others = {line.strip() for line in sample} - set(numeric)
    is_one_number = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?").fullmatch
    if separator == "," and all(map(is_one_number, numeric)):
        # One column with decimal commas looks like two, but with gaps or a first that repeats.
        firsts = {line.partition(",")[0] for line in numeric if "," in line}
        if len(firsts) < len(numeric) and not any("," in line for line in others):
            return "\t"
    return separator


def find_body(rows: Sequence[Row], path: Path) -> tuple[int, set[int], int]:
    """The index of the table's first row, the columns that hold text, and the usual width."""
    weights: Counter[frozenset[int]] = Counter()
    for row in rows:
        weights[frozenset(row.texts)] += row.count
    if not weights.total():
        raise InputError(f"{path.name} holds no table of numbers. Choose a file of spectra.")
    labels = set(weights.most_common(1)[0][0])
    numeric = [row for row in rows if row.count]
    # A row of band centres under an empty corner can outweigh a single labelled spectrum.
    if not labels and len(numeric) == 2 and np.isnan(numeric[0].values[0]):
        labels = set(numeric[1].texts)

    fitting = [row for row in numeric if set(row.texts) <= labels]
    width = int(np.median([len(row.values) for row in fitting]))
    most = max(row.count for row in fitting)

    # Titles and notes may hold numbers too, but not nearly as many as a row of the table.
    def is_data(row: Row) -> bool:
        if 0 in labels:
            return row.count > most / 2
        return row.count > 1 or len(row.values) >= width

    first = next((row for row in fitting if is_data(row)), fitting[-1])
    start = next(index for index, row in enumerate(rows) if row is first)
    # The rows just above it belong to it if they only have gaps, or a remark.
    filled = np.zeros(max(len(row.values) for row in rows), bool)
    for row in fitting if start else ():
        filled[: len(row.values)] |= row.line >= first.line and ~np.isnan(row.values)
    while start and _continues(rows[start - 1], labels, filled, width):
        start -= 1
    for index, row in enumerate(rows[:start]):
        if (stray := set(row.texts) - labels) and len(row.values) == width:
            is_full = row.count + len(labels) >= width / 2
            is_next = index == start - 1 and row.starts_with_number
            is_mistyped = all(is_number(half_width(row.texts[column])) for column in stray)
            if is_mistyped or ((is_full or is_next) and _is_spoilt_data(row, stray, 0 in labels)):
                raise stray_text(path, row.line, row.texts[min(stray)])
    return start, labels, width


def _continues(row: Row, labels: set[int], filled: Array, width: int) -> bool:
    has_stray_text = any(filled[column] for column in row.texts if column not in labels)
    return row.starts_with_number and len(row.values) >= width and not has_stray_text


def _is_spoilt_data(row: Row, stray: set[int], is_labelled: bool) -> bool:
    """Whether a row above the table belongs to it. A header may name columns by number too."""
    if not is_labelled and row.starts_with_number:
        # Under "400,410,…,x,y" the band centres come first, and the names last.
        names = [row.texts[column] for column in stray]
        are_positions = len(names) > 1 and all(
            re.search(r"(?i)(?<![a-z])[xyz](?![a-z])", name) for name in names
        )
        leading = row.values[: min(stray)]
        is_enough = row.count == len(leading) >= (3 if len(set(names)) > 1 else _FEWEST_BANDS)
        return not (are_positions or (is_enough and _are_evenly_spaced(leading)))
    has_decimals = all(re.search(r"\d[.,．]\d", row.texts[column]) for column in stray)
    return has_decimals and (0 in stray or row.count >= 2 * len(stray))


def _are_evenly_spaced(values: Array) -> bool:
    """Whether the values step as a spectrometer's bands do."""
    if not (np.abs(values) < 1e100).all():
        return False
    steps = np.diff(values)
    return bool((np.abs(steps - steps.mean()) < abs(steps.mean()) / 2).all())

"""Reading a table: its first lines with care, and the rest at the speed of a compiled parser."""

import re
from collections.abc import Iterator
from pathlib import Path

from napari_tvnmf.io.files.encodings import open_text
from napari_tvnmf.io.files.limits import MAX_HEADER_LINES, MAX_LINE_LENGTH, check_memory
from napari_tvnmf.io.formats.text.body import find_body, separator_of, without_orange_header
from napari_tvnmf.io.formats.text.cells import PADDING, Numbers, is_content, parse_row
from napari_tvnmf.io.formats.text.growing import GrowingTable, check_width
from napari_tvnmf.io.formats.text.table import Table
from napari_tvnmf.model.errors import InputError

# The head, in which the table is looked for: this many rows, or a few if they are very long.
_HEAD_ROWS, _FEWEST_HEAD_ROWS, _HEAD_CHARACTERS = 1000, 8, 2**20
_SAMPLE_LINES = 60
_FIRST_PIECE, _LARGEST_PIECE = 2**14, 2**22
# The head is parsed line by line, so it comes in small pieces.
_LARGEST_HEAD_PIECE = 2**17
# A spreadsheet's cell may hold line ends of its own.
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|""){0,1000}"(?![^,;\t\n])')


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

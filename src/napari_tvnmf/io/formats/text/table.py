"""A text file as a block of numbers, with the lines above it and any columns of text."""

import re
from dataclasses import dataclass
from pathlib import Path

from napari_tvnmf.io.formats.text.cells import COMMENT, Numbers, split
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.units import half_width

REMARKS = re.compile(r"remarks?|notes?|comments?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`values` has NaN for empty cells and text. `labels` are the text columns, by position.

    `is_cut` says that the last line stops short, and `ends_cleanly` that it has a line end.
    """

    path: Path
    preamble: list[str]
    values: Array
    labels: dict[int, list[str]]
    separator: str
    numbers: Numbers
    first_row_shortfall: int
    last_row_shortfall: int
    is_cut: bool
    ends_cleanly: bool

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
            text = line.lstrip("#% ") if COMMENT.match(line) else line
            cells = split(text, self.separator)
            if self.separator == " " and len(cells) != width:
                # Names with spaces in them are set apart by wider gaps, or end in a unit.
                cells = re.split(r"\s{2,}|\t", text.strip())
                if len(cells) != width:
                    cells = re.split(r"\s+(?![(\[（［])", text.strip())
            while len(cells) > width and not cells[-1]:
                cells.pop()
            filled = sum(map(bool, cells))
            if len(cells) != width or filled < min(2, width - (not cells[0])):
                break
            rows.insert(0, cells)
        return rows


def stated_in(lines: list[str], key: str) -> str | None:
    """The value of the first line such as "key: value" or "#key=value"."""
    pattern = re.compile(rf"[#\s\"]*(?:{key})\s*[:=](?P<value>)", re.IGNORECASE)
    for line in lines:
        if match := pattern.match(half_width(line)):
            return line[match.start("value") :].strip(' \t,;"')
    return None

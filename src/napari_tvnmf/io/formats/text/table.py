"""A text file as a block of numbers with its text, and the checks that each row has to pass."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_tvnmf.io.files.limits import MAX_COLUMNS, check_memory
from napari_tvnmf.io.formats.text.cells import (
    COMMENT,
    PADDING,
    Numbers,
    Row,
    is_content,
    parse_block,
    parse_row,
    split,
)
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.units import half_width

REMARKS = re.compile(r"remarks?|notes?|comments?", re.IGNORECASE)
_COMPARED = 12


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


def stray_text(path: Path, line: int, text: str) -> InputError:
    """The error for text where a number belongs."""
    return InputError(
        f"Line {line + 1} of {path.name} has {text[:40]!r} among the numbers. "
        "Correct or remove it, and keep one table to a file."
    )


def check_width(path: Path, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{path.name} has a line of more than the limit of {MAX_COLUMNS} cells. Export it as "
            "ENVI or HDF5, or with one line for each spectrum."
        )


class GrowingTable:
    """The rows of a table, as they come."""

    def __init__(
        self, path: Path, separator: str, numbers: Numbers, labels: set[int], width: int
    ) -> None:
        self.path, self.separator, self.numbers = path, separator, numbers
        self.labels, self.usual_width = labels, width
        self.values = np.empty((0, 0))
        self.texts: defaultdict[int, dict[int, str]] = defaultdict(dict)  # by column, then row
        self.strays: dict[int, tuple[int, str]] = {}  # each other column's first text, and its line
        self.footer: Row | None = None
        self.lengths: list[tuple[int, int]] = []  # a line and its cells, where their count changes
        self.last_lines: list[str] = []

    def add_text(self, text: str, first_line: int) -> int:
        """Add whole lines, and return how many they were."""
        if not text.lstrip(PADDING + "\n"):
            return text.count("\n") + 1
        if not self.numbers.is_settled and self.separator != "," and "," in text:
            marked = [line for line in text.split("\n") if "," in line][:_COMPARED]
            self.numbers = Numbers.of(marked, self.separator, self.path.name)
        block = None
        if not self.footer:
            block = parse_block(text, self.separator, self.numbers, self.labels)
        needs_all = self.labels or block is None
        lines = text.split("\n") if needs_all else text.rsplit("\n", _COMPARED)[1:]
        has_empty_rows = block is not None and np.isnan(block[np.isnan(block[:, 0])]).all(1).any()
        if block is None or has_empty_rows or (self.labels and not all(map(is_content, lines))):
            numbered = enumerate(text.split("\n"), first_line)
            content = [pair for pair in numbered if is_content(pair[1])]
            self.add_rows([parse_row(*pair, self.separator, self.numbers) for pair in content])
            return text.count("\n") + 1
        for index, line in enumerate(lines if self.labels else (), len(self.values)):
            self._keep_labels(index, line)
        self._note_length(first_line, block.shape[1])
        self._append(block)
        self.last_lines = (self.last_lines + (lines or [text]))[-_COMPARED:]
        return len(block)

    def add_rows(self, rows: Sequence[Row]) -> None:
        """Add rows that may have text anywhere. Text after the last number is a footer."""
        kept = []
        for row in rows:
            stray = set(row.texts) - self.labels
            n_filled = row.count + len(self.labels)
            is_full = len(row.values) == self.usual_width <= 2 * n_filled
            if stray and not row.starts_with_number and (0 in stray or not is_full):
                self.footer = self.footer or row
            elif row.count and self.footer:
                column = min(set(self.footer.texts) - self.labels)
                raise stray_text(self.path, self.footer.line, self.footer.texts[column])
            elif row.count:
                kept.append(row)
        if not kept:
            return
        first = len(self.values)
        width = max(len(row.values) for row in kept)
        check_memory(self.path, 8 * len(kept) * width)
        added = np.full((len(kept), width), np.nan)
        for index, (target, row) in enumerate(zip(added, kept, strict=True), first):
            target[: len(row.values)] = row.values
            self._note_length(row.line, len(row.values))
            if self.labels:
                self._keep_labels(index, row.source)
            for column in row.texts.keys() - self.labels:
                self.texts[column][index] = row.texts[column]
                self.strays.setdefault(column, (row.line, row.texts[column]))
        self._append(added)
        self.last_lines = (self.last_lines + [row.source for row in kept[-_COMPARED:]])[-_COMPARED:]

    def table(self, preamble: list[str], ends_cleanly: bool) -> Table:
        """The finished table. Text is refused in a column that also has numbers."""
        if not len(self.values):
            raise InputError(
                f"{self.path.name} holds no table of numbers. Choose a file of spectra."
            )
        is_cut = not ends_cleanly and not self.footer and self._stops_short()
        names = split("".join(preamble[-1:]).rstrip(self.separator), self.separator)
        has_numbers = ~np.isnan(self.values[-1])
        has_numbers[~has_numbers] = ~np.isnan(self.values[:, ~has_numbers]).all(axis=0)
        for column, (line, text) in sorted(self.strays.items(), key=lambda item: item[1]):
            if has_numbers[column] and not REMARKS.fullmatch("".join(names[column : column + 1])):
                if is_cut and list(self.texts[column]) == [len(self.values) - 1]:
                    raise truncated(self.path)
                raise stray_text(self.path, line, text)
        columns = sorted({*self.labels, *self.strays} & set(range(self.values.shape[1])))
        self.values[:, columns] = np.nan
        # Empty columns at the right count only if they have a name.
        last = max([*np.flatnonzero(has_numbers)[-1:].tolist(), *columns, 0])
        width = max(last + 1, min(len(names), self.values.shape[1]))
        short = next((item for item in self.lengths[1:] if item[1] < width), None)
        if self.separator == " " and short and not columns:
            if is_cut and short == self.lengths[-1]:
                raise truncated(self.path)
            raise InputError(
                f"Line {short[0] + 1} of {self.path.name} has {short[1]} values where others have "
                f"{width}, and spaces do not show which are missing. Write NaN in the gaps."
            )
        labels = {
            c: [self.texts[c].get(row, "") for row in range(len(self.values))] for c in columns
        }
        shortfalls = [max(width - self.lengths[end][1], 0) for end in (0, -1)]
        return Table(
            self.path,
            preamble,
            self.values[:, :width],
            labels,
            self.separator,
            self.numbers,
            shortfalls[0],
            shortfalls[1],
            is_cut,
            ends_cleanly,
        )

    def _append(self, block: Array) -> None:
        """The array grows in place, so that it needs no second copy."""
        n_rows, width = block.shape
        check_width(self.path, width)
        count, known = self.values.shape
        check_memory(self.path, 8 * (n_rows + count * (width > known)) * max(width, known))
        if width > known:
            self.values = np.pad(self.values, ((0, 0), (0, width - known)), constant_values=np.nan)
        self.values.resize((count + n_rows, self.values.shape[1]), refcheck=False)
        self.values[count:, :width] = block
        self.values[count:, width:] = np.nan

    def _keep_labels(self, index: int, line: str) -> None:
        cells = split(line, self.separator, max(self.labels) + 1)
        for column in self.labels:
            self.texts[column][index] = "".join(cells[column : column + 1])

    def _note_length(self, line: int, n_cells: int) -> None:
        if len(self.lengths) < 2 or self.lengths[-1][1] != n_cells:
            self.lengths.append((line, n_cells))

    def _stops_short(self) -> bool:
        """Whether the last line has fewer cells than the others, or fewer of their fixed digits."""
        *above, last = (split(line.rstrip(PADDING), self.separator) for line in self.last_lines)
        if not above or len(last) != len(above[-1]):
            return bool(above) and len(last) < len(above[-1])
        cells = [row[-1] for row in above] + last[-_COMPARED:-1] * (len(last) > _COMPARED)
        tails = {len(re.sub(r"^[-+]?\d*", "", cell)) for cell in cells}
        last_tail = len(re.sub(r"^[-+]?\d*", "", last[-1]))
        return len(cells) > 2 and len(tails) == 1 and last_tail < min(tails)


def truncated(path: Path) -> InputError:
    """The error for a table that ends too soon."""
    return InputError(
        f"{path.name} is truncated: it ends before its table does. Copy or export it again."
    )

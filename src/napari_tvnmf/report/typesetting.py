"""Text and axes placed on matplotlib figures in inches, from the top down."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from napari_tvnmf.report.plot import shortened

WIDTH = 7.1
"""That of a figure over two columns of a journal."""
A4, MARGIN = (8.27, 11.69), 0.7
GREY = "#555555"
_LEADING = 1.45 / 72
_MOST_KEPT_TOGETHER = 30


class Sheet:
    """A page. Places are counted from the top left corner of its column of `WIDTH`."""

    def __init__(self, size: tuple[float, float] = A4, top: float = MARGIN) -> None:
        from matplotlib.figure import Figure

        self.figure: Any = Figure(figsize=size)
        self._size, self._corner = size, ((size[0] - WIDTH) / 2, top)

    def text(self, x: float, y: float, text: str, size: float, **style: Any) -> None:
        """One line, taken literally, with its baseline at `y`."""
        self.figure.text(*self._place(x, y), text, fontsize=size, parse_math=False, **style)

    def axes(self, x: float, y: float, width: float, height: float) -> Any:
        extent = width / self._size[0], height / self._size[1]
        return self.figure.add_axes((*self._place(x, y + height), *extent))

    def box(self, x: float, y: float, width: float, height: float, color: str) -> None:
        from matplotlib.patches import Rectangle

        extent = width / self._size[0], height / self._size[1]
        self.figure.add_artist(Rectangle(self._place(x, y + height), *extent, fc=color, lw=0))

    def _place(self, x: float, y: float) -> tuple[float, float]:
        return (self._corner[0] + x) / self._size[0], 1 - (self._corner[1] + y) / self._size[1]


class Flow:
    """Running text that takes a new sheet whenever one is full."""

    def __init__(self, sheet: Sheet, y: float, size: float = 8.5) -> None:
        self.sheets, self._y, self._size = [sheet], y, size

    def heading(self, text: str, rows: Sequence[Sequence[str]], widths: Sequence[float]) -> None:
        """A heading, on a new sheet if the `rows` that follow would be cut."""
        n_lines = sum(max(map(len, self._wrapped(cells, widths))) + 0.25 for cells in rows)
        self._y += 0.16 * bool(self._y)
        self._make_room(min(n_lines, _MOST_KEPT_TOGETHER) + 1.5)
        self.sheets[-1].text(0, self._y + 0.12, text, 10.5, weight="bold")
        self._y += 0.2

    def section(self, title: str, rows: Sequence[Sequence[str]], widths: Sequence[float]) -> None:
        """A heading and its rows, if there are any."""
        if rows:
            self.heading(title, rows, widths)
        for cells in rows:
            self.row(cells, widths)

    def paragraph(self, text: str, **style: Any) -> None:
        self.row([text], [WIDTH], **style)

    def row(
        self, cells: Sequence[str], widths: Sequence[float], swatch: str = "", **style: Any
    ) -> None:
        """Cells side by side, each wrapped to its width. `swatch` is a colour for the first."""
        columns = self._wrapped(cells, widths)
        n_lines = max(map(len, columns))
        self._make_room(min(n_lines, 4))
        if swatch:
            self.sheets[-1].box(0, self._y + 0.07, 0.11, 0.11, swatch)
        for line in range(n_lines):
            self._make_room(1)
            self._y += self._size * _LEADING
            for index, column in enumerate(columns):
                for text in column[line : line + 1]:
                    self.sheets[-1].text(sum(widths[:index]), self._y, text, self._size, **style)
        self._y += 0.04

    def _wrapped(self, cells: Sequence[str], widths: Sequence[float]) -> list[list[str]]:
        gap = 0.08 * (len(widths) > 1)
        return [wrapped(c, w - gap, self._size) for c, w in zip(cells, widths, strict=False)]

    def _make_room(self, n_lines: float) -> None:
        if self._y + n_lines * self._size * _LEADING > A4[1] - 2 * MARGIN:
            self.sheets.append(Sheet())
            self._y = 0


def wrapped(text: str, width: float, size: float) -> list[str]:
    """The lines of `text` at `size` points. A word that is too long for one is broken."""
    lines: list[str] = []
    # A number keeps its per cent sign, and a panel's letter the word after it.
    for word in re.split(r"(?<!\(\w\)) +(?!%)", shortened(text, len(text)).strip()):
        if lines and width_of(f"{lines[-1]} {word}", size) <= width:
            lines[-1] += f" {word}"
            continue
        lines.append("")
        for letter in word:
            if lines[-1] and width_of(lines[-1] + letter, size) > width:
                lines.append("")
            lines[-1] += letter
    return [line for line in lines if line]


def fitted(text: str, width: float, size: float) -> str:
    """`text` on one line, cut short if it is too wide."""
    cuts = (shortened(text, length) for length in range(min(len(text), 200), 1, -1))
    return next((cut for cut in cuts if width_of(cut, size) <= width), text[:1])


def width_of(text: str, size: float) -> float:
    """In inches, without kerning."""
    return sum(map(_advance, text)) * size / 72


@lru_cache(maxsize=1024)
def _advance(letter: str) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    def measured(text: str) -> float:
        font = FontProperties(size=100)
        return float(text_to_path.get_text_width_height_descent(text, font, False)[0])

    return (measured(f"|{letter}|") - measured("||")) / 100

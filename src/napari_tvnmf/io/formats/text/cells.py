"""Lines of text as cells and numbers, whatever the separator and the decimal mark."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_tvnmf.model.errors import InputError

# In order of trust. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MISSING = re.compile(r"|n/?a|#n/a|#div/0!|#value!|#num!|null|none|-+|–|—|\*+|\?", re.IGNORECASE)
_SAMPLE_CELLS = 20_000
_GROUP_MARKS = "'’ \u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"[-+−]?(\d{{1,3}}([{_GROUP_MARKS},.]\d{{3}})+|\d*)([.,]\d*)?([eEdD][-+−]?\d+)?", re.ASCII
)


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some locale."""
    if cell.lstrip("+-").casefold() in ("nan", "inf", "infinity"):
        return True
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell) and re.match(r"[-+−]?[.,]?\d", cell))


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
        if not all(_is_grouped(cell, ",") for cell in commas):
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
        if not self.decimal_comma and cell.isascii() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if is_missing(cell):
            return float("nan")
        if not is_number(cell):
            return None
        text = re.sub(f"[{_GROUP_MARKS}]", "", cell).replace("−", "-").lower().replace("d", "e")
        if not self.decimal_comma:
            if "," in text and not _is_grouped(text.partition(".")[0], ","):
                return None
            text = text.replace(",", "")
        elif "," in text or _is_grouped(text, r"\."):
            text = text.replace(".", "").replace(",", ".")
        try:
            return float(text)
        except ValueError:
            return None


def _is_grouped(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}({mark}\d{{3}})+", cell))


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

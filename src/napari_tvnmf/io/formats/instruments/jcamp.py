"""JCAMP-DX spectra, plain or compressed (McDonald and Wilks, Applied Spectroscopy 42, 1988).

The jcamp package gives wrong values, without an error, where differences and plain values mix.
"""

import math
import re
from pathlib import Path

import numpy as np

from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.files.limits import MAX_BANDS, check_memory
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of, spectrum
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import parse_number

SUFFIXES = (".jdx", ".dx", ".jcm", ".jcamp")
# A letter stands for a number's sign and first digit, and says what kind of number it is.
_SQUEEZED = {letter: str(digit) for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", -9)}
_DIFFERENCE = {letter: str(digit) for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", -9)}
_REPEAT = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", 1)}
_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)"
# Without a sign after it, an E is the squeezed digit 5.
_TOKEN = re.compile(rf"{_PLAIN}(?:[Ee][-+]\d\d+)?|[@%A-Za-s]\d*\.?\d*|[^\s,;]", re.ASCII)
_PLAIN_TOKEN = re.compile(rf"{_PLAIN}(?:[Ee][-+]?\d+)?|[^\s,;]", re.ASCII)


def is_jcamp(head: str) -> bool:
    """Whether text starts as JCAMP-DX does. RRUFF's files borrow its labels, but not these."""
    return bool(re.search(r"(?im)^\s*##\s*(JCAMP[- ]?DX|XYDATA|XYPOINTS)\s*=", head))


def open_container(path: Path) -> Container:
    """The spectrum of each block."""
    check_memory(path, 20 * path.stat().st_size)
    text = re.sub(r"\$\$.*", "", read_text(path))
    signals = []
    unfinished: list[dict[str, str]] = []
    for record in re.split(r"(?m)^[ \t]*##", text)[1:]:
        label, _, value = record.partition("=")
        label = re.sub(r"[\s/_-]", "", label).upper()
        if label == "TITLE" or not unfinished:
            unfinished.append({})  # a linking block holds other blocks
        unfinished[-1][label] = value.strip()
        if label == "END" and {"XYDATA", "XYPOINTS"} & set(block := unfinished.pop()):
            signals.append(_signal(path, block))
    if any({"XYDATA", "XYPOINTS"} & set(block) for block in unfinished):
        raise _error(path, "is truncated: it has no ##END")
    if not signals:
        raise _error(path, "holds no ##XYDATA or ##XYPOINTS; peak tables and NTUPLES are not read")
    return container_of(path, signals)


def _signal(path: Path, block: dict[str, str]) -> Signal:
    def number(label: str, default: float | None = None) -> float:
        first_word = "".join(block.get(label, "").split()[:1])
        value = parse_number(first_word) if label in block else default
        if value is None or not math.isfinite(value):
            raise _error(path, f"has no number for ##{label}")
        return value

    form, _, table = (block.get("XYDATA") or block.get("XYPOINTS", "")).partition("\n")
    with np.errstate(all="ignore"):
        if "++" in form:
            y = _ordinates(path, table.splitlines(), count := number("NPOINTS"))
            x = np.linspace(number("FIRSTX"), number("LASTX"), len(y))
        else:
            pairs = np.array([_plain(path, token) for token in _PLAIN_TOKEN.findall(table)])
            x, y = pairs[::2] * number("XFACTOR", 1), pairs[1::2]
            count = number("NPOINTS", len(x))
        if not 0 < count == len(y) == len(x):
            raise _error(path, f"states {count:g} points, but has {len(y)}")
        y = y * number("YFACTOR", 1)
    title = " ".join(block.get("TITLE", "").split()).replace("/", " ") or path.stem
    unit = block.get("XUNITS", "").partition("\n")[0]
    return spectrum(title, y, Axis("", None if "ARBITRARY" in unit.upper() else unit, x))


def _ordinates(path: Path, lines: list[str], count: float) -> Array:
    """The values of an (X++(Y..Y)) table, whose lines each start with an abscissa."""
    is_plain = not any(re.search(r"[@%A-DF-Za-df-s]|(?<![\d.])[Ee]", line) for line in lines)
    is_plain = is_plain and all(
        len(_PLAIN_TOKEN.findall(line)) > 1 for line in lines if line.strip()
    )
    values: list[float] = []
    step = None  # the last difference, if the last value was given as one
    for line in lines:
        tokens = (_PLAIN_TOKEN if is_plain else _TOKEN).findall(line)[1:]
        # After a difference, the next line repeats the value as a check.
        checked = len(values) if step is not None and tokens else None
        for token in tokens:
            first, rest = token[0], token[1:]
            if first in _REPEAT and values:
                repeats = _plain(path, _REPEAT[first] + rest)
                if len(values) + repeats > min(count, MAX_BANDS) + 2:
                    raise _error(path, f"has more than the {count:g} points that it states")
                values += [values[-1] + (step or 0) * n for n in range(1, int(repeats))]
            elif first in _DIFFERENCE and values:
                step = _plain(path, _DIFFERENCE[first] + rest)
                values.append(values[-1] + step)
            else:
                values.append(_plain(path, _SQUEEZED.get(first, first) + rest))
                step = None
        if checked and len(values) > checked:
            check = values.pop(checked)
            # Some writers end with a check of 0.
            if not math.isclose(check, values[checked - 1], abs_tol=1e-6) and checked != count:
                raise _error(path, f"fails its own check at {line.strip()[:20]!r}")
    return np.array(values)


def _plain(path: Path, token: str) -> float:
    try:
        return math.nan if token == "?" else float(token)
    except ValueError:
        raise _error(path, f"has {token[:20]!r} among its numbers") from None


def _error(path: Path, fault: str) -> InputError:
    return InputError(f"The JCAMP-DX file {path.name} {fault}. Export it again, or as plain text.")

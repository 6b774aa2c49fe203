"""The one parser of numbers as people and instruments write them, in any locale."""

import re

from napari_tvnmf.model.units import half_width

_GROUP_MARKS = "'’ \u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"[-+−]?(\d{{1,3}}([{_GROUP_MARKS},.]\d{{3}})+|\d*)([.,]\d*)?([eEdD][-+−]?\d+)?", re.ASCII
)


def parse_number(text: str, decimal_comma: bool | None = None) -> float | None:
    """Return the number in `text`, or None if it is not one.

    `decimal_comma` says how the rest of its file is written. In a number that stands alone, a
    comma is the decimal mark unless a point follows it.

    >>> [parse_number(text) for text in ("1,5", "−1,234.5", "1.5D3", "1 to 2")]
    [1.5, -1234.5, 1500.0, None]
    >>> parse_number("1.234", decimal_comma=True), parse_number("1,234", decimal_comma=False)
    (1234.0, 1234.0)
    """
    if decimal_comma is None:
        text = half_width(text).strip()
        decimal_comma = text.rfind(",") > text.rfind(".")
    if decimal_comma or not text.isascii() or "_" in text or (value := _float(text)) is None:
        return _float(_plain(text, decimal_comma)) if is_number(text) else None
    return value


def is_number(text: str) -> bool:
    """Whether text is a number in some locale."""
    if text.lstrip("+-").casefold() in ("nan", "inf", "infinity"):
        return True
    return len(text) < 400 and bool(_NUMBER.fullmatch(text) and re.match(r"[-+−]?[.,]?\d", text))


def is_grouped(text: str, mark: str) -> bool:
    """Whether `text` is a whole number with the pattern `mark` between its thousands."""
    return bool(re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}({mark}\d{{3}})+", text))


def _plain(text: str, decimal_comma: bool) -> str:
    """The number as Python writes it. A comma that is out of place stays, and spoils it."""
    text = re.sub(f"[{_GROUP_MARKS}]", "", text).replace("−", "-").lower().replace("d", "e")
    if not decimal_comma:
        return text.replace(",", "") if is_grouped(text.partition(".")[0], ",") else text
    if "," in text or is_grouped(text, r"\."):
        return text.replace(".", "").replace(",", ".")
    return text


def _float(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None

"""Text files in whatever encoding they were saved in."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from napari_tvnmf.io.files.code_pages import PAGES, SIGNS, WESTERN, likeliest_page

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = "napari_tvnmf.western"
_FOREIGN = re.compile(rf"[^\0-\x7f{SIGNS}]+")
_HEAD_BYTES, _SAMPLE_BYTES = 512, 2**22


def read_text(path: Path, limit: int = -1) -> str:
    """The first `limit` bytes of a file as text, with "\\n" for every kind of line end."""
    with path.open("rb") as file:
        text = decode(file.read(limit))
    return (
        text.replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .lstrip("\ufeff")
        .rstrip("\x00\x1a")
    )


def open_text(path: Path) -> TextIO:
    """The file, to read as `read_text` does but in parts."""
    encoding, errors = encoding_of(path)
    return path.open(encoding=encoding, errors=errors)


def encoding_of(path: Path) -> tuple[str, str]:
    """A file's encoding, and what to do with bytes that do not fit it."""
    with path.open("rb") as file:
        return _encoding(file.read(_SAMPLE_BYTES))


def decode(data: bytes) -> str:
    """Unicode as marked or detected, and otherwise the likeliest Windows code page."""
    return data.decode(*_encoding(data[:_SAMPLE_BYTES]))


def code_page_guess(path: Path, names: Sequence[str]) -> str | None:
    """What to say if any of the names came from this text file, and not as Unicode."""
    foreign = [name for name in names if _FOREIGN.search(name) and name != path.stem]
    if not foreign or not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        codec, errors = encoding_of(path)
        if errors == _WESTERN and b"\0" not in head:
            data, codec = head + file.read(), WESTERN
            foreign = [
                name
                for name in foreign
                if any(letters.encode() not in data for letters in _FOREIGN.findall(name))
            ]
    if not foreign or codec not in PAGES:
        return None
    return (
        f"{path.name} is not Unicode, and its names are taken as {PAGES[codec].script}, such as "
        f"{foreign[0]!r}. If they look wrong, save the file as UTF-8."
    )


def _encoding(sample: bytes) -> tuple[str, str]:
    head = sample[:_HEAD_BYTES]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, "replace"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le", "replace"
    page = WESTERN if b"\0" in head.rstrip(b"\0") else likeliest_page(sample)
    return ("utf-8", _WESTERN) if page == WESTERN else (page, "replace")


def _as_western(error: Any) -> tuple[str, int]:
    """Byte by byte, because a header may have been written in one and edited in the other."""
    return error.object[error.start : error.end].decode(WESTERN, "replace"), error.end


codecs.register_error(_WESTERN, _as_western)

"""Text files in whatever encoding they were saved in."""

import codecs
from pathlib import Path
from typing import Any, TextIO

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = "napari_tvnmf.western"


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
        return _encoding(file.read(512))


def decode(data: bytes) -> str:
    """Unicode as marked or detected, and otherwise the Western Windows code page."""
    return data.decode(*_encoding(data[:512]))


def _encoding(head: bytes) -> tuple[str, str]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, "replace"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le", "replace"
    return "utf-8", _WESTERN


def _as_western(error: Any) -> tuple[str, int]:
    """Byte by byte, because a header may have been written in one and edited in the other."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN, _as_western)

"""Text files in whatever encoding they were saved in."""

import codecs
import re
from pathlib import Path

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: Path, limit: int = -1) -> str:
    """The first `limit` bytes of a file as text, with "\\n" for every kind of line end."""
    with path.open("rb") as file:
        text = decode(file.read(limit))
    return re.sub("\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x00\x1a")


def decode(data: bytes) -> str:
    """Unicode as marked or detected, and otherwise the Western Windows code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:512]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Byte by byte, because a header may have been written in one and edited in the other.
        return data.decode("utf-8", "surrogateescape").translate(_WESTERN)

"""A text file in pieces of whole lines, so that it is never in memory all at once."""

import re
from collections.abc import Iterator
from pathlib import Path

from napari_tvnmf.io.files.encodings import open_text
from napari_tvnmf.io.files.limits import MAX_LINE_LENGTH
from napari_tvnmf.model.errors import InputError

_FIRST_PIECE, _LARGEST_PIECE = 2**14, 2**22
# The head is parsed line by line, so it comes in small pieces.
_LARGEST_HEAD_PIECE = 2**17
# A spreadsheet's cell may hold line ends of its own.
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|""){0,1000}"(?![^,;\t\n])')


def pieces(path: Path) -> Iterator[str]:
    """Each ends with a line end, unless the file's last line has none."""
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

"""The text of an ENVI header: `key = value` lines, where a value in braces may run on.

GDAL reads and writes its map entries for us, in a header of one pixel.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote, unquote

import numpy as np

from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.files.limits import MAX_BANDS, MAX_HEADER_BYTES
from napari_tvnmf.io.geo.projections import georeference_in, map_axes, write_one_pixel
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Georeference
from napari_tvnmf.model.numbers import parse_number

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_EXACT_NAMES = "tvnmf names"
_LINE_LENGTH = 80
_KEYS = ("map info", "projection info", "coordinate system string")
_ONE_PIXEL = {"samples": 1, "lines": 1, "bands": 1, "data type": 1, "interleave": "bsq"}
_LONGEST_ENTRY = 9000  # GDAL reads no header with a line of 10,000 characters


@dataclass(frozen=True)
class Header:
    """A header's values without their braces, by lower-case key."""

    path: Path
    entries: dict[str, str]

    def text(self, key: str) -> str:
        """A value, which is empty if it is missing."""
        return self.entries.get(key, "")

    def word(self, key: str) -> str:
        """A single value, without quotes or a comment after it."""
        return re.split("[;#]", self.text(key))[0].strip(" \t\"'")

    def items(self, key: str) -> list[str]:
        """The items of a list."""
        return [" ".join(item.split()) for item in self.text(key).split(",") if self.text(key)]

    def integer(self, key: str, default: int | None = None, minimum: int = 0) -> int:
        """A whole number, which must be there unless it has a default."""
        if not self.text(key):
            if default is None:
                raise self.error(f"has no '{key}'")
            return default
        match = re.fullmatch(r"\+?([0-9]{1,30})(\.0*)?", self.word(key))
        if not match or int(match[1]) < minimum:
            raise self.error(
                f"has '{key} = {self.text(key)[:40]}', not a whole number of at least {minimum}"
            )
        return int(match[1])

    def numbers(self, key: str, count: int | None = None) -> Array | None:
        """A list of `count` numbers, or None if it is missing or empty."""
        text = self.word(key) if count == 1 else self.text(key)
        words = re.findall(r"[^\s,;]+", text)
        if count is not None and len(words) > count:
            # Software in some locales writes decimal commas, with a space after each separator.
            spaced = [word.strip(",;") for word in text.split()]
            words = spaced if len(spaced) == count else words
        if not words or (len(words) == 1 and words[0].casefold() in ("na", "none", "unknown")):
            return None
        if count is not None and len(words) != count:
            raise self.error(f"lists {len(words)} values for '{key}', where {count} are needed")
        if None in (values := list(map(parse_number, words))):
            raise self.error(
                f"has a '{key}' that is not numeric ({words[values.index(None)]!r:.80})"
            )
        return np.array(values, float)

    def names(self, key: str) -> list[str]:
        """A list of names, restored to what they were if we had to alter them."""
        names = self.items(key)
        exact = [unquote(item[1:-1]) for item in self.items(_EXACT_NAMES)]
        return exact if list(map(_as_item, exact)) == names else names

    def error(self, fault: str) -> InputError:
        """The error for a fault in this header."""
        return InputError(
            f"The ENVI header {self.path.name} {fault}. Correct it in a text editor, or export "
            "the file again."
        )


def is_header(path: Path) -> bool:
    """Whether a file starts like an ENVI header; Radiance and Analyze also use .hdr."""
    return path.is_file() and bool(re.search(r"(?im)^\s*ENVI\b", read_text(path, 512)))


def read_header(path: Path) -> Header:
    """Parse a header file."""
    header = Header(path, {})
    if not is_header(path):
        raise header.error("does not start with the word ENVI")
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise header.error(f"is larger than the limit of {MAX_HEADER_BYTES} bytes")
    text = re.sub(r"\n\s*\n", "\n", read_text(path))
    if text.count("\n") > MAX_BANDS:
        raise header.error(f"has more than the limit of {MAX_BANDS} lines")
    lines = (line for line in text.split("\n") if not line.startswith(";"))
    key = ""
    for line in lines:
        if line.lstrip().startswith("{") and key and not header.entries[key]:
            value = line
        elif "=" in line and not line.lstrip().startswith(";"):
            name, _, value = line.partition("=")
            key = " ".join(name.replace("_", " ").casefold().split())
        else:
            continue
        value = value.strip()
        if value.startswith("{"):
            parts, depth = [value], value.count("{") - value.count("}")
            while depth > 0 and not (parts[-1].rstrip().endswith("}") and "{" not in parts[-1][1:]):
                if (following := next(lines, None)) is None:
                    raise header.error(f"never closes the brace after '{key[:40]}'")
                parts.append(following)
                depth += following.count("{") - following.count("}")
            value = "\n".join(parts)[1:].rpartition("}")[0]
        header.entries[key] = value.strip()
    return header


def name_entries(key: str, names: Sequence[str]) -> dict[str, list[str]]:
    """A list of names. ENVI cannot escape commas or braces, so a second entry keeps them exact."""
    items = [_as_item(name) for name in names]
    if items == list(names):
        return {key: items}
    return {key: items, _EXACT_NAMES: [f"({quote(name, safe='')})" for name in names]}


def _as_item(name: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    return " ".join(printable.translate(str.maketrans("{},", "();")).split()) or "-"


def write_header(path: Path, entries: Mapping[str, object]) -> None:
    """Write a header, with lists in braces."""
    lines = ["ENVI"]
    for key, value in entries.items():
        if not isinstance(value, list):
            lines.append(f"{key} = {value}")
            continue
        # GDAL refuses very long lines, but wants the projection to start right at its brace.
        lines.append(f"{key} = {{{value[0]}")
        for item in value[1:]:
            lines[-1] += ","
            if len(lines[-1]) > _LINE_LENGTH and key != "map info":
                lines.append("")
            lines[-1] += f" {item}"
        lines[-1] += "}"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")


def read_map(entries: Mapping[str, str | None]) -> tuple[Georeference, tuple[Axis, Axis]] | None:
    """The georeference that a header's entries state, with its y and x axes."""
    stated = {key: _one_line(entries.get(key) or "") for key in _KEYS}
    if not stated["map info"]:
        return None
    with TemporaryDirectory() as folder:
        binary = Path(folder, "map.img")
        binary.write_bytes(bytes(2))
        listed = {key: [text] for key, text in stated.items() if text}
        write_header(binary.with_suffix(".hdr"), _ONE_PIXEL | listed)
        georeference = georeference_in(binary, "ENVI")
    unit = re.search(r"units=([^,]*)", stated["map info"])
    if georeference is None:
        return None
    return georeference, map_axes(georeference, unit[1] if unit else None)


def _one_line(text: str) -> str:
    """An entry as GDAL expects it, which is stricter about spaces and case than ENVI's users."""
    text = " ".join(re.sub(r"[{}\x00-\x1f]", " ", text[:_LONGEST_ENTRY]).split())
    return re.sub(r"(?i)\b(units|rotation) ?= ?", lambda match: f"{match[1].lower()}=", text)


def map_entries(georeference: Georeference) -> dict[str, list[str]]:
    """The header entries that state a georeference."""
    with TemporaryDirectory() as folder:
        write_one_pixel(Path(folder, "map.img"), "ENVI", georeference)
        entries = read_header(Path(folder, "map.hdr")).entries
    written, tolerance = read_map(entries), 1e-6 * math.hypot(*georeference.transform[:2])
    if not written or not np.allclose(written[0].transform, georeference.transform, 0, tolerance):
        raise InputError(
            "An ENVI header cannot describe this image's sheared or mirrored map grid. "
            "Save it as .tif or .zarr instead."
        )
    return {key: [entries[key]] for key in _KEYS if key in entries}

"""ENVI's map entries, which GDAL reads and writes for us in a header of one pixel."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from napari_tvnmf.io.formats.envi.header import read_header, write_header
from napari_tvnmf.io.geo.projections import georeference_in, map_axes, write_one_pixel
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Georeference

_KEYS = ("map info", "projection info", "coordinate system string")
_ONE_PIXEL = {"samples": 1, "lines": 1, "bands": 1, "data type": 1, "interleave": "bsq"}
_LONGEST_ENTRY = 9000  # GDAL reads no header with a line of 10,000 characters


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
    written, width = read_map(entries), math.hypot(*georeference.transform[:2])
    if not written or not np.allclose(
        written[0].transform, georeference.transform, 0, 1e-6 * width
    ):
        raise InputError(
            "An ENVI header cannot describe this image's sheared or mirrored map grid. "
            "Save it as .tif or .zarr instead."
        )
    return {key: [entries[key]] for key in _KEYS if key in entries}

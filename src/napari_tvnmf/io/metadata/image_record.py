"""What we note in a saved TIFF or ENVI image, beyond what the format's own fields can hold.

The record has a cube's modality, a denoised cube's noise and how maps are shown. It is JSON,
percent-encoded so that it passes through either format's metadata unchanged. The geometry items
have the exact pixel size.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from napari_tvnmf.io.files.records import from_json, to_json
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.geometry import Geometry

TIFF_ITEM, ENVI_KEY = "tvnmf_record", "tvnmf record"


def record_text(cube: Cube, shown: Mapping[str, Any] | None = None) -> str:
    """The record of `cube`, with how it is `shown`; empty if there is nothing to note."""
    record = dict(shown or {})
    if (noise := cube.provenance.original_noise) is not None:
        record["original_noise"] = noise
    if modality := cube.provenance.modality:
        record["modality"] = modality
    text = json.dumps(to_json(record), separators=(",", ":"))
    return quote(text, safe=":[]") if record else ""


def parse_record(text: str) -> dict[str, Any]:
    """The reverse of `record_text`, also in pieces. A spoilt note must not cost the image."""
    try:
        record = from_json(json.loads(unquote("".join(text.replace(",", " ").split()))))
    except (ValueError, TypeError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def with_record(cube: Cube, text: str) -> Cube:
    """`cube` with the modality that its record states, and the noise if that fits its bands."""
    record = parse_record(text)
    if modality := modality_in(str(record.get("modality", ""))):
        cube = with_changes(cube, provenance=replace(cube.provenance, modality=modality))
    try:
        noise = np.array(record.get("original_noise", ()), float)
    except (ValueError, TypeError):
        return cube
    if noise.shape != cube.good_bands.shape or not np.isfinite(noise).all():
        return cube
    return with_changes(cube, provenance=replace(cube.provenance, original_noise=noise))


def geometry_items(geometry: Geometry) -> list[str]:
    """Step, origin and unit of y and then x. Empty if there is nothing to add to the map grid."""
    if geometry.georeference or not any(geometry.units):
        return []
    items = []
    for axis in (-2, -1):
        unit = (geometry.units[axis] or "none").replace("µ", "u").replace("Å", "angstrom")
        items += [repr(float(geometry.scale[axis])), repr(float(geometry.origin[axis])), unit]
    return items


def geometry_axes(items: Sequence[str]) -> tuple[Axis, Axis] | None:
    """The y and x axes back from `geometry_items`."""
    try:
        y_step, y_start, y_unit, x_step, x_start, x_unit = items
        return (
            Axis("y", y_unit, step=float(y_step), start=float(y_start)),
            Axis("x", x_unit, step=float(x_step), start=float(x_start)),
        )
    except ValueError:
        return None

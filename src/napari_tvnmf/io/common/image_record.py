"""What we note in a saved TIFF or ENVI image: a denoised cube's noise, and how maps are shown.

It is JSON, percent-encoded so that it passes through either format's metadata unchanged.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from napari_tvnmf.io.common.records import from_json, to_json
from napari_tvnmf.model.cube import Cube

TIFF_ITEM, ENVI_KEY = "tvnmf_record", "tvnmf record"


def record_text(cube: Cube, shown: Mapping[str, Any] | None = None) -> str:
    """The record of `cube`, with how it is `shown`; empty if there is nothing to note."""
    record = dict(shown or {})
    if (noise := cube._provenance.original_noise) is not None:
        record["original_noise"] = noise
    text = json.dumps(to_json(record), separators=(",", ":"))
    return quote(text, safe=":[]") if record else ""


def parse_record(text: str) -> dict[str, Any]:
    """The reverse of `record_text`, also in pieces. A spoilt note must not cost the image."""
    try:
        record = from_json(json.loads(unquote("".join(text.replace(",", " ").split()))))
    except (ValueError, TypeError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def with_original_noise(cube: Cube, text: str) -> Cube:
    """`cube` with the noise that its record states, if that still fits its bands."""
    try:
        noise = np.array(parse_record(text).get("original_noise", ()), float)
    except (ValueError, TypeError):
        return cube
    if noise.shape != cube.good_bands.shape or not np.isfinite(noise).all():
        return cube
    return cube._replaced(_provenance=replace(cube._provenance, original_noise=noise))

"""Attributes as text or as numbers, however a file stored them."""

from typing import Any

import numpy as np

from napari_tvnmf.io.files.encodings import decode
from napari_tvnmf.model.numbers import parse_number


def as_text(value: Any) -> str:
    """An attribute as text, however it was stored; empty if it is not text."""
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if isinstance(value, bytes):
        value = decode(value)
    return value.strip("\x00 \n") if isinstance(value, str) else ""


def as_numbers(value: Any) -> list[float]:
    """An attribute as numbers, however it was stored; empty if it is not numeric."""
    if text := as_text(value):
        return [] if (number := parse_number(text)) is None else [number]
    try:
        return [] if value is None else np.asarray(value).astype(float).ravel().tolist()
    except (TypeError, ValueError):
        return []

"""Connecting to a layer's events while napari's status thread does the same."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

_RETRIES = 3


def connect(emitter: Any, slot: Callable[..., Any], **options: Any) -> None:
    """napari's `connect` has no lock. If it loses the race it raises, having changed nothing."""
    for _ in range(_RETRIES):
        with suppress(RuntimeError):
            emitter.connect(slot, **options)
            return
    emitter.connect(slot, **options)

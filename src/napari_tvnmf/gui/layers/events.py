"""Listening to a layer's events, and counting the edits to its data."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from napari.layers import Labels, Layer
from napari.utils.events import Event, EventEmitter

_RETRIES = 3
_REVISIONS: "WeakKeyDictionary[Layer, int]" = WeakKeyDictionary()


def connect(emitter: Any, slot: Callable[..., Any], **options: Any) -> None:
    """napari's `connect` has no lock. If it loses the race it raises, having changed nothing."""
    for _ in range(_RETRIES):
        with suppress(RuntimeError):
            emitter.connect(slot, **options)
            return
    emitter.connect(slot, **options)


def edits_of(layer: Layer) -> list[EventEmitter]:
    """The events of new data, and of drawing or painting."""
    return [layer.events.data, *([layer.events.paint] if isinstance(layer, Labels) else [])]


def revision(layer: Layer) -> int:
    """How often the layer was edited since this was first asked."""
    if layer not in _REVISIONS:
        _REVISIONS[layer] = 0
        for emitter in edits_of(layer):
            connect(emitter, _count, position="first")
    return _REVISIONS[layer]


def _count(event: Event) -> None:
    _REVISIONS[event.source] += 1

"""Counting the edits to a layer's data, to tell whether a result still fits it."""

from weakref import WeakKeyDictionary

from napari.layers import Labels, Layer
from napari.utils.events import Event, EventEmitter

from napari_tvnmf.gui.layers.events import connect

_REVISIONS: "WeakKeyDictionary[Layer, int]" = WeakKeyDictionary()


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

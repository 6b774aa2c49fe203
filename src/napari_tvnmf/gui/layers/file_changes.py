"""Noticing that the files behind a layer have been exported again, moved or deleted."""

from pathlib import Path
from weakref import WeakKeyDictionary

from napari.layers import Layer

from napari_tvnmf.gui.layers.tags import Opened, tag_of
from napari_tvnmf.io.files.failures import ZARR_MARKERS
from napari_tvnmf.io.files.stamps import FileState, snapshots_of

_MOST_GLANCED_AT = 32
_SNAPSHOTS: "WeakKeyDictionary[Layer, tuple[FileState, ...]]" = WeakKeyDictionary()
_FOUND: "WeakKeyDictionary[Layer, FileState]" = WeakKeyDictionary()


def watch(layer: Layer) -> None:
    """Note how the layer's files are now, unless that is noted already."""
    if layer not in _SNAPSHOTS:
        tag, path = tag_of(layer.metadata), layer.source.path
        sources = tag.cube.sources if isinstance(tag, Opened) else [Path(path)] if path else []
        _SNAPSHOTS[layer] = snapshots_of(filter(Path.exists, sources))


def change_to(layer: Layer, *, thorough: bool = False) -> str | None:
    """Return a sentence on what has happened to the layer's files, if anything has.

    Unless it is `thorough`, it looks at few enough files to be asked at any time.
    """
    snapshots = _SNAPSHOTS.get(layer, ())
    found = _FOUND.pop(layer, None)
    for snapshot in filter(None, [found, *snapshots[: None if thorough else _MOST_GLANCED_AT]]):
        is_whole = thorough or snapshot is found or len(snapshot.stamps) <= _MOST_GLANCED_AT
        if change := snapshot.change(None if is_whole else ZARR_MARKERS):
            _FOUND[layer] = snapshot
            return change
    return None

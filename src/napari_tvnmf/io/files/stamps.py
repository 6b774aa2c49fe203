"""Noticing that a file has changed since it was opened, by its size and its date."""

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari_tvnmf.io.files.failures import ZARR_MARKERS
from napari_tvnmf.model.errors import InputError

Stamp = tuple[int, int] | None
"""A file's size and the time of its last change; None if it is not there."""

# Listing more would delay opening. The rest of a folder is stamped when it is first read.
_MOST_LISTED = 50_000


@dataclass(frozen=True)
class FileState:
    """How a file, or each file in a folder, was when it was opened."""

    path: Path
    stamps: dict[str, Stamp] = field(repr=False)
    is_complete: bool = True

    @classmethod
    def of(cls, path: Path) -> "FileState":
        if not path.is_dir():
            return cls(path, {"": _stamp(path)})
        names = list(itertools.islice(_files_in(path), _MOST_LISTED))
        return cls(path, {name: _stamp(path, name) for name in names}, len(names) < _MOST_LISTED)

    def change(self, names: Iterable[str] | None = None) -> str | None:
        """Return a sentence on what has happened to it, or to these files in it, if anything."""
        if all(map(self._is_as_before, list(self.stamps) if names is None else names)):
            return None
        if self.path.exists():
            return f"{self.path.name} has changed on disk since it was opened."
        return f"{self.path.name} has been moved, renamed or deleted since it was opened."

    def check(self, names: Iterable[str] | None = None) -> None:
        """Refuse to go on after a `change`."""
        if change := self.change(names):
            remedy = "Open it again." if self.path.exists() else "Put it back, or open it again."
            raise InputError(f"{change} {remedy}")

    def _is_as_before(self, name: str) -> bool:
        now = _stamp(self.path, name)
        if self.is_complete:
            return self.stamps.get(name) == now
        return self.stamps.setdefault(name, now) == now

    def __reduce__(self) -> Any:
        # Each task on a cluster would otherwise carry the list of every chunk.
        few = {n: stamp for n, stamp in self.stamps.items() if not n or n.endswith(ZARR_MARKERS)}
        return FileState, (self.path, few, self.is_complete and len(few) == len(self.stamps))


def snapshots_of(sources: Iterable[Path]) -> tuple[FileState, ...]:
    """Those of a cube's files, but for GDAL's notes, which QGIS rewrites on merely showing one."""
    return tuple(FileState.of(path) for path in sources if not path.name.endswith(".aux.xml"))


def _stamp(path: Path, name: str = "") -> Stamp:
    try:
        status = os.stat(f"{path}/{name}" if name else path)  # noqa: PTH116 - far quicker
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _files_in(folder: Path) -> Iterator[str]:
    """Zarr's metadata comes first. What a file browser leaves behind is passed over."""
    for place, _, names in os.walk(folder, followlinks=True):
        prefix = Path(place).relative_to(folder).as_posix() + "/"
        for name in sorted(names, key=lambda name: name not in ZARR_MARKERS):
            if name not in (".DS_Store", "Thumbs.db", "desktop.ini") and not name.startswith("._"):
                yield prefix.removeprefix("./") + name

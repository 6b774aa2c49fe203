"""HDF5 and NetCDF-4 files, as containers of arrays."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.common.attributes import as_text
from napari_tvnmf.io.common.limits import check_length
from napari_tvnmf.io.common.raw import RawArray
from napari_tvnmf.io.containers.variables import Container, Variable
from napari_tvnmf.model.arrays import Array

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALL = 10_000


@dataclass(frozen=True)
class Dataset:
    """A dataset whose file is open only during a read."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        with open_file(self.path) as file:
            return np.asarray(file[self.name][key])


def is_hdf5(path: Path) -> bool:
    """Whether the signature is at the start, or after a user block such as MATLAB's."""
    with path.open("rb") as file:
        head = file.read(2048 + len(_SIGNATURE))
    return any(head.startswith(_SIGNATURE, offset) for offset in (0, 512, 1024, 2048))


def open_file(path: Path) -> Any:
    """The h5py file, for reading."""
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if stated := re.search(r"truncated file.*stored_eof = (\d+)", str(error)):
            check_length(path, int(stated[1]))
        if "lock" not in str(error):
            raise
    # Network drives often cannot lock.
    return h5py.File(path, "r", locking=False)


def local_items(file: Any) -> dict[str, Any]:
    """Groups and datasets by name, without any that would make HDF5 read another file."""
    items: dict[str, Any] = {}

    def keep(name: str, item: Any) -> None:
        if getattr(item, "shape", ()) is not None and not is_kept_elsewhere(item):
            items[name] = item

    file.visititems(keep)  # follows hard links only
    return items


def is_kept_elsewhere(item: Any) -> bool:
    """Whether this is a dataset whose values lie in other files."""
    return hasattr(item, "shape") and bool(item.is_virtual or item.external)


def stored_array(path: Path, dataset: Any) -> Any:
    """A dataset that can be read after its file is closed."""
    if dataset.size <= _SMALL:
        return np.asarray(dataset[()])
    offset = dataset.id.get_offset()
    is_plain = dataset.id.get_storage_size() == dataset.nbytes and dataset.chunks is None
    if offset is not None and is_plain and not dataset.file.userblock_size:
        return RawArray(path, offset, dataset.shape, dataset.dtype)
    return Dataset(path, dataset.name, dataset.shape, dataset.dtype, dataset.chunks)


def attributes(item: Any) -> dict[str, Any]:
    """The attributes that h5py can read."""
    readable = {}
    for key in item.attrs:
        try:
            readable[key] = item.attrs[key]
        except (OSError, TypeError, ValueError):
            continue
    return readable


def open_container(path: Path) -> Container:
    """The datasets, and the attributes of groups as if they were small datasets."""
    container = Container(path)
    with open_file(path) as file:
        for name, item in {"": file, **local_items(file)}.items():
            stated = attributes(item)
            if not hasattr(item, "shape"):
                for key, value in stated.items():
                    container.add(f"{name}/{key}".lstrip("/"), value)
            elif as_text(stated.get("NAME")).startswith("This is a netCDF dimension but not"):
                continue
            elif item.dtype.kind in "buif" and item.size:
                stored, dimensions = stored_array(path, item), _dimensions(item, stated)
                container.variables.append(Variable(name, stored, stated, dimensions))
            elif item.dtype.kind in "SO" and item.size <= _SMALL:
                container.add(name, item[()])
                if wkt := as_text(stated.get("crs_wkt", stated.get("spatial_ref"))):
                    container.add(f"{name}/crs_wkt", wkt)
    return container


def _dimensions(dataset: Any, stated: dict[str, Any]) -> tuple[str, ...]:
    names = [as_text(label) for label in np.ravel(stated.get("DIMENSION_LABELS", []))]
    if not any(names) and "DIMENSION_LIST" in stated:
        names = [
            dataset.file[scales[0]].name.rpartition("/")[2] if len(scales) else ""
            for scales in stated["DIMENSION_LIST"]
        ]
    return tuple(names) if len(names) == dataset.ndim else ()

"""HDF5 and NetCDF-4 files, as containers of arrays."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray
from napari_tvnmf.io.files.encodings import decode
from napari_tvnmf.io.files.limits import MAX_OBJECTS, check_length
from napari_tvnmf.io.formats.containers.variables import DEFAULT_FILL, Container, Variable
from napari_tvnmf.io.metadata.attributes import as_numbers, as_text
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALL = 10_000
_MANY_OBJECTS = 1000
# What NetCDF leaves in cells that were never written. Its guide exempts single bytes.
_NETCDF_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def _read_dataset(path: Path, name: str, key: Key) -> Array:
    with open_file(path) as file:
        return np.asarray(file[name][key])


def is_hdf5(path: Path) -> bool:
    """Whether the signature is at the start, or after a user block of 512, 1024, … bytes."""
    size, offset = path.stat().st_size, 0
    with path.open("rb", buffering=0) as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset = max(2 * offset, 512)
    return False


def open_file(path: Path) -> Any:
    """The h5py file, for reading."""
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if stated := re.search(r"truncated file.*stored_eof = (\d+)", str(error)):
            check_length(path, int(stated[1]))
    # Network drives often cannot lock. Any other fault is met again.
    return h5py.File(path, "r", locking=False)


def local_items(file: Any) -> dict[str, Any]:
    """Groups and datasets by name, without any that would make HDF5 read another file."""
    return dict(_opened(file, _names(file)))


def _names(file: Any) -> list[bytes]:
    """Of everything that hard links lead to."""
    import h5py

    names: list[bytes] = []

    def keep(name: bytes) -> None:
        names.append(name)
        if len(names) > MAX_OBJECTS:
            raise InputError(
                f"{Path(file.file.filename).name} has more than the limit of {MAX_OBJECTS} groups "
                "and arrays. Save the cube in a file of its own."
            )

    h5py.h5o.visit(file.id, keep)
    return names


def _opened(file: Any, names: list[bytes]) -> Iterator[tuple[str, Any]]:
    """One at a time, and by h5py's low-level call, which for thousands is far quicker."""
    import h5py

    for name in names:
        handle = h5py.h5o.open(file.id, name)
        if isinstance(handle, h5py.h5g.GroupID):
            yield decode(name), h5py.Group(handle)
        elif isinstance(handle, h5py.h5d.DatasetID):
            dataset = h5py.Dataset(handle, readonly=True)
            if dataset.shape is not None and not is_kept_elsewhere(dataset):
                yield decode(name), dataset


def is_kept_elsewhere(item: Any) -> bool:
    """Whether this is a dataset whose values lie in other files."""
    return hasattr(item, "shape") and bool(item.is_virtual or item.external)


def has_group(file: Any, name: str) -> bool:
    """Whether `name` is reached without a link that could lead to another file."""
    import h5py

    for part in name.split("/"):
        link = file.get(part, getlink=True) if isinstance(file, h5py.Group) else None
        if not isinstance(link, h5py.HardLink):
            return False
        file = file[part]
    return True


def check_self_contained(path: Path) -> None:
    """Refuse a file that takes values from other files, before a library follows its links."""
    import h5py

    with open_file(path) as file:
        local: dict[str, Any] = {"": file, **local_items(file)}
        for name, group in local.items():
            for key in group if isinstance(group, h5py.Group) else ():
                is_external = isinstance(group.get(key, getlink=True), h5py.ExternalLink)
                item = None if is_external else group.get(key)
                if is_external or is_kept_elsewhere(item):
                    raise InputError(
                        f"{path.name} takes {name}/{key} from another file, which is not read. "
                        "Export it as a single file."
                    )


def stored_array(path: Path, dataset: Any, *, read_small: bool = True) -> StoredArray:
    """A dataset that can be read after its file is closed."""
    read = partial(_read_dataset, path, dataset.name)
    if dataset.size <= _SMALL:
        if not dataset.shape or (read_small and len(dataset.shape) < 3):
            return np.asarray(dataset[()])
        return ArrayReader(dataset.shape, dataset.dtype, read)
    offset = dataset.id.get_offset()
    is_plain = dataset.id.get_storage_size() == dataset.nbytes and dataset.chunks is None
    if offset is not None and is_plain and not dataset.file.userblock_size:
        return RawArray(path, offset, dataset.shape, dataset.dtype)
    return ArrayReader(dataset.shape, dataset.dtype, read, dataset.chunks)


def attributes(item: Any) -> dict[str, Any]:
    """The attributes that h5py can read."""
    readable = {}
    for key in item.attrs if len(item.attrs) else ():
        try:
            readable[key] = item.attrs[key]
        except (OSError, TypeError, ValueError):
            continue
    return readable


def open_container(path: Path) -> Container:
    """The datasets, and the attributes of groups as if they were small datasets."""
    container = Container(path)
    with open_file(path) as file:
        listed_axes: dict[str, Any] = {}  # NeXus names an array's axes on its group
        is_netcdf = "_NCProperties" in file.attrs
        names = _names(file)
        for name, item in itertools.chain([("", file)], _opened(file, names)):
            stated = attributes(item)
            if not hasattr(item, "shape"):
                listed_axes[name] = stated.get("axes", [])
                for key, value in stated.items():
                    container.add(f"{name}/{key}".lstrip("/"), value)
            elif as_text(stated.get("NAME")).startswith("This is a netCDF dimension but not"):
                continue
            elif item.dtype.kind in "buif" and item.size:
                stored = stored_array(path, item, read_small=len(names) < _MANY_OBJECTS)
                dimensions = _dimensions(item, stated, listed_axes.get(name.rpartition("/")[0], []))
                fill = _NETCDF_FILLS.get(item.dtype.str[1:])
                if fill and (is_netcdf or (dimensions and item.fillvalue == item.dtype.type(fill))):
                    stated[DEFAULT_FILL] = fill
                container.variables.append(Variable(name, stored, stated, dimensions))
            elif item.dtype.kind in "SO" and item.size <= _SMALL:
                container.add(name, item[()])
                if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(stated):
                    container.variables.append(Variable(name, np.zeros(()), stated))
    container.variables = _with_numbered_axes(container.variables)
    return container


def _with_numbered_axes(variables: list[Variable]) -> list[Variable]:
    """In older NeXus files, each vector of coordinates says which axis it is, counting from 1."""
    names = {}
    for item in variables:
        if len(item.shape) == 1 and (number := as_numbers(item.attributes.get("axis"))):
            group, _, name = item.name.rpartition("/")
            names[group, number[0], item.size] = name

    def named(item: Variable) -> Variable:
        group = item.name.rpartition("/")[0]
        found = [names.get((group, axis, size), "") for axis, size in enumerate(item.shape, 1)]
        return item if item.dimensions or not all(found) else replace(item, dimensions=tuple(found))

    return list(map(named, variables)) if names else variables


def _dimensions(dataset: Any, stated: dict[str, Any], listed: Any) -> tuple[str, ...]:
    names = [as_text(label) for label in np.ravel(stated.get("DIMENSION_LABELS", []))]
    if not any(names) and "DIMENSION_LIST" in stated:
        names = [
            dataset.file[scales[0]].name.rpartition("/")[2] if len(scales) else ""
            for scales in stated["DIMENSION_LIST"]
        ]
    if not any(names):
        labels = map(as_text, np.ravel(stated.get("axes", listed)))
        names = [name.strip() for label in labels for name in re.split("[:,]", label)]
    return tuple(names) if len(names) == len(dataset.shape) else ()

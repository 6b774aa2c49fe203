"""Zarr arrays and groups of either version, OME-Zarr included, as containers of arrays."""

import base64
import struct
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.guarding import guarded_zarr
from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.files.failures import ZARR_MARKERS
from napari_tvnmf.io.files.limits import MAX_BANDS
from napari_tvnmf.io.files.stamps import FileState
from napari_tvnmf.io.formats.containers import ome_zarr
from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.model.errors import InputError


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr array or group."""
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def open_node(path: Path) -> Any:
    """The array or group, for reading."""
    import zarr
    from zarr.storage import LocalStore

    # A store object keeps Zarr from taking a name with "::" in it for an address.
    return zarr.open(LocalStore(path, read_only=True), mode="r")


def stored_array(array: Any, store: FileState) -> StoredArray:
    """`array`, guarded against changes to its store, unless decoding it would run a pickle."""
    stated = array.metadata.to_dict()
    if "pickle" in str([stated.get(key) for key in ("filters", "compressor", "codecs")]).lower():
        raise InputError(
            f"{store.path.name} holds pickled objects, which are never loaded because they can "
            "run code. Save it again as plain numbers."
        )
    return guarded_zarr(array, store)


def members(path: Path) -> list[tuple[str, Any]]:
    """Every group and array in a store, by its full name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sorted(open_node(path).members(max_depth=None))


def open_container(path: Path) -> Container:
    """The arrays, with only the full-size level of a pyramid, and the groups' attributes."""
    container = Container(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr warns of every file that is not its own
        for variable in _walk(container, FileState.of(path), open_node(path), ""):
            kind = np.dtype(variable.stored.dtype).kind
            if kind in "buif":
                container.variables.append(variable)
            elif kind in "SUT" and len(variable.shape) == 1 and variable.size <= MAX_BANDS:
                container.add(variable.name, variable.stored[(slice(None),)].tolist())
    return container


def _walk(
    container: Container, store: FileState, node: Any, name: str, zero_is_chosen: bool = False
) -> Iterator[Variable]:
    stated = dict(node.attrs)
    if hasattr(node, "shape"):
        yield _variable(name or container.path.stem, node, store, zero_is_chosen)
        return
    if image := ome_zarr.description_of(stated):
        guard = partial(stored_array, store=store)
        yield ome_zarr.image(node, name, container.path / name, image, guard)
        return
    for key, value in stated.items():
        is_flat = isinstance(value, list) and all(np.isscalar(item) for item in value)
        if is_flat or np.isscalar(value):
            container.add(f"{name}/{key}".lstrip("/"), value)
    children = sorted(node.members())
    # A fill of 0 is Zarr's default. In xarray's stores, whose default is none or NaN, it is meant.
    fills = [child.metadata.fill_value for _, child in children if hasattr(child, "shape")]
    zero_is_chosen = (container.path / ".zmetadata").is_file() or any(fill != 0 for fill in fills)
    for key, child in children:
        yield from _walk(container, store, child, f"{name}/{key}".lstrip("/"), zero_is_chosen)


def _variable(name: str, array: Any, store: FileState, zero_is_chosen: bool) -> Variable:
    stored, stated = stored_array(array, store), dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or stated.get("_ARRAY_DIMENSIONS")
    # xarray keeps _FillValue as the array's fill value in version 2, and in base 64 in version 3.
    fill = array.metadata.fill_value
    is_xarray = "_ARRAY_DIMENSIONS" in stated and array.metadata.zarr_format == 2
    if is_xarray and fill is not None and (fill or (zero_is_chosen and array.ndim > 1)):
        stated.setdefault("_FillValue", fill)
    if isinstance(fill := stated.get("_FillValue"), str) and len(fill) == 12 and fill[-1] == "=":
        stated["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    dimensions = tuple(str(item or "") for item in names or ())
    return Variable(name, stored, stated, dimensions if len(dimensions) == array.ndim else ())

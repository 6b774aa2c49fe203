"""NumPy's .npy and .npz files, read without pickle."""

import math
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.arrays.stored import ArrayReader, Key
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files import limits
from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

_SMALL = 10_000


def _read_member(path: Path, name: str, n_bytes: int, key: Key) -> Array:
    """A compressed array in an archive can only be loaded whole."""
    limits.check_memory(path, n_bytes)
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        return np.lib.format.read_array(file, allow_pickle=False)[key]


def open_container(path: Path) -> Container:
    """The one array of a .npy, or the arrays of a .npz. Pickled entries are passed over."""
    container = Container(path)
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            shape, is_fortran, dtype = _header(file)
            if dtype.hasobject:
                raise _pickle_error(path)
            stored = _raw(path, file.tell(), shape, is_fortran, dtype)
            container.variables.append(Variable(path.stem, stored))
            return container

    has_pickles = False
    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist():
            if not info.filename.endswith(".npy"):
                continue
            with archive.open(info) as file:
                shape, is_fortran, dtype = _header(file)
                start = file.tell()
            name, size = info.filename.removesuffix(".npy"), math.prod(shape)
            has_pickles |= dtype.hasobject
            if dtype.hasobject or not size:
                continue
            if (expected := start + size * dtype.itemsize) > info.file_size:
                raise InputError(
                    f"{name} in {path.name} is truncated: expected {expected} bytes, found "
                    f"{info.file_size}. Save the file again."
                )
            read = partial(_read_member, path, info.filename, size * dtype.itemsize)
            stored = ArrayReader(shape, dtype, read, is_whole=True)
            if size <= _SMALL:
                container.add(name, stored[()])
            elif dtype.kind in "buif":
                if info.compress_type == zipfile.ZIP_STORED:
                    stored = _raw(path, _data_offset(path, info) + start, shape, is_fortran, dtype)
                container.variables.append(Variable(name, stored))
    if has_pickles and not any(len(item.shape) > 1 for item in container.variables):
        raise _pickle_error(path)
    return container


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _raw(path: Path, offset: int, shape: tuple[int, ...], is_fortran: bool, dtype: np.dtype) -> Any:
    if not is_fortran:
        return RawArray(path, offset, shape, dtype)
    return whole_window(RawArray(path, offset, shape[::-1], dtype), range(len(shape))[::-1])


def _data_offset(path: Path, info: zipfile.ZipInfo) -> int:
    """A zip entry's own header has 30 bytes, and ends with the lengths of two more fields."""
    with path.open("rb") as file:
        file.seek(info.header_offset + 26)
        return info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def _pickle_error(path: Path) -> InputError:
    return InputError(
        f"{path.name} holds pickled Python objects, which are never loaded because they can run "
        "code. Save the cube again as a plain numeric array."
    )

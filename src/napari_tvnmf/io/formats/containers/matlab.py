"""MATLAB files: version 7.3, which is HDF5, and the earlier versions."""

import math
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files.limits import check_length, check_memory, check_size
from napari_tvnmf.io.formats.containers.hdf5 import is_hdf5, local_items, open_file, stored_array
from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.io.metadata.attributes import as_text

_MAX_DEPTH = 6
_MAX_CELLS = 10_000


def open_container(path: Path) -> Container:
    """The variables, in MATLAB's axis order. Fields are "struct/field" and cells "cell/0,1"."""
    container = Container(path, is_matlab=True)
    if is_hdf5(path):
        with open_file(path) as file:
            items = local_items(file)
            for name, item in items.items():
                if not name.startswith("#"):
                    _add_hdf5(container, name, item, items)
    else:
        for name, value in _load(path).items():
            if not name.startswith("__"):
                _add(container, name, value)
    return container


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    _check_complete(path)
    sizes = [math.prod(map(int, shape)) for _, shape, _ in whosmat(path)]
    check_size(path, [max(sum(sizes), 1)], 1)
    check_memory(path, 2 * sum(sizes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return dict(loadmat(path))


def _check_complete(path: Path) -> None:
    """Follow the lengths of a version 5 file's elements to where it should end."""
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            _, length = struct.unpack(order + "II", tag)
            if not length:
                break
            check_length(path, file.seek(length, 1))


def _add(container: Container, name: str, value: Any, depth: int = 0) -> None:
    if not isinstance(value, np.ndarray) or depth > _MAX_DEPTH:
        return
    if not (value.dtype.names or value.dtype.hasobject):
        container.add(name, value)
    elif value.size > _MAX_CELLS:
        return
    elif value.dtype.names:
        for index, record in enumerate(np.asarray(value).flat):
            prefix = name if value.size == 1 else f"{name}/{index}"
            for field in value.dtype.names:
                _add(container, f"{prefix}/{field}", record[field], depth + 1)
    else:
        cells = {
            _cell_name(name, index, value.shape): cell for index, cell in np.ndenumerate(value)
        }
        for cell_name, cell in cells.items():
            _add(container, cell_name, cell, depth + 1)
        _gather_texts(container, name, list(cells))


def _add_hdf5(
    container: Container, name: str, item: Any, items: dict[str, Any], depth: int = 0
) -> None:
    if not hasattr(item, "dtype") or item.attrs.get("MATLAB_empty") or depth > _MAX_DEPTH:
        return
    if as_text(item.attrs.get("MATLAB_class")) == "char" and item.size < 100 * _MAX_CELLS:
        rows = np.atleast_2d(item[()]).T.astype("<u2")
        container.add(name, [row.tobytes().decode("utf-16-le", "replace") for row in rows])
    elif item.dtype.kind in "buif" and item.size:
        stored = whole_window(stored_array(container.path, item), range(item.ndim)[::-1])
        container.variables.append(Variable(name, stored))
    elif item.dtype.kind == "O" and item.size <= _MAX_CELLS:
        references, cell_names = item[()].T, []
        for index, reference in np.ndenumerate(references):
            cell_names.append(_cell_name(name, index, references.shape))
            target = item.file[reference].name.lstrip("/")
            _add_hdf5(container, cell_names[-1], items.get(target), items, depth + 1)
        _gather_texts(container, name, cell_names)


def _cell_name(name: str, index: tuple[int, ...], shape: tuple[int, ...]) -> str:
    is_list = math.prod(shape) == max(shape)
    return f"{name}/{max(index) if is_list else ','.join(map(str, index))}"


def _gather_texts(container: Container, name: str, cell_names: list[str]) -> None:
    """A cell array of text is also a list of names."""
    if cell_names and all(cell in container.texts for cell in cell_names):
        container.texts[name] = [container.texts[cell][0] for cell in cell_names]

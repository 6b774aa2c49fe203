"""HDF5 files in the USID model (Somnath et al., 2019), such as Photothermal's .ptir.

A measurement is a matrix of positions × bands, and its attributes refer to the coordinates of both.
"""

from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.files.limits import check_memory
from napari_tvnmf.io.formats.containers import hdf5
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of
from napari_tvnmf.io.metadata.attributes import as_text
from napari_tvnmf.io.metadata.grids import place
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.metadata.modality import modality_in

_POSITIONS, _BANDS = "Position_Values", "Spectroscopic_Values"


def is_usid(file: Any) -> bool:
    """Whether an open file's first measurement has a matrix with its coordinates."""
    first = "Measurement_000"
    return hdf5.has_group(file, first) and any(
        map(_is_main, hdf5.local_items(file[first]).values())
    )


def open_container(path: Path) -> Container:
    """Every measurement, with its spectra at their positions."""
    hdf5.check_self_contained(path)
    with hdf5.open_file(path) as file:
        items = {name: item for name, item in hdf5.local_items(file).items() if _is_main(item)}
        check_memory(path, 2 * sum(item.nbytes for item in items.values()))
        return container_of(path, [_signal(name, item) for name, item in items.items()])


def _is_main(item: Any) -> bool:
    is_matrix = len(getattr(item, "shape", ())) == 2
    return is_matrix and item.dtype.kind in "buif" and {_POSITIONS, _BANDS} <= set(item.attrs)


def _signal(name: str, item: Any) -> Signal:
    positions, bands = (item.file[item.attrs[key]] for key in (_POSITIONS, _BANDS))
    spectral = _varying(bands, bands[()])
    centers = Axis("", spectral[0].unit, spectral[0].values) if len(spectral) == 1 else Axis()
    if len(item) == 1:
        return Signal(name, item[0], axes=[centers], band=0)
    # The model lists the fastest dimension first.
    grid, image, guesses = place(item[()], _varying(positions, positions[()].T)[::-1])
    modality = modality_in(as_text(item.attrs.get("quantity")), *(axis.name for axis in spectral))
    axes = [*image, centers]
    return Signal(name, grid, axes=axes, band=len(image), guesses=guesses, modality=modality)


def _varying(coordinates: Any, rows: Any) -> list[Axis]:
    """The dimensions along which something changes."""
    labels, units = (
        _texts(coordinates.attrs.get(key, []), len(rows)) for key in ("labels", "units")
    )
    return [axis for axis in map(Axis, labels, units, rows) if np.ptp(np.asarray(axis.values))]


def _texts(stated: Any, count: int) -> list[str]:
    """One text for each dimension. Photothermal spells out one unit for all, letter by letter."""
    texts = [as_text(text) for text in np.ravel(stated)]
    is_spelt = len(texts) != count or texts == ["u", "m"]
    return ["".join(texts)] * count if is_spelt else texts

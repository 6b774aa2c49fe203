"""Renishaw's maps, placed by the stage position that the file records for each spectrum.

RosettaSciIO takes every map for rows from left to right. That scrambles StreamLine and snake
scans, and it averages the spectra of a volume or of a region that is not a rectangle.
"""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.files.limits import check_length
from napari_tvnmf.io.formats.signals import Signal
from napari_tvnmf.io.metadata.grids import place
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array

_BLOCK_HEADER = struct.Struct("<4sIQ")
_COUNTS = struct.Struct("<60xIQQ")  # bands, spectra planned, spectra taken
_ORIGIN_HEADER = struct.Struct("<II16x")  # quantity, unit, label
_STAGE_AXES = {5: "z", 4: "y", 3: "x"}
_LENGTHS = {3: "nm", 5: "µm", 8: "mm", 9: "m"}


def blocks(path: Path) -> dict[bytes, int]:
    """Where each block's contents start. A file that ends inside a block is refused."""
    found: dict[bytes, int] = {}
    with path.open("rb") as file:
        while len(header := file.read(_BLOCK_HEADER.size)) == _BLOCK_HEADER.size:
            name, _, size = _BLOCK_HEADER.unpack(header)
            if size < _BLOCK_HEADER.size or not name.strip().isalnum():
                break
            found.setdefault(name, file.tell())
            check_length(path, file.tell() + size - _BLOCK_HEADER.size)
            file.seek(size - _BLOCK_HEADER.size, 1)
    return found


def placed(path: Path, signal: Signal) -> Signal:
    """`signal` with each spectrum at its position, and the bands in RosettaSciIO's rising order."""
    starts = blocks(path)
    with path.open("rb") as file:
        n_bands, planned, count = _COUNTS.unpack(file.read(_COUNTS.size))
        file.seek(starts[b"XLST"] + 8)
        first, second = struct.unpack("<2f", file.read(8))
    axes = _stage_axes(path, starts[b"ORGN"], planned, count) if b"ORGN" in starts else []
    is_series = len(signal.shape) == 2 and signal.shape[0] == count and len(axes) < 2
    if count < 2 or is_series:
        return signal
    spectra = RawArray(path, starts[b"DATA"], (count, n_bands), np.dtype("<f4"))[:, :]
    spectra = spectra[:, ::-1] if first > second else spectra
    grid, image, guesses = place(spectra, axes, as_scanned=True)
    axes = [*image, signal.axes[-1]]
    return replace(signal, stored=grid, axes=axes, band=len(image), guesses=guesses)


def _stage_axes(path: Path, start: int, planned: int, count: int) -> list[Axis]:
    """Each spectrum's z, y and x, of which only those that vary."""
    found: dict[int, tuple[int, Array]] = {}
    with path.open("rb") as file:
        file.seek(start - 8)
        size, n_lists = struct.unpack("<QI", file.read(12))
        # An unfinished map keeps the room for all that was planned.
        room = planned if size - 20 >= n_lists * (_ORIGIN_HEADER.size + 8 * planned) else count
        check_length(path, start + n_lists * (_ORIGIN_HEADER.size + 8 * room))
        for _ in range(n_lists):
            quantity, unit = _ORIGIN_HEADER.unpack(file.read(_ORIGIN_HEADER.size))
            found[quantity & 0x7FFFFFFF] = unit, np.frombuffer(file.read(8 * room), "<f8")[:count]
    return [
        Axis(name, _LENGTHS.get(found[code][0]), found[code][1])
        for code, name in _STAGE_AXES.items()
        if code in found and np.ptp(found[code][1]) > 0
    ]

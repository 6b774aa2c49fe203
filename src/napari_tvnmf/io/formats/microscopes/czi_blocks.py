"""The blocks of a .czi file, listed by czifile and put together here as they are needed.

czifile changed its interface in 2026, when it also dropped Python 3.11. Both are supported.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import ArrayReader, Key, selected
from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.files.limits import check_length
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

SAMPLES = "0"
"""The letter of a colour camera's three values. It is the last of a block's axes."""

_RAW, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 4, 5, 6
_SEGMENT_HEADER = 32


@dataclass(frozen=True)
class Block:
    """The `start` and `size` that it covers along each axis, and the pixels `stored` for that."""

    scene: int
    start: dict[str, int]
    size: dict[str, int]
    stored: dict[str, int]
    is_pyramid: bool
    dtype: np.dtype
    offset: int
    n_bytes: int
    compression: int

    @property
    def zoom(self) -> tuple[float, float]:
        """Stored pixels for each of the scene's, along y and x."""
        return self.stored["Y"] / self.size["Y"], self.stored["X"] / self.size["X"]


@dataclass(frozen=True)
class Placed:
    """A block, and the part of an array that it fills."""

    block: Block
    corner: tuple[int, ...]
    shape: tuple[int, ...]
    stored_shape: tuple[int, ...]


def list_blocks(path: Path) -> tuple[str, list[Block]]:
    """Return the file's XML, and its blocks in the order in which they are painted."""
    with quiet("czifile"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import czifile

        is_current = hasattr(czifile, "CziSegment")
        with czifile.CziFile(str(path), **{} if is_current else {"multifile": False}) as file:
            header = file.header
            for position in (header.directory_position, header.metadata_position):
                check_length(path, position + _SEGMENT_HEADER)
            entries = file.subblock_directory
            if is_current and header.directory_position:  # it leaves out other parts' in silence
                listed = czifile.CziSegment(file, header.directory_position).data()
                entries = getattr(listed, "entries", entries)
            if any(entry.file_part != header.file_part for entry in entries):
                raise InputError(
                    f"{path.name} is one of several parts. Save it again from ZEN as one file."
                )
            ordered = sorted(entries, key=lambda entry: entry.mosaic_index or 0)
            return file.metadata(), [_block(path, file, entry, is_current) for entry in ordered]


def _block(path: Path, file: Any, entry: Any, is_current: bool) -> Block:
    check_length(path, entry.file_position + _SEGMENT_HEADER)
    segment = entry.read_segment_data(file) if is_current else entry.data_segment()
    check_length(path, segment.data_offset + segment.data_size)
    letters = [*(entry.dims if is_current else entry.axes)[:-1], SAMPLES]
    start, size, stored = (
        {letter: int(value) for letter, value in zip(letters, values, strict=True) if letter != "S"}
        for values in (entry.start, entry.shape, entry.stored_shape)
    )
    scene = (
        entry.scene_index if is_current else dict(zip(letters, entry.start, strict=True)).get("S")
    )
    where = segment.data_offset, segment.data_size, int(entry.compression)
    dtype = np.dtype(entry.dtype).base
    return Block(max(scene or 0, 0), start, size, stored, bool(entry.pyramid_type), dtype, *where)


def painted(
    path: Path, blocks: Sequence[Placed], shape: tuple[int, ...], dtype: Any
) -> ArrayReader:
    """Return the array that the blocks fill. Where there is none, it is NaN or else zero."""
    corners = np.array([placed.corner for placed in blocks])
    bounds = corners, corners + [placed.shape for placed in blocks]
    read = partial(_read, path, blocks, bounds, shape, np.dtype(dtype))
    return ArrayReader(shape, np.dtype(dtype), read, blocks[0].shape)


def _read(
    path: Path,
    blocks: Sequence[Placed],
    bounds: tuple[Array, Array],
    shape: Sequence[int],
    dtype: np.dtype,
    key: Key,
) -> Array:
    wanted = selected(shape, key)
    values = np.full(list(map(len, wanted)), np.nan if dtype.kind == "f" else 0, dtype)
    is_near = (bounds[0] <= [r[-1] for r in wanted]) & (bounds[1] > [r[0] for r in wanted])
    with path.open("rb") as file:
        for placed in (blocks[index] for index in np.flatnonzero(is_near.all(axis=1)).tolist()):
            parts = list(map(_overlap, wanted, placed.corner, placed.shape))
            if all(target.start < target.stop for target, _ in parts):
                file.seek(placed.block.offset)
                pixels = _decode(path, file.read(placed.block.n_bytes), placed.block)
                target, source = zip(*parts, strict=True)
                values[target] = _resized(pixels.reshape(placed.stored_shape), placed.shape)[source]
    return values


def _overlap(wanted: range, start: int, size: int) -> tuple[slice, slice]:
    """Which of the wanted indices lie in a block, and where they are in it."""
    first, last = (
        len(range(wanted.start, min(edge, wanted.stop), wanted.step))
        for edge in (start, start + size)
    )
    inside = wanted[first:last]
    return slice(first, last), slice(inside.start - start, inside.stop - start, inside.step)


def _resized(pixels: Array, shape: Sequence[int]) -> Array:
    """By nearest neighbours, which leaves each value and its noise as measured."""
    for axis, size in enumerate(shape):
        if size != pixels.shape[axis]:
            pixels = pixels.take(
                (np.linspace(0, pixels.shape[axis] - 1, size) + 0.5).astype(int), axis
            )
    return pixels


def _decode(path: Path, data: bytes, block: Block) -> Array:
    """(pixel, sample), with colours as red, green and blue."""
    import imagecodecs

    count, n_samples = math.prod(block.stored.values()), block.stored[SAMPLES]
    if block.compression in (_JPEG, _JPEG_XR):
        decode = (
            imagecodecs.jpeg8_decode if block.compression == _JPEG else imagecodecs.jpegxr_decode
        )
        return np.reshape(decode(data), (count // n_samples, -1))[:, :3]
    if block.compression == _ZSTD:
        data = bytes(imagecodecs.zstd_decode(data))
    elif block.compression == _ZSTD_WITH_HEADER:
        # The header starts with its own length, and may say that all low bytes come first.
        is_split = data[:2] == b"\x03\x01" and data[2] & 1
        data = bytes(imagecodecs.zstd_decode(data[data[0] :]))
        if is_split:
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    elif block.compression != _RAW:
        raise InputError(
            f"{path.name} uses a camera's own compression, which is not read. Save it again from "
            "ZEN, uncompressed or with zstd."
        )
    return np.frombuffer(data, block.dtype, count).reshape(-1, n_samples)[:, 2::-1]

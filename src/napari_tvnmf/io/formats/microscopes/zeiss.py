"""Zeiss's .czi files. czifile finds the blocks, which are put together here as they are needed."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import ArrayReader, Key, selected
from napari_tvnmf.io.files.limits import check_length
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of, lambda_axis
from napari_tvnmf.io.metadata.attributes import parse_xml
from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

_NAMES = {"T": "t", "H": "phase", "V": "view", "I": "illumination", "R": "rotation"}
_RAW, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 4, 5, 6
_SEGMENT_HEADER = 32


@dataclass(frozen=True)
class _Block:
    """Where a block lies in its scene, and its bytes in the file."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    size: int
    compression: int


def _read_scene(
    path: Path, blocks: Sequence[_Block], shape: Sequence[int], dtype: np.dtype, key: Key
) -> Array:
    """The blocks are painted in their order. Where there is none, a mosaic is NaN."""
    wanted = selected(shape, key)
    values = np.full(list(map(len, wanted)), np.nan if dtype.kind == "f" else 0, dtype)
    with path.open("rb") as file:
        for block in blocks:
            parts = list(map(_overlap, wanted, block.corner, block.shape))
            if all(target.start < target.stop for target, _ in parts):
                file.seek(block.offset)
                target, source = zip(*parts, strict=True)
                values[target] = _decode(path, file.read(block.size), block)[source]
    return values


def _overlap(wanted: range, start: int, size: int) -> tuple[slice, slice]:
    """Which of the wanted indices lie in a block, and where they are in it."""
    first, last = (
        len(range(wanted.start, min(edge, wanted.stop), wanted.step))
        for edge in (start, start + size)
    )
    inside = wanted[first:last]
    return slice(first, last), slice(inside.start - start, inside.stop - start, inside.step)


def _decode(path: Path, data: bytes, block: _Block) -> Array:
    import imagecodecs

    if block.compression == _JPEG:
        return np.reshape(imagecodecs.jpeg8_decode(data), block.shape)
    if block.compression == _JPEG_XR:
        return np.reshape(imagecodecs.jpegxr_decode(data), block.shape)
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
    return np.frombuffer(data, block.dtype, int(np.prod(block.shape))).reshape(block.shape)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import czifile

        with czifile.CziFile(str(path), multifile=False) as file:
            for position in (file.header.directory_position, file.header.metadata_position):
                check_length(path, position + _SEGMENT_HEADER)
            yield file


def open_container(path: Path) -> Container:
    """Each scene at full resolution."""
    with _open(path) as file:
        root = parse_xml(file.metadata() or "<none/>", path.name)
        scenes = defaultdict(list)
        for entry in sorted(file.subblock_directory, key=lambda entry: entry.mosaic_index or 0):
            if entry.file_part != file.header.file_part:
                raise InputError(
                    f"{path.name} is one of several parts. Save it again from ZEN as one file."
                )
            if not entry.pyramid_type and entry.stored_shape >= entry.shape:
                scenes[dict(zip(entry.axes, entry.start, strict=True)).get("S", 0)].append(entry)
        names = {
            s.get("Index"): s.get("Name") for s in root.iterfind(".//Dimensions/S/Scenes/Scene")
        }
        signals = [
            _signal(path, names.get(str(index)) or f"Scene {index + 1}", entries, _axes(root))
            for index, entries in sorted(scenes.items())
        ]
    return container_of(path, signals)


def _signal(path: Path, name: str, entries: Sequence[Any], known: dict[str, Axis]) -> Signal:
    starts = np.array([entry.start for entry in entries])
    shapes = np.array([entry.stored_shape for entry in entries])
    # A block may be stored finer than the grid on which it is placed.
    starts = (starts - starts.min(axis=0)) * shapes // [entry.shape for entry in entries]
    letters, ends = entries[0].axes, (starts + shapes).max(axis=0)
    if ends[-1] > 1:
        raise InputError(
            f"{path.name} is a colour camera's picture. Export it as TIFF to use its three colours."
        )
    kept = [index for index, letter in enumerate(letters) if ends[index] > 1 or letter in "YX"]
    blocks = []
    for entry, start, shape in zip(entries, starts[:, kept], shapes[:, kept], strict=True):
        check_length(path, entry.file_position + _SEGMENT_HEADER)
        segment = entry.data_segment()
        check_length(path, segment.data_offset + segment.data_size)
        where = segment.data_offset, segment.data_size, entry.compression
        blocks.append(
            _Block(tuple(start.tolist()), tuple(shape.tolist()), np.dtype(entry.dtype), *where)
        )
    size, dtype = tuple(ends[kept].tolist()), np.result_type(*{block.dtype for block in blocks})
    if not _covers(blocks, size):
        dtype = np.result_type(dtype, np.float32)
    letters = [letters[index] for index in kept]
    axes = [known.get(letter) or Axis(_NAMES.get(letter, letter.lower())) for letter in letters]
    band = letters.index("C") if "C" in letters else None
    read = partial(_read_scene, path, blocks, size, dtype)
    return Signal(name, ArrayReader(size, dtype, read, blocks[0].shape), axes=axes, band=band)


def _covers(blocks: Sequence[_Block], shape: tuple[int, ...]) -> bool:
    """Whether the blocks leave no gap, judged on the cells between all their edges."""
    starts = np.array([block.corner for block in blocks])
    stops = starts + [block.shape for block in blocks]
    edges = [np.union1d(starts[:, axis], stops[:, axis]) for axis in range(len(shape))]
    covered = np.zeros([len(edge) - 1 for edge in edges], bool)
    for start, stop in zip(starts, stops, strict=True):
        ends = zip(edges, start, stop, strict=True)
        cells = tuple(slice(*np.searchsorted(edge, (low, high))) for edge, low, high in ends)
        covered[cells] = True
    return bool(covered.all())


def _axes(root: Any) -> dict[str, Axis]:
    known = {}
    for distance in root.iterfind(".//Scaling/Items/Distance"):
        letter, metres = distance.get("Id", ""), float(distance.findtext("Value") or 0)
        known[letter] = Axis(letter.lower(), "µm", step=metres * 1e6)
    if seconds := root.findtext(".//Dimensions/T/Positions/Interval/Increment"):
        known["T"] = Axis("t", "s", step=float(seconds))
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    # A lambda stack states each bin's range, and names the bin by its rounded centre.
    named = axis_from_names([channel.get("Name", "") for channel in channels]).values
    for centers in (
        [_middle(channel.findtext("DetectionWavelength/Ranges")) for channel in channels],
        [] if named is None else named.tolist(),
        [_middle(channel.findtext("EmissionWavelength")) for channel in channels],
    ):
        known["C"] = lambda_axis(centers)
        if known["C"].values is not None:
            break
    return known


def _middle(text: str | None) -> float | None:
    numbers = re.findall(r"\d+(?:\.\d+)?", text or "")
    return float(np.mean(list(map(float, numbers)))) if 1 <= len(numbers) <= 2 else None

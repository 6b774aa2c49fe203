"""Nikon's .nd2 files, through nd2."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import ArrayReader, Key, selected
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of, with_bands_along
from napari_tvnmf.io.metadata.channels import Channel, channel_axis
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array

_FRAME_LETTERS = "CYXS"


def _read_frames(path: Path, n_loops: int, missing: set[int], dtype: Any, key: Key) -> Array:
    """Each frame has all its channels. Those that are `missing` are NaN."""
    with _open(path) as file:
        loops, frame = file.shape[:n_loops], file.shape[n_loops:]
        numbers = np.arange(np.prod(loops, dtype=int)).reshape(loops)[key[:n_loops]]
        values = np.empty(list(map(len, selected(file.shape, key))), dtype)
        for index, number in np.ndenumerate(numbers):
            if number in missing:
                values[index] = np.nan
            else:
                values[index] = file.read_frame(int(number)).reshape(frame)[key[n_loops:]]
    return values


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import nd2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of metadata that we do not read
        with nd2.ND2File(path) as file:
            yield file


def open_container(path: Path) -> Container:
    """The file's one image, with stage positions as an axis."""
    with _open(path) as file:
        letters = list(file.sizes)
        n_loops = sum(letter not in _FRAME_LETTERS for letter in letters)
        shape = tuple(file.shape)
        missing = _missing_frames(file, count := math.prod(shape[:n_loops]))
        dtype = np.result_type(file.dtype, np.float32) if missing else file.dtype
        read = partial(_read_frames, path, n_loops, missing, dtype)
        stored = ArrayReader(shape, dtype, read, (1,) * n_loops + shape[n_loops:])
        known = _axes(file)
    axes = [known.get(letter, Axis()) for letter in letters]
    lost = f"The file lacks {len(missing)} of its {count} frames, which are taken as unmeasured."
    signal = Signal(path.stem, stored, axes=axes, guesses=[lost] if missing else [])
    bands = [index for index, letter in enumerate(letters) if letter in "CS"]
    return container_of(path, [with_bands_along(signal, bands)])


def _missing_frames(file: Any, count: int) -> set[int]:
    """nd2 gives zeros for a frame that is not in the file, and has no public list of those."""
    present = getattr(getattr(file, "_rdr", None), "_frame_offsets", None)
    return set(range(count)) - set(present) if isinstance(present, dict) else set()


def _axes(file: Any) -> dict[str, Axis]:
    known = {"P": Axis("position"), **{letter: Axis(letter.lower()) for letter in "XYZT"}}
    for loop in file.experiment:
        periods = getattr(loop.parameters, "periods", [loop.parameters])
        steps = {getattr(period, "periodMs", 0) for period in periods}
        if loop.type.endswith("TimeLoop") and len(steps) == 1:
            known["T"] = Axis("t", "s", step=steps.pop() / 1000)
    channels = [] if file.is_legacy else file.metadata.channels or []
    if channels:
        volume = channels[0].volume
        calibration = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        for letter, step, is_known in calibration:
            known[letter] = Axis(letter.lower(), "µm" if is_known else None, step=step)
        known["C"] = channel_axis(list(map(_channel, channels)))
    return known


def _channel(stated: Any) -> Channel:
    flags = set(stated.microscope.modalityFlags)
    return Channel(
        stated.channel.name,
        emission=stated.channel.emissionLambdaNm,
        is_fluorescence="fluorescence" in flags,
        is_transmitted="transmitDetector" in flags,
    )

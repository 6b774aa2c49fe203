"""Nikon's .nd2 files, through nd2."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import ArrayReader, Key, selected
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of, lambda_axis
from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array

_FRAME_LETTERS = "CYXS"


def _read_frames(path: Path, n_loops: int, key: Key) -> Array:
    """Each frame has all its channels."""
    with _open(path) as file:
        loops, frame = file.shape[:n_loops], file.shape[n_loops:]
        numbers = np.arange(np.prod(loops, dtype=int)).reshape(loops)[key[:n_loops]]
        values = np.empty(list(map(len, selected(file.shape, key))), file.dtype)
        for index, number in np.ndenumerate(numbers):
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
        shape, read = tuple(file.shape), partial(_read_frames, path, n_loops)
        stored = ArrayReader(shape, file.dtype, read, (1,) * n_loops + shape[n_loops:])
        known = _axes(file)
    axes = [known.get(letter, Axis()) for letter in letters]
    band = next((letters.index(letter) for letter in "CS" if letter in letters), None)
    return container_of(path, [Signal(path.stem, stored, axes=axes, band=band)])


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
        known["C"] = lambda_axis([item.channel.emissionLambdaNm for item in channels])
        named = axis_from_names([item.channel.name for item in channels])
        if known["C"].values is None and named.values is not None:
            known["C"] = lambda_axis(named.values.tolist())
    return known

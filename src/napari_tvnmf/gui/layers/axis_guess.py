"""A layer's spectral axis: the stated one, or a guess that is made once for its data."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Layer

from napari_tvnmf.gui.layers.tags import Opened, tag_of
from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.spectral_axis import AxisGuess, guess_spectral_axis, named_spectral_axis


class _Guess(NamedTuple):
    evidence: tuple[Any, ...]
    axis: int
    read: bool


_GUESSES: "WeakKeyDictionary[Layer, _Guess]" = WeakKeyDictionary()


def full_resolution(layer: Layer) -> LazyArray:
    return layer.data[0] if layer.multiscale else layer.data


def possible_axes(layer: Image) -> list[int | None]:
    """The axes of the layer's data that could be spectral. A plain picture has None."""
    if layer.rgb:
        return [layer.ndim]
    return list(range(layer.ndim)) if layer.ndim >= 3 else [None]


def axis_of(layer: Image) -> int | None:
    """It reads no lazy data."""
    if len(axes := possible_axes(layer)) == 1:
        return axes[0]
    stated = _stated(layer)
    return _guess(layer).axis if stated is None else stated


def is_guessed(layer: Image) -> bool:
    """Whether neither the file, the axis names nor the user said which axis is spectral."""
    if isinstance(tag := tag_of(layer.metadata), Opened) and _stated(layer) == 0:
        return any(isinstance(guess, AxisGuess) for guess in tag.cube.guesses)
    named = named_spectral_axis(layer.axis_labels)
    return len(possible_axes(layer)) > 1 and _stated(layer) is None and named is None


def needs_a_look(layer: Image) -> bool:
    """Whether reading some of its lazy data could tell the bands from depth or time."""
    is_open = layer.ndim > 3 and is_guessed(layer) and _stated(layer) is None
    return is_open and not _guess(layer).read


def look_at_data(layer: Image) -> int:
    """A better guess, to pass to `remember`. Call it in a worker."""
    data = layer.data[-1] if layer.multiscale else layer.data
    return guess_spectral_axis(data, layer.axis_labels, _calibrated(layer), read_lazy=True)


def remember(layer: Image, axis: int) -> None:
    _GUESSES[layer] = _guess(layer)._replace(axis=axis, read=True)


def _stated(layer: Image) -> int | None:
    stated = layer.metadata.get("spectral_axis")
    is_axis = isinstance(stated, int | np.integer) and -layer.ndim <= stated < layer.ndim
    return int(stated) % layer.ndim if is_axis else None


def _calibrated(layer: Image) -> tuple[bool, ...]:
    steps = zip(layer.scale, layer.units, strict=True)
    return tuple(bool(step != 1) or str(unit) != "pixel" for step, unit in steps)


def _guess(layer: Image) -> _Guess:
    data, labels, calibrated = full_resolution(layer), tuple(layer.axis_labels), _calibrated(layer)
    evidence = (tuple(data.shape), labels, calibrated)
    if layer not in _GUESSES or _GUESSES[layer].evidence != evidence:
        axis = guess_spectral_axis(data, labels, calibrated)
        _GUESSES[layer] = _Guess(evidence, axis, isinstance(data, np.ndarray))
    return _GUESSES[layer]

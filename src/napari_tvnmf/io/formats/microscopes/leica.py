"""Leica's .lif and .lof files, through liffile."""

from functools import partial
from pathlib import Path
from typing import Any

from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray
from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.files.limits import check_length, check_memory
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array

# By liffile's letter: our name and unit, and the factor from the file's metres or seconds.
_AXES = {
    **{letter: (letter.lower(), "µm", 1e6) for letter in "XYZ"},
    "T": ("t", "s", 1.0),
    "λ": ("emission", "nm", 1e9),
    "Λ": ("excitation", "nm", 1e9),
}
_NAMES = {"M": "tile", "C": "channel", "L": "loop"}
_BAND_LETTERS = ("λ", "Λ", "C", "S")


def _read_image(path: Path, index: int, key: Key) -> Array:
    """An image that liffile has to rearrange, and so to load whole."""
    import liffile

    with liffile.LifFile(path) as file:
        check_memory(path, file.images[index].nbytes)
        return file.images[index].asarray()[key]


def open_container(path: Path) -> Container:
    """The project's images, those with a wavelength axis first."""
    import liffile

    with quiet("liffile"), liffile.LifFile(path) as file:
        images = [(index, image) for index, image in enumerate(file.images) if _is_decoded(image)]
        signals = [_signal(path, index, image) for index, image in images]
    signals.sort(key=lambda signal: signal.band is None or not signal.axes[signal.band].unit)
    return container_of(path, signals)


def _is_decoded(image: Any) -> bool:
    """liffile reads neither a lifetime image's photons nor channels of unlike types."""
    try:
        return not image.is_flim and image.nbytes > 0
    except ValueError:
        return False


def _signal(path: Path, index: int, image: Any) -> Signal:
    letters, block = list(image.sizes), image.memory_block
    axes = []
    for letter in letters:
        if letter in _AXES and letter in image.coords:
            name, unit, factor = _AXES[letter]
            values = image.coords[letter] * factor
            axes.append(Axis(name, unit, values.round(6) if unit == "nm" else values))
        else:
            axes.append(Axis(_AXES[letter][0] if letter in _AXES else _NAMES.get(letter, "")))
    band = next((letters.index(letter) for letter in _BAND_LETTERS if letter in letters), None)
    read = partial(_read_image, path, index)
    stored: StoredArray = ArrayReader(image.shape, image.dtype, read, is_whole=True)
    if block.offset > 0 and block.size == image.nbytes and "S" not in letters:
        stored = RawArray(path, block.offset, image.shape, image.dtype)
    elif block.offset > 0:
        check_length(path, block.offset + block.size)
    is_aside = band is None or letters[band] == "S"
    return Signal(image.path, stored, axes=axes, band=band, aside=is_aside)

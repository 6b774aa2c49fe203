"""Leica's .lif and .lof files, through liffile."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray
from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.files.limits import check_length, check_memory
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of, with_bands_along
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.units import convert, is_length

# By liffile's letter: the dimension's number in the file, and our name and unit.
_AXES = {
    **{letter: (number, letter.lower(), "µm") for number, letter in enumerate("XYZ", 1)},
    "T": (4, "t", "s"),
    "λ": (5, "emission", "nm"),
    "Λ": (9, "excitation", "nm"),
}
_NAMES = {"M": "tile", "C": "channel", "L": "loop"}
_SECONDS = {"s": 1, "ms": 1e-3, "min": 60, "ks": 1e3}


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
    if all(signal.aside for signal in signals):  # colour pictures count where they are all it has
        signals = [replace(signal, aside=signal.band is None) for signal in signals]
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
    read = partial(_read_image, path, index)
    stored: StoredArray = ArrayReader(image.shape, image.dtype, read, is_whole=True)
    if block.offset > 0 and block.size == image.nbytes and "S" not in letters:
        stored = RawArray(path, block.offset, image.shape, image.dtype)
    elif block.offset > 0:
        check_length(path, block.offset + block.size)
    # Channels that were taken in sequence lie on both sides of z, and liffile calls them C and C1.
    bands = [letters.index(letter) for letter in "λΛ" if letter in letters][:1]
    is_colour = not bands and "S" in letters
    has_dyes = any(element.get("DyeName") for element in image.xml_element.iter())
    signal = Signal(
        image.path,
        stored,
        axes=[_axis(image, letter) for letter in letters],
        modality="fluorescence" if bands or (has_dyes and not is_colour) else None,
        aside=is_colour,
    )
    signal = with_bands_along(signal, bands or [i for i, k in enumerate(letters) if k[0] in "CS"])
    return replace(signal, aside=True) if signal.band is None else signal


def _axis(image: Any, letter: str) -> Axis:
    """An image that was never calibrated counts its pixels, under an empty unit."""
    if letter not in _AXES:
        return Axis(_NAMES.get(letter, ""))
    number, name, unit = _AXES[letter]
    element = image.xml_element.find(f".//Dimensions/DimensionDescription[@DimID='{number}']")
    stated, values = "" if element is None else element.get("Unit", ""), image.coords.get(letter)
    if values is not None and unit == "s" and stated.lower() in _SECONDS:
        return Axis(name, unit, values * _SECONDS[stated.lower()])
    if values is None or unit == "s":
        return Axis(name)
    if unit == "nm" and not stated and values.max() < 1e-4:  # no other unit gives such numbers
        stated = "m"
    if not is_length(stated):
        return Axis(name)
    values = convert(values, stated, unit)
    return Axis(name, unit, values.round(6) if unit == "nm" else values)

"""Bruker's OPUS spectra, through brukeropus. Their endings count up from .0."""

import struct
from pathlib import Path

import numpy as np

from napari_tvnmf.io.files.limits import check_length
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import container_of, spectrum
from napari_tvnmf.io.metadata.layout import Axis

SIGNATURE = b"\n\n\xfe\xfe"
_UNITS = {"WN": "1/cm", "MI": "µm"}
_CHANNELS = ("sm", "rf")  # the single beams, of which absorbance and the like are made
_BY_PRODUCTS = ("ph", "match")  # the phase, and an instrument's own checks
_MODALITIES = {"a": "absorbance", "atr": "absorbance", "ra": "raman", "r": "reflectance"}


def open_container(path: Path) -> Container:
    """The result spectrum. The single beams and interferograms are read only by name."""
    import brukeropus

    _check_complete(path)
    file = brukeropus.read_opus(str(path))
    blocks = {key: getattr(file, key) for key in (*file.series_keys, *file.data_keys)}
    units = {key: _UNITS.get(getattr(block, "dxu", "")) for key, block in blocks.items()}
    spectral = [key for key in blocks if units[key] and not key.startswith(_BY_PRODUCTS)]
    results = [key for key in spectral if not key.startswith(_CHANNELS)]
    best = (results or sorted(spectral, key=lambda key: key.startswith("rf")))[:1]
    guesses = []
    if len(results) > 1:
        others = ", ".join(results[1:])
        guesses = [f"Its block {best[0]} is taken. Name the variable to read another: {others}."]
    signals = []
    for key, block in blocks.items():
        values, bands = np.asarray(block.y), Axis("", units[key], block.x)
        details = {"guesses": guesses, "modality": _MODALITIES.get(key.partition("_")[0])}
        signals.append(spectrum(key, values, bands, aside=key not in best, **details))
    return container_of(path, signals)


def _check_complete(path: Path) -> None:
    """The directory lists each block's type, its length in words of four bytes, and its start."""
    check_length(path, 24)
    with path.open("rb") as file:
        start, _, count = struct.unpack("<12x3I", file.read(24))
        check_length(path, start + 12 * count)
        file.seek(start)
        entries = np.frombuffer(file.read(12 * count), "<u4").reshape(-1, 3).astype(int)
    check_length(path, int((entries[:, 2] + 4 * entries[:, 1]).max(initial=0)))

"""Band centres in a list beside a cube that states none, such as "wavelengths.txt"."""

import re
from pathlib import Path

from napari_tvnmf.io.formats.text.spectra import read_band_axis
from napari_tvnmf.io.metadata.band_names import counts_up
from napari_tvnmf.io.metadata.layout import plain_name
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.units import normalize_unit, unit_in_label

_LIST = r"(wave_?lengths?|wave_?numbers?|wvls?|wls?|energies|lambdas?)([_ -](nm|um|ev))?\.(txt|csv)"
_LARGEST_BYTES = 2**20


def with_listed_centers(cube: Cube, path: Path) -> Cube:
    """`cube` with the centres of a list that is named after `path` or after nothing, and fits."""
    if cube.band_centers is not None:
        return cube
    for file in _lists(path):
        try:
            axis = read_band_axis(file)
        except (InputError, OSError):
            continue
        centers = axis.coordinates(cube.data.shape[-1])
        if centers is not None and not counts_up(centers):
            unit = normalize_unit(axis.unit) or unit_in_label(file.stem.rpartition("_")[2])
            return with_changes(
                cube,
                band_centers=centers,
                band_unit=unit,
                sources=(*cube.sources, file),
                guesses=(*cube.guesses, f"The band centres are taken from {file.name}."),
            )
    return cube


def _lists(path: Path) -> list[Path]:
    """Those that bear the cube's name come first."""
    name = re.compile(rf"({re.escape(plain_name(path))}[_. -])?{_LIST}", re.IGNORECASE)
    try:
        files = (path if path.is_dir() else path.parent).iterdir()
        found = [f for f in files if name.fullmatch(f.name) and f.stat().st_size < _LARGEST_BYTES]
    except OSError:
        return []
    return sorted(found, key=lambda file: (-len(file.name), file.name))

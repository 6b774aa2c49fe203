"""One set of endmembers for a series of files."""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import numpy as np

from napari_tvnmf.analysis.unmixing.pipeline import endmember_steps
from napari_tvnmf.cli.console import with_bar
from napari_tvnmf.cli.shared_trust import SharedTrust
from napari_tvnmf.io.results.settings import read_settings, write_settings
from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.spectra import Spectra

_FILE_NAME = "shared_endmembers.json"
_CHOSEN_ONCE = ("n_endmembers", "brightness", "background", "maps", "separation")


def shared_endmembers(
    files: list[Path],
    read: Callable[[Path], Cube],
    settings: UnmixSettings,
    known: Spectra | None,
    arguments: argparse.Namespace,
    folder: Path,
) -> tuple[UnmixSettings, Spectra, SharedTrust | None]:
    """The settings and spectra that map each file. They are saved, so that a re-run goes on."""
    if not settings.automatic:
        raise InputError("--shared needs the automatic mode. Leave out --weights and --method.")
    path = folder / _FILE_NAME
    if arguments.overwrite or not path.exists():
        series = _series(files, read)
        learning = endmember_steps(series, settings, known=known)
        found, learnt = with_bar(learning, "All files", quiet=arguments.quiet)
        spectra = Spectra(found.values, found.names, series.band_centers, series.band_unit)
        trust = {
            "verdicts": [verdict.word for verdict in learnt.verdicts],
            "reasons": [verdict.reason for verdict in learnt.verdicts],
            "remedies": [verdict.remedy for verdict in learnt.verdicts],
            "endmember_range": learnt.endmember_range,
        }
        write_settings(
            learnt.settings, path, overwrite=arguments.overwrite, known=spectra, trust=trust
        )
    saved = read_settings(path)
    if isinstance(saved.settings, UnmixSettings) and saved.known is not None:
        # What was left to the data is chosen once for all files, so that their maps compare.
        chosen = {
            name: getattr(saved.settings, name)
            for name in _CHOSEN_ONCE
            if getattr(settings, name) in (None, "auto")
        }
        resolved = replace(settings, **chosen)
        same_known = known is None or known.names == saved.known.names[: len(known)]
        if same_known and resolved == replace(saved.settings, memory_limit=settings.memory_limit):
            return resolved, saved.known, SharedTrust.of(saved.trust, saved.known)
    raise InputError(f"{path} was made with other settings. Use another folder, or --overwrite.")


def _series(files: list[Path], read: Callable[[Path], Cube]) -> Cube:
    """Every plane of the files that have the usual bands, as one lazy cube padded with NaN."""
    cubes = []
    for path in files:
        try:
            cubes.append(read(path))
        except InputError:
            continue  # It is reported when its own turn comes.
        cubes[-1].data = _lazy(cubes[-1].data, path, read)
    if not cubes:
        read(files[0])
        raise InputError("None of the files could be read.")
    counts = Counter(len(cube.good_bands) for cube in cubes)
    first = max(cubes, key=lambda cube: counts[len(cube.good_bands)])
    cubes = [cube for cube in cubes if _same_bands(cube, first)]
    planes = [cube.data[index] for cube in cubes for index in np.ndindex(cube.data.shape[:-3])]
    height, width = (max(plane.shape[axis] for plane in planes) for axis in (0, 1))
    stack = da.stack([_padded(plane, height, width) for plane in planes])
    geometry = replace(Geometry.of_pixels(3), axes=("file", "y", "x"))
    good = np.all([cube.good_bands for cube in cubes], axis=0)
    series = Cube(stack, first.band_centers, first.band_unit, good, geometry=geometry)
    return with_changes(series, provenance=first.provenance)


def _same_bands(cube: Cube, other: Cube) -> bool:
    if len(cube.good_bands) != len(other.good_bands):
        return False
    if cube.band_centers is None or other.band_centers is None:
        return True
    step = np.ptp(other.band_centers) / len(other.band_centers)
    return bool(np.all(np.abs(cube.band_centers - other.band_centers) <= step / 2))


def _lazy(data: LazyArray, path: Path, read: Callable[[Path], Cube]) -> LazyArray:
    """A small file is read again when needed, since a long series of them would fill the memory."""
    if not isinstance(data, np.ndarray):
        return data
    return da.from_delayed(dask.delayed(lambda: read(path).data)(), data.shape, data.dtype)


def _padded(plane: LazyArray, height: int, width: int) -> LazyArray:
    if plane.shape[:2] == (height, width):
        return plane
    padding = ((0, height - plane.shape[0]), (0, width - plane.shape[1]), (0, 0))
    floats = plane.astype(np.result_type(plane.dtype, np.float32))
    return da.pad(floats, padding, constant_values=np.nan)

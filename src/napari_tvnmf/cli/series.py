"""One set of endmembers for a series of files."""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import numpy as np

from napari_tvnmf.analysis.spectra.known import known_spectra
from napari_tvnmf.analysis.unmixing.pipeline import endmember_steps
from napari_tvnmf.cli.console import with_bar
from napari_tvnmf.cli.fingerprint import series_digests
from napari_tvnmf.cli.shared_trust import SharedTrust
from napari_tvnmf.io.files.atomic import is_result_folder
from napari_tvnmf.io.files.records import to_json
from napari_tvnmf.io.results.settings import read_settings, write_settings
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Spectra

_FILE_NAME = "shared_endmembers.json"
_CHOSEN_ONCE = ("n_endmembers", "brightness", "background", "maps", "separation")


def shared_endmembers(
    files: list[Path],
    read: Callable[[Path], Cube],
    settings: UnmixSettings,
    known: Spectra | None,
    preparation: list[PrepareSettings],
    arguments: argparse.Namespace,
    folder: Path,
) -> tuple[UnmixSettings, Spectra, SharedTrust | None]:
    """The settings and spectra that map each file. They are saved, so that a re-run goes on."""
    if not settings.automatic:
        raise InputError("--shared needs the automatic mode. Leave out --weights and --method.")
    path, given = folder / _FILE_NAME, series_digests(known, preparation, vars(arguments))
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
            learnt.settings,
            path,
            overwrite=arguments.overwrite,
            known=spectra,
            trust=trust,
            learnt_with=given,
        )
    saved = read_settings(path)
    changed = "settings"
    if isinstance(saved.settings, UnmixSettings) and saved.known is not None:
        # What was left to the data is chosen once for all files, so that their maps compare.
        chosen = {
            name: getattr(saved.settings, name)
            for name in _CHOSEN_ONCE
            if getattr(settings, name) in (None, "auto")
        }
        resolved = replace(settings, **chosen)
        if isinstance(saved.learnt_with, dict):
            others = [what for what in given if given[what] != saved.learnt_with.get(what)]
        else:
            others = _changes_since_0_2(saved.known, known, lambda: _series(files, read), folder)
        if resolved != replace(saved.settings, memory_limit=settings.memory_limit):
            others.append("settings")
        if not others:
            return resolved, saved.known, SharedTrust.of(saved.trust, saved.known)
        changed = " and ".join(others)
    raise InputError(f"{path} was made with other {changed}. Use another folder, or --overwrite.")


def _changes_since_0_2(
    shared: Spectra, known: Spectra | None, open_series: Callable[[], Cube], folder: Path
) -> list[str]:
    """Earlier versions noted no digests, so their spectra and their results have to tell."""
    series, changes = open_series(), []
    steps = to_json([record.settings.summary() for record in series.provenance.preparation])
    results = (read_result(path) for path in folder.glob("*.zarr") if is_result_folder(path))
    earlier = next((result for result in results if result.details.get("shared")), None)
    if earlier and earlier.details.get("preparation", []) != steps:
        changes.append("preparation")
    elif known is not None:
        now = known_spectra(known, series).values
        is_same = known.names == shared.names[: len(known)] and all(
            map(_are_parallel, now, shared.values)
        )
        changes += [] if is_same else ["known spectra"]
    elif isinstance(earlier, UnmixResult) and "given" in (earlier.verdicts or ()):
        changes.append("known spectra")
    return changes


def _are_parallel(given: Array, learnt: Array) -> bool:
    """Learning rescales a known spectrum, and leaves its shape."""
    if given.shape != learnt.shape:
        return False
    pair = np.array([given, learnt])[:, np.isfinite(given + learnt)]
    pair /= np.maximum(pair.max(axis=1, keepdims=True), 1e-300)
    return np.allclose(pair[0], pair[1], atol=1e-4)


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

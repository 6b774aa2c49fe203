"""One set of endmembers for a series of files."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import numpy as np

from napari_tvnmf.analysis.series import SharedTrust, shared_model_steps, stacked
from napari_tvnmf.analysis.spectra.known import known_spectra
from napari_tvnmf.cli.console import with_bar
from napari_tvnmf.cli.fingerprint import series_digests
from napari_tvnmf.io.files.atomic import is_result_folder
from napari_tvnmf.io.files.records import to_json
from napari_tvnmf.io.results.settings import read_settings, write_settings
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Holding, Spectra

_FILE_NAME = "shared_endmembers.json"
_CHOSEN_ONCE = ("n_endmembers", "brightness", "background", "maps", "separation", "modality")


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
        learning = shared_model_steps(_cubes(files, read), settings, known)
        model = with_bar(learning, "All files", quiet=arguments.quiet)
        write_settings(
            model.settings,
            path,
            overwrite=arguments.overwrite,
            known=model.spectra,
            trust=model.trust,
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
            others = _changes_since_0_2(
                saved.known, known, lambda: stacked(_cubes(files, read)), folder
            )
        if resolved != replace(saved.settings, memory_limit=settings.memory_limit):
            others.append("settings")
        if not others:
            under = saved.trust.get("background") if isinstance(saved.trust, dict) else None
            saved.known.holding = Holding(
                is_final=True,
                background=None if under is None else np.array(under, float),
                preparation=[set(call.chosen()) for call in preparation],
            )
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


def _cubes(files: list[Path], read: Callable[[Path], Cube]) -> list[Cube]:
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
    return cubes


def _lazy(data: LazyArray, path: Path, read: Callable[[Path], Cube]) -> LazyArray:
    """A small file is read again when needed, since a long series of them would fill the memory."""
    if not isinstance(data, np.ndarray):
        return data
    return da.from_delayed(dask.delayed(lambda: read(path).data)(), data.shape, data.dtype)

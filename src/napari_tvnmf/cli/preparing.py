"""The steps of `prepare` that a batch puts each file through."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from napari_tvnmf.analysis.preparation.references import is_reference_file
from napari_tvnmf.api import prepare
from napari_tvnmf.io.results.settings import read_settings
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.settings.preparation import PrepareSettings


def requested_preparation(arguments: argparse.Namespace) -> list[PrepareSettings]:
    """That of the settings file, with its last call of `prepare` overruled by the flags."""
    saved = read_settings(arguments.settings).preparation if arguments.settings else ()
    *calls, last = saved or (PrepareSettings(),)
    given = {name: value for name, value in vars(arguments).items() if name in last.options()}
    return [call for call in (*calls, replace(last, **given)) if call.chosen()]


def without_references(files: list[Path], calls: list[PrepareSettings]) -> list[Path]:
    """A wildcard over a capture's folder finds its references too."""
    captures = [path for path in files if not any(is_reference_file(path, call) for call in calls)]
    return captures or files


def read_prepared(read: Callable[[Path], Cube], calls: list[PrepareSettings], path: Path) -> Cube:
    cube = read(path)
    for call in calls:
        cube = prepare(cube, **call.chosen())
    return cube

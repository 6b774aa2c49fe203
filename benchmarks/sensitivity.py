"""How much the accuracy depends on each constant of the automatic unmixing."""

import importlib
import pkgutil
import re
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from inspect import getsource
from unittest.mock import patch

import numpy as np
from harness import print_table
from scenes import Case
from suite import CHOSEN_WITH, mean_angle

from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import finish

_PACKAGES = ("napari_tvnmf.analysis.unmixing", "napari_tvnmf.solvers.simplex")
_JOINT_FIT = "napari_tvnmf.solvers.tvnmf.anchored"
_NUMBER = re.compile(r"^(_?[A-Z][A-Z_]*) = [\d.(]", re.MULTILINE)


def constants() -> Iterator[tuple[str, str]]:
    """The module and name of every named number."""
    paths = ((importlib.import_module(name).__path__, f"{name}.") for name in _PACKAGES)
    modules = [found.name for path in paths for found in pkgutil.walk_packages(*path)]
    for module in (*modules, _JOINT_FIT):
        for name in _NUMBER.findall(getsource(importlib.import_module(module))):
            if not isinstance(getattr(importlib.import_module(module), name), tuple):
                yield module, name


def changed(value: float, factor: float) -> float:
    """A share of a half or more cannot be doubled, so its distance from one is changed instead."""
    if isinstance(value, int):
        return max(round(value * factor), 1)
    return 1 - (1 - value) / factor if 0.5 < value < 1 else value * factor


@cache
def _scenes() -> list[tuple[Case, UnmixSettings, UnmixCache]]:
    """Those with a target, each with a cache for its statistics, which no constant here changes."""
    cases = ((entry, entry.make(0)) for entry in CHOSEN_WITH if entry.target)
    return [
        (c, UnmixSettings(n_endmembers=c.count, max_iterations=100, **e.options), UnmixCache())
        for e, c in cases
    ]


def median_angle(change: tuple[str, str, float]) -> float:
    module, name, factor = importlib.import_module(change[0]), *change[1:]
    angles = []
    with patch.object(module, name, changed(getattr(module, name), factor)):
        for case, settings, kept in _scenes():
            kept._stages = {"statistics": kept._stages.get("statistics", {})}
            angles.append(mean_angle(case, finish(unmix_steps(case.cube, settings, cache=kept))))
    return float(np.median(angles))


def main() -> None:
    found = list(constants())
    changes = [(*constant, factor) for constant in found for factor in (0.5, 2)]
    with ProcessPoolExecutor() as pool:
        usual, *medians = pool.map(median_angle, [(*found[0], 1), *changes])
    moves = np.reshape(medians, (-1, 2)) / usual - 1
    rows = [
        [f"{found[i][0].rpartition('.')[2]}.{found[i][1]}", *(f"{move:+.0%}" for move in moves[i])]
        for i in np.argsort(-np.abs(moves).max(axis=1))[:10]
    ]
    title = f"The ten of {len(found)} constants that move the median SAD of {usual:.3f} most"
    print_table(f"{title} (target: under 20 %)", ["Constant", "Halved", "Doubled"], rows)

"""The scenes that unmixing is scored on: those that the method was chosen with, and the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import hard_scenes
import lab_scenes
import numpy as np
import scenes
from scenes import Case
from scipy.optimize import linear_sum_assignment
from tablets import Tablet, shared_tablet, tablet

import napari_tvnmf as tvnmf
from napari_tvnmf.samples import eds_scene, fluorescence_scene

SEEDS = range(3)
_UNSEEN = 100
"""The draws that start here, or for terrain at twice this, had no part in choosing the method."""


@dataclass(frozen=True)
class Entry:
    """`make` gives the case for a seed. `options` are for the row that scores the endmembers."""

    name: str
    make: Callable[[int], Case]
    target: float | None = None
    options: dict[str, object] = field(default_factory=dict)

    def cases(self) -> Iterator[tuple[int, Case]]:
        return ((seed, self.make(seed)) for seed in SEEDS)


def _same(make: Callable[..., Case], *arguments: object) -> Callable[[int], Case]:
    return lambda _: make(*arguments)


def _drawn(make: Callable[[np.random.Generator], Case], first: int) -> Callable[[int], Case]:
    return lambda seed: make(np.random.default_rng(first + seed))


def _without_baseline(raw: Tablet) -> Case:
    """The true spectra go through the same step, as known ones do."""
    flat = tvnmf.prepare(raw.cube, baseline="smooth")
    return Case(
        np.asarray(flat.data),
        tvnmf.unmix(flat, known=raw.endmembers).endmembers[: len(raw.endmembers)],
    )


def _sample(make: Callable[..., object]) -> Callable[[int], Case]:
    def case(seed: int) -> Case:
        scene = make(seed=_UNSEEN + seed)
        return Case(scene.cube.data, scene.endmembers, with_background=False)

    return case


APART = {"separation": 1.0}

CHOSEN_WITH = [
    Entry("Samson", _same(scenes.samson), 0.028),
    Entry("Jasper Ridge", _same(scenes.jasper), 0.045),
    Entry("Five dyes", _same(scenes.dyes), 0.16),
    Entry("Five dyes, another cell", _same(lab_scenes.dyes33), 0.16),
    Entry("Summed dye controls", lab_scenes.summed_controls, 0.15),
    Entry("Dacite", _same(lab_scenes.dacite), 0.12),
    Entry("Core of core-shell particles", _same(lab_scenes.core_shell), 0.34, APART),
    Entry("Worm", _same(lab_scenes.worm), 0.07),
    Entry("Three stains", _same(lab_scenes.three_stains)),
    Entry("Cartilage", _same(lab_scenes.cartilage)),
    Entry("Oxides", _same(lab_scenes.oxides)),
    Entry("DC2", scenes.dc2, 0.012),
    Entry("Dyes with an offset", _same(lab_scenes.made, "offset_dyes"), 0.10),
    Entry("Dim dyes", _drawn(hard_scenes.dim_dyes, 0), 0.135),
    Entry("Precipitates", _same(lab_scenes.made, "precipitates"), 0.09, APART),
    Entry("Terrain", _same(lab_scenes.made, "terrain"), 0.03),
    Entry("Tablet", lambda _: _without_baseline(shared_tablet())),
    *(Entry(name, _drawn(make, 0)) for name, make in hard_scenes.HARD_SCENES.items()),
]

SET_ASIDE = [
    Entry("Jasper Ridge, 224 bands", _same(scenes.jasper_all_bands), 0.045),
    Entry(
        "Summed dye controls, other turns",
        lambda seed: lab_scenes.summed_controls(_UNSEEN + seed),
        0.15,
    ),
    Entry("DC2, other spectra", lambda seed: scenes.dc2(_UNSEEN + seed), 0.012),
    Entry("Dyes with an offset, other draws", _drawn(hard_scenes.offset_dyes, _UNSEEN), 0.10),
    Entry("Dim dyes, other draws", _drawn(hard_scenes.dim_dyes, _UNSEEN), 0.135),
    Entry("Dim dyes, counted", _drawn(hard_scenes.counted_dyes, _UNSEEN), 0.135),
    Entry("Precipitates, other draws", _drawn(hard_scenes.precipitates, _UNSEEN), 0.09, APART),
    Entry("Terrain, other draws", _drawn(hard_scenes.terrain, 2 * _UNSEEN), 0.03),
    Entry("Tablet, other draws", lambda seed: _without_baseline(tablet(_UNSEEN + seed))),
    Entry("Plain", _drawn(hard_scenes.plain, _UNSEEN)),
    Entry("Shading", _drawn(hard_scenes.shading, _UNSEEN)),
    Entry("Fluorescence sample", _sample(fluorescence_scene)),
    Entry("EDS sample", _sample(eds_scene)),
]


def as_measured(case: Case, result: tvnmf.UnmixResult) -> np.ndarray:
    """The endmembers, with the background added back where the references hold it."""
    if result.background is None or not case.with_background:
        return result.endmembers
    return result.endmembers + result.background


def paired_angles(case: Case, result: tvnmf.UnmixResult) -> dict[int, float]:
    """For each endmember that is paired with a reference, the angle between them."""
    spectra = as_measured(case, result)
    if case.scored_bands is not None:
        spectra = spectra[:, case.scored_bands]
    table = scenes.angles(spectra, case.endmembers)
    return {int(j): float(table[i, j]) for i, j in zip(*linear_sum_assignment(table), strict=True)}


def mean_angle(case: Case, result: tvnmf.UnmixResult) -> float:
    angles = list(paired_angles(case, result).values())
    return float(np.mean(angles)) if angles else np.nan


def miscount(case: Case, count: int) -> int:
    """How far `count` is from the nearest that is right."""
    return min((count - right for right in case.counts or [case.count]), key=abs)

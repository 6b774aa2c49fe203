"""Settling many sets of vertices on their `pure_pixels` and scoring them, on all cores."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.lanes import DOUBLE_LANES, filled, store
from napari_tvnmf.solvers.common.threads import Work, core_count, kernel, parallel_map
from napari_tvnmf.solvers.simplex.cost import CostTerms, closeness_cost, fit_cost
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import Workspace, project
from napari_tvnmf.solvers.simplex.pure_pixels import PurityRules, shift

_SETS_A_TASK = 8


class Trial(NamedTuple):
    cost: float
    vertices: Array


def settled(
    cloud: PointCloud, starts: list[Array], n_fixed: int, most_shifts: int, tolerance: float
) -> Work[list[Trial]]:
    """Each set after it has been shifted until no abundance changes by more than `tolerance`."""
    if not starts:
        return []
    sets, costs = np.array(starts, float, order="C"), np.empty(len(starts))
    problem = cloud.points, PurityRules.of(cloud, sets), CostTerms.of(cloud)
    # Without variability the purest points are the extreme ones; more shifts would slide in.
    limits = n_fixed, most_shifts if cloud.variability else min(most_shifts, 1), float(tolerance)
    # One long call a core, since handing Python's lock to and fro takes as long as a trial.
    n_tasks = min(core_count(), len(sets))
    spaces = [Workspace.empty(len(cloud.points), *sets.shape[1:]) for _ in range(n_tasks)]

    def settle(task: tuple[Array, Workspace]) -> None:
        _settle(*problem, sets, *task, *limits, costs)

    for first in range(0, len(sets), n_tasks * _SETS_A_TASK):
        last = min(first + n_tasks * _SETS_A_TASK, len(sets))
        parallel_map(
            settle, [(np.arange(first + i, last, n_tasks), x) for i, x in enumerate(spaces)]
        )
        yield
    return list(map(Trial, costs + closeness_cost(cloud, sets), sets))


def costs_of(cloud: PointCloud, sets: list[Array]) -> Work[Array]:
    """Of the sets as they are."""
    return np.array([trial.cost for trial in (yield from settled(cloud, sets, 0, 0, 0))])


def pure_means(cloud: PointCloud, vertices: Array) -> tuple[Array, Array]:
    """The vertices after one shift, and each point's weight in each, (vertex, point)."""
    sets, work = np.array([vertices], float), Workspace.empty(len(cloud.points), *vertices.shape)
    problem = cloud.points, PurityRules.of(cloud, sets), CostTerms.of(cloud)
    _settle(*problem, sets, np.arange(1), work, 0, 1, 0.0, np.empty(0))
    weights = work.pixels.targets.T[: len(vertices)].copy()
    return sets[0], weights / weights.sum(axis=1, keepdims=True)


@kernel
def _settle(
    points: Array,
    rules: PurityRules,
    terms: CostTerms,
    sets: Array,
    chosen: Array,
    work: Workspace,
    n_fixed: int,
    most_shifts: int,
    tolerance: float,
    costs: Array,
) -> None:
    """Shift the `chosen` sets in place, and write their `costs` unless that is empty."""
    abundances = work.pixels.abundances
    for which in chosen:
        # A set's outcome must not depend on the one before, and so on the number of cores.
        for point in range(len(abundances)):
            for first in range(0, abundances.shape[1], DOUBLE_LANES):
                store(abundances, (point, first), filled(1.0))
        change = np.inf
        for number in range(most_shifts + (len(costs) > 0)):
            project(points, sets[which], work)
            if number == most_shifts or change <= tolerance:
                costs[which] = fit_cost(points, terms, work)
                break
            change = shift(points, sets[which], n_fixed, rules, which, work)

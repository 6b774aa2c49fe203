"""The search for the set of purest pixels with the least `cost`, by seeded restarts and swaps."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.cost import nearest_angles
from napari_tvnmf.solvers.simplex.extremes import extremes, noise_reach
from napari_tvnmf.solvers.simplex.kmeans import kmeans
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import abundances_of, sensitivities
from napari_tvnmf.solvers.simplex.rare_points import mean_of
from napari_tvnmf.solvers.simplex.trials import Trial, settled

_TRIAL_POINTS = 2000
_TRIAL_SHIFTS = 8
_CLUSTERS_A_VERTEX = (1, 2, 4)
_MOST_SWEEPS = 4
_MOST_TRIED = 2
"""How many vertices are tried for removal or splitting, and how many axes for a new vertex."""

_CLEAR_GAIN = 0.02
_DOUBT = 0.2
"""How far a cost on the thinned points may be from that on all."""

_FINALISTS = 3
_MOST_FINALS = 3


class Search:
    """Finds sets of any size, of which the `fixed` vertices are the first, and remembers them."""

    def __init__(self, cloud: PointCloud, fixed: Array, n_bands: int, seed: int) -> None:
        self.fixed, self._seed, self._whole = fixed, seed, cloud
        rng = np.random.default_rng(seed)
        self._thinned = cloud.thinned(_TRIAL_POINTS, rng, cloud.anomaly_scores())
        self._variabilities = cloud.variabilities(n_bands)
        self._clouds: dict[tuple[float, bool], PointCloud] = {}
        self._grown: dict[int, list[Trial]] = {}
        self._best: dict[int, Array] = {}

    def holding(self, groups: list[Array]) -> "Search":
        """The same search with one more fixed vertex for each of these groups of pixels."""
        if not groups:
            return self
        other = copy.copy(self)
        other.fixed = np.vstack([self.fixed, *(mean_of(self._whole, group) for group in groups)])
        other._grown, other._best = {}, {}
        return other

    def cloud(self, count: int, *, whole: bool = False) -> PointCloud:
        """The points of the search, or all, with the variability that `count` vertices leave."""
        variability = self._variabilities[min(count, len(self._variabilities) - 1)]
        if (key := (float(variability), whole)) not in self._clouds:
            self._clouds[key] = replace(self._whole if whole else self._thinned, variability=key[0])
        return self._clouds[key]

    def grown(self, count: int) -> Work[Array]:
        """A quick answer: the extreme points, or the answer for one fewer with a vertex added."""
        if count not in self._grown:
            cloud = self.cloud(count)
            starts = [extremes(cloud.points, cloud.deviation, self.fixed, count)]
            if count > max(len(self.fixed), 1):
                starts += self.additions(cloud, (yield from self.grown(count - 1)))
            self._grown[count] = yield from self._settled(cloud, starts)
        return min(self._grown[count], key=_by_cost).vertices

    def best(self, count: int) -> Work[Array]:
        """The answer after restarts from clusters, and swaps of the vertices needed least."""
        if count in self._best:
            return self._best[count]
        cloud, rng = self.cloud(count), np.random.default_rng([self._seed, count])
        starts = self.removals(cloud, (yield from self.grown(count + 1)))
        for multiple in _CLUSTERS_A_VERTEX:
            centers = kmeans(cloud.points, cloud.reliability, multiple * count, rng)
            starts.append(extremes(centers, np.zeros(len(centers)), self.fixed, count))
        trials = [*self._grown[count], *(yield from self._settled(cloud, starts))]
        for _ in range(_MOST_SWEEPS if count > 1 else 0):
            before = min(trials, key=_by_cost)
            fewer = self.removals(cloud, before.vertices)
            swaps = [start for base in fewer for start in self.additions(cloud, base)]
            trials += yield from self._settled(cloud, swaps)
            if min(trials, key=_by_cost).cost > before.cost - _CLEAR_GAIN:
                break
        self._best[count] = yield from self._confirmed(trials, self.cloud(count, whole=True))
        return self._best[count]

    def _confirmed(self, trials: list[Trial], whole: PointCloud) -> Work[Array]:
        """The best on all the points. If the leaders do worse there, the next get their turn."""
        waiting = _distinct(trials)
        finals: list[Trial] = []
        limit = waiting[0].cost + _DOUBT
        for _ in range(_MOST_FINALS):
            starts = [trial.vertices for trial in waiting[:_FINALISTS] if trial.cost < limit]
            finals += yield from self._settled(whole, starts)
            waiting, limit = waiting[len(starts) :], min(finals, key=_by_cost).cost + _DOUBT
        return min(finals, key=_by_cost).vertices

    def _settled(self, cloud: PointCloud, starts: list[Array]) -> Work[list[Trial]]:
        return settled(cloud, starts, len(self.fixed), _TRIAL_SHIFTS, _CLEAR_GAIN / 4)

    def removals(self, cloud: PointCloud, vertices: Array) -> list[Array]:
        """The sets without one of the vertices that are needed least, or the most alike."""
        free = range(len(self.fixed), len(vertices))
        if not free:
            return []
        gains = np.linalg.norm(sensitivities(vertices), axis=0)
        need = (
            cloud.misfit_weights @ abundances_of(cloud.points, vertices) ** 2 / (gains**2 + 1e-300)
        )
        spare = sorted(free, key=need.__getitem__)
        closest = min(spare, key=nearest_angles(vertices).__getitem__)
        chosen = dict.fromkeys([*spare[:_MOST_TRIED], closest])
        return [np.delete(vertices, index, axis=0) for index in chosen]

    def additions(self, cloud: PointCloud, vertices: Array) -> Iterator[Array]:
        """The sets with one more vertex: at the worst point, or with one split in two."""
        abundances = abundances_of(cloud.points, vertices)
        rest = (cloud.by_direction - vertices.T @ abundances.T).astype(np.float32)
        distances = np.sqrt(np.einsum("dp,dp->p", rest, rest))
        surely = distances - noise_reach(len(rest)) * cloud.deviation
        yield np.vstack([vertices, cloud.points[surely.argmax()]])

        # The principal axes of the misfit: of all the points, and of each free vertex's own.
        n_fixed, weights = len(self.fixed), cloud.weight / cloud.scatter
        weights = np.vstack([weights, weights * abundances.T[n_fixed:] ** 2]).astype(np.float32)
        spreads, axes = np.linalg.eigh(np.array([rest * own @ rest.T for own in weights]))
        margins = 2 * np.sqrt(cloud.scatter)
        for along in axes[0].T[::-1][:_MOST_TRIED] @ rest:
            sides = np.maximum([along - margins, -along - margins], 0)
            sides *= sides * sides * cloud.misfit_weights
            side = sides[sides.sum(axis=1).argmax()]
            if side.any():
                yield np.vstack([vertices, side @ cloud.points / side.sum()])
        for index in np.argsort(-spreads[1:, -1], kind="stable")[:_MOST_TRIED]:
            along = (axes[1 + index, :, -1] @ rest).astype(float)
            sides = np.maximum([along, -along], 0) ** 2 * weights[1 + index] + 1e-300
            halves = sides @ cloud.points / sides.sum(axis=1, keepdims=True)
            yield np.vstack([np.delete(vertices, n_fixed + index, axis=0), halves])


def _by_cost(trial: Trial) -> float:
    return trial.cost


def _distinct(trials: list[Trial]) -> list[Trial]:
    """From the best on, without those that are much like a better one."""
    trials = sorted(trials, key=_by_cost)
    sets = np.array([trial.vertices for trial in trials])
    spacing = nearest_angles(sets) * np.linalg.norm(sets, axis=-1)
    chosen: list[int] = []
    for index, vertices in enumerate(sets):
        gaps = np.linalg.norm(vertices[:, None] - sets[chosen][:, None], axis=-1).min(axis=-1)
        if (gaps > spacing[index] / 4).any(axis=1).all():
            chosen.append(index)
    return [trials[index] for index in chosen]

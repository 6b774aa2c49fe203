"""The search among sets of purest pixels, by seeded restarts and swaps, without labels."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.unmixing.endmembers.point_cloud import PointCloud, fractions, misfits
from napari_tvnmf.analysis.unmixing.endmembers.pure_pixels import extremes, noise_reach, shift
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps

_TRIAL_POINTS = 3000
_TRIAL_SHIFTS = 10
_CLUSTERS_AN_ENDMEMBER = (1, 2, 3, 8)
_MOST_SWEEPS = 4
_MOST_SWAPPED = 4
_MOST_FINALISTS = 4
_MIXING_COST = 1.6
STAGE = "Finding the materials"


class _Trial(NamedTuple):
    cost: float
    vertices: Array


def search(cloud: PointCloud, fixed: Array, count: int, settings: UnmixSettings) -> Steps[Array]:
    """The `count` vertices, `fixed` ones first, that describe the cloud at the least cost.

    The first trial starts from the most extreme points. Unless it leaves only noise, others start
    from clusters, and then from the best so far with a vertex moved to where it is needed more.
    """
    rng = np.random.default_rng(settings.seed)
    few = cloud.thinned(_TRIAL_POINTS, rng)

    def settle(points: PointCloud, vertices: Array, most: int, done: float) -> Steps[_Trial]:
        mixtures = None
        # Without variability the purest points are the extreme ones; more shifts would slide in.
        for _ in range(most if cloud.variability else 1):
            yield Progress(STAGE, done)
            vertices, mixtures, moved = shift(points, vertices, len(fixed), mixtures)
            if moved <= settings.step_tolerance:
                break
        return _Trial(_cost(points, vertices), vertices)

    trials: list[_Trial] = []

    def attempt(starts: Iterable[Array], done: float) -> Steps[None]:
        for start in starts:
            trials.append((yield from settle(few, start, _TRIAL_SHIFTS, done)))
        trials.sort(key=lambda trial: trial.cost)

    start = extremes(cloud.points, np.sqrt(cloud.noise), fixed, count)
    if count == 1 or (not cloud.variability and _leaves_only_noise(few, start)):
        return (yield from settle(cloud, start, settings.max_iterations, 0.5)).vertices

    yield from attempt([start], 0)
    for multiple in _CLUSTERS_AN_ENDMEMBER:
        centers, sizes = _clusters(few, multiple * count, rng)
        yield from attempt([extremes(centers, np.zeros(len(centers)), fixed, count)], 0.1)
    for sweep in range(_MOST_SWEEPS):
        best = trials[0]
        swaps = _swaps(few, centers, sizes, best.vertices, len(fixed))
        yield from attempt(swaps, 0.2 + 0.6 * sweep / _MOST_SWEEPS)
        if trials[0].cost > best.cost - 0.02:
            break

    finals = []
    for vertices in _finalists(trials):
        finals.append((yield from settle(cloud, vertices, settings.max_iterations, 0.9)))
    return min(finals, key=lambda trial: trial.cost).vertices


def _cost(cloud: PointCloud, vertices: Array) -> float:
    """The cost of describing the cloud: its misfit, and how mixed its points are said to be.

    The second term tells a real material from one half of a varying one: were that split in two,
    every one of its pixels would have to be a mixture.
    """
    mixtures = fractions(cloud.points, vertices)
    # Plain least squares, or the variation of a dark material would outbid a rare bright one.
    variance = cloud.noise + cloud.variability / cloud.brightness**2
    misfit = misfits(cloud.points, vertices, mixtures) / variance
    # Beyond this a point counts only logarithmically, so that a spike cannot claim a vertex.
    limit = 50 * cloud.points.shape[1]
    unexplained = np.average(limit * np.log1p(misfit / limit), weights=cloud.weight)
    entropy = -np.einsum("pk,pk->p", mixtures, np.log(mixtures + 1e-12))
    mixing = float(np.average(entropy, weights=cloud.weight))
    return math.log(unexplained + 1e-12) + _MIXING_COST * mixing


def _leaves_only_noise(cloud: PointCloud, vertices: Array) -> bool:
    finest = cloud.subset(cloud.radius == cloud.radius.min())
    misfit = misfits(finest.points, vertices, fractions(finest.points, vertices)) / finest.noise
    return bool(np.average(misfit, weights=finest.weight) <= 1.5 * cloud.points.shape[1])


def _finalists(trials: list[_Trial]) -> list[Array]:
    """The best few of sorted trials that differ from each other and are near the best in cost."""
    chosen: list[Array] = []
    for cost, vertices in trials:
        spacing = np.sort(np.linalg.norm(vertices[:, None] - vertices, axis=-1))[:, 1]
        gaps = (np.linalg.norm(vertices[:, None] - other, axis=-1).min(axis=1) for other in chosen)
        if cost < trials[0].cost + 0.3 and all((gap > 0.15 * spacing).any() for gap in gaps):
            chosen.append(vertices)
    return chosen[:_MOST_FINALISTS]


def _clusters(cloud: PointCloud, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Weighted k-means, seeded as in k-means++: the centres and their weights."""
    mean = cloud.points.mean(axis=0)
    points, weights = cloud.points - mean, cloud.reliability
    centers = np.empty((count, points.shape[1]))
    distances = np.ones(len(points))
    for index in range(count):
        chance = weights * distances + 1e-300
        centers[index] = points[rng.choice(len(points), p=chance / chance.sum())]
        to_new = np.sum((points - centers[index]) ** 2, axis=1)
        distances = np.minimum(distances, to_new) if index else to_new
    for _ in range(8):
        nearest = np.argmin(np.sum(centers**2, axis=1) - 2 * points @ centers.T, axis=1)
        members = (nearest == np.arange(count)[:, None]) * weights
        sizes = members.sum(axis=1)
        centers[sizes > 0] = (members @ points)[sizes > 0] / sizes[sizes > 0, None]
    return centers + mean, sizes


def _swaps(
    cloud: PointCloud, centers: Array, sizes: Array, vertices: Array, n_fixed: int
) -> Iterator[Array]:
    """Starts in which a little-needed vertex moves to a poorly fitted place, or splits another."""

    def misfit_of_centers(kept: Array) -> Array:
        return misfits(centers, kept, fractions(centers, kept))

    free = range(n_fixed, len(vertices))
    spare = sorted(free, key=lambda i: sizes @ misfit_of_centers(np.delete(vertices, i, axis=0)))
    mixtures = fractions(cloud.points, vertices)
    rest = cloud.points - mixtures @ vertices
    surely_off = np.linalg.norm(rest, axis=1) - noise_reach(rest.shape[1]) * np.sqrt(cloud.noise)
    now = misfit_of_centers(vertices)
    targets = (
        centers[np.argmax(sizes * now)],
        centers[now.argmax()],
        cloud.points[surely_off.argmax()],
    )
    splits = {index: _halves(cloud, rest, mixtures[:, index]) for index in free}
    most_varied = sorted(free, key=lambda index: -splits[index][0])[:3]
    for index in spare[:_MOST_SWAPPED]:
        for target in np.unique(targets, axis=0):
            start = vertices.copy()
            start[index] = target
            yield start
        for other in set(most_varied) - {index}:
            start = vertices.copy()
            start[[other, index]] = splits[other][1]
            yield start


def _halves(cloud: PointCloud, rest: Array, share: Array) -> tuple[float, Array]:
    """How much one material's points vary along their main misfit, and their mean on each side."""
    weights = cloud.weight / cloud.scatter * share**2
    spreads, axes = np.linalg.eigh(rest.T @ (rest * weights[:, None]))
    along = rest @ axes[:, -1]
    sides = np.array([np.maximum(along, 0), np.minimum(along, 0)]) ** 2 * weights + 1e-300
    return spreads[-1], sides @ cloud.points / sides.sum(axis=1, keepdims=True)

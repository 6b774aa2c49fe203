"""Endmembers as the means of the purest pixels, and the search for the best such set."""

import math
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.cloud import Cloud, fractions, misfits, sensitivities
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps

_IMPURITY_RANGE = (0.02, 0.14)
"""How far below the purest a pixel may be and still count, without and with strong variability."""
_C = 1.5
_DV = 2.0
_BP = 1.0
_SEARCH_POINTS = 4000
_SEARCH_SHIFTS = 6
_MOST_SHIFTS = 40
_MOST_SWEEPS = 3
_MOST_SWAPPED = 6
_MIXING_COST = 1.5
_STAGE = "Finding the materials"
_LOG = None


class _Trial(NamedTuple):
    cost: float
    unexplained: float
    vertices: Array


def search(cloud: Cloud, fixed: Array, count: int, settings: UnmixSettings) -> Steps[Array]:
    """The `count` vertices, `fixed` ones first, that explain the cloud at the least cost.

    The first trial starts from the most extreme points. Unless it leaves only noise, others start
    from clusters, and then each vertex in turn is swapped for what the rest explain worst.
    """
    rng = np.random.default_rng(settings.seed)
    few = cloud.thinned(_SEARCH_POINTS, rng)

    def trial(start: Array) -> _Trial:
        return _judged(few, settle(few, start, len(fixed), _SEARCH_SHIFTS))

    extremes = _extremes(cloud.points, np.sqrt(cloud.noise), fixed, count)
    if not cloud.variability:
        return settle(cloud, extremes, len(fixed), 1)
    best = trial(extremes)
    for multiple in (1, 2, 2, 3, 8):
        yield Progress(_STAGE, 0.1)
        centers, sizes = _clusters(few, multiple * count, rng)
        candidate = trial(_extremes(centers, np.zeros(len(centers)), fixed, count))
        best = min(best, candidate, key=lambda item: item.cost)
    for sweep in range(_MOST_SWEEPS):
        before = best
        for start in _swaps(few, centers, sizes, before.vertices, len(fixed)):
            yield Progress(_STAGE, 0.3 + 0.7 * sweep / _MOST_SWEEPS)
            best = min(best, trial(start), key=lambda item: item.cost)
        if best.cost > before.cost - 0.02:
            break
    return settle(cloud, best.vertices, len(fixed), _MOST_SHIFTS)


def settle(cloud: Cloud, vertices: Array, n_fixed: int, most_shifts: int) -> Array:
    """Move each free vertex to the mean of its purest points, until it stays."""
    if len(vertices) == 1:
        return np.average(cloud.points, axis=0, weights=cloud.weight / cloud.scatter)[None]
    deviation = np.sqrt(cloud.noise)[:, None]
    reliability = (
        cloud.weight
        * cloud.brightness**_BP
        / (cloud.noise + cloud.variability + np.median(cloud.noise))
    )
    mixtures = None
    for shift in range(most_shifts):
        mixtures = purity = fractions(cloud.points, vertices, mixtures)
        if cloud.bright_direction is not None:
            purity = mixtures * np.linalg.norm(vertices, axis=1)
            purity /= purity.sum(axis=1, keepdims=True)
        sensitivity = sensitivities(vertices)
        gain = np.linalg.norm(sensitivity, axis=0)
        # A lower bound, so that noise alone does not make a point look pure.
        purity = purity - _C * deviation * gain
        allowed = np.clip(_DV * gain * math.sqrt(cloud.variability), *_IMPURITY_RANGE)
        # The first shifts are lenient, so that a vertex does not stay on a thin tail of outliers.
        if cloud.variability:
            allowed = allowed * max(2 - shift / 3, 1)
        membership = np.clip(2.5 + 2 * (purity - purity.max(axis=0)) / allowed, 0, 1)
        membership *= reliability[:, None]
        means = membership.T @ cloud.points / membership.sum(axis=0)[:, None]
        means[:n_fixed] = vertices[:n_fixed]
        moved = np.abs((means - vertices) @ sensitivity).max()
        vertices = means
        if shift > 3 and moved < 1e-3:
            break
    return vertices


def _judged(cloud: Cloud, vertices: Array) -> _Trial:
    """The cost of describing the cloud: its misfit, and how mixed its points are said to be.

    The second term tells a real material from one half of a varying one: split in two, every one of
    its pixels would have to be a mixture.
    """
    mixtures = fractions(cloud.points, vertices)
    weights = cloud.weight / cloud.scatter
    misfit = misfits(cloud.points, vertices, mixtures) / cloud.scatter
    limit = 50 * cloud.points.shape[1]
    unexplained = np.average(limit * np.log1p(misfit / limit), weights=cloud.weight)
    entropy = -np.sum(mixtures * np.log(mixtures + 1e-12), axis=1)
    cost = math.log(unexplained + 1e-12) + _MIXING_COST * np.average(entropy, weights=cloud.weight)
    if _LOG is not None:
        _LOG.append(
            (cost, math.log(unexplained), np.average(entropy, weights=cloud.weight), vertices)
        )
    return _Trial(cost, unexplained, vertices)


def _extremes(points: Array, deviation: Array, fixed: Array, count: int) -> Array:
    """Successive projections: add the point that is surely the farthest from those so far."""
    vertices = list(fixed)
    origin = fixed[0] if len(fixed) else points.mean(axis=0)
    rest = points - origin
    for direction in np.linalg.qr((fixed[1:] - origin).T).Q.T:
        rest -= np.outer(rest @ direction, direction)
    while len(vertices) < count:
        noise_reach = 3 + math.sqrt(max(points.shape[1] - len(vertices), 1))
        farthest = np.argmax(np.linalg.norm(rest, axis=1) - noise_reach * deviation)
        step = rest[farthest].copy()
        rest -= np.outer(rest @ step, step / (step @ step or 1.0)) if vertices else step
        vertices.append(points[farthest])
    return np.array(vertices)


def _clusters(cloud: Cloud, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Weighted k-means, seeded as in k-means++: the centres and their weights."""
    points = cloud.points - cloud.points.mean(axis=0)
    weights = cloud.weight / (cloud.scatter + np.median(cloud.scatter))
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
    return centers + cloud.points.mean(axis=0), sizes


def _swaps(
    cloud: Cloud, centers: Array, sizes: Array, vertices: Array, n_fixed: int
) -> list[Array]:
    """Starts in which one of the least needed vertices moves to what is then explained worst."""
    if len(vertices) == 1:
        return []

    def misfit_without(index: int, points: Array) -> Array:
        others = np.delete(vertices, index, axis=0)
        return misfits(points, others, fractions(points, others))

    of_centers = {index: misfit_without(index, centers) for index in range(n_fixed, len(vertices))}
    now = misfits(centers, vertices, fractions(centers, vertices))
    of_points = misfits(cloud.points, vertices, fractions(cloud.points, vertices))
    reach = 3 + math.sqrt(cloud.points.shape[1])
    targets = [
        centers[np.argmax(sizes * now)],
        centers[np.argmax(now)],
        cloud.points[np.argmax(np.sqrt(of_points) - reach * np.sqrt(cloud.noise))],
    ]
    starts = []
    for index in sorted(of_centers, key=lambda i: sizes @ of_centers[i])[:_MOST_SWAPPED]:
        for target in np.unique(targets, axis=0):
            starts.append(vertices.copy())
            starts[-1][index] = target
    return starts

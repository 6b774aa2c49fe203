"""Endmembers as the means of the purest pixels."""

import math
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.least_squares import Pixels
from napari_tvnmf.solvers.abundances.pivoting import STRUCK_OFF, close_up
from napari_tvnmf.solvers.common.lanes import (
    DOUBLE_LANES,
    filled,
    if_less,
    load,
    maximum,
    minimum,
    negative_bits,
    store,
    total,
    whole_lanes,
)
from napari_tvnmf.solvers.common.threads import kernel, kernel_part
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import Workspace, project, sensitivities

_LEAST_IMPURITY = 0.02
_MOST_IMPURITY = 0.13
"""How far below the purest a pixel may be and still count, without and with variability."""

_VARIABILITY_REACH = 8.0
"""A material's pure pixels spread over this many times the variability's standard deviation."""

_NOISE_MARGIN = 2.0
"""Standard deviations taken off each purity, so that noise alone does not make a point pure."""


class PureMeans(NamedTuple):
    """The vertices, and the `work` of the last shift, from which a projection starts quickly."""

    vertices: Array
    work: Workspace

    @property
    def memberships(self) -> Array:
        """(vertex, point): each point's weight in each mean."""
        weights = self.work.pixels.targets[:, : len(self.vertices)]
        shares: Array = (weights / (np.ones(len(weights)) @ weights)).T
        return shares


class Start(NamedTuple):
    """`vertices`, their `sensitivities`, and for each, in whole lanes, what makes a point pure."""

    vertices: Array
    sensitivity: Array
    lengths: Array
    margins: Array
    allowed: Array


def starts_at(cloud: PointCloud, sets: Array) -> list[Start]:
    """One for each of `sets` (set, vertex, direction)."""
    sets, n = np.array(sets, float, order="C"), sets.shape[1]
    sensitivity = sensitivities(sets)
    gains = np.sqrt(np.einsum("sdk,sdk->sk", sensitivity, sensitivity))
    excess = cloud.excess_noise(sets, sensitivity.mT).diagonal(axis1=1, axis2=2)
    reach = _VARIABILITY_REACH * math.sqrt(cloud.variability) * gains
    rules = np.zeros((3, len(sets), whole_lanes(n)))
    rules[..., :n] = (
        np.sqrt(np.einsum("skd,skd->sk", sets, sets)) ** (cloud.bright_direction is not None),
        _NOISE_MARGIN * gains * np.sqrt(excess),
        np.minimum(np.maximum(reach, _LEAST_IMPURITY), _MOST_IMPURITY),
    )
    return list(map(Start, sets, sensitivity, *rules))


def pure_means(
    cloud: PointCloud, start: Start, n_fixed: int = 0, most_shifts: int = 1, tolerance: float = 0
) -> PureMeans:
    """Move each free vertex to the mean of its purest points, by mean shift (Cheng, 1995).

    A material that varies fills a region, and its endmember is that region's middle, not its edge.
    """
    vertices = start.vertices.copy()
    work = Workspace.empty(len(cloud.points), *vertices.shape)
    points = cloud.points, cloud.deviation, cloud.reliability
    # Without variability the purest points are the extreme ones; more shifts would slide in.
    limits = n_fixed, most_shifts if cloud.variability else 1, float(tolerance), _MOST_IMPURITY
    _shift(*points, vertices, start, *limits, work)
    return PureMeans(vertices, work)


@kernel
def _shift(
    points: Array,
    deviation: Array,
    reliability: Array,
    vertices: Array,
    start: Start,
    n_fixed: int,
    most_shifts: int,
    tolerance: float,
    most_allowed: float,
    work: Workspace,
) -> None:
    (n, n_directions), means = vertices.shape, work.edges
    for _ in range(most_shifts):
        project(points, vertices, work)
        for first in range(0, n, DOUBLE_LANES):
            count = _weigh_members(work.pixels, deviation, reliability, start, most_allowed, first)
            _average(points, work.pixels.targets, work.pixels.pending[:count], means, first)
        largest = 0.0
        for k in range(n_fixed, n):
            for j in range(n):
                change = 0.0
                for direction in range(n_directions):
                    step = means[direction, k] - vertices[k, direction]
                    change += step * start.sensitivity[direction, j]
                largest = max(largest, abs(change))
            for direction in range(n_directions):
                vertices[k, direction] = means[direction, k]
        if largest <= tolerance:
            break


@kernel_part
def _weigh_members(
    pixels: Pixels,
    deviation: Array,
    reliability: Array,
    start: Start,
    most_allowed: float,
    first: int,
) -> int:
    """Put the memberships in place of the spent targets, list the members, and count them.

    Membership falls from one to zero around the allowed impurity, so that means move smoothly.
    """
    abundances, memberships, members = pixels.abundances, pixels.targets, pixels.pending
    lengths, margins = load(start.lengths, first), load(start.margins, first)
    purest, slack = filled(-1e300), filled(0.0)
    for point in range(len(abundances)):
        signal = load(abundances, (point, first)) * lengths
        whole = signal
        for others in range(0, len(start.lengths), DOUBLE_LANES):
            if others != first:
                whole += load(abundances, (point, others)) * load(start.lengths, others)
        noise = margins * deviation[point]
        purity = signal * (1 / (total(whole) + 1e-300)) - noise
        store(memberships, (point, first), purity)
        purest, slack = maximum(purest, purity), if_less(purest, purity, noise, slack)
    # Those within the purest's own noise of it may be just as pure.
    allowed = load(start.allowed, first)
    slope = 2 / maximum(allowed, minimum(slack, most_allowed))
    level = if_less(0, allowed, 2.5 - slope * purest, -np.inf)
    for point in range(len(abundances)):
        share = minimum(maximum(level + slope * load(memberships, (point, first)), 0), 1)
        store(memberships, (point, first), share * reliability[point])
        members[point] = point if negative_bits(0 - share) else STRUCK_OFF
    return close_up(members, len(members))


@kernel_part
def _average(points: Array, weights: Array, members: Array, means: Array, first: int) -> None:
    """Four directions at a time, so that no sum waits for its own last term."""
    last = points.shape[1] - 1
    for start in range(0, last + 1, 4):
        at = start, min(start + 1, last), min(start + 2, last), min(start + 3, last)
        mass = filled(1e-300)
        sums = filled(0.0), filled(0.0), filled(0.0), filled(0.0)
        for member in members:
            weight, point = load(weights, (member, first)), points[member]
            mass += weight
            sums = (
                sums[0] + weight * point[at[0]],
                sums[1] + weight * point[at[1]],
                sums[2] + weight * point[at[2]],
                sums[3] + weight * point[at[3]],
            )
        for index in range(4):
            store(means, (at[index], first), sums[index] / mass)


def extremes(points: Array, deviation: Array, fixed: Array, count: int) -> Array:
    """Successive projections (Araújo et al., 2001): add the point that is surely the farthest."""
    vertices = list(fixed)
    if not vertices:
        mean = np.ones(len(points)) @ points / len(points)
        vertices.append(
            points[_farthest(_squared_lengths(points - mean), deviation, points.shape[1])]
        )
    offsets = points - vertices[0]
    squares, spanned = _squared_lengths(offsets), np.empty((0, points.shape[1]))
    for index in range(1, count):
        if index == len(vertices):
            vertices.append(points[_farthest(squares, deviation, points.shape[1] - index)])
        step = vertices[index] - vertices[0]
        step -= spanned @ step @ spanned
        spanned = np.vstack([spanned, step / (math.sqrt(step @ step) or 1.0)])
        squares -= np.square(offsets @ spanned[-1])
    return np.array(vertices)


def _squared_lengths(offsets: Array) -> Array:
    squares: Array = np.einsum("pd,pd->p", offsets, offsets)
    return squares


def _farthest(squares: Array, deviation: Array, n_directions: int) -> int:
    return int(np.argmax(np.sqrt(np.maximum(squares, 0)) - noise_reach(n_directions) * deviation))


def noise_reach(n_directions: int) -> float:
    """How many standard deviations noise carries a point, at most, in so many directions."""
    return 3 + math.sqrt(max(n_directions, 1))

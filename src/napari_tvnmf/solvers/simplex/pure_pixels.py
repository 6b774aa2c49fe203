"""Endmembers as the means of the purest pixels."""

import math
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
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
    """The vertices, each point's weight in each (vertex, point), and the abundances before."""

    vertices: Array
    memberships: Array
    abundances: Array


class _PurityRule(NamedTuple):
    """The first three are per vertex, and the last two per point."""

    lengths: Array
    margins: Array
    allowed: Array
    most_allowed: float
    deviation: Array
    reliability: Array


def pure_means(
    cloud: PointCloud, vertices: Array, n_fixed: int, most_shifts: int, tolerance: float
) -> PureMeans:
    """Move each free vertex to the mean of its purest points, by mean shift (Cheng, 1995).

    A material that varies fills a region, and its endmember is that region's middle, not its edge.
    """
    vertices, sensitivity = np.array(vertices, float, order="C"), sensitivities(vertices)
    gains = np.sqrt(np.einsum("dk,dk->k", sensitivity, sensitivity))
    excess = cloud.excess_noise(vertices, sensitivity.T).diagonal()
    reach = _VARIABILITY_REACH * math.sqrt(cloud.variability) * gains
    rule = _PurityRule(
        np.linalg.norm(vertices, axis=1) ** (cloud.bright_direction is not None),
        _NOISE_MARGIN * gains * np.sqrt(excess),
        np.minimum(np.maximum(reach, _LEAST_IMPURITY), _MOST_IMPURITY),
        _MOST_IMPURITY,
        cloud.deviation,
        cloud.reliability,
    )
    work, memberships = (
        Workspace.of(cloud.points, vertices),
        np.empty((len(vertices), len(cloud.points))),
    )
    # Without variability the purest points are the extreme ones; more shifts would slide in.
    limits = n_fixed, most_shifts if cloud.variability else 1, float(tolerance)
    _shift(cloud.points, vertices, sensitivity, *limits, rule, work, memberships)
    return PureMeans(vertices, memberships, work.abundances)


@kernel
def _shift(
    points: Array,
    vertices: Array,
    sensitivity: Array,
    n_fixed: int,
    most_shifts: int,
    tolerance: float,
    rule: _PurityRule,
    work: Workspace,
    memberships: Array,
) -> None:
    n, n_directions = vertices.shape
    for _ in range(most_shifts):
        project(points, vertices, work)
        _weigh_members(work.abundances, rule, memberships)
        largest = 0.0
        for k in range(n_fixed, n):
            step, members = work.edges[k], memberships[k]
            for direction in range(n_directions):
                step[direction] = -vertices[k, direction]
            for index in range(len(points)):
                if members[index] > 0:
                    for direction in range(n_directions):
                        step[direction] += members[index] * points[index, direction]
            for j in range(n):
                change = 0.0
                for direction in range(n_directions):
                    change += step[direction] * sensitivity[direction, j]
                largest = max(largest, abs(change))
            for direction in range(n_directions):
                vertices[k, direction] += step[direction]
        if largest <= tolerance:
            break


@kernel_part
def _weigh_members(abundances: Array, rule: _PurityRule, memberships: Array) -> None:
    """Membership falls from one to zero around the allowed impurity, so means move smoothly."""
    lengths, margins, deviation = rule.lengths, rule.margins, rule.deviation
    for point in range(len(abundances)):
        total = 1e-300
        for k in range(len(lengths)):
            total += abundances[point, k] * lengths[k]
        for k in range(len(lengths)):
            purity = abundances[point, k] * lengths[k] / total
            memberships[k, point] = purity - margins[k] * deviation[point]
    for k in range(len(lengths)):
        row, purest, total, slack = memberships[k], -1e300, 0.0, 0.0
        for point in range(len(row)):
            if row[point] > purest:
                purest, slack = row[point], margins[k] * deviation[point]
        # Those within the purest's own noise of it may be just as pure.
        reach = max(rule.allowed[k], min(slack, rule.most_allowed))
        for point in range(len(row)):
            share = min(max(2.5 - 2 / reach * (purest - row[point]), 0.0), 1.0)
            row[point] = share * rule.reliability[point]
            total += row[point]
        for point in range(len(row)):
            row[point] /= total


def extremes(points: Array, deviation: Array, fixed: Array, count: int) -> Array:
    """Successive projections (Araújo et al., 2001): add the point that is surely the farthest."""
    vertices = list(fixed)
    origin = fixed[0] if len(fixed) else points.mean(axis=0)
    rest = points - origin
    for direction in np.linalg.qr((fixed[1:] - origin).T).Q.T:
        rest -= np.outer(rest @ direction, direction)
    while len(vertices) < count:
        distances = np.sqrt(np.einsum("pd,pd->p", rest, rest))
        farthest = np.argmax(distances - noise_reach(points.shape[1] - len(vertices)) * deviation)
        step = rest[farthest].copy()
        rest -= np.outer(rest @ step, step / (step @ step or 1.0)) if vertices else step
        vertices.append(points[farthest])
    return np.array(vertices)


def noise_reach(n_directions: int) -> float:
    """How many standard deviations noise carries a point, at most, in so many directions."""
    return 3 + math.sqrt(max(n_directions, 1))

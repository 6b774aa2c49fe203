"""Endmembers as the means of the purest pixels: one step of mean shift (Cheng, 1995).

A material that varies fills a region, and its endmember is that region's middle, not its edge.
"""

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
from napari_tvnmf.solvers.common.threads import kernel_part
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import Workspace, sensitivities

_LEAST_IMPURITY = 0.02
_MOST_IMPURITY = 0.13
"""How far below the purest a pixel may be and still count, without and with variability."""

_VARIABILITY_REACH = 8.0
"""A material's pure pixels spread over this many times the variability's standard deviation."""

_NOISE_MARGIN = 2.0
"""Standard deviations taken off each purity, so that noise alone does not make a point pure."""


class PurityRules(NamedTuple):
    """What makes a point pure, for each of several sets of vertices.

    `sensitivities` are the sets' own. The next three are (set, vertex), in whole lanes, and the
    last two are the points'.
    """

    sensitivities: Array
    lengths: Array
    margins: Array
    allowed: Array
    most_allowed: float
    deviation: Array
    reliability: Array

    @classmethod
    def of(cls, cloud: PointCloud, sets: Array) -> "PurityRules":
        """For `sets` (set, vertex, direction)."""
        sensitivity, n = sensitivities(sets), sets.shape[1]
        gains = np.sqrt(np.einsum("sdk,sdk->sk", sensitivity, sensitivity))
        excess = cloud.excess_noise(sets, sensitivity.mT).diagonal(axis1=1, axis2=2)
        reach = _VARIABILITY_REACH * math.sqrt(cloud.variability) * gains
        lengths, margins, allowed = np.zeros((3, len(sets), whole_lanes(n)))
        lengths[:, :n] = np.linalg.norm(sets, axis=-1) ** (cloud.bright_direction is not None)
        margins[:, :n] = _NOISE_MARGIN * gains * np.sqrt(excess)
        allowed[:, :n] = np.minimum(np.maximum(reach, _LEAST_IMPURITY), _MOST_IMPURITY)
        of_points = cloud.deviation, cloud.reliability
        return cls(sensitivity, lengths, margins, allowed, _MOST_IMPURITY, *of_points)


@kernel_part
def shift(
    points: Array, vertices: Array, n_fixed: int, rules: PurityRules, which: int, work: Workspace
) -> float:
    """Move the free vertices of a set, whose projection is in `work`, to their members' means.

    Returns the largest change, as an abundance. Of `work`, only the abundances survive, and the
    memberships take the targets' place.
    """
    (n, n_directions), means = vertices.shape, work.edges
    for first in range(0, n, DOUBLE_LANES):
        count = _weigh_members(work.pixels, rules, which, first)
        _average(points, work.pixels.targets, work.pixels.pending[:count], means, first)
    largest = 0.0
    for k in range(n_fixed, n):
        for j in range(n):
            change = 0.0
            for direction in range(n_directions):
                step = means[direction, k] - vertices[k, direction]
                change += step * rules.sensitivities[which, direction, j]
            largest = max(largest, abs(change))
        for direction in range(n_directions):
            vertices[k, direction] = means[direction, k]
    return largest


@kernel_part
def _weigh_members(pixels: Pixels, rules: PurityRules, which: int, first: int) -> int:
    """List the members of the vertices in one set of lanes, and count them.

    Membership falls from one to zero around the allowed impurity, so that means move smoothly.
    """
    abundances, memberships, members = pixels.abundances, pixels.targets, pixels.pending
    lengths, margins = rules.lengths[which], load(rules.margins, (which, first))
    purest, slack = filled(-1e300), filled(0.0)
    for point in range(len(abundances)):
        signal = load(abundances, (point, first)) * load(lengths, first)
        whole = signal
        for others in range(0, len(lengths), DOUBLE_LANES):
            if others != first:
                whole += load(abundances, (point, others)) * load(lengths, others)
        noise = margins * rules.deviation[point]
        purity = signal * (1 / (total(whole) + 1e-300)) - noise
        store(memberships, (point, first), purity)
        purest, slack = maximum(purest, purity), if_less(purest, purity, noise, slack)
    # Those within the purest's own noise of it may be just as pure.
    allowed = load(rules.allowed, (which, first))
    slope = 2 / maximum(allowed, minimum(slack, rules.most_allowed))
    level = if_less(0, allowed, 2.5 - slope * purest, -np.inf)
    for point in range(len(abundances)):
        share = minimum(maximum(level + slope * load(memberships, (point, first)), 0), 1)
        store(memberships, (point, first), share * rules.reliability[point])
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

"""Endmembers as the means of the purest pixels."""

import math

import numpy as np

from napari_tvnmf.analysis.unmixing.endmembers.point_cloud import (
    PointCloud,
    fractions,
    sensitivities,
)
from napari_tvnmf.model.arrays import Array

_LEAST_IMPURITY, _MOST_IMPURITY = 0.02, 0.13
"""How far below the purest a pixel may be and still count, without and with variability."""

_VARIABILITY_REACH = 8.0
_NOISE_MARGIN = 0.7


def shift(
    cloud: PointCloud, vertices: Array, n_fixed: int, start: Array | None = None
) -> tuple[Array, Array, float]:
    """Move each free vertex to the mean of its purest points.

    A material that varies fills a region, and its endmember is that region's middle, not its edge.
    Returns the vertices, the points' fractions before the move, and the move's size in fractions.
    """
    mixtures = purity = fractions(cloud.points, vertices, start)
    if cloud.bright_direction is not None:
        purity = mixtures * np.linalg.norm(vertices, axis=1)
        purity /= (purity @ np.ones(len(vertices)))[:, None]
    sensitivity = sensitivities(vertices)
    gain = np.linalg.norm(sensitivity, axis=0)[:, None]
    # A lower bound, so that noise alone does not make a point look pure.
    purity = purity.T - _NOISE_MARGIN * gain * np.sqrt(cloud.noise)
    reach = _VARIABILITY_REACH * gain * math.sqrt(cloud.variability)
    allowed = np.clip(reach, _LEAST_IMPURITY, _MOST_IMPURITY)
    impurity = purity.max(axis=1, keepdims=True) - purity
    # Membership falls from one to zero around the allowed impurity, so the means move smoothly.
    membership = np.clip(2.5 - 2 / allowed * impurity, 0, 1) * cloud.reliability
    means = membership @ cloud.points / membership.sum(axis=1, keepdims=True)
    means[:n_fixed] = vertices[:n_fixed]
    return means, mixtures, float(np.abs((means - vertices) @ sensitivity).max())


def extremes(points: Array, deviation: Array, fixed: Array, count: int) -> Array:
    """Successive projections: add the point that is surely the farthest from those so far."""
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

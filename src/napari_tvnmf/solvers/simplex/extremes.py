"""The points that lie farthest out, as a first guess at the vertices."""

import math

import numpy as np

from napari_tvnmf.model.arrays import Array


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

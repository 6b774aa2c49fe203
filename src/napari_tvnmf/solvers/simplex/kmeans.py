"""Weighted k-means, seeded as in k-means++ (Arthur and Vassilvitskii, 2007)."""

import numpy as np

from napari_tvnmf.model.arrays import Array

_ROUNDS = 6


def kmeans(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The clusters' centres."""
    mean = points.mean(axis=0)
    points = points - mean
    squares = np.einsum("pd,pd->p", points, points)
    centers, distances = np.empty((count, points.shape[1])), np.ones(len(points))
    for index, draw in enumerate(rng.random(count)):
        chances = np.cumsum(weights * distances + 1e-300)
        chosen = np.searchsorted(chances, draw * chances[-1])
        centers[index] = points[chosen]
        to_new = np.maximum(squares + squares[chosen] - 2 * (points @ points[chosen]), 0)
        distances = np.minimum(distances, to_new) if index else to_new
    for _ in range(_ROUNDS):
        nearest = np.argmax(points @ centers.T - np.sum(centers**2, axis=1) / 2, axis=1)
        members = np.zeros((count, len(points)))
        members[nearest, np.arange(len(points))] = weights
        sizes = members.sum(axis=1)
        centers[sizes > 0] = (members @ points)[sizes > 0] / sizes[sizes > 0, None]
    centers += mean
    return centers

"""Weighted k-means, seeded as in k-means++ (Arthur and Vassilvitskii, 2007)."""

import numpy as np

from napari_tvnmf.model.arrays import Array

_ROUNDS = 6


def kmeans(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The clusters' centres."""
    mean = weights @ points / weights.sum()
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
        nearness = centers @ points.T
        nearness -= np.einsum("kd,kd->k", centers, centers)[:, None] / 2
        members = (nearness == nearness.max(axis=0)) * weights
        sizes = members.sum(axis=1, keepdims=True)
        np.divide(members @ points, sizes, out=centers, where=sizes > 0)
    centers += mean
    return centers

"""A material that fills a few pixels, and so counts for almost nothing in any misfit."""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.quantiles import quantile
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud

_BEYOND_DOUBT = 8.0
"""Standard deviations, of noise and of the materials' variation, by which a rare one stands off."""

_FEWEST_PIXELS = 3
"""Fewer pixels with one odd spectrum may be faults that happen to agree."""

_ISOLATION = 0.8
"""Of the pixels that lean its way, this share are well along. The tail of a variation thins out."""

_MOST_TRIED = 5


def rare_pixels(cloud: PointCloud, vertices: Array) -> Array | None:
    """The pixels of a tight, isolated group outside the span of `vertices`, or None.

    Distances are Mahalanobis's, as in Reed and Yu's (1990) anomaly detector.
    """
    pixels = cloud.finest
    rest = (np.eye(vertices.shape[1]) - np.linalg.pinv(vertices) @ vertices) @ pixels.points.T
    standard = _standardized(pixels, rest)
    squares = np.einsum("dp,dp->p", standard, standard)
    for index in np.argsort(-squares)[:_MOST_TRIED]:
        distance = np.sqrt(squares[index])
        excess = cloud.excess_noise(pixels.points[[index]], rest.T[[index]]).item()
        if distance > _BEYOND_DOUBT * np.sqrt(excess):
            leads = standard[:, index] @ standard / distance
            group = (leads > 0.6 * distance) & (leads**2 > 0.8 * squares)
            isolated = pixels.weight @ group > _ISOLATION * pixels.weight @ (leads > 0.3 * distance)
            if isolated and np.count_nonzero(group) >= _FEWEST_PIXELS:
                found: Array = pixels.pixel[group]
                return found
    return None


def _standardized(pixels: PointCloud, rest: Array) -> Array:
    """`rest` (direction, point) on its principal axes, over a usual size that no outlier sets."""
    # Dark materials vary more in shape.
    darkness = 1 / np.minimum(pixels.brightness, 1) ** 2
    noise, weights = pixels.noise * (1 + pixels.removed_noise), pixels.weight / darkness
    usual = weights
    for _ in range(3):
        spreads, axes = np.linalg.eigh(rest * usual @ rest.T / usual.sum())
        variation = np.maximum(spreads - np.average(pixels.noise, weights=weights), 0)
        standard: Array = axes.T @ rest
        for row, varying in zip(standard, variation, strict=True):
            row /= np.sqrt(varying * darkness + noise)
        squares = np.einsum("dp,dp->p", standard, standard)
        usual = weights * (squares <= quantile(squares, 0.99))
    return standard


def mean_of(cloud: PointCloud, pixels: Array) -> Array:
    """The vertex that these pixels make."""
    own = cloud.finest.subset(np.isin(cloud.finest.pixel, pixels))
    vertex: Array = np.average(own.points, axis=0, weights=own.brightness)
    return vertex

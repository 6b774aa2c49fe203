"""How well a set of n vertices v describes a cloud, judged without labels:

    log(misfit) + mixing cost · mean entropy of the abundances − repulsion · Σ_k log(gap_k),

where gap_k is the angle to the nearest other vertex. The misfit alone would spend a vertex on
splitting a common material that varies. Its pixels would then all be mixtures, which the entropy
charges for, and its halves would lie close, which the repulsive prior does (Petralia, Rao and
Dunson, 2012).
"""

import math
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.lanes import DOUBLE_LANES, load, total
from napari_tvnmf.solvers.common.threads import kernel_part
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import Workspace

_MIXING_COST = 1.6
_REPULSION = 0.3
_DISTINCT_ANGLE = 0.3
"""Vertices this many radians apart, or as far as the cloud is wide, no longer repel."""

_OUTLIER_MISFIT = 50
"""Beyond this misfit in each direction a point counts logarithmically, so none claims a vertex."""

_ENTROPY_STEPS = 4096
_ENTROPIES = np.arange(_ENTROPY_STEPS + 1) / _ENTROPY_STEPS
_ENTROPIES *= -np.log(_ENTROPIES + 1e-300)
"""A table of −a·log a, since the logarithms would take as long as all the rest."""


class CostTerms(NamedTuple):
    """What `fit_cost` needs: three arrays over the points, and two constants."""

    weights: Array
    variance: Array
    removed: Array
    outlier_misfit: float
    mixing_cost: float

    @classmethod
    def of(cls, cloud: PointCloud) -> "CostTerms":
        limit = float(_OUTLIER_MISFIT * cloud.points.shape[1])
        return cls(cloud.weight, cloud.misfit_variance, cloud.removed_misfit, limit, _MIXING_COST)


def closeness_cost(cloud: PointCloud, vertices: Array) -> Array:
    """The last term, for each set of (..., vertex, direction)."""
    gaps = nearest_angles(vertices) / min(_DISTINCT_ANGLE, 3 * cloud.spread)
    costs: Array = -_REPULSION * np.log(np.clip(gaps, 1e-9, 1)).sum(axis=-1)
    return costs


def nearest_angles(vertices: Array) -> Array:
    """Each vertex's distance from the nearest other, over their length: about their angle."""
    distances = np.linalg.norm(vertices[..., None, :] - vertices[..., None, :, :], axis=-1)
    lengths = np.linalg.norm(vertices, axis=-1)
    angles = distances / (np.maximum(lengths[..., None], lengths[..., None, :]) + 1e-300)
    nearest: Array = (angles + 2 * np.eye(vertices.shape[-2])).min(axis=-1)
    return nearest


@kernel_part
def fit_cost(points: Array, terms: CostTerms, work: Workspace) -> float:
    """The first two terms, for the vertices whose projection is in `work`."""
    (weights, variance, removed, limit, mixing_cost), n = terms, len(work.gram)
    mass = unexplained = entropy = 0.0
    for index in range(len(points)):
        shares, misfit = work.pixels.abundances[index], removed[index]
        # ‖y − Ea‖² = ‖y‖² + a·(Ga − 2·Eᵀy), about the centre.
        for direction in range(points.shape[1]):
            misfit += (points[index, direction] - work.center[direction]) ** 2
        for first in range(0, n, DOUBLE_LANES):
            slopes = -2 * load(work.pixels.targets, (index, first))
            for k in range(n):
                slopes += load(work.products, (k, first)) * shares[k]
            misfit += total(slopes * load(shares, first))
        unexplained += (
            weights[index] * limit * math.log1p(max(misfit, 0) / (variance[index] * limit))
        )
        mixing = 0.0
        for k in range(n):
            share = shares[k] if (shares[k] > 0) & (shares[k] < 1) else 0.0
            mixing += _ENTROPIES[np.uint32(share * _ENTROPY_STEPS + 0.5)]
        entropy += weights[index] * mixing
        mass += weights[index]
    return float(math.log(unexplained / mass + 1e-12) + mixing_cost * entropy / mass)

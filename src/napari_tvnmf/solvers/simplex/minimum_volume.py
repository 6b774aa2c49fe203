"""Minimum-volume simplex fit, for scenes without pure pixels.

The objective is SISAL's (Bioucas-Dias, 2009), with each face's penalty set by the noise.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud

_DEPTH_OF_NOISE = 0.75
"""The mean depth, in standard deviations, of the points that noise puts beyond a true face."""

_DEPTH_BEYOND_DOUBT = 2.0
_FEWEST_OUTSIDE = 0.01
_MOST_NEWTON_STEPS = 200


def enclose(
    cloud: PointCloud, vertices: Array, n_fixed: int, tolerance: float
) -> Work[Array | None]:
    """The least-volume simplex around the cloud, or None if `vertices` already hold it.

    Where no pixel is pure, the purest ones leave many points outside, deeper than noise and
    variability explain. Each face then moves until the points beyond it are as deep as noise.
    """
    count = len(vertices)
    center = vertices.mean(axis=0)
    _, extents, plane = np.linalg.svd(vertices - center, full_matrices=False)
    if not 1 < count <= len(extents) + 1 or extents[count - 2] <= 1e-6 * extents[0]:
        return None
    plane = plane[: count - 1]

    def homogeneous(points: Array) -> Array:
        return np.vstack([plane @ (points - center).T, np.ones(len(points))])

    random = cloud.weight == cloud.weight.max()
    standard = homogeneous(cloud.points) / np.sqrt(cloud.scatter)
    sizes = np.flatnonzero(np.bincount(cloud.window, random))
    by_window = [standard.compress(random & (cloud.window == size), axis=1) for size in sizes]
    to_fractions = np.linalg.inv(homogeneous(vertices).T)
    depths = np.array([_depths(points, to_fractions) for points in by_window])
    if depths.max() < _DEPTH_BEYOND_DOUBT:
        return None
    # A face is placed by the window that shows it to be wrong, or else by the least noisy one.
    windows = np.where(depths.max(axis=0) > _DEPTH_BEYOND_DOUBT, depths.argmax(axis=0), -1)
    # The purest points stay inside, however rare their material is.
    kept = np.tile(homogeneous(vertices) / np.sqrt(np.median(cloud.scatter[random])), 20)
    witnesses = [np.hstack([by_window[window], kept]) for window in windows]
    for _ in range(_MOST_NEWTON_STEPS):
        change = _newton_step(witnesses, to_fractions, n_fixed)
        to_fractions = to_fractions @ (np.eye(count) + change)
        yield
        if np.abs(change).max() <= tolerance / 3:
            break
    enclosing: Array = np.linalg.inv(to_fractions)[:, :-1] @ plane + center
    return enclosing


def _depths(points: Array, to_fractions: Array) -> Array:
    """For each face, the mean depth of the points beyond it; a few outliers count for little."""
    beyond = np.clip((-to_fractions / np.linalg.norm(to_fractions[:-1], axis=0)).T @ points, 0, 10)
    n_beyond = np.count_nonzero(beyond, axis=1)
    depths: Array = beyond.sum(axis=1) / np.maximum(n_beyond, 0.05 * points.shape[1])
    return depths


def _newton_step(witnesses: list[Array], to_fractions: Array, n_fixed: int) -> Array:
    """A step Q ← Q(I + Δ) on Σ_face pull·½‖negative fractions‖² − log|det Q|.

    Each face has its own `witnesses`, (coordinate, point).
    The rows of Δ sum to zero, which keeps fractions summing to one; a fixed vertex's row is zero.
    """
    count = len(witnesses)
    identity, free = np.eye(count), slice(n_fixed, None)
    gains = np.linalg.norm(to_fractions[:-1], axis=0)
    mixtures = [to_fractions.T @ points for points in witnesses]
    pulls, inverses, gradients = [], [], []
    for face, (points, mixture) in enumerate(zip(witnesses, mixtures, strict=True)):
        beyond = np.flatnonzero(mixture[face] < 0)
        mass = max(points[-1, beyond].sum(), _FEWEST_OUTSIDE * points[-1].sum())
        # The pull that balances the volume's when the points beyond are at the depth of noise.
        pulls.append((count - 1) / (_DEPTH_OF_NOISE * gains[face] * mass))
        outside = mixture.take(beyond, axis=1)
        curvature = pulls[-1] * outside @ outside.T
        inverses.append(np.linalg.inv((curvature + 2 * identity)[free, free]))
        gradients.append((curvature - identity)[free, face])
    moves = np.einsum("fij,fj->fi", inverses, gradients)
    multiplier = np.linalg.solve(np.sum(inverses, axis=0), moves.sum(axis=0))
    change = np.zeros((count, count))
    change[free] = (np.array(inverses) @ multiplier - moves).T

    def objective(step: Array) -> float:
        outside = (np.minimum(c @ m, 0) for m, c in zip(mixtures, (identity + step).T, strict=True))
        penalty = sum(pull * (x @ x) / 2 for pull, x in zip(pulls, outside, strict=True))
        return float(penalty - np.linalg.slogdet(identity + step).logabsdet)

    change *= 0.3 / max(np.abs(change).max(), 0.3)
    now = objective(0 * change)
    while objective(change) > now and np.abs(change).max() > 1e-4:
        change /= 2
    return change

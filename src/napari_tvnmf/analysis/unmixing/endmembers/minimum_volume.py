"""Minimum-volume simplex fit, for scenes without pure pixels."""

import numpy as np

from napari_tvnmf.analysis.unmixing.endmembers.point_cloud import (
    PointCloud,
    fractions,
    sensitivities,
)
from napari_tvnmf.analysis.unmixing.endmembers.restarts import STAGE
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps

_NEARLY_FOUND = Progress(STAGE, 1)
_LEAST_STIFFNESS, _RIGID = 0.1, 10.0
_DEPTH_OF_NOISE = 0.75
"""The mean depth, in standard deviations, of the points that noise puts beyond a true face."""

_DEPTH_BEYOND_DOUBT = 2.5
_FEWEST_OUTSIDE = 0.01
_MOST_NEWTON_STEPS = 200


def refit(
    cloud: PointCloud, purest: Array, n_fixed: int, basis: Array, settings: UnmixSettings
) -> Steps[Array]:
    """Least squares in turn for fractions and non-negative spectra, tied to the `purest` points.

    This lets every pixel correct them, not only the pure ones. The tie tightens with the
    variability, which would otherwise push the vertices apart.
    """
    stiffness = _LEAST_STIFFNESS + 4 * cloud.variability / np.median(cloud.noise)
    if stiffness > _RIGID:
        return purest
    weights = (cloud.weight / cloud.scatter)[:, None]
    sensitivity = sensitivities(purest)
    # Noise alone gives every point a little of every vertex, which must not outvote a rare one.
    of_noise = 5 * cloud.weight.sum() * np.sum(sensitivity**2, axis=0)
    vertices, mixtures = purest, None
    for _ in range(settings.max_iterations):
        mixtures = fractions(cloud.points, vertices, mixtures)
        weighted = mixtures * weights
        gram = weighted.T @ mixtures
        ties = stiffness * np.diag(gram) + of_noise + 1e-9 * np.trace(gram)
        gram += np.diag(ties)
        targets = (weighted.T @ cloud.points + ties[:, None] * purest) @ basis
        spectra = vertices @ basis
        for index in [*range(n_fixed, len(spectra))] * 5:
            step = (targets[index] - gram[index] @ spectra) / gram[index, index]
            spectra[index] = np.maximum(spectra[index] + step, 0)
        before, vertices = vertices, spectra @ basis.T
        yield _NEARLY_FOUND
        if np.abs((vertices - before) @ sensitivity).max() <= settings.step_tolerance:
            break
    return vertices


def enclose(
    cloud: PointCloud, vertices: Array, purest: Array, n_fixed: int, settings: UnmixSettings
) -> Steps[Array | None]:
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
        return np.c_[(points - center) @ plane.T, np.ones(len(points))]

    random = cloud.subset(cloud.weight == cloud.weight.max())
    standard = homogeneous(random.points) / np.sqrt(random.scatter)[:, None]
    by_radius = [standard[random.radius == radius] for radius in np.unique(random.radius)]
    to_fractions = np.linalg.inv(homogeneous(vertices))
    depths = np.array([_depths(points, to_fractions) for points in by_radius])
    if depths.max() < _DEPTH_BEYOND_DOUBT:
        return None
    # A face is placed by the window that shows it to be wrong, or else by the least noisy one.
    windows = np.where(depths.max(axis=0) > 2, depths.argmax(axis=0), -1)
    # The purest points stay inside, however rare their material is.
    kept = np.tile(homogeneous(purest) / np.sqrt(np.median(random.scatter)), (20, 1))
    witnesses = [np.vstack([by_radius[window], kept]) for window in windows]
    for _ in range(_MOST_NEWTON_STEPS):
        change = _newton_step(witnesses, to_fractions, n_fixed)
        to_fractions = to_fractions @ (np.eye(count) + change)
        yield _NEARLY_FOUND
        if np.abs(change).max() <= settings.step_tolerance / 3:
            break
    enclosing: Array = np.linalg.inv(to_fractions)[:, :-1] @ plane + center
    return enclosing


def _depths(points: Array, to_fractions: Array) -> Array:
    """For each face, the mean depth of the points beyond it; a few outliers count for little."""
    beyond = np.clip(-points @ to_fractions / np.linalg.norm(to_fractions[:-1], axis=0), 0, 10)
    n_beyond = np.count_nonzero(beyond, axis=0)
    depths: Array = beyond.sum(axis=0) / np.maximum(n_beyond, 0.05 * len(points))
    return depths


def _newton_step(witnesses: list[Array], to_fractions: Array, n_fixed: int) -> Array:
    """A step Q ← Q(I + Δ) on Σ_face pull·½‖negative fractions‖² − log|det Q|.

    The rows of Δ sum to zero, which keeps fractions summing to one; a fixed vertex's row is zero.
    """
    count = len(witnesses)
    identity, free = np.eye(count), slice(n_fixed, None)
    gains = np.linalg.norm(to_fractions[:-1], axis=0)
    mixtures = [points @ to_fractions for points in witnesses]
    pulls, inverses, gradients = [], [], []
    for face, (points, mixture) in enumerate(zip(witnesses, mixtures, strict=True)):
        beyond = mixture[:, face] < 0
        mass = max(points[beyond, -1].sum(), _FEWEST_OUTSIDE * points[:, -1].sum())
        # The pull that balances the volume's when the points beyond are at the depth of noise.
        pulls.append((count - 1) / (_DEPTH_OF_NOISE * gains[face] * mass))
        curvature = pulls[-1] * mixture[beyond].T @ mixture[beyond]
        inverses.append(np.linalg.inv((curvature + 2 * identity)[free, free]))
        gradients.append((curvature - identity)[free, face])
    moves = np.einsum("fij,fj->fi", inverses, gradients)
    multiplier = np.linalg.solve(np.sum(inverses, axis=0), moves.sum(axis=0))
    change = np.zeros((count, count))
    change[free] = (np.array(inverses) @ multiplier - moves).T

    def objective(step: Array) -> float:
        outside = (np.minimum(m @ c, 0) for m, c in zip(mixtures, (identity + step).T, strict=True))
        penalty = sum(pull * (x @ x) / 2 for pull, x in zip(pulls, outside, strict=True))
        return float(penalty - np.linalg.slogdet(identity + step).logabsdet)

    change *= 0.3 / max(np.abs(change).max(), 0.3)
    now = objective(0 * change)
    while objective(change) > now and np.abs(change).max() > 1e-4:
        change /= 2
    return change

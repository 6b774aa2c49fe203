"""The least cone around the points, for scenes without pure pixels.

The objective is SISAL's (Bioucas-Dias, 2009), with each face's penalty set by the noise.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import FEWEST_PIXELS, SURE, Points

_DEPTH_OF_NOISE = np.sqrt(2 / np.pi)
"""The mean depth, in standard deviations, of the points that noise puts beyond a true face."""

_MOST_NEWTON_STEPS = 50
_TOLERANCE = 1e-3


def enclosing(points: Points, cone: Cone, variation: float) -> Cone | None:
    """The cone of least volume that holds the points, or None if `cone` already does.

    Where no pixel is pure, the purest ones leave many points outside, deeper than noise and
    variation explain. Each face then moves until the points beyond it are as deep as noise.
    """
    count = len(cone)
    if count <= max(cone.n_known, 1) or np.linalg.matrix_rank(cone.rays, rtol=1e-6) < count:
        return None
    dual = np.linalg.pinv(cone.rays)
    amounts = (points.values - cone.apex) @ dual
    if cone.closed:
        dual = cone.sensitivity.T
        amounts = (points.values - cone.rays.mean(axis=0)) @ dual + 1 / count
    standard = amounts / np.sqrt(points.noise + variation)[:, None]
    depths = np.clip(-standard / np.linalg.norm(dual, axis=0), 0, SURE**4)
    by_size = points.weight * (points.size == np.arange(3)[:, None])
    least_mass = by_size.sum(axis=1, keepdims=True) / 20
    depths = by_size @ depths / (np.maximum(by_size @ (depths > 0), least_mass) + 1e-300)
    if depths.max() < SURE:
        return None
    # A face is placed by the window that shows it to be wrong, or else by the least noisy one.
    weights = by_size[np.where(depths.max(axis=0) > SURE, depths.argmax(axis=0), -1)]
    # The purest points stay inside, however rare their material is.
    kept = np.eye(count) / np.sqrt(np.median(points.noise) + variation)
    standard = np.vstack([standard, kept])
    weights = np.hstack([weights, np.full((count, count), FEWEST_PIXELS / len(points.values))])
    to_amounts = np.eye(count)
    for _ in range(_MOST_NEWTON_STEPS):
        gains = np.linalg.norm(dual @ to_amounts, axis=0)
        change = _newton_step(standard @ to_amounts, weights, gains, cone.n_known)
        to_amounts += to_amounts @ change
        if np.abs(change).max() <= _TOLERANCE:
            break
    return cone.with_rays(np.linalg.solve(to_amounts, cone.rays))


def _newton_step(amounts: Array, weights: Array, gains: Array, n_fixed: int) -> Array:
    """A step Q ← Q(I + Δ) on Σ_face pull·½‖negative amounts‖² − log|det Q|.

    `weights` are (face, point). The rows of Δ sum to zero, which keeps each point's total amount;
    a fixed ray's row is zero.
    """
    count = len(gains)
    identity, free = np.eye(count), slice(n_fixed, None)
    beyond = weights * (amounts.T < 0)
    totals = np.abs(amounts.sum(axis=1))
    # The pull that balances the volume's when the points beyond are at the depth of noise.
    mass = np.maximum(beyond @ totals, weights @ totals / 100)
    pulls = (count - 1) / (_DEPTH_OF_NOISE * gains * mass + 1e-300)
    curvatures = (amounts.T * (pulls[:, None] * beyond)[:, None]) @ amounts
    inverses = np.linalg.inv((curvatures + 2 * identity)[:, free, free])
    gradients = (curvatures - identity)[np.arange(count), free, np.arange(count)]
    moves = np.einsum("fij,fj->fi", inverses, gradients)
    multiplier = np.linalg.solve(inverses.sum(axis=0), moves.sum(axis=0))
    change = np.zeros((count, count))
    change[free] = (inverses @ multiplier - moves).T

    def objective(step: Array) -> float:
        outside = np.minimum((identity + step).T @ amounts.T, 0)
        penalty = pulls @ np.einsum("fp,fp->f", weights, outside**2) / 2
        return float(penalty - np.linalg.slogdet(identity + step).logabsdet)

    change /= max(SURE**2 * np.abs(change).max(), 1)
    now = objective(0 * change)
    while objective(change) > now and np.abs(change).max() > _TOLERANCE:
        change /= 2
    return change

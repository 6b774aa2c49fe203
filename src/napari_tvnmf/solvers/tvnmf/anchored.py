"""TV-NMF whose endmembers are anchored to the purest pixels. Over abundances a and endmembers w,

    minimise  Σ_pixels ½‖y − brightness·(a @ w)‖² / variance + Σ_k λ_k·TV(a_k)
              + Σ_pixels Σ_k sparsity(a_k) + Σ_k ½·stiffness_k·‖w_k − anchor_k‖²

with a on the simplex and w ≥ 0. Without the last two terms the simplex grows without end, since
that flattens the maps. The sparsity is Zhang's (2010) minimax concave penalty, which charges only
for abundances within the noise of zero. The anchors are the boundary form of the minimum-volume
term of Zhuang, Lin, Figueiredo and Bioucas-Dias (2019).

The two factors take turns, with Nesterov's momentum on the endmembers.
"""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.least_squares import least_squares
from napari_tvnmf.solvers.abundances.primal_dual import AbundanceSolver
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.projection import sensitivities

_SPARSITY = 1.0
"""The penalty's slope at zero and its reach, both in standard deviations of an abundance."""

_NOISE_ANCHOR = 0.5
"""Noise gives every pixel a little of every material, which must not outvote a rare one's own."""

_STEPS_A_TURN = 4
_MOMENTUM = 0.6
_DAMPING = 0.8


class AnchoredProblem(NamedTuple):
    """Pixels as `coordinates` (patch, y, x, direction) in the orthonormal rows of `basis`.

    `variance` is each pixel's noise in any direction. A pixel's brightness is its inner product
    with `bright_direction`, or one without that; the `anchors` have a brightness of one. The first
    `n_fixed` do not move, and the others weigh `stiffness` times as much as their own pixels.
    `excess_noise` (anchor, abundance) multiplies the variance of an abundance at an anchor.
    """

    coordinates: Array
    valid: Array
    variance: Array
    basis: Array
    bright_direction: Array | None
    anchors: Array
    n_fixed: int
    stiffness: float
    tv_weights: Array
    noise_unit: float
    excess_noise: Array


def fit_anchored(
    problem: AnchoredProblem, tolerance: float, max_iterations: int
) -> Work[tuple[Array, bool]]:
    """The endmembers on the bands, (n, band), and whether they have stopped moving."""
    anchors, basis, direction = problem.anchors, problem.basis, problem.bright_direction
    count, shape, fixed = len(anchors), problem.valid.shape, slice(problem.n_fixed)
    pixels = np.ascontiguousarray(problem.coordinates.reshape(-1, len(basis)).T)
    deviation = np.sqrt(problem.variance).ravel()
    brightness = divisor = np.ones(len(deviation), np.float32)
    if direction is not None:
        brightness = np.maximum(direction.astype(np.float32) @ pixels, 0)
        divisor = np.maximum(brightness, np.float32(np.linalg.norm(direction)) * deviation)
    points, point_noise = pixels / divisor, deviation / divisor
    pixel_weights = problem.noise_unit / point_noise.reshape(shape)
    axis_weights = [0.0, *[float(problem.tv_weights.any())] * 2]
    to_amounts = brightness * problem.valid.ravel() / deviation
    whitened = pixels / deviation
    sensitivity = sensitivities(anchors)
    of_noise = _NOISE_ANCHOR * np.count_nonzero(problem.valid) * np.sum(sensitivity**2, axis=0)
    of_noise *= problem.excess_noise.diagonal()
    excess = problem.excess_noise.astype(np.float32)

    solver = AbundanceSolver(shape, count, valid=problem.valid)
    vertices = ahead = anchors
    pace = 1.0
    spectra, abundances, last_step = np.maximum(anchors @ basis, 0), None, 0 * anchors
    for _ in range(max_iterations):
        center = ahead.mean(axis=0)
        edges = ahead - center
        correlations = edges.astype(np.float32) @ points
        correlations -= (edges @ center).astype(np.float32)[:, None]
        if abundances is not None:
            correlations -= _sparsity_slopes(
                abundances, point_noise * np.sqrt(excess.T @ abundances), sensitivities(ahead)
            )
        yield from solver.set_problem(
            edges @ edges.T,
            correlations.T,
            axis_weights,
            endmember_weights=problem.tv_weights,
            pixel_weights=pixel_weights,
        )
        yield from solver.step(_STEPS_A_TURN * (3 if abundances is None else 1))
        abundances = solver.maps().reshape(count, -1)

        amounts = abundances * to_amounts
        gram = (amounts @ amounts.T).astype(float)
        ties = problem.stiffness * np.diag(gram) + of_noise + 1e-9 * np.trace(gram) + 1e-300
        gram += np.diag(ties)
        targets = amounts @ whitened.T + ties[:, None] * anchors
        free = slice(problem.n_fixed, None)
        targets = (targets[free] - gram[free, fixed] @ anchors[fixed]) @ basis
        spectra[free] = least_squares(gram[free, free], targets.T, simplex=False).T
        moved = np.vstack([anchors[fixed], spectra[free] @ basis.T])
        if direction is not None:
            levels = np.maximum(moved @ direction, 0.1)[:, None]
            moved, spectra = moved / levels, spectra / levels
        # The penalty is concave, and the turns can circle; each reversal shortens the steps.
        onward = np.vdot(moved - ahead, last_step) >= 0
        pace *= 1 if onward else _DAMPING
        step = pace * (moved - vertices)
        if np.abs(step @ sensitivity).max() <= tolerance:
            return spectra, True
        vertices, last_step = vertices + step, step
        ahead = vertices + _MOMENTUM * onward * step
    return spectra, False


def _sparsity_slopes(abundances: Array, point_noise: Array, sensitivity: Array) -> Array:
    """The penalty's tangent, in the units of the abundance solver's correlations."""
    gains = np.maximum(np.linalg.norm(sensitivity, axis=0), 1e-30).astype(np.float32)[:, None]
    reach = np.minimum(point_noise * (_SPARSITY * gains), 0.5)
    slopes: Array = np.maximum(1 - abundances / reach, 0) * point_noise * (_SPARSITY / gains)
    return slopes

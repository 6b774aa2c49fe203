"""TV-NMF whose endmembers are anchored to a start. Over amounts a ≥ 0 and endmembers w ≥ 0,

    minimise  Σ_pixels ½‖y − a @ w‖² / variance + Σ_k λ_k·TV(a_k)
              + Σ_pixels Σ_k sparsity(a_k) + Σ_k ½·tie_k·‖w_k − anchor_k‖²

Without the last two terms the endmembers drift apart without end, since that flattens the maps. The
sparsity is Zhang's (2010) minimax concave penalty, which charges only for amounts within the noise
of zero. The ties are the boundary form of the minimum-volume term of Zhuang, Lin, Figueiredo and
Bioucas-Dias (2019).

The factors take turns, with extrapolation that restarts whenever the objective would rise (Ang and
Gillis, 2019).
"""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.least_squares import least_squares
from napari_tvnmf.solvers.abundances.primal_dual import AbundanceSolver
from napari_tvnmf.solvers.common.threads import Work

_STEPS_A_TURN = 4
_MOMENTUM = 0.6


class AnchoredProblem(NamedTuple):
    """Pixels as `coordinates` (direction, patch, y, x) in the orthonormal rows of `basis`.

    `precision` (patch, y, x) is one over their variance, and zero where there is no pixel. The
    `anchors` are (n, band); the first `n_fixed` do not move. If `closed`, amounts sum to one.
    `gains` are the amounts' standard deviations in a pixel of variance one.
    """

    coordinates: Array
    precision: Array
    basis: Array
    anchors: Array
    n_fixed: int
    closed: bool
    ties: Array
    tv_weights: Array
    gains: Array


class AnchoredFit(NamedTuple):
    """`history` is the objective after each turn."""

    endmembers: Array
    amounts: Array
    history: list[float]
    converged: bool


def objective(problem: AnchoredProblem, amounts: Array, endmembers: Array) -> float:
    """For `amounts` (n, patch, y, x) and `endmembers` (n, band)."""
    flat, precision = amounts.reshape(len(amounts), -1), problem.precision.ravel()
    inside = endmembers @ problem.basis.T
    outside = endmembers - inside @ problem.basis
    rest = problem.coordinates.reshape(len(problem.basis), -1) - inside.T.astype(flat.dtype) @ flat
    misfit = np.einsum("dp,dp->p", rest, rest) @ precision.astype(float)
    misfit += np.sum((flat * precision @ flat.T) * (outside @ outside.T))

    valid, variation = problem.precision > 0, np.zeros(len(amounts))
    for axis in (-2, -1):
        linked = np.delete(valid, 0, axis) & np.delete(valid, -1, axis)
        steps = np.abs(np.diff(amounts, axis=axis)).reshape(len(amounts), -1)
        variation += steps @ linked.ravel().astype(steps.dtype)
    near_zero = _nearness_to_zero(problem, flat)
    sparsity = np.sum(1 - np.square(near_zero), dtype=float, where=valid.ravel())
    tension = problem.ties @ np.sum((endmembers - problem.anchors) ** 2, axis=1)
    return float((misfit + sparsity + tension) / 2 + problem.tv_weights @ variation)


def _nearness_to_zero(problem: AnchoredProblem, amounts: Array) -> Array:
    """One for an amount of zero, and nothing from one standard deviation on."""
    nearness = amounts * np.sqrt(problem.precision.ravel())
    nearness /= -problem.gains.astype(amounts.dtype)[:, None]
    nearness += 1
    clipped: Array = np.maximum(nearness, 0, out=nearness)
    return clipped


def fit_anchored(problem: AnchoredProblem, tolerance: float, max_turns: int) -> Work[AnchoredFit]:
    """Take turns until one changes the objective by at most the share `tolerance` of it."""
    shape, count = problem.precision.shape, len(problem.anchors)
    solver = AbundanceSolver(shape, count, simplex=problem.closed, valid=problem.precision > 0)
    endmembers = ahead = problem.anchors
    amounts = yield from _amounts_for(problem, solver, endmembers, None)
    history = [objective(problem, amounts, endmembers)]
    last = np.inf
    for _ in range(max_turns):
        tried = yield from _amounts_for(problem, solver, ahead, amounts)
        moved = _endmembers_for(problem, tried)
        value, before = objective(problem, tried, moved), history[-1]
        ahead = endmembers
        if value <= before:
            amounts, endmembers, ahead = tried, moved, moved + _MOMENTUM * (moved - endmembers)
        history.append(min(value, before))
        if abs(value - last) <= tolerance * before:
            return AnchoredFit(endmembers, amounts, history, True)
        last = value
    return AnchoredFit(endmembers, amounts, history, False)


def _amounts_for(
    problem: AnchoredProblem, solver: AbundanceSolver, endmembers: Array, before: Array | None
) -> Work[Array]:
    """A few steps on the amounts. The sparsity is concave, so its tangent `before` bounds it."""
    center = endmembers.mean(axis=0) * problem.closed
    edges, precision = endmembers - center, problem.precision
    pixels = problem.coordinates.reshape(len(problem.basis), -1)
    correlations = (edges @ problem.basis.T).astype(pixels.dtype) @ pixels
    correlations -= (edges @ center).astype(pixels.dtype)[:, None]
    if before is not None:
        slopes = _nearness_to_zero(problem, before.reshape(len(before), -1))
        slopes /= problem.gains.astype(pixels.dtype)[:, None]
        correlations -= slopes / np.sqrt(np.where(precision > 0, precision, 1).ravel())
    yield from solver.set_problem(
        edges @ edges.T,
        correlations.T,
        [0.0, *[float(problem.tv_weights.any())] * 2],
        endmember_weights=problem.tv_weights,
        pixel_weights=precision,
    )
    yield from solver.step(_STEPS_A_TURN)
    return solver.maps()


def _endmembers_for(problem: AnchoredProblem, amounts: Array) -> Array:
    """The exact minimum: non-negative least squares in each band."""
    flat, anchors = amounts.reshape(len(amounts), -1), problem.anchors
    fixed, free = slice(problem.n_fixed), slice(problem.n_fixed, None)
    weighted = flat * problem.precision.ravel()
    gram = (weighted @ flat.T).astype(float) + np.diag(problem.ties)
    sums = weighted @ problem.coordinates.reshape(len(problem.basis), -1).T
    targets = sums @ problem.basis + problem.ties[:, None] * anchors
    targets = targets[free] - gram[free, fixed] @ anchors[fixed]
    return np.vstack([anchors[fixed], least_squares(gram[free, free], targets.T, simplex=False).T])

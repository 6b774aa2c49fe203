"""Exact TV along the bands alone, by dynamic programming (Johnson, 2013).

It serves a few spectra, such as endmembers, for which the sweeps take longer to set up and to
compile than to run.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import scalar_kernel


def denoise_chains(noisy: Array, weights: Array) -> tuple[Array, Array, float, float]:
    """Minimise ½‖x − noisy‖² + Σ weightsᵢ·|xᵢ₊₁ − xᵢ| along the last axis, in float64.

    `weights` have the shape of `noisy`, and end in zero. Returns x, the duals, the objective and
    the relative duality gap, which is rounding error.
    """
    noisy, x = np.array(noisy, float, order="C"), np.empty(noisy.shape)
    # Any weight beyond this makes a chain flat, and would only add to the rounding error.
    enough = np.minimum(weights, noisy.shape[-1] * np.ptp(noisy, axis=-1, keepdims=True))
    knots = np.empty((2 * noisy.shape[-1] + 2, 3))
    _solve(noisy.ravel(), enough.ravel(), knots, x.ravel(), np.empty(x.size))
    duals = np.clip(np.cumsum(x - noisy, axis=-1), -weights, weights)
    rises = np.diff(x, append=x[..., -1:])
    variation = np.vdot(weights, np.abs(rises))
    objective = float(np.square(x - noisy).sum() / 2 + variation)
    mismatch = np.square(x - noisy - np.diff(duals, prepend=0)).sum() / 2
    gap = max(variation - np.vdot(duals, rises), 0) + mismatch
    return x, duals, objective, float(gap / objective) if objective else 0.0


@scalar_kernel
def _solve(noisy: Array, weights: Array, knots: Array, x: Array, highest: Array) -> None:
    """The slope of the best cost so far is piecewise linear in the last value.

    Each of the `knots` is a place, and what is added there to the line's gradient and intercept.
    """
    first, last, before = 0, 0, 0.0
    for i in range(len(noisy)):
        weight = weights[i]
        if before == 0:
            first, last = len(knots) // 2, len(knots) // 2 - 1
        gradient, intercept = 1.0, weight - before - noisy[i]
        while first <= last and gradient * knots[first, 0] + intercept < 0:
            gradient, intercept = gradient + knots[first, 1], intercept + knots[first, 2]
            first += 1
        falling, offset = -1.0, weight - before + noisy[i]
        while first <= last and falling * knots[last, 0] + offset < 0:
            falling, offset = falling + knots[last, 1], offset + knots[last, 2]
            last -= 1
        first, last, before = first - 1, last + 1, weight
        x[i], highest[i] = -intercept / gradient, -offset / falling
        knots[first, 0], knots[first, 1], knots[first, 2] = x[i], gradient, intercept
        knots[last, 0], knots[last, 1], knots[last, 2] = highest[i], falling, offset
    for i in range(len(noisy) - 2, -1, -1):
        if x[i + 1] > x[i]:
            x[i] = x[i + 1] if x[i + 1] < highest[i] else highest[i]

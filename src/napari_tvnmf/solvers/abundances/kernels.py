"""The kernels of `AbundanceSolver`. They work on pixels in whole lanes.

Arrays are (endmember, pixel), with the pixels of the whole image in one run, so that loops
vectorise however few the endmembers and however short the rows. A pixel's neighbour along an axis
is `strides[axis]` further on, and a margin at each end keeps every neighbour within the array.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.lanes import (
    SINGLE_LANES,
    filled,
    if_less,
    load,
    maximum,
    minimum,
    store,
    total,
)
from napari_tvnmf.solvers.common.threads import kernel, kernel_part

_TILE = 512
"""How many pixels each step of a pass takes before the next step follows."""

RELAXATION = np.float32(1.8)


class Iterate(NamedTuple):
    """The abundances a, the point 2a⁺ − a, and the duals of a ≥ 0 and of the differences."""

    abundances: Array
    extrapolated: Array
    sign_duals: Array
    edge_duals: Array


class Fit(NamedTuple):
    """The data term in coordinates c, with a = origin + basis·c, in which it is diagonal:

    pixel_weight·Σ (½ curvatures·c² − targets·c).
    """

    origin: Array
    basis: Array
    curvatures: Array
    targets: Array
    pixel_weights: Array


class Penalties(NamedTuple):
    """The duals' steps, and the edges that they act on.

    A dual's step is its entry of `endmember` times its pixel's entry of `sign`, or of `edge` times
    the `edge_penalty`. `edge` is (axis, pixel), zero where there is no edge, and `edge_sums` adds
    it up around each pixel. `bounds` holds the TV weights, (axis, endmember).
    """

    endmember: Array
    sign: Array
    edge: Array
    edge_sums: Array
    bounds: Array
    strides: Array


@kernel
def take_steps(
    iterate: Iterate,
    fit: Fit,
    penalties: Penalties,
    edge_penalty: float,
    limits: Array,
    lag: int,
    scratch: Array,
) -> tuple[float, float]:
    """Take several steps in one pass over memory, each `lag` pixels behind the one before.

    `limits` (step, 4) are where the abundances start and stop, and where the duals do. Returns the
    weighted squares of the last step and of a.
    """
    moved = size = 0.0
    for front in range(limits[0, 0], limits[-1, 3] + len(limits) * lag, _TILE):
        for index in range(len(limits)):
            first, measured = front - index * lag, index == len(limits) - 1
            run = max(first, limits[index, 0]), min(first + _TILE, limits[index, 1])
            squares = _step_abundances(
                iterate, fit, penalties, edge_penalty, run, measured, scratch
            )
            run = max(first - lag, limits[index, 2]), min(first - lag + _TILE, limits[index, 3])
            moved += squares[0] + _step_duals(iterate, penalties, edge_penalty, run, measured)
            size += squares[1]
    return moved, size


@kernel_part
def _step_abundances(
    iterate: Iterate,
    fit: Fit,
    penalties: Penalties,
    edge_penalty: float,
    run: tuple[int, int],
    measured: bool,
    scratch: Array,
) -> tuple[float, float]:
    """The proximal step on the data term."""
    (n, n_free), abundances = fit.basis.shape, iterate.abundances
    moved = size = zeros = filled(np.float32(0))
    for at in range(run[0], run[1], SINGLE_LANES):
        # The inverse of the longest step that the duals' steps leave stable.
        proximal = load(penalties.sign, at) + 2 * edge_penalty * load(penalties.edge_sums, at)
        for k in range(n):
            pull = penalties.endmember[k] * proximal * load(abundances, (k, at))
            pull += load(iterate.sign_duals, (k, at)) + _divergence(iterate, penalties, k, at)
            store(scratch, (k, 0), pull)
        weights = load(fit.pixel_weights, at)
        for j in range(n_free):
            coordinate = weights * load(fit.targets, (j, at))
            for k in range(n):
                coordinate += fit.basis[k, j] * load(scratch, (k, 0))
            store(scratch, (n + j, 0), coordinate / (weights * fit.curvatures[j] + proximal))
        for k in range(n):
            new, old = zeros + fit.origin[k], load(abundances, (k, at))
            for j in range(n_free):
                new += fit.basis[k, j] * load(scratch, (n + j, 0))
            change = new - old
            store(iterate.extrapolated, (k, at), new + change)
            store(abundances, (k, at), old + RELAXATION * change)
            if measured:
                moved += penalties.endmember[k] * proximal * change * change
                size += penalties.endmember[k] * proximal * new * new
    return total(moved), total(size)


@kernel_part
def _divergence(iterate: Iterate, penalties: Penalties, k: int, at: int) -> Any:
    """−Dᵀp for endmember k."""
    duals, divergence = iterate.edge_duals, filled(np.float32(0))
    for axis in range(len(penalties.strides)):
        behind = at - penalties.strides[axis]
        divergence += load(duals, (axis, k, at)) - load(duals, (axis, k, behind))
    return divergence


@kernel_part
def _step_duals(
    iterate: Iterate,
    penalties: Penalties,
    edge_penalty: float,
    run: tuple[int, int],
    measured: bool,
) -> float:
    """The projected ascent step on the duals."""
    (start, stop), extrapolated, moved = run, iterate.extrapolated, filled(np.float32(0))
    for k in range(len(extrapolated)):
        stiffness = penalties.endmember[k]
        for at in range(start, stop, SINGLE_LANES):
            penalty, dual = stiffness * load(penalties.sign, at), load(iterate.sign_duals, (k, at))
            fall = minimum(dual, penalty * load(extrapolated, (k, at)))
            dual -= RELAXATION * fall
            # An idle dual decays geometrically, and subnormal numbers are slow.
            store(iterate.sign_duals, (k, at), if_less(1e-18, maximum(dual, 0 - dual), dual, 0))
            if measured:
                moved += fall * fall / penalty
        for axis in range(len(penalties.strides)):
            stride, bound = penalties.strides[axis], penalties.bounds[axis, k]
            duals, factor = iterate.edge_duals[axis, k], np.float32(edge_penalty * stiffness)
            for at in range(start, stop, SINGLE_LANES):
                penalty, dual = factor * load(penalties.edge, (axis, at)), load(duals, at)
                rise = load(extrapolated, (k, at + stride)) - load(extrapolated, (k, at))
                change = maximum(minimum(dual + penalty * rise, bound), -bound) - dual
                store(duals, at, dual + RELAXATION * change)
                if measured:
                    moved += change * change / (penalty + 1e-30)
    return total(moved)


@kernel
def measure_edge_duals(
    iterate: Iterate, penalties: Penalties, start: int, stop: int
) -> tuple[float, float]:
    """‖p‖² and ‖Dᵀp‖², each in units of its pixel's and its endmember's penalty."""
    dual_size = divergence_size = 0.0
    for k in range(len(iterate.abundances)):
        duals = divergences = filled(np.float32(0))
        for at in range(start, stop, SINGLE_LANES):
            divergence, weight = (
                _divergence(iterate, penalties, k, at),
                1 / load(penalties.sign, at),
            )
            divergences += divergence * divergence * weight
            for axis in range(len(penalties.strides)):
                dual = load(iterate.edge_duals, (axis, k, at))
                duals += dual * dual * weight
        dual_size += total(duals) / penalties.endmember[k]
        divergence_size += total(divergences) / penalties.endmember[k]
    return dual_size, divergence_size

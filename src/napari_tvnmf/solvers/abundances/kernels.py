"""The kernels of `AbundanceSolver`. Each works on the pixels from `start` to `stop`.

Arrays are (endmember, pixel), with the pixels of the whole image in one run, so that loops
vectorise however few the endmembers and however short the rows. A pixel's neighbour along an axis
is `strides[axis]` further on, and a margin at each end keeps every neighbour within the array.
"""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel, kernel_part
from napari_tvnmf.solvers.tv.kernels import clip

TILE = 1024
"""How many pixels go through the small matrix products together, in the first-level cache."""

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
    transposed_basis: Array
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


@kernel_part
def _add_combination(total: Array, rows: Array, factors: Array) -> None:
    """total += Σ factors[k]·rows[k], three rows at a time to save loads and stores."""
    last, zero = len(factors) - 1, np.float32(0)
    for k in range(0, len(factors), 3):
        first, second, third = rows[k], rows[min(k + 1, last)], rows[min(k + 2, last)]
        of_first = factors[k]
        of_second = factors[k + 1] if k + 1 <= last else zero
        of_third = factors[k + 2] if k + 2 <= last else zero
        for i in range(len(total)):
            total[i] += of_first * first[i] + of_second * second[i] + of_third * third[i]


@kernel_part
def _subtract_adjoint(total: Array, edge_duals: Array, strides: Array, k: int, first: int) -> None:
    """total −= Dᵀp for endmember k, from pixel `first` on."""
    for axis in range(len(strides)):
        ahead, behind = edge_duals[axis, k, first:], edge_duals[axis, k, first - strides[axis] :]
        for i in range(len(total)):
            total[i] += ahead[i] - behind[i]


@kernel
def update_abundances(
    iterate: Iterate,
    fit: Fit,
    penalties: Penalties,
    edge_penalty: float,
    start: int,
    stop: int,
    scratch: Array,
) -> tuple[float, float]:
    """The proximal step on the data term. Returns the weighted squares of the step and of a."""
    n, n_free = fit.basis.shape
    moved = size = 0.0
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        count = last - first
        proximal, weights = scratch[2 * n], fit.pixel_weights[first:last]
        # The inverse of the longest step that the duals' steps leave stable.
        sign, edge_sums = penalties.sign[first:last], penalties.edge_sums[first:last]
        for i in range(count):
            proximal[i] = sign[i] + np.float32(2 * edge_penalty) * edge_sums[i]

        for k in range(n):
            pull, stiffness = scratch[k], penalties.endmember[k]
            a, sign_dual = iterate.abundances[k, first:last], iterate.sign_duals[k, first:last]
            for i in range(count):
                pull[i] = stiffness * proximal[i] * a[i] + sign_dual[i]
            _subtract_adjoint(pull[:count], iterate.edge_duals, penalties.strides, k, first)

        for j in range(n_free):
            coordinate, target = scratch[n + j], fit.targets[j, first:last]
            for i in range(count):
                coordinate[i] = weights[i] * target[i]
            _add_combination(coordinate[:count], scratch[:n], fit.transposed_basis[j])
            curvature = fit.curvatures[j]
            for i in range(count):
                coordinate[i] /= weights[i] * curvature + proximal[i]

        for k in range(n):
            new, origin = scratch[k], fit.origin[k]
            for i in range(count):
                new[i] = origin
            _add_combination(new[:count], scratch[n:], fit.basis[k])
            a, extrapolated = iterate.abundances[k, first:last], iterate.extrapolated[k, first:last]
            tile_moved = tile_size = np.float32(0)
            for i in range(count):
                step = new[i] - a[i]
                extrapolated[i] = new[i] + step
                a[i] += RELAXATION * step
                tile_moved += proximal[i] * step * step
                tile_size += proximal[i] * new[i] * new[i]
            moved += penalties.endmember[k] * tile_moved
            size += penalties.endmember[k] * tile_size
    return moved, size


@kernel
def update_duals(
    iterate: Iterate, penalties: Penalties, edge_penalty: float, start: int, stop: int
) -> tuple[float, float]:
    """The projected ascent step on the duals. Returns the weighted squares of both kinds' steps."""
    zero, negligible, tiny = np.float32(0), np.float32(1e-18), np.float32(1e-30)
    sign_moved = edge_moved = 0.0
    sign_penalty = penalties.sign[start:stop]
    for k in range(len(iterate.abundances)):
        here, stiffness = iterate.extrapolated[k, start:stop], penalties.endmember[k]
        dual, moved = iterate.sign_duals[k, start:stop], zero
        for i in range(len(here)):
            penalty = stiffness * sign_penalty[i]
            step = -(dual[i] if dual[i] < penalty * here[i] else penalty * here[i])
            relaxed = dual[i] + RELAXATION * step
            # An idle dual decays geometrically, and subnormal numbers are slow.
            dual[i] = relaxed if abs(relaxed) > negligible else zero
            moved += step * step / penalty
        sign_moved += np.float64(moved)
        for axis in range(len(penalties.strides)):
            stride, bound = penalties.strides[axis], penalties.bounds[axis, k]
            there = iterate.extrapolated[k, start + stride : stop + stride]
            edge, factor = penalties.edge[axis, start:stop], np.float32(edge_penalty * stiffness)
            dual, moved = iterate.edge_duals[axis, k, start:stop], zero
            for i in range(len(here)):
                penalty = factor * edge[i]
                step = clip(dual[i] + penalty * (there[i] - here[i]), bound) - dual[i]
                dual[i] += RELAXATION * step
                moved += step * step / (penalty + tiny)
            edge_moved += np.float64(moved)
    return sign_moved, edge_moved


@kernel
def measure_edge_duals(
    iterate: Iterate, penalties: Penalties, start: int, stop: int, scratch: Array
) -> tuple[float, float]:
    """‖p‖² and ‖Dᵀp‖², each in units of its pixel's and its endmember's penalty."""
    dual_size = divergence_size = 0.0
    for k in range(len(iterate.abundances)):
        for first in range(start, stop, TILE):
            divergence, scale = scratch[: min(TILE, stop - first)], penalties.sign[first:]
            duals = divergences = np.float32(0)
            for i in range(len(divergence)):
                divergence[i] = 0
            _subtract_adjoint(divergence, iterate.edge_duals, penalties.strides, k, first)
            for i in range(len(divergence)):
                divergences += divergence[i] * divergence[i] / scale[i]
            for axis in range(len(penalties.strides)):
                dual = iterate.edge_duals[axis, k, first:]
                for i in range(len(divergence)):
                    duals += dual[i] * dual[i] / scale[i]
            dual_size += duals / penalties.endmember[k]
            divergence_size += divergences / penalties.endmember[k]
    return dual_size, divergence_size


@kernel
def write_feasible(abundances: Array, start: int, simplex: bool, unit: float, out: Array) -> None:
    """Copy pixels from `start` on to `out`, (pixel, endmember), without their slight negatives."""
    for pixel in range(len(out)):
        total = np.float32(0)
        for k in range(len(abundances)):
            out[pixel, k] = max(abundances[k, start + pixel], np.float32(0))
            total += out[pixel, k]
        factor = np.float32(1) / total if simplex else np.float32(unit)
        for k in range(len(abundances)):
            out[pixel, k] *= factor

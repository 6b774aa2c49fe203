"""The kernels of `AbundanceSolver`. Each works on the pixels from `start` to `stop`.

Arrays are (endmember, pixel), with the pixels of the whole image in one run, so that loops
vectorise however few the endmembers and however short the rows. A pixel's neighbour along an axis
is `strides[axis]` further on, and a margin at each end keeps every neighbour within the array.
"""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.threads import kernel
from napari_tvnmf.solvers.tv_kernels import clip

TILE = 256
"""How many pixels go through the small matrix products together, in the first-level cache."""

RELAXATION = np.float32(1.8)


class Iterate(NamedTuple):
    """The abundances a, the point 2a⁺ − a, and the duals of a ≥ 0 and of each axis's differences."""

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
    """The duals' steps and the inverse of the abundances' step, and the edges that they act on.

    Each is an entry of `endmember` times a pixel's entry of `sign`, `edge` or `proximal`. `edge` is
    (axis, pixel), and zero where there is no edge. `bounds` holds the TV weights, (axis, endmember).
    """

    endmember: Array
    sign: Array
    edge: Array
    proximal: Array
    bounds: Array
    strides: Array


@kernel
def update_abundances(
    iterate: Iterate, fit: Fit, penalties: Penalties, start: int, stop: int, scratch: Array
) -> tuple[float, float]:
    """The proximal step on the data term. Returns the weighted squares of the step and of a."""
    n, n_free = fit.basis.shape
    moved = size = 0.0
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        count = last - first
        proximal, weights = penalties.proximal[first:last], fit.pixel_weights[first:last]

        for k in range(n):
            pull, stiffness = scratch[k], penalties.endmember[k]
            a, sign_dual = iterate.abundances[k, first:last], iterate.sign_duals[k, first:last]
            for i in range(count):
                pull[i] = stiffness * proximal[i] * a[i] + sign_dual[i]
            for axis in range(len(penalties.strides)):
                stride = penalties.strides[axis]
                ahead = iterate.edge_duals[axis, k, first:last]
                behind = iterate.edge_duals[axis, k, first - stride : last - stride]
                for i in range(count):
                    pull[i] += ahead[i] - behind[i]

        for j in range(n_free):
            coordinate, target = scratch[n + j], fit.targets[j, first:last]
            for i in range(count):
                coordinate[i] = weights[i] * target[i]
            for k in range(n):
                pull, entry = scratch[k], fit.basis[k, j]
                for i in range(count):
                    coordinate[i] += entry * pull[i]
            curvature = fit.curvatures[j]
            for i in range(count):
                coordinate[i] /= weights[i] * curvature + proximal[i]

        for k in range(n):
            new, origin = scratch[k], fit.origin[k]
            for i in range(count):
                new[i] = origin
            for j in range(n_free):
                coordinate, entry = scratch[n + j], fit.basis[k, j]
                for i in range(count):
                    new[i] += entry * coordinate[i]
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
    iterate: Iterate, penalties: Penalties, start: int, stop: int
) -> tuple[float, float]:
    """The projected ascent step on the duals. Returns the weighted squares of both kinds' steps."""
    zero, tiny = np.float32(0), np.float32(1e-30)
    sign_moved = edge_moved = 0.0
    sign_penalty = penalties.sign[start:stop]
    for k in range(len(iterate.abundances)):
        here, stiffness = iterate.extrapolated[k, start:stop], penalties.endmember[k]
        dual, moved = iterate.sign_duals[k, start:stop], zero
        for i in range(len(here)):
            penalty = stiffness * sign_penalty[i]
            step = -(dual[i] if dual[i] < penalty * here[i] else penalty * here[i])
            dual[i] += RELAXATION * step
            moved += step * step / penalty
        sign_moved += moved
        for axis in range(len(penalties.strides)):
            stride, bound = penalties.strides[axis], penalties.bounds[axis, k]
            there = iterate.extrapolated[k, start + stride : stop + stride]
            edge_penalty = penalties.edge[axis, start:stop]
            dual, moved = iterate.edge_duals[axis, k, start:stop], zero
            for i in range(len(here)):
                penalty = stiffness * edge_penalty[i]
                step = clip(dual[i] + penalty * (there[i] - here[i]), bound) - dual[i]
                dual[i] += RELAXATION * step
                moved += step * step / (penalty + tiny)
            edge_moved += moved
    return sign_moved, edge_moved


@kernel
def write_feasible(abundances: Array, simplex: bool, start: int, out: Array) -> None:
    """Copy pixels from `start` on to `out`, (pixel, endmember), without their slight negatives."""
    for pixel in range(len(out)):
        total = np.float32(0)
        for k in range(len(abundances)):
            out[pixel, k] = max(abundances[k, start + pixel], np.float32(0))
            total += out[pixel, k]
        if simplex:
            for k in range(len(abundances)):
                out[pixel, k] /= total

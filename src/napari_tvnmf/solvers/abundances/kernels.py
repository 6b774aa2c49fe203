"""The kernels of `AbundanceSolver`.

Arrays are (endmember, pixel), with the pixels of the whole image in one run, so that loops
vectorise however few the endmembers and however short the rows. A pixel's neighbour along an axis
is `strides[axis]` further on, and a margin at each end keeps every neighbour within the array.
Places in the run are unsigned, since numba's test for a negative index would stop the vectors.
"""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.step_sizes import LINE
from napari_tvnmf.solvers.common.memory import aligned_zeros
from napari_tvnmf.solvers.common.threads import kernel, kernel_part

TILE = 1024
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

    The `basis` and its `transposed` copy are `padded`.
    """

    origin: Array
    basis: Array
    transposed: Array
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


def padded(matrix: Array) -> Array:
    """In float32, with columns of zeros up to the next multiple of four."""
    wider = np.zeros((len(matrix), _in_fours(matrix.shape[1])), np.float32)
    wider[:, : matrix.shape[1]] = matrix
    return wider


def scratch(n_endmembers: int) -> tuple[Array, Array, Array]:
    """Room for one tile. Its rows are a little longer, so that they do not evict each other."""
    count = _in_fours(n_endmembers)
    rows = aligned_zeros((2 * count + 1, TILE + LINE), np.float32)
    return rows[:count], rows[count:-1], rows[-1]


def _in_fours(count: int) -> int:
    return max(count + -count % 4, 4)


@kernel
def take_steps(
    iterate: Iterate,
    fit: Fit,
    penalties: Penalties,
    edge_penalty: float,
    tiles: Array,
    rows: Array,
    coordinates: Array,
    proximal: Array,
) -> tuple[np.float32, np.float32]:
    """Step the abundances and then the edges' duals, on each of the `tiles` in turn.

    A tile is the start and the length of each of the two, and whether its step is measured. Returns
    the weighted squares of the measured steps and of a. The last three arguments are from
    `scratch`.
    """
    abundances, extrapolated, sign_duals, edge_duals = iterate
    origin, basis, transposed, curvatures, targets, pixel_weights = fit
    stiffnesses, sign, edge, edge_sums, bounds, strides = penalties
    n, n_free = len(basis), len(transposed)
    zero, moved, size = np.float32(0), np.float32(0), np.float32(0)
    for tile in range(len(tiles)):
        start, count, measured = tiles[tile, 0], tiles[tile, 1], tiles[tile, 4]
        # The inverse of the longest step that the duals' steps leave stable.
        for i in range(count):
            proximal[i] = sign[start + i] + np.float32(2) * edge_penalty * edge_sums[start + i]
        for k in range(n):
            stiffness = stiffnesses[k]
            for i in range(count):
                pull = stiffness * proximal[i] * abundances[k, start + i]
                rows[k, i] = pull + sign_duals[k, start + i]
            for axis in range(len(strides)):
                behind = start - strides[axis]
                for i in range(count):
                    rows[k, i] += edge_duals[axis, k, start + i] - edge_duals[axis, k, behind + i]
        _multiply(transposed, rows, coordinates, count)
        for j in range(n_free):
            curvature = curvatures[j]
            for i in range(count):
                weight = pixel_weights[start + i]
                coordinate = coordinates[j, i] + weight * targets[j, start + i]
                coordinates[j, i] = coordinate / (weight * curvature + proximal[i])
        _multiply(basis, coordinates, rows, count)
        for k in range(n):
            stiffness, offset = stiffnesses[k], origin[k]
            for i in range(count):
                new, old = rows[k, i] + offset, abundances[k, start + i]
                change, penalty = new - old, stiffness * sign[start + i]
                extrapolated[k, start + i] = new + change
                abundances[k, start + i] = old + RELAXATION * change
                dual, fall = sign_duals[k, start + i], penalty * (new + change)
                fall = dual if dual < fall else fall
                dual -= RELAXATION * fall
                # An idle dual decays geometrically, and subnormal numbers are slow.
                sign_duals[k, start + i] = dual if abs(dual) > np.float32(1e-18) else zero
                if measured:
                    metric = stiffness * proximal[i]
                    moved += metric * change * change + fall * fall / penalty
                    size += metric * new * new

        start, count = tiles[tile, 2], tiles[tile, 3]
        for k in range(n):
            factor = edge_penalty * stiffnesses[k]
            for axis in range(len(strides)):
                ahead, bound = start + strides[axis], bounds[axis, k]
                for i in range(count):
                    penalty, old = factor * edge[axis, start + i], edge_duals[axis, k, start + i]
                    new = old + penalty * (extrapolated[k, ahead + i] - extrapolated[k, start + i])
                    new = new if new < bound else bound
                    change = (new if new > -bound else -bound) - old
                    edge_duals[axis, k, start + i] = old + RELAXATION * change
                    if measured:
                        moved += change * change / (penalty + np.float32(1e-30))
    return moved, size


@kernel_part
def _multiply(matrix: Array, rows: Array, products: Array, count: int) -> None:
    """products = matrix @ rows, on `count` pixels. Four rows at a time save most of the stores."""
    for j in range(len(matrix)):
        for group in range(matrix.shape[1] // 4):
            k, kept = 4 * group, np.float32(group > 0)
            a, b, c, d = matrix[j, k], matrix[j, k + 1], matrix[j, k + 2], matrix[j, k + 3]
            for i in range(count):
                total = kept * products[j, i] + a * rows[k, i] + b * rows[k + 1, i]
                products[j, i] = total + c * rows[k + 2, i] + d * rows[k + 3, i]

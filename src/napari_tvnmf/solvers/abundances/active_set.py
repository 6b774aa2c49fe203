"""`least_squares` for any Gram matrix, by Lawson and Hanson's (1974) active-set method."""

import math

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import scalar_kernel

RIDGE = 1e-12
"""A relative lift of the Gram matrix's diagonal, so that repeated endmembers have an answer."""


def solve_pending(
    gram: Array, targets: Array, simplex: bool, result: Array, pending: Array
) -> None:
    """Solve the `pending` pixels, from the supports that `result` comes in with."""
    n = len(gram)
    scratch = np.empty(n + 1, np.uint32), np.empty((n, n)), *np.empty((4, n))
    _solve_pending(gram, targets, simplex, result, pending, *scratch)


@scalar_kernel
def _solve_pending(
    gram: Array,
    targets: Array,
    simplex: bool,
    result: Array,
    pending: Array,
    members: Array,
    lower: Array,
    of_targets: Array,
    of_ones: Array,
    trial: Array,
    descents: Array,
) -> None:
    """`lower` is the Cholesky factor L on the support's `members`, with its diagonal inverted.

    `of_targets` is L⁻¹b and `of_ones` is L⁻¹1. Only the rows from the first changed member on are
    worked out again. It is one function because numba compiles a part again within each caller.
    """
    n = len(gram)
    for index in range(len(pending)):
        pixel, size, factored, feasible = pending[index], 0, 0, False
        for k in range(n):
            members[size] = k
            size += result[pixel, k] > 0
            result[pixel, k] = 0
        if size == 0 and simplex:
            members[0], size = 0, 1
        for _ in range(10 * n + 10):
            excess, norm = -1.0, 0.0
            for i in range(size):
                if i >= factored:
                    member = members[i]
                    square, target, one = gram[member, member], targets[pixel, member], 1.0
                    least = RIDGE * square
                    for j in range(i):
                        value = gram[member, members[j]]
                        for m in range(j):
                            value -= lower[i, m] * lower[j, m]
                        lower[i, j] = value = value * lower[j, j]
                        square -= value * value
                        target -= value * of_targets[j]
                        one -= value * of_ones[j]
                    lower[i, i] = inverse = 1 / math.sqrt(square if square > least else least)
                    of_targets[i], of_ones[i] = target * inverse, one * inverse
                excess += of_ones[i] * of_targets[i]
                norm += of_ones[i] * of_ones[i]

            # The minimiser on the support, signs aside.
            multiplier, total, factored = excess / norm if simplex else 0.0, 0.0, size
            for back in range(size):
                row = np.uint32(size - 1 - back)
                value = of_targets[row] - multiplier * of_ones[row]
                for behind in range(back):
                    later = np.uint32(size - 1 - behind)
                    value -= lower[later, row] * trial[later]
                trial[row] = value = value * lower[row, row]
                total += value

            # How far the abundances can move towards it before one turns negative.
            step, blocking = 2.0, -1
            for i in range(size):
                if simplex:
                    # Correlations far larger than the Gram matrix leave rounding error in the sum.
                    trial[i] = trial[i] / total if total > 0.5 else trial[i] + (1 - total) / size
                now = result[pixel, members[i]]
                if trial[i] < 0 and now < step * (now - trial[i]):
                    step, blocking = now / (now - trial[i]), i
            if blocking >= 0:
                kept = 0
                for i in range(size):
                    now = result[pixel, members[i]]
                    now += step * (trial[i] - now)
                    # Until there is a feasible point to protect, drop every negative entry at once.
                    stays = i != blocking if feasible else trial[i] >= 0
                    result[pixel, members[i]] = now if stays and now > 0 else 0.0
                    members[kept] = members[i]
                    kept += stays
                    if not stays and i < factored:
                        factored = i
                size = kept
                continue

            feasible = True
            for k in range(n):
                descents[k] = targets[pixel, k] - multiplier
            for i in range(size):
                member, amount = members[i], trial[i]
                result[pixel, member], descents[member] = amount, -np.inf
                for k in range(n):
                    descents[k] -= gram[member, k] * amount
            steepest = 0.0
            for k in range(n):
                rounding = RIDGE * (abs(targets[pixel, k]) + abs(multiplier))
                if (descents[k] > steepest) & (descents[k] > rounding):
                    steepest, members[size] = descents[k], k
            if steepest == 0:
                break
            size += 1

"""`least_squares` for any Gram matrix, by Lawson and Hanson's (1974) active-set method."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel_part

RIDGE = 1e-12
"""A relative lift of the Gram matrix's diagonal, so that repeated endmembers have an answer."""

_REMEMBERED_SUPPORTS = 257


class Factors(NamedTuple):
    """Cholesky factors of the Gram matrix on recent supports, which most pixels share.

    Slot i holds the support `members[i, :sizes[i]]` and its factor, with the diagonal inverted.
    `indices` and `trial` are scratch space.
    """

    sizes: Array
    members: Array
    lower: Array
    indices: Array
    trial: Array

    @classmethod
    def empty(cls, n: int) -> "Factors":
        slots = min(2**n, _REMEMBERED_SUPPORTS)
        sizes, members, indices = (np.empty(x, np.int64) for x in (slots, (slots, n), (2, n)))
        return cls(sizes, members, np.empty((slots, n + 1, n)), indices, np.empty(n))


@kernel_part
def solve_pending(
    gram: Array, targets: Array, simplex: bool, result: Array, factors: Factors, pending: Array
) -> None:
    """Solve the `pending` pixels, from the supports that `result` comes in with."""
    n, trial = len(gram), factors.trial
    free, members = factors.indices[0], factors.indices[1]
    for slot in range(len(factors.sizes)):
        factors.sizes[slot] = -1
    for pixel in pending:
        b, a = targets[pixel], result[pixel]
        for k in range(n):
            free[k] = a[k] > 0
        for k in range(len(a)):
            a[k] = 0
        feasible = False
        for _ in range(10 * n + 10):
            size = 0
            for k in range(n):
                members[size] = k
                size += free[k]
            if size == 0 and simplex:
                free[0], members[0], size = 1, 0, 1
            multiplier = _solve_on_support(gram, b, simplex, members[:size], factors, trial)

            # How far a can move towards the trial point before an entry turns negative.
            step, blocking = 2.0, -1
            for i in range(size):
                k = members[i]
                if trial[i] < 0 and a[k] < step * (a[k] - trial[i]):
                    step, blocking = a[k] / (a[k] - trial[i]), k
            if blocking >= 0 and not feasible:
                # Until there is a feasible point to protect, drop every negative entry at once.
                for i in range(size):
                    free[members[i]] = trial[i] >= 0
                continue
            for i in range(size):
                k = members[i]
                a[k] = trial[i] if blocking < 0 else max(a[k] + step * (trial[i] - a[k]), 0.0)
            feasible = True
            if blocking >= 0:
                a[blocking], free[blocking] = 0, 0
                continue

            steepest, entering = 0.0, -1
            for k in range(n):
                if not free[k]:
                    descent = b[k] - multiplier
                    for i in range(size):
                        descent -= gram[k, members[i]] * trial[i]
                    if descent > max(steepest, RIDGE * (abs(b[k]) + abs(multiplier))):
                        steepest, entering = descent, k
            if entering < 0:
                break
            free[entering] = 1


@kernel_part
def _solve_on_support(
    gram: Array, b: Array, simplex: bool, members: Array, factors: Factors, trial: Array
) -> float:
    """Set `trial` to the minimiser over `members`, signs aside; return the sum's multiplier."""
    size = len(members)
    lower = factors.lower[_factor(gram, members, factors)]
    for i in range(size):
        value = b[members[i]]
        for j in range(i):
            value -= lower[i, j] * trial[j]
        trial[i] = value * lower[i, i]
    multiplier = 0.0
    if simplex:
        excess, norm = -1.0, 0.0
        for i in range(size):
            excess += lower[size, i] * trial[i]
            norm += lower[size, i] ** 2
        multiplier = excess / norm
    for i in range(size - 1, -1, -1):
        value = trial[i] - multiplier * lower[size, i]
        for j in range(i + 1, size):
            value -= lower[j, i] * trial[j]
        trial[i] = value * lower[i, i]
    if simplex:
        # Correlations far larger than the Gram matrix leave rounding error in the sum.
        total = 0.0
        for i in range(size):
            total += trial[i]
        for i in range(size):
            trial[i] = trial[i] / total if total > 0.5 else trial[i] + (1 - total) / size
    return multiplier


@kernel_part
def _factor(gram: Array, members: Array, factors: Factors) -> int:
    """The slot that holds the Cholesky factor L on `members`, with L⁻¹·1 as an extra row."""
    size, code = len(members), 0
    for k in members:
        code += 1 << (k & 31)
    slot = code % _REMEMBERED_SUPPORTS
    known = factors.sizes[slot] == size
    for i in range(size):
        known &= factors.members[slot, i] == members[i]
        factors.members[slot, i] = members[i]
    if known:
        return slot
    factors.sizes[slot] = size
    lower = factors.lower[slot]
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            entry = gram[members[i], members[j]] if i < size else 1.0
            value = entry
            for m in range(j):
                value -= lower[i, m] * lower[j, m]
            lower[i, j] = value * lower[j, j] if j < i else max(value, RIDGE * entry) ** -0.5
    return slot

"""Exact abundances without TV: least squares on the simplex, or non-negative, pixel by pixel."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.common.threads import Work, blocks, kernel, kernel_part, map_with_pauses

RIDGE = 1e-12
"""A relative lift of the Gram matrix's diagonal, so that repeated endmembers have an answer."""

_REMEMBERED_SUPPORTS = 257


class Factors(NamedTuple):
    """Cholesky factors of the Gram matrix on recent supports, which most pixels share.

    Slot i holds the support `members[i, :sizes[i]]` and its factor, with the diagonal inverted.
    """

    sizes: Array
    members: Array
    lower: Array

    @classmethod
    def empty(cls, n: int) -> "Factors":
        slots = _REMEMBERED_SUPPORTS
        return cls(np.full(slots, -1), np.empty((slots, n), np.int64), np.empty((slots, n + 1, n)))


def least_squares(
    gram: Array, correlations: Array, *, simplex: bool = True, start: Array | None = None
) -> Array:
    """Minimise ½ aᵀGa − bᵀa for each b in `correlations`, (..., n), over a ≥ 0.

    With `simplex`, each a also sums to one. The zeros of `start`, an earlier answer, are the first
    guess at which entries vanish. The result is float32 if the correlations are, else float64.
    """
    return finish(least_squares_steps(gram, correlations, simplex=simplex, start=start))


def least_squares_steps(
    gram: Array, correlations: Array, *, simplex: bool = True, start: Array | None = None
) -> Work[Array]:
    """`least_squares`, with pauses."""
    n = len(gram)
    gram = np.array(gram, float, order="C")
    if simplex:
        # A constant on the simplex, which makes the matrix definite even with a zero endmember.
        gram += np.trace(gram) / n or 1.0
    diagonal = gram.diagonal()
    gram += np.diag(np.where(diagonal > 0, RIDGE * diagonal, 1.0))
    targets = correlations.reshape(-1, n)
    guesses = None if start is None else start.reshape(-1, n)
    result = np.empty(targets.shape, np.result_type(targets, np.float32))

    def solve(block: slice) -> None:
        values = np.array(targets[block], float, order="C")
        solved = np.ones(values.shape)
        if guesses is not None:
            solved[:] = guesses[block]
        indices, trial = np.empty((2, n), np.int64), np.empty(n)
        solve_pixels(gram, values, bool(simplex), solved, Factors.empty(n), indices, trial)
        result[block] = solved

    yield from map_with_pauses(solve, blocks(len(targets), max(n**3 // 8, 32)))
    return result.reshape(correlations.shape)


@kernel
def solve_pixels(
    gram: Array,
    targets: Array,
    simplex: bool,
    result: Array,
    factors: Factors,
    indices: Array,
    trial: Array,
) -> None:
    """Lawson and Hanson's active-set method, from the supports that `result` comes in with."""
    n = len(gram)
    free, members = indices[0], indices[1]
    for pixel in range(len(targets)):
        b, a = targets[pixel], result[pixel]
        for k in range(n):
            free[k] = a[k] > 0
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

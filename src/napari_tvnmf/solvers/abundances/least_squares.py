"""Exact abundances without TV: least squares on the simplex, or non-negative, pixel by pixel."""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.abundances.active_set import RIDGE, solve_pending
from napari_tvnmf.solvers.abundances.pivoting import pivot_pixels, tabulate
from napari_tvnmf.solvers.common.threads import BLOCK_SIZE, Work, blocks, map_with_pauses

_MOST_TABULATED = 11
"""With more endmembers, the tables of all supports outgrow the processor's caches."""


def least_squares(
    gram: Array, correlations: Array, *, simplex: bool = True, start: Array | None = None
) -> Array:
    """Minimise ½ aᵀGa − bᵀa for each b in `correlations`, (..., n), over a ≥ 0.

    With `simplex`, each a also sums to one. The zeros of `start`, an earlier answer, are the first
    guess at which entries vanish. The result is float32 if the correlations are, else float64.
    """
    n = len(gram)
    if correlations.size // n * _work_per_pixel(n) > BLOCK_SIZE:
        return finish(least_squares_steps(gram, correlations, simplex=simplex, start=start))
    problem = _Problem(gram, bool(simplex), correlations.size // n)
    result = problem.solve(correlations, start).reshape(correlations.shape)
    return result.astype(np.promote_types(correlations.dtype, np.float32), copy=False)


def least_squares_steps(
    gram: Array, correlations: Array, *, simplex: bool = True, start: Array | None = None
) -> Work[Array]:
    """`least_squares`, with pauses."""
    n = len(gram)
    targets = correlations.reshape(-1, n)
    guesses = None if start is None else start.reshape(-1, n)
    problem = _Problem(gram, bool(simplex), len(targets))
    result = np.empty(targets.shape, np.result_type(targets, np.float32))

    def solve(block: slice) -> None:
        result[block] = problem.solve(targets[block], None if guesses is None else guesses[block])

    yield from map_with_pauses(solve, blocks(len(targets), _work_per_pixel(n)))
    return result.reshape(correlations.shape)


def _work_per_pixel(n: int) -> int:
    return max(n * n, 32) if n <= _MOST_TABULATED else 4 * n * n


class _Problem:
    """What `n_pixels` pixels share: the Gram matrix made definite, and tables where they pay."""

    def __init__(self, gram: Array, simplex: bool, n_pixels: int) -> None:
        n = len(gram)
        self._gram, self._simplex = np.array(gram, float, order="C"), simplex
        if simplex:
            # A constant on the simplex, which makes the matrix definite even with a zero endmember.
            self._gram += self._gram.trace() / n or 1.0
        diagonal = self._gram.reshape(-1)[:: n + 1]
        diagonal += [RIDGE * entry if entry > 0 else 1.0 for entry in diagonal.tolist()]
        tabulated = n <= _MOST_TABULATED and 2**n <= 2 * n_pixels
        self._tables = tabulate(self._gram, simplex) if tabulated else None

    def solve(self, correlations: Array, start: Array | None) -> Array:
        """Pivoting solves nearly all, and the active-set method, slower but sure, the rest."""
        targets = np.ascontiguousarray(correlations, float).reshape(-1, len(self._gram))
        if not targets.flags.writeable:
            # numba would compile the kernels again for a read-only array.
            targets = targets.copy()
        result = np.empty(targets.shape)
        # Pivoting does best from the full support, and the active-set method from none.
        result[:] = self._tables is not None if start is None else start.reshape(result.shape)
        if self._tables is None:
            pending = np.arange(len(result), dtype=np.uint32)
        else:
            pending, supports = np.empty((2, len(result)), np.uint32)
            n_left = pivot_pixels(self._tables, targets, self._simplex, result, pending, supports)
            pending = pending[:n_left]
        if len(pending):
            solve_pending(self._gram, targets, self._simplex, result, pending)
        return result

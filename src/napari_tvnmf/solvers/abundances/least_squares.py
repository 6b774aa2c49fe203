"""Exact abundances without TV: least squares on the simplex, or non-negative, pixel by pixel."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.abundances.active_set import RIDGE, Factors, solve_pending
from napari_tvnmf.solvers.abundances.pivoting import Tableaus, pivot_pixels
from napari_tvnmf.solvers.common.lanes import whole_lanes
from napari_tvnmf.solvers.common.memory import aligned_empty
from napari_tvnmf.solvers.common.threads import Work, blocks, kernel, kernel_part, map_with_pauses


class Pixels(NamedTuple):
    """What `solve_pixels` works in. Rows of `targets` and `abundances` fill whole lanes.

    The `abundances` are its answer, padded with zeros. They are its first guess at the next.
    """

    targets: Array
    abundances: Array
    pending: Array
    tableaus: Tableaus
    factors: Factors

    @classmethod
    def empty(cls, count: int, n: int) -> "Pixels":
        targets, abundances = aligned_empty((2, count, whole_lanes(n)), float)
        abundances.fill(1)
        pending = np.empty(count, np.uint32)
        return cls(targets, abundances, pending, Tableaus.empty(count, n), Factors.empty(n))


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
        pixels = Pixels.empty(block.stop - block.start, n)
        pixels.targets[:, :n] = targets[block]
        if guesses is not None:
            pixels.abundances[:, :n] = guesses[block]
        _solve(gram, bool(simplex), pixels)
        result[block] = pixels.abundances[:, :n]

    yield from map_with_pauses(solve, blocks(len(targets), max(n**3 // 8, 32)))
    return result.reshape(correlations.shape)


@kernel
def _solve(gram: Array, simplex: bool, pixels: Pixels) -> None:
    solve_pixels(gram, simplex, pixels)


@kernel_part
def solve_pixels(gram: Array, simplex: bool, pixels: Pixels) -> None:
    """Pivoting solves nearly all, and the active-set method, which is slower but sure, the rest."""
    targets, abundances, pending, tableaus, factors = pixels
    n_left = pivot_pixels(gram, targets, simplex, abundances, tableaus, pending)
    solve_pending(gram, targets, simplex, abundances, factors, pending[:n_left])

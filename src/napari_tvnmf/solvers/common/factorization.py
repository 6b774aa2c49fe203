"""What the factorising solvers yield and return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from napari_tvnmf.model.arrays import Array


class FactorState(NamedTuple):
    """The best iterate so far.

    `factors()` copies its endmembers and abundances. It is None, and the objective is infinite,
    until there is one. `change` is the relative change that is held against the tolerance.
    """

    iteration: int
    objective: float
    change: float
    factors: Callable[[], tuple[Array, Array]] | None


@dataclass(frozen=True, eq=False)
class Factorization:
    """Endmembers (n, band), abundances (..., n), and the objective after each iteration.

    `rho` is the last ADMM penalty on the abundances, and None for other solvers.
    """

    endmembers: Array
    abundances: Array
    iterations: int
    objective_history: Array
    converged: bool
    rho: float | None = None

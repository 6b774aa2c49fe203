"""TV-regularised non-negative matrix factorisation, with exactly the paper's objective."""

import math
from collections.abc import Generator, Sequence
from functools import partial

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.factorization import Factorization, FactorState
from napari_tvnmf.solvers.common.threads import reporting
from napari_tvnmf.solvers.tvnmf.admm import FactorizationAdmm
from napari_tvnmf.solvers.tvnmf.alternating import Alternation
from napari_tvnmf.solvers.tvnmf.problem import Problem

_SHORTEST_WINDOW = 10

_RESOLUTION = 1e-7
"""float32's relative rounding, in the data's energy and the endmembers' TV."""


def factorize_tv(
    cube: Array,
    n_endmembers: int,
    axis_weights: Sequence[float],
    *,
    valid: Array | None = None,
    band_links: Array | None = None,
    known: Array | None = None,
    solver: str = "auto",
    tol: float = 1e-4,
    rho: float | None = None,
    max_iterations: int = 5000,
) -> Generator[FactorState, None, Factorization]:
    """Minimise ½‖cube − HW‖² + Σ_axis axis_weights[axis]·‖D_axis H‖₁ + axis_weights[-1]·‖DW‖₁.

    `cube` is (..., band). The abundances H, (..., n), lie on the simplex, and the endmembers W,
    (n, band), are non-negative. `known`, (m, band), are the first endmembers and stay fixed. Pixels
    where `valid` is false are out of the fit and of TV, and their abundances mean nothing.
    `band_links[i]` false drops the difference from band i to i + 1.

    The result is the best feasible iterate. It has converged when the objective stayed within `tol`
    of itself over the last tenth of the run, and the solver's own residual is below √tol / 10; or
    when the objective is zero to within rounding.
    """
    problem = Problem(cube.shape, n_endmembers, valid, band_links)
    state = FactorState(0, math.inf, math.inf, None)
    start = yield from reporting(problem.load(cube, axis_weights, known), state)
    method = (
        Alternation(problem, start)
        if solver == "auto"
        else FactorizationAdmm(problem, start, rho, accelerated=solver == "admm-accelerated")
    )

    def in_data_units(endmembers: Array, abundances: Array) -> tuple[Array, Array]:
        endmembers = endmembers * problem.unit
        if known is not None:
            endmembers[: len(known)] = known
        return endmembers, abundances.reshape(*cube.shape[:-1], -1).astype(np.float32)

    ripples = 2 * problem.spectral_weight * start.size
    resolution = _RESOLUTION * (problem.energy + ripples + 1e-5 * cube.size) * problem.unit**2
    history: list[float] = []
    converged = False
    while not converged and state.iteration < max_iterations:
        objective = (yield from reporting(method.advance(), state)) * problem.unit**2
        history.append(objective)
        if objective < state.objective:
            factors = partial(in_data_units, method.endmembers, method.abundances)
            state = state._replace(objective=objective, factors=factors)
        recent = history[-1 - max(len(history) // 10, _SHORTEST_WINDOW) :]
        change = (max(recent) - min(recent)) / (state.objective + resolution / tol)
        change = change if len(history) > _SHORTEST_WINDOW else math.inf
        state = state._replace(iteration=len(history), change=change)
        settled = change <= tol and method.residual <= math.sqrt(tol) / 10
        converged = bool(settled or state.objective <= resolution)
        yield state
    assert state.factors is not None
    return Factorization(*state.factors(), len(history), np.array(history), converged, method.rho)

"""Total-variation denoising in any number of dimensions."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.grid import Grid, contiguous, copy_as, slabs
from napari_tvnmf.solvers.common.memory import aligned_zeros
from napari_tvnmf.solvers.common.threads import Work, map_with_pauses, reporting
from napari_tvnmf.solvers.tv.admm import DenoisingAdmm
from napari_tvnmf.solvers.tv.certificate import Certificate, certify
from napari_tvnmf.solvers.tv.chain import denoise_chains
from napari_tvnmf.solvers.tv.flattening import flatten
from napari_tvnmf.solvers.tv.relaxation import Relaxation

_SINGLE_EPSILON = float(np.finfo(np.float32).eps)

_MOST_FOR_CHAINS = 2**18

_FIRST_FLATTENING = 160
"""Flattening costs about as much as thirty sweeps, and helps only runs that are this long."""


class TVState(NamedTuple):
    """The last measurement. Before the first, the objective and the gap are infinite."""

    iteration: int
    objective: float
    gap: float


class WarmStart(NamedTuple):
    """The duals of each weighted axis, in the array's shape, and the weights that bound them."""

    duals: dict[int, Array]
    weights: dict[int, float]


@dataclass(frozen=True, eq=False)
class TVSolution:
    """A denoised array and its certificate.

    `data` is float32 where that can meet the tolerance, and otherwise float64. `gap` is its
    relative duality gap. `objective_history` has an entry for each measurement of the gap: every
    ADMM iteration, or every cycle of the tuned solver's sweeps. `rho` is None for the tuned solver.
    `warm` holds an array of the data's size for each weighted axis.
    """

    data: Array
    iterations: int
    objective_history: Array
    gap: float
    converged: bool
    rho: float | None
    warm: WarmStart


def denoise_tv(
    noisy: Array,
    axis_weights: Sequence[float],
    *,
    isotropic: bool = False,
    valid: Array | None = None,
    band_links: Array | None = None,
    solver: str = "auto",
    tol: float = 1e-3,
    rho: float | None = None,
    max_iterations: int = 5000,
    warm: WarmStart | None = None,
) -> Generator[TVState, None, TVSolution]:
    """Minimise ½‖x − noisy‖² + Σ_axis axis_weights[axis]·‖D_axis x‖₁, to a relative gap of `tol`.

    The last axis is the bands. `isotropic` replaces the terms of the other axes by the sum of the
    weighted gradient's Euclidean lengths. Differences that touch a pixel where `valid` is false are
    dropped, and so is the one from band i to i + 1 where `band_links[i]` is false. `warm` comes
    from a solution for the same array and options with any weights, and is not changed.
    """
    grid = Grid(noisy.shape, axis_weights, isotropic=isotropic, valid=valid, band_links=band_links)
    state = TVState(0, math.inf, math.inf)
    if not grid.axes:
        data = yield from reporting(copy_as(noisy, np.result_type(noisy, np.float32)), state)
        return TVSolution(data, 0, np.zeros(1), 0.0, True, rho, WarmStart({}, {}))

    only_bands = grid.axes == [noisy.ndim - 1] and valid is None
    if solver == "auto" and only_bands and noisy.size <= _MOST_FOR_CHAINS:
        exact = _along_bands(noisy, axis_weights[-1], band_links)
        if exact.gap <= tol:
            yield TVState(1, exact.objective_history[0], exact.gap)
            return exact

    weights = grid.edges.weights
    single = solver == "auto" and tol >= 1e-5 and 1e-18 < weights.min() <= weights.max() < 1e18
    start = partial(_start, grid, noisy, solver, rho)
    method = yield from reporting(start(np.float32 if single else np.float64, warm), state)
    history: list[float] = []
    certificate = None
    next_flattening = _FIRST_FLATTENING
    while not state.gap <= tol and state.iteration < max_iterations:
        cycle = method.advance(state.iteration, certificate, tol, max_iterations)
        iteration = yield from reporting(cycle, state)
        if flattens := iteration >= next_flattening:
            next_flattening = iteration + iteration // 4
        certificate, x = yield from reporting(_measure(method, tol, flattens), state)
        if single and not _single_precision_suffices(grid, certificate, tol):
            single = False
            method = yield from reporting(start(np.float64, _warm_start(grid, method.duals)), state)
            certificate, x = yield from reporting(_measure(method, tol, flattens), state)
        state = TVState(iteration, certificate.objective, certificate.gap)
        history.append(state.objective)
        yield state

    data = yield from reporting(contiguous(grid.from_lines(x)), state)
    warm = _warm_start(grid, method.duals)
    converged = state.gap <= tol
    return TVSolution(
        data, state.iteration, np.array(history), state.gap, converged, method.rho, warm
    )


def _along_bands(noisy: Array, weight: float, links: Array | None) -> TVSolution:
    weights, axis = np.zeros(noisy.shape), noisy.ndim - 1
    weights[..., :-1] = weight if links is None else weight * links
    with np.errstate(all="ignore"):
        x, duals, objective, gap = denoise_chains(noisy, weights)
    warm = WarmStart({axis: duals}, {axis: weight})
    return TVSolution(x, 1, np.array([objective]), gap, True, None, warm)


def _start(
    grid: Grid,
    noisy: Array,
    solver: str,
    rho: float | None,
    dtype: DTypeLike,
    warm: WarmStart | None,
) -> Work[Relaxation | DenoisingAdmm]:
    lines = yield from grid.to_lines(noisy, dtype)
    duals = aligned_zeros((len(grid.axes), *lines.shape), dtype)
    for dual, axis, weight in zip(duals, grid.axes, grid.edges.weights, strict=True):
        if warm and axis in warm.duals:
            factor = float(weight / warm.weights[axis])
            rescale = partial(_rescale, warm.duals[axis], factor, grid.from_lines(dual))
            yield from map_with_pauses(rescale, slabs(grid.shape))
    method = (
        Relaxation(grid, lines, duals)
        if solver == "auto"
        else DenoisingAdmm(grid, lines, duals, rho, accelerated=solver == "admm-accelerated")
    )
    yield from method.start(warm is not None)
    return method


def _measure(
    method: Relaxation | DenoisingAdmm, tol: float, flattens: bool
) -> Work[tuple[Certificate, Array]]:
    """The certificate of the current x, or of its flattened copy where that is better."""
    certificate = yield from certify(method.grid, method.x, method.noisy, method.duals)
    if flattens and certificate.gap > tol:
        flat = yield from flatten(method.grid, method.x, method.duals)
        of_flat = yield from certify(method.grid, flat, method.noisy, method.duals)
        if of_flat.objective < certificate.objective:
            return of_flat, flat
    return certificate, method.x


def _rescale(source: Array, factor: float, target: Array, slab: tuple[slice, ...]) -> None:
    np.multiply(source[slab], factor, out=target[slab])


def _warm_start(grid: Grid, duals: Array) -> WarmStart:
    return WarmStart(
        dict(zip(grid.axes, map(grid.from_lines, duals), strict=True)),
        dict(zip(grid.axes, grid.edges.weights.tolist(), strict=True)),
    )


def _single_precision_suffices(grid: Grid, certificate: Certificate, tol: float) -> bool:
    """Whether rounding to float32 neither changes the problem nor stands in the way of `tol`."""
    rounding = _SINGLE_EPSILON * certificate.rms
    allowed = tol * certificate.objective / math.prod(grid.shape)
    ripples = 0 if certificate.gap <= tol else rounding * grid.edges.weights.sum()
    return bool(math.isfinite(allowed) and max(1e4 * rounding * rounding, ripples) <= allowed)

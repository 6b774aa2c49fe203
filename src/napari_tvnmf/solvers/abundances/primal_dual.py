"""Abundances for given endmembers, with total variation.

    minimise  Σ_pixels pixel_weight·(½ aᵀGa − bᵀa)
              + Σ_axis Σ_k axis_weights[axis]·endmember_weights[k]·‖D_axis a_k‖₁

over a ≥ 0, on the simplex or not. The method is Chambolle and Pock's primal-dual iteration,
over-relaxed. The data term and the sum to one are solved exactly at each step, in the eigenvectors
of G, so an ill-conditioned G costs little; the signs and the differences each have a dual.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances import kernels
from napari_tvnmf.solvers.abundances import step_sizes as steps
from napari_tvnmf.solvers.abundances.least_squares import least_squares_steps
from napari_tvnmf.solvers.abundances.schedule import Schedule
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses, parallel_map

_FIRST_EDGE_PENALTY = 0.25
_FIRST_ADAPTATION, _STEPS_BETWEEN_ADAPTATIONS = 4, 12


class AbundanceSolver:
    """A solver that keeps its iterate from one problem to the next.

    Run `set_problem`, then `step` or `solve`, then read `abundances()`. All but the last are
    generators that pause often. One that is abandoned leaves a usable warm start behind.

    `shape` is the image's. Pixels where `valid` is false are out of the fit and of TV, and their
    abundances mean nothing. `links` cuts the differences along the image's last axis where false.

    `residual` is the size of the last step, duals included, relative to the abundances. It is zero
    only at the optimum. At 1e-4, abundances are typically within about 1e-3 of it.
    """

    def __init__(
        self,
        shape: Sequence[int],
        n_endmembers: int,
        *,
        simplex: bool = True,
        valid: Array | None = None,
        links: Array | None = None,
    ) -> None:
        self.n_endmembers, self.simplex = n_endmembers, bool(simplex)
        self.iterations = 0
        self.residual = math.inf
        self._run = run = steps.PixelRun(shape, valid, links)
        self._blocks = blocks(run.count, 2 * n_endmembers)
        self._schedule = Schedule(run, 2 * n_endmembers)
        self._axes: list[int] = []
        n = n_endmembers
        self._iterate = kernels.Iterate(run.zeros(n), run.zeros(n), run.zeros(n), run.zeros(0, n))
        self._targets = run.zeros(n_endmembers - self.simplex)
        self._edge_penalty = _FIRST_EDGE_PENALTY
        self._pixel_weights: Array | None = None
        self._terms: steps.PixelTerms | None = None
        # The first problem fixes units in which float32 holds everything; zero until then.
        self._unit = self._gram_unit = 0.0

    def set_problem(
        self,
        gram: Array,
        correlations: Array,
        axis_weights: Sequence[float],
        *,
        endmember_weights: Array | None = None,
        pixel_weights: Array | None = None,
        start: Array | None = None,
    ) -> Work[None]:
        """Set G (n, n), b (..., n) and the weights, with one of `axis_weights` per image axis.

        `start`, (..., n), replaces the current abundances. The first problem otherwise starts from
        the exact solution without TV.
        """
        n, run = self.n_endmembers, self._run
        gram, correlations = np.asarray(gram, float), correlations.reshape(-1, n)
        self.residual = math.inf
        exact = None
        if start is None and not self._unit:
            start = exact = yield from least_squares_steps(gram, correlations, simplex=self.simplex)
        if start is not None:
            yield from self._start_from(start.reshape(-1, n), gram)

        axes = [axis for axis in run.strides if axis_weights[axis] > 0]
        if axes != self._axes:
            self._axes, self._terms = axes, None
            self._iterate = self._iterate._replace(edge_duals=run.zeros(len(axes), n))
        terms = self._terms if pixel_weights is self._pixel_weights else None
        terms = terms or (yield from steps.pixel_terms(run, axes, pixel_weights))
        self._terms, self._pixel_weights = terms, pixel_weights

        penalties = steps.endmember_penalties(gram / self._gram_unit, self.simplex)
        origin, basis, curvatures = steps.diagonalize(
            gram / self._gram_unit, penalties, self.simplex
        )
        small = _single(origin), kernels.padded(basis), kernels.padded(basis.T), _single(curvatures)
        self._fit = kernels.Fit._make([*small, self._targets, terms.weights])
        per_endmember = np.ones(n) if endmember_weights is None else endmember_weights
        bounds = np.outer([axis_weights[axis] for axis in axes], per_endmember)
        bounds = bounds / (self._unit * self._gram_unit * terms.mean_weight)
        self._penalties = kernels.Penalties(
            _single(penalties),
            terms.sign,
            terms.edge,
            terms.edge_sums,
            _single(np.minimum(bounds, 1e30)),
            np.array([run.strides[axis] for axis in axes], np.uintp),
        )
        # Abundances that all vanish are measured against a tenth of the unit.
        self._least_size = 1e-2 * run.count * float(penalties.min())
        offset, to_targets = gram @ origin, basis.T / (self._unit * self._gram_unit)

        def set_targets(block: slice) -> None:
            here = run.place(block)
            given = correlations[block].T.astype(float, order="C")
            self._targets[:, here] = to_targets @ given - (to_targets @ offset)[:, None]
            if exact is not None:
                # The exact solution's own duals; from zero, the first steps would abandon it.
                slopes = gram @ exact[block].T - given
                slopes = slopes - slopes.min(axis=0) if self.simplex else np.maximum(slopes, 0)
                per_slope = terms.weights[here] / (self._unit * self._gram_unit)
                self._iterate.sign_duals[:, here] = slopes * per_slope

        yield from map_with_pauses(set_targets, self._blocks)

    def step(self, count: int = 1) -> Work[float]:
        """Take `count` steps, and return the residual."""
        goal = self.iterations + count
        while self.iterations < goal:
            yield from self._pass(goal - self.iterations)
        return self.residual

    def advance(self, most: int) -> Work[float]:
        """Take up to `most` steps, as many as one pass over memory serves, and return the residual.

        The first step comes alone, since a start without noise may need no other.
        """
        yield from self._pass(most if self.iterations else 1)
        return self.residual

    def solve(self, tol: float = 1e-4, max_iterations: int = 1000) -> Work[bool]:
        """Step until the residual is at most `tol`, and return whether it is."""
        goal = self.iterations + max_iterations
        while self.iterations < goal:
            if (yield from self.advance(goal - self.iterations)) <= tol:
                return True
        return False

    def maps(self) -> Array:
        """A feasible copy of the current abundances, (n, ...), as float32."""
        maps = np.empty((self.n_endmembers, self._run.count), np.float32)

        def write(block: slice) -> None:
            current = self._iterate.abundances[:, self._run.place(block)]
            part = np.clip(current, 0, np.float32(np.inf), out=maps[:, block])
            part *= 1 / part.sum(axis=0) if self.simplex else np.float32(self._unit)

        parallel_map(write, blocks(*maps.T.shape))
        return maps.reshape(-1, *self._run.shape)

    def abundances(self) -> Array:
        """`maps` as (..., n)."""
        return np.ascontiguousarray(np.moveaxis(self.maps(), 0, -1))

    def _start_from(self, start: Array, gram: Array) -> Work[None]:
        valid = self._run.valid.reshape(-1, 1)
        unit = self._unit or 1.0
        if not self._unit and not self.simplex and valid.any():
            unit = float(start.mean(dtype=float, where=valid)) or 1.0

        def load(block: slice) -> None:
            values = self._iterate.abundances[:, self._run.place(block)]
            np.multiply(start[block].T, 1 / unit, out=values, where=valid[block, 0])

        # Whatever an invalid pixel holds must not count towards the residual's scale.
        self._iterate.abundances[:] = 1 / self.n_endmembers if self.simplex else 0
        yield from map_with_pauses(load, self._blocks)
        self._unit = unit
        self._gram_unit = self._gram_unit or float(np.trace(gram)) / len(gram) or 1.0

    def _pass(self, most: int) -> Work[None]:
        to_adaptation = (_FIRST_ADAPTATION - self.iterations - 1) % _STEPS_BETWEEN_ADAPTATIONS + 1
        count = min(most, to_adaptation, self._schedule.most_steps)
        problem = self._iterate, self._fit, self._penalties, np.float32(self._edge_penalty)

        def take_steps(tiles: Array) -> tuple[float, float]:
            return kernels.take_steps(*problem, tiles, *kernels.scratch(self.n_endmembers))

        squares = []
        for tasks in self._schedule.tiles(count):
            squares += yield from map_with_pauses(take_steps, tasks)
        moved, size = map(sum, zip(*squares, strict=True))
        self.residual = math.sqrt(moved / max(size, self._least_size))
        self.iterations += count
        if self._axes and count == to_adaptation:
            yield from self._adapt()

    def _adapt(self) -> Work[None]:
        """Follow the duals' shape. That settles as they converge, and then so does the penalty."""
        parts = yield from map_with_pauses(self._measure_edge_duals, self._schedule.spans)
        sizes = list(map(sum, zip(*parts, strict=True)))
        if min(sizes) > 0:
            wanted = steps.edge_penalty(*sizes)
            if not 0.8 < wanted / self._edge_penalty < 1.25:
                self._edge_penalty = wanted

    def _measure_edge_duals(self, span: tuple[int, int]) -> tuple[float, float]:
        """‖p‖² and ‖Dᵀp‖², each in units of its pixel's and its endmember's penalty."""
        (start, stop), penalties = span, self._penalties
        weights, sizes = 1 / penalties.sign[start:stop], np.zeros(2)
        divergence, squares = np.empty((2, stop - start), np.float32)
        for k, stiffness in enumerate(penalties.endmember):
            divergence[:] = 0
            strides = penalties.strides.tolist()
            for dual, stride in zip(self._iterate.edge_duals[:, k], strides, strict=True):
                divergence += dual[start:stop]
                divergence -= dual[start - stride : stop - stride]
                sizes[0] += np.square(dual[start:stop], out=squares) @ weights / stiffness
            sizes[1] += np.square(divergence, out=squares) @ weights / stiffness
        return sizes[0], sizes[1]


def _single(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32)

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
from napari_tvnmf.solvers import abundance_kernels as kernels
from napari_tvnmf.solvers.least_squares import least_squares_steps
from napari_tvnmf.solvers.threads import Work, blocks, map_with_pauses, parallel_map

_SIGN_PENALTY = 0.6
_FIRST_EDGE_PENALTY = 0.3
_EDGE_PENALTY_RANGE = (0.15, 1.5)
_STEPS_BETWEEN_ADAPTATIONS = 8
_BALANCE = 1.5

_WEIGHT_FLOOR = 0.05
"""Added to the pixel weights, relative to their mean, for step sizes where there is no data."""


class AbundanceSolver:
    """A solver that keeps its iterate from one problem to the next.

    Run `set_problem`, then `step` or `solve`, then read `abundances()`. All but the last are
    generators that pause often. One that is abandoned leaves a usable warm start behind.

    `shape` is the image's. Pixels where `valid` is false are out of the fit and of TV, and their
    abundances mean nothing. `links` cuts the differences along the image's last axis where false.

    `residual` is the size of the last step, duals included, relative to the abundances. It is zero
    only at the optimum.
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
        self.shape, self.n_endmembers, self.simplex = tuple(shape), n_endmembers, bool(simplex)
        self.iterations = 0
        self.residual = math.inf
        self._valid = np.ones(self.shape, bool) if valid is None else np.asarray(valid, bool)
        self._links = links
        n_pixels = math.prod(self.shape)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        self._strides = {axis: strides[axis] for axis, size in enumerate(self.shape) if size > 1}
        # Whole cache lines, and an odd number of them, so that the rows do not evict each other.
        self._margin = -(-max(self._strides.values(), default=0) // 16) * 16
        self._width = (-(-(n_pixels + 2 * self._margin) // 16) | 1) * 16
        self._blocks = blocks(n_pixels, 2 * n_endmembers)
        self._axes: list[int] = []
        self._iterate = kernels.Iterate(
            *(self._padded(n_endmembers) for _ in range(3)), self._padded(0, n_endmembers)
        )
        self._targets = self._padded(n_endmembers - self.simplex)
        self._edge_penalty = _FIRST_EDGE_PENALTY
        self._pixel_weights: Array | None = None
        self._units: tuple[float, float] | None = None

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
        n = self.n_endmembers
        gram, correlations = np.asarray(gram, float), correlations.reshape(-1, n)
        if start is None and self._units is None:
            start = yield from least_squares_steps(gram, correlations, simplex=self.simplex)
        if start is not None:
            yield from self._start_from(start.reshape(-1, n), gram)
        assert self._units is not None
        unit, gram_unit = self._units

        axes = [axis for axis in self._strides if axis_weights[axis] > 0]
        if axes != self._axes or pixel_weights is not None or self._pixel_weights is not self._valid:
            yield from self._set_pixel_terms(axes, pixel_weights)
        stiffness, origin, basis, curvatures = _diagonalize(gram / gram_unit, self.simplex)
        per_endmember = np.ones(n) if endmember_weights is None else endmember_weights
        bounds = np.outer([axis_weights[axis] for axis in axes], per_endmember)
        bounds = np.minimum(bounds / (unit * gram_unit * self._mean_weight), 1e30)
        self._fit = kernels.Fit(
            *map(_single, (origin, basis, curvatures)), self._targets, self._weights
        )
        self._penalties = self._penalties._replace(
            endmember=_single(stiffness), bounds=_single(bounds)
        )
        self.residual = math.inf
        offset, to_targets = gram @ origin, basis.T / (unit * gram_unit)

        def set_targets(block: slice) -> None:
            self._targets[:, self._inner(block)] = to_targets @ (correlations[block] - offset).T

        yield from map_with_pauses(set_targets, self._blocks)

    def step(self, count: int = 1) -> Work[float]:
        """Take `count` steps, and return the residual."""
        for _ in range(count):
            primal = yield from map_with_pauses(self._update_abundances, self._blocks)
            dual = yield from map_with_pauses(self._update_duals, self._blocks)
            moved, size = map(sum, zip(*primal, strict=True))
            sign_moved, edge_moved = map(sum, zip(*dual, strict=True))
            # Abundances that all vanish are measured against the first ones, of unit size.
            size = max(size, 1e-6 * self._valid.size * self._edge_penalty)
            self.residual = math.sqrt((moved + sign_moved + edge_moved) / size)
            self.iterations += 1
            if self.iterations % _STEPS_BETWEEN_ADAPTATIONS == 0 and moved > 0:
                self._adapt(edge_moved / moved)
        return self.residual

    def solve(self, tol: float = 1e-4, max_iterations: int = 1000) -> Work[bool]:
        """Step until the residual is at most `tol`, and return whether it is."""
        for _ in range(max_iterations):
            if (yield from self.step()) <= tol:
                return True
        return False

    def abundances(self) -> Array:
        """A feasible copy of the current abundances, (..., n), as float32."""
        result = np.empty((self._valid.size, self.n_endmembers), np.float32)

        def write(block: slice) -> None:
            first = self._inner(block).start
            kernels.write_feasible(self._iterate.abundances, self.simplex, first, result[block])
            if self._units and not self.simplex:
                result[block] *= self._units[0]

        parallel_map(write, self._blocks)
        return result.reshape(*self.shape, self.n_endmembers)

    def _padded(self, *leading: int) -> Array:
        return np.zeros((*leading, self._width), np.float32)

    def _inner(self, block: slice) -> slice:
        return slice(self._margin + block.start, self._margin + block.stop)

    def _start_from(self, start: Array, gram: Array) -> Work[None]:
        """Load the abundances. The first ones fix units in which float32 holds everything."""
        if self._units is None:
            unit = 1.0 if self.simplex else float(np.abs(start).mean(dtype=float)) or 1.0
            self._units = unit, float(np.trace(gram)) / len(gram) or 1.0
        unit = self._units[0]

        def load(block: slice) -> None:
            self._iterate.abundances[:, self._inner(block)] = start[block].T / unit

        yield from map_with_pauses(load, self._blocks)

    def _set_pixel_terms(self, axes: list[int], pixel_weights: Array | None) -> Work[None]:
        """The pixel weights, scaled to a mean of one, and the step sizes that follow from them."""
        self._pixel_weights = None
        n_axes, inner = len(axes), self._inner(slice(0, self._valid.size))
        if axes != self._axes:
            duals = self._padded(n_axes, self.n_endmembers)
            self._axes, self._iterate = axes, self._iterate._replace(edge_duals=duals)
        weights = np.where(self._valid, 1.0 if pixel_weights is None else pixel_weights, 0.0)
        self._mean_weight = float(weights.sum()) / max(np.count_nonzero(weights), 1) or 1.0
        self._weights = self._padded()
        self._weights[inner] = weights.ravel() / self._mean_weight
        yield
        scale = self._weights + np.float32(_WEIGHT_FLOOR)
        edge, self._edge_sums = self._padded(n_axes), self._padded()
        for index, axis in enumerate(axes):
            stride = self._strides[axis]
            linked = self._valid & np.roll(self._valid, -1, axis)
            linked.swapaxes(0, axis)[-1] = False
            if self._links is not None and axis == len(self.shape) - 1:
                linked[..., :-1] &= self._links
            ahead = slice(inner.start + stride, inner.stop + stride)
            edge[index, inner] = np.minimum(scale[inner], scale[ahead]) * linked.ravel()
            edge[index] *= self._edge_penalty
            self._edge_sums[inner] += edge[index, inner]
            self._edge_sums[ahead] += edge[index, inner]
            yield
        sign, strides = _SIGN_PENALTY * scale, np.array([self._strides[a] for a in axes], np.int64)
        unset = np.empty(0)
        self._penalties = kernels.Penalties(
            unset, sign, edge, sign + 2 * self._edge_sums, unset, strides
        )
        self._pixel_weights = self._valid if pixel_weights is None else pixel_weights

    def _adapt(self, imbalance: float) -> None:
        """Give the edges' duals longer steps while they move more than the abundances do."""
        factor = min(max((imbalance / _BALANCE) ** 0.5, 0.5), 2.0)
        low, high = _EDGE_PENALTY_RANGE
        factor = min(max(self._edge_penalty * factor, low), high) / self._edge_penalty
        if not 0.8 < factor < 1.25:
            self._edge_penalty *= factor
            self._edge_sums *= factor
            self._penalties.edge[...] *= factor
            np.add(self._penalties.sign, 2 * self._edge_sums, out=self._penalties.proximal)

    def _update_abundances(self, block: slice) -> tuple[float, float]:
        scratch = np.empty((2 * self.n_endmembers, kernels.TILE), np.float32)
        inner = self._inner(block)
        return kernels.update_abundances(
            self._iterate, self._fit, self._penalties, inner.start, inner.stop, scratch
        )

    def _update_duals(self, block: slice) -> tuple[float, float]:
        inner = self._inner(block)
        return kernels.update_duals(self._iterate, self._penalties, inner.start, inner.stop)


def _single(values: Array) -> Array:
    return np.ascontiguousarray(values, np.float32)


def _diagonalize(gram: Array, simplex: bool) -> tuple[Array, Array, Array, Array]:
    """Each endmember's penalty r, and the origin, basis and curvatures of `kernels.Fit`.

    r is the geometric mean of an abundance's curvature with the others held and with them free. The
    basis spans the allowed moves, is orthonormal under diag(r), and makes the Gram matrix diagonal.
    """
    n = len(gram)
    centering = np.eye(n) - simplex / n
    centered = centering @ gram @ centering
    held = centered.diagonal()
    held = np.where(held > 1e-12 * gram.diagonal(), held, max(held.max(), 1e-6))
    regularized = centered + simplex * held.max() / n + np.diag(1e-5 * held)
    free = 1 / np.linalg.inv(regularized).diagonal()
    stiffness = np.sqrt(held * free)

    root = stiffness**-0.5
    moves = np.linalg.qr(root[:, None], mode="complete").Q[:, 1:] if simplex else np.eye(n)
    moves = root[:, None] * moves
    curvatures, rotation = np.linalg.eigh(moves.T @ gram @ moves)
    origin = simplex * root**2 / np.sum(root**2)
    return stiffness, origin, moves @ rotation, np.maximum(curvatures, 0)

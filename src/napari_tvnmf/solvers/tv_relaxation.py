"""The tuned TV denoiser: projected successive over-relaxation on the dual problem.

The dual problem is to minimise ½‖noisy − Dᵀp‖² over bounded p. One edge at a time, that is a
clipped step in closed form, so a sweep works in place on x and p and reads nothing else.
"""

import math
from functools import partial

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers import tv_kernels
from napari_tvnmf.solvers.certificate import Certificate
from napari_tvnmf.solvers.grid import Grid
from napari_tvnmf.solvers.threads import Work, blocks, map_with_pauses

_FIRST_CYCLE = 6
_SHORTEST_CYCLE = 4


class Relaxation:
    """Sweeps in cycles. `noisy` and `duals` are in the grid's lines; `duals` is updated in place.

    Over-relaxation carries the solution across the image quickly but leaves ripples in x, so each
    cycle cools to plain Gauss–Seidel before its gap is measured.
    """

    rho = None

    def __init__(self, grid: Grid, noisy: Array, duals: Array) -> None:
        self.grid, self.noisy, self.duals = grid, noisy, duals
        self.x = np.empty(noisy.shape, noisy.dtype)
        self._sweeps = 0
        # A run of lines touches lines up to two strides behind and three ahead of it, so with
        # runs this long, every other run can be swept at the same time.
        reach = 5 * int(grid.edges.strides.max(initial=1))
        lines = _red_black_order(grid)
        self._runs = [lines[run] for run in blocks(grid.n_lines, grid.length, at_least=reach)]

    def start(self, warm: bool) -> Work[None]:
        """Set x to noisy − Dᵀp."""

        def fill(block: slice) -> None:
            self.x[block] = self.noisy[block]
            if warm:
                strides = self.grid.edges.strides
                tv_kernels.subtract_adjoint(self.x, self.duals, strides, block.start, block.stop)

        yield from map_with_pauses(fill, self.grid.blocks)

    def advance(self, certificate: Certificate | None, tol: float, limit: int) -> Work[int]:
        """Run one cycle of at most `limit` sweeps, and return how many it took."""
        count = _FIRST_CYCLE
        if certificate is not None:
            # The gap falls at least as fast as 1/sweeps², which predicts the sweeps still needed.
            needed = self._sweeps * min(math.sqrt(certificate.gap / tol) - 1, 1.5)
            count = max(math.ceil(needed), _SHORTEST_CYCLE)
        count = min(count, limit)
        self._sweeps += count
        peak = max(1 - 1.4 / math.sqrt(self._sweeps), 0)
        for relaxation in 1 + peak * (1 - np.linspace(0, 1, count) ** 4):
            yield from self.sweep(relaxation)
        return count

    def sweep(self, relaxation: float) -> Work[None]:
        """Visit every edge once."""
        for runs in (self._runs[::2], self._runs[1::2]):
            yield from map_with_pauses(partial(self._relax, relaxation), runs)

    def _relax(self, relaxation: float, lines: Array) -> None:
        edges = self.grid.edges
        scratch = np.empty((edges.n_coupled + 1, self.grid.length + 1), self.x.dtype)
        if edges.n_coupled:
            tv_kernels.relax_coupled_axes(self.x, self.duals, edges, lines, relaxation, scratch)
        if edges.n_coupled < len(self.duals):
            tv_kernels.relax_separate_axes(self.x, self.duals, edges, lines, relaxation, scratch)


def _red_black_order(grid: Grid) -> Array:
    """The lines in the order 0, 2, 1, 4, 3, … along each weighted axis.

    Each odd edge then follows both of its even neighbours, which lets information travel equally
    fast in both directions, while the lines in use stay in the cache.
    """
    lines = np.arange(grid.n_lines).reshape(grid.ordered_shape[:-1])
    for position, size in enumerate(lines.shape):
        if grid.order[position] in grid.axes:
            steps = np.arange(size)
            steps[1:-1:2] += 1
            steps[2::2] -= 1
            lines = lines.take(steps, position)
    return lines.ravel()

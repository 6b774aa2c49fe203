"""The tuned TV denoiser: projected successive over-relaxation on the dual problem.

The dual problem is to minimise ½‖noisy − Dᵀp‖² over bounded p. One edge at a time, that is a
clipped step in closed form, so a sweep works in place on x and p and reads nothing else.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.grid import Edges, Grid
from napari_tvnmf.solvers.common.memory import aligned_zeros
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses
from napari_tvnmf.solvers.tv import kernels
from napari_tvnmf.solvers.tv.certificate import Certificate

_FIRST_RELAXATION, _LAST_RELAXATION = 0.4, 0.7
_FIRST_CYCLE = 12
_SHORTEST_CYCLE = 4
_RUNS_PER_GROUP = 8


class Relaxation:
    """Sweeps in cycles. `noisy` and `duals` are in the grid's lines; `duals` is updated in place.

    Over-relaxation carries the solution across the image quickly but leaves ripples in x, so each
    cycle cools to under-relaxation before its gap is measured.
    """

    rho = None

    def __init__(self, grid: Grid, noisy: Array, duals: Array) -> None:
        self.grid, self.noisy, self.duals = grid, noisy, duals
        self.x = aligned_zeros(noisy.shape, noisy.dtype)
        self._cold = True
        slice_size = max(int(grid.edges.strides.max()), 1)
        self._period = period = 2 * slice_size
        self._schedule, self._joining = _schedule(grid.edges, slice_size)
        pairs = np.arange(0, grid.n_lines, period)
        self._runs = [pairs[run] for run in blocks(len(pairs), period * grid.length, at_least=2)]
        seams = np.array([run[-1] + period for run in self._runs])
        self._seams = [seams[run] for run in blocks(len(seams), slice_size * grid.length)]

    def start(self, warm: bool) -> Work[None]:
        """Set x to noisy − Dᵀp."""

        self._cold = not warm

        def fill(block: slice) -> None:
            self.x[block] = self.noisy[block]
            if warm:
                strides, scratch = self.grid.edges.strides, np.empty(self.grid.length)
                lines = block.start, block.stop
                kernels.subtract_adjoint(self.x, self.duals, strides, *lines, scratch)

        yield from map_with_pauses(fill, self.grid.blocks)

    def advance(
        self, done: int, certificate: Certificate | None, tol: float, limit: int
    ) -> Work[int]:
        """Run one cycle after `done` sweeps, and return the new total, which is at most `limit`."""
        count = _FIRST_CYCLE
        if certificate is not None:
            # The gap falls at least as fast as 1/sweeps², which predicts the sweeps still needed.
            # Long runs are measured more often, since flattening may end them early.
            needed = 1.06 * math.sqrt(certificate.gap / tol) - 1
            growth = min(max(needed, 0.125), 4 if done < 50 else 1)
            count = max(math.ceil(growth * done), _SHORTEST_CYCLE)
        total = min(done + count, limit)
        # A coupled step falls short of the exact one, and so always bears the most.
        peak = 0.95 if self.grid.edges.n_coupled else 1 - total**-0.33
        cooling = np.linspace(0, 1, total - done) ** 16
        schedule = (1 + peak) * (1 - cooling) + _LAST_RELAXATION * cooling
        if self._cold:
            # Bold first sweeps set the duals circling round loops of edges, which changes nothing
            # in x, uses up their bounds, and takes long to undo.
            schedule = np.minimum(schedule, _FIRST_RELAXATION * np.arange(done + 1, total + 1))
        relaxations = list(schedule)
        while len(relaxations) > 1 and len(self._runs) >= 4 * _RUNS_PER_GROUP:
            yield from self.sweep_twice(relaxations.pop(0), relaxations.pop(0))
        for relaxation in relaxations:
            yield from self.sweep(relaxation)
        return total

    def sweep(self, relaxation: float) -> Work[None]:
        """Visit every edge once: the runs of lines in parallel, then the seams between them."""
        relax = partial(self._relax, relaxation)
        yield from map_with_pauses(lambda run: relax(self._schedule, run, run[0]), self._runs)
        yield from map_with_pauses(lambda seams: relax(self._joining, seams), self._seams)

    def sweep_twice(self, first: float, second: float) -> Work[None]:
        """Two sweeps, the second one run behind the first, while its lines are still in the cache.

        Groups of runs go in parallel. Their first and last runs need the neighbouring group's first
        sweep, and so get their second along with the seams.
        """
        count = len(self._runs) // _RUNS_PER_GROUP
        cuts = [len(self._runs) * index // count for index in range(count + 1)]

        def sweep_group(bounds: tuple[int, int]) -> None:
            runs = self._runs[slice(*bounds)]
            for index, run in enumerate(runs):
                self._relax(first, self._schedule, run, runs[0][0])
                if index >= 2:
                    self._relax(second, self._schedule, runs[index - 1], runs[1][0])

        def sweep_seam(cut: int) -> None:
            runs = self._runs[max(cut - 1, 0) : cut + 1]
            if cut > 0:
                self._relax(first, self._joining, runs[0][-1:] + self._period)
            for run in runs:
                self._relax(second, self._schedule, run)
            self._relax(second, self._joining, runs[-1][-1:] + self._period)

        yield from map_with_pauses(sweep_group, list(pairwise(cuts)), batch=8)
        yield from map_with_pauses(sweep_seam, cuts)

    def _relax(self, relaxation: float, schedule: Array, shifts: Array, start: int = 0) -> None:
        edges = self.grid.edges
        scratch = np.zeros((edges.n_coupled + 2, self.grid.length + 1), self.x.dtype)
        coupled = scratch[:-1] if edges.n_coupled else None
        separate = scratch[-1] if edges.n_coupled < len(edges.strides) else None
        work = schedule, shifts, start, relaxation
        kernels.relax(self.x, self.duals, edges, *work, coupled, separate)


def _schedule(edges: Edges, slice_size: int) -> tuple[Array, Array]:
    """The order of work on a pair of slices across the slowest axis, and its last part alone.

    That is: the edges within the pair, each other axis's even edges and then its odd ones, and the
    edges that join the pair to the one before. Pair by pair in the cache, this equals taking each
    axis and parity in turn over the whole array, which needs far fewer sweeps than mixing them.
    """
    groups = {axis: [axis] for axis in range(edges.n_coupled, len(edges.strides))}
    if edges.n_coupled:
        groups[kernels.COUPLED] = list(range(edges.n_coupled))

    def tasks(group: int, lines: Array) -> Array:
        strides = [stride for stride in edges.strides[groups[group]] if 0 < stride < slice_size]
        order = np.lexsort([lines, *(lines // stride % 2 for stride in strides)])
        return np.column_stack([np.full(len(lines), group), lines[order]])

    slowest, *others = sorted(groups, key=lambda group: -edges.strides[groups[group]].max())
    within = tasks(slowest, np.arange(slice_size))
    inner = [tasks(group, np.arange(2 * slice_size)) for group in others]
    joining = within - (0, slice_size)
    return np.vstack([within, *inner, joining]), joining

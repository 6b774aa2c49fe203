"""Which pixels take which steps in one pass over memory, by split tiling in time.

A step reads neighbours up to `lag` pixels away. So a span of the run can take several steps by
itself, on a part that shrinks by `lag` at each end with every step. The seams then catch up. The
outcome is that of one step after another (Krishnamoorthy et al., 2007).
"""

import math

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.kernels import TILE
from napari_tvnmf.solvers.abundances.step_sizes import LINE, PixelRun
from napari_tvnmf.solvers.common.threads import blocks

_MOST_STEPS = 6
_FEWEST_SPANS = 8


class Schedule:
    """`spans` are (start, stop) in the run, in whole cache lines. The last may enter the margin."""

    def __init__(self, run: PixelRun, values_a_pixel: int) -> None:
        self.lag = run.margin
        n_lines = math.ceil(run.count / LINE)
        # In a wide image, a span must be long if it is to take all its steps in one pass.
        shortest = min(2 * _MOST_STEPS * self.lag // LINE, n_lines // _FEWEST_SPANS)
        runs = blocks(n_lines, values_a_pixel * LINE, at_least=shortest)
        self.spans = [
            (run.margin + lines.start * LINE, run.margin + lines.stop * LINE) for lines in runs
        ]
        self.most_steps = _MOST_STEPS
        if len(runs) > 1:
            length = runs[0].stop * LINE
            self.most_steps = min(max(length // (2 * self.lag), 1), _MOST_STEPS)
        self._tiles: dict[int, tuple[list[Array], list[Array]]] = {}

    def tiles(self, n_steps: int) -> tuple[list[Array], list[Array]]:
        """The `tiles` of `kernels.take_steps`, for the spans and then for the seams."""
        if n_steps not in self._tiles:
            (begin, _), (_, end) = self.spans[0], self.spans[-1]
            shifts, lag = self.lag * np.arange(n_steps), self.lag
            inner, seams = [], []
            for start, stop in self.spans:
                first, last = start + shifts * (start > begin), stop - shifts * (stop < end)
                inner.append(np.c_[first, last, first, last - lag * (stop < end)])
                if stop < end:
                    beyond = np.minimum(stop + shifts, end)
                    seams.append(np.c_[last, beyond, np.maximum(last - lag, start), beyond])
            self._tiles[n_steps] = [*map(self._cut, inner)], [*map(self._cut, seams)]
        return self._tiles[n_steps]

    def _cut(self, limits: Array) -> Array:
        """Tiles that take several steps in one pass, each `lag` pixels behind the one before.

        `limits` (step, 4) are where the abundances start and stop, and where the edges' duals do.
        """
        steps = np.arange(len(limits))
        fronts = np.arange(limits[0, 0], limits[-1, 3] + len(limits) * self.lag, TILE)
        firsts = fronts[:, None, None] - self.lag * (steps[:, None] + (0, 1))
        tiles = np.empty((len(fronts), len(limits), 5), np.uintp)
        tiles[..., 0:4:2] = starts = np.maximum(firsts, limits[:, ::2])
        tiles[..., 1:4:2] = np.maximum(np.minimum(firsts + TILE, limits[:, 1::2]) - starts, 0)
        tiles[..., 4] = steps == steps[-1]
        return tiles[tiles[..., 1] + tiles[..., 3] > 0]

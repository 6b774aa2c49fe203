"""Which pixels take which steps in one pass over memory, by split tiling in time.

A step reads neighbours up to `lag` pixels away. So a span of the run can take several steps by
itself, on a part that shrinks by `lag` at each end with every step. The seams then catch up. The
outcome is that of one step after another (Krishnamoorthy et al., 2007).
"""

import math

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.step_sizes import PixelRun
from napari_tvnmf.solvers.common.lanes import SINGLE_LANES
from napari_tvnmf.solvers.common.threads import blocks

_MOST_STEPS = 6


class Schedule:
    """`spans` are (start, stop) in the run, in whole lanes, so the last may enter the margin."""

    def __init__(self, run: PixelRun, values_a_pixel: int) -> None:
        self.lag = run.margin
        runs = blocks(math.ceil(run.count / SINGLE_LANES), values_a_pixel * SINGLE_LANES)
        self.spans = [
            (run.margin + lanes.start * SINGLE_LANES, run.margin + lanes.stop * SINGLE_LANES)
            for lanes in runs
        ]
        self.most_steps = _MOST_STEPS
        if len(runs) > 1:
            length = runs[0].stop * SINGLE_LANES
            self.most_steps = min(max(length // (2 * self.lag), 1), _MOST_STEPS)
        self._limits: dict[int, tuple[list[Array], list[Array]]] = {}

    def limits(self, n_steps: int) -> tuple[list[Array], list[Array]]:
        """The `limits` of `kernels.take_steps`, for the spans and then for the seams."""
        if n_steps not in self._limits:
            (begin, _), (_, end) = self.spans[0], self.spans[-1]
            shifts, lag = self.lag * np.arange(n_steps), self.lag
            inner, seams = [], []
            for start, stop in self.spans:
                first, last = start + shifts * (start > begin), stop - shifts * (stop < end)
                inner.append(np.c_[first, last, first, last - lag * (stop < end)])
                if stop < end:
                    beyond = np.minimum(stop + shifts, end)
                    seams.append(np.c_[last, beyond, np.maximum(last - lag, start), beyond])
            self._limits[n_steps] = inner, seams
        return self._limits[n_steps]

"""The duality gap of TV denoising, which bounds the distance to the optimum."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.grid import Grid
from napari_tvnmf.solvers.common.threads import Work, map_with_pauses
from napari_tvnmf.solvers.tv.kernels import sum_certificate


class Certificate(NamedTuple):
    """For any x and any duals p within their bounds, objective − optimum ≤ slack + mismatch.

    slack is TV(x) − ⟨p, Dx⟩ and mismatch is ½‖x − noisy + Dᵀp‖². Neither holds ‖noisy‖², so an
    offset in the data cancels nothing. `rms` is the root mean square of x.
    """

    objective: float
    slack: float
    mismatch: float
    rms: float

    @property
    def gap(self) -> float:
        """The duality gap, relative to the objective."""
        return (self.slack + self.mismatch) / self.objective if self.objective else 0.0


def certify(grid: Grid, x: Array, noisy: Array, duals: Array) -> Work[Certificate]:
    """The certificate of `x` and `duals`, which like `noisy` are in the grid's lines."""

    def sums(block: slice) -> tuple[float, ...]:
        scratch = np.empty((2, grid.length))
        return sum_certificate(x, noisy, duals, grid.edges, block.start, block.stop, *scratch)

    totals = np.sum((yield from map_with_pauses(sums, grid.blocks)), axis=0)
    fit, variation, alignment, mismatch, energy = totals.tolist()
    slack = max(variation - alignment, 0.0)
    return Certificate(fit + variation, slack, mismatch, (energy / x.size) ** 0.5)

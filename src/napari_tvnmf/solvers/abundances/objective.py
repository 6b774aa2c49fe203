"""The value of `AbundanceSolver`'s objective on the simplex."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.step_sizes import PixelRun
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses


@dataclass(frozen=True)
class AbundanceObjective:
    """The arguments of `AbundanceSolver.set_problem`, for endmembers whose mean is zero.

    The misfit is counted from the best fit without signs or TV, so float32 loses nothing to it.
    """

    gram: Array
    correlations: Array
    axis_weights: Sequence[float]
    endmember_weights: Array
    pixel_weights: Array
    valid: Array

    def __call__(self, abundances: Array) -> Work[float]:
        n, image = len(self.gram), PixelRun(self.valid.shape, self.valid, None)
        inverse = np.linalg.pinv(self.gram, rcond=1e-10, hermitian=True).astype(np.float32)
        gram, per_map = self.gram.astype(np.float32), self.endmember_weights.astype(np.float32)
        flat, correlations = abundances.reshape(-1, n), self.correlations.reshape(-1, n)
        pixel_weights = (self.pixel_weights * self.valid).ravel()
        edges = [
            (self.axis_weights[axis], stride, image.linked(axis))
            for axis, stride in image.strides.items()
            if self.axis_weights[axis]
        ]

        def of_block(block: slice) -> float:
            off = flat[block] - correlations[block] @ inverse - np.float32(1 / n)
            total = float(pixel_weights[block] @ np.einsum("pk,pk->p", off @ gram, off)) / 2
            for weight, stride, linked in edges:
                ahead = flat[block.start + stride : block.stop + stride]
                sizes = np.abs(ahead - flat[block][: len(ahead)]) @ per_map
                total += weight * float(sizes @ linked[block][: len(ahead)])
            return total

        return sum((yield from map_with_pauses(of_block, blocks(len(flat), 2 * n))))

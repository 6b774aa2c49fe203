"""The value of `AbundanceSolver`'s objective on the simplex."""

from collections.abc import Sequence

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.step_sizes import PixelRun
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses


class AbundanceObjective:
    """The arguments of `AbundanceSolver.set_problem`, for endmembers whose mean is zero.

    The misfit is counted from the best fit without signs or TV, so float32 loses nothing to it.
    """

    def __init__(
        self,
        gram: Array,
        correlations: Array,
        axis_weights: Sequence[float],
        endmember_weights: Array,
        pixel_weights: Array,
        valid: Array,
    ) -> None:
        image = PixelRun(valid.shape, valid, None)
        self._inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True).astype(np.float32)
        self._gram, self._per_map = gram.astype(np.float32), endmember_weights.astype(np.float32)
        self._correlations = correlations.reshape(-1, len(gram)).T
        self._pixel_weights = (pixel_weights * valid).ravel()
        self._edges = [
            (axis_weights[axis], stride, image.linked(axis))
            for axis, stride in image.strides.items()
            if axis_weights[axis]
        ]

    def __call__(self, maps: Array) -> Work[float]:
        """`maps` are (n, ...)."""
        flat = maps.reshape(len(maps), -1)

        def of_block(block: slice) -> float:
            off = self._inverse @ self._correlations[:, block]
            off -= flat[:, block]
            off += np.float32(1 / len(maps))
            misfits = np.einsum("kp,kp->p", self._gram @ off, off)
            total = float(self._pixel_weights[block] @ misfits) / 2
            for weight, stride, linked in self._edges:
                ahead = flat[:, block.start + stride : block.stop + stride]
                here = slice(block.start, block.start + ahead.shape[1])
                differences = np.subtract(ahead, flat[:, here], out=off[:, : ahead.shape[1]])
                sizes = self._per_map @ np.abs(differences, out=differences)
                total += weight * float(sizes @ linked[here])
            return total

        return sum((yield from map_with_pauses(of_block, blocks(flat.shape[1], 4 * len(maps)))))

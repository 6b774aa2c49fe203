"""Whether pixels need a brightness of their own."""

import numpy as np

from napari_tvnmf.analysis.estimation.subspace import Components, Moments, extended
from napari_tvnmf.model.arrays import Array

_CLEARLY_OFF_PLANE = 15
"""Times the noise's variance. One very dark material among others comes to about half of it."""


def sum_to_one_plane(
    moments: Moments, scale: Array, centered: Components, n_endmembers: int
) -> Array | None:
    """The w with w·(spectrum ÷ scale) = 1 at every pixel, or None if brightness varies.

    Mixtures of n spectra that sum to one vary in n − 1 directions, on a plane that misses zero.
    Shading adds a direction, and an empty background puts zero on the plane.
    """
    eigenvalues = centered.widespread
    if (
        len(eigenvalues) >= n_endmembers
        and eigenvalues[n_endmembers - 1] > 1.1 * centered.noise_edge
    ):
        return None
    basis = extended(centered.vectors[: centered.n_significant], (moments.mean / scale)[None])
    cells = moments.scan.means
    coordinates = (cells @ (basis / scale).T.astype(cells.dtype)).astype(float)
    normal = np.linalg.lstsq(coordinates, np.ones(len(cells)))[0]
    off_plane = np.mean((coordinates @ normal - 1) ** 2) * moments.scan.cell_size
    return None if off_plane > _CLEARLY_OFF_PLANE * (normal @ normal) else normal @ basis

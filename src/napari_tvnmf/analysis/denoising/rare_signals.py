"""What the signal subspace leaves out, but noise cannot explain."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.model.arrays import Array


class RareResiduals:
    """Finds whole spectra and single narrow peaks among whitened residuals, (pixel, band).

    Its limits come from the tails of a sample's own, since few counts are far from Gaussian.
    """

    def __init__(self, noise: NoiseModel, residuals: Array, variance: Array) -> None:
        self._per_square = ((noise.sigma / noise.outlier_scale) ** 2).astype(np.float32)
        self._least_variance = 1.0 if noise.quantum else 0.0
        squares = residuals**2 * self._per_square / self._at_least(variance)[:, None]
        self._usual, high = np.quantile(squares.sum(axis=1), (0.5, 0.98))
        degrees = self._per_square.sum()
        self._most_energy = max(3.3 * high - 2.3 * self._usual, degrees + 6 * degrees**0.5 + 30)
        self._most_square = max(2.2 * np.quantile(squares.max(axis=1), 0.98), 30)

    def give_back(self, clean: Array, residuals: Array, variance: Array) -> None:
        """Add to `clean` the part of `residuals` that is signal."""
        squares, variance = np.square(residuals), self._at_least(variance)
        squares *= self._per_square
        energy = squares @ np.ones_like(self._per_square) / variance
        peaked = squares.max(axis=1) > self._most_square * variance
        rare = np.flatnonzero(peaked | (energy > self._most_energy))
        share = 1 - (self._usual / energy[rare]) ** 2
        share[energy[rare] <= self._most_energy] = 0
        peaks = squares[rare] > self._most_square * variance[rare, None]
        clean[rare] += residuals[rare] * np.where(peaks, 1, share[:, None])

    def _at_least(self, variance: Array) -> Array:
        """A count is no more of a surprise in a dark pixel than in an average one."""
        return np.maximum(variance, self._least_variance)

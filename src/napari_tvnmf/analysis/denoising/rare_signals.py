"""What the signal subspace leaves out of single pixels, but noise cannot explain."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel


class RareResiduals:
    """Finds whole spectra and single narrow peaks among whitened residuals, (pixel, band).

    Its limits come from the tails of a sample's own, since few counts are far from Gaussian.
    `weights` lower the say of the bands in which one count is a large residual.
    """

    def __init__(self, noise: NoiseModel, whitened: Array, fit: Array, variance: Array) -> None:
        self.weights = ((noise.sigma / noise.outlier_scale) ** 2).astype(np.float32)
        self._least_variance = 1.0 if noise.quantum else 0.0
        self._most_square = 30.0
        energies, peaks = self._sizes(whitened, fit, self.at_least(variance))
        self._usual, high = np.quantile(energies, (0.5, 0.98))
        degrees = self.weights.sum()
        self._most_energy = max(3.3 * high - 2.3 * self._usual, degrees + 6 * degrees**0.5 + 30)
        self._most_square = max(2.2 * np.quantile(peaks, 0.98), self._most_square)

    def give_back(self, clean: Array, whitened: Array, fit: Array, variance: Array) -> None:
        """Add to `clean` the part of `whitened` − `fit` that is signal."""
        variance = self.at_least(variance)
        energies, peaks = self._sizes(whitened, fit, variance)
        rare = np.flatnonzero((peaks > self._most_square) | (energies > self._most_energy))
        share = 1 - (self._usual / energies[rare]) ** 2
        share[energies[rare] <= self._most_energy] = 0
        residuals = whitened[rare] - fit[rare]
        peaked = residuals**2 * self.weights > self._most_square * variance[rare, None]
        clean[rare] += residuals * np.where(peaked, 1, share[:, None])

    def at_least(self, variance: Array) -> Array:
        """A count is no more of a surprise in a dark pixel than in an average one."""
        return np.maximum(variance, self._least_variance).astype(np.float32, copy=False)

    def _sizes(self, whitened: Array, fit: Array, variance: Array) -> tuple[Array, Array]:
        """Each pixel's sum of squared residuals, and its largest if that is of any interest."""
        energies, peaks = np.empty((2, len(fit)), np.float32)
        floors = variance * np.float32(self._most_square / 2.2)
        _measure_residuals(whitened, fit, self.weights, floors, energies, peaks)
        return energies / variance, peaks / variance


@kernel
def _measure_residuals(
    whitened: Array, fit: Array, weights: Array, floors: Array, energies: Array, peaks: Array
) -> None:
    for pixel in range(len(fit)):
        floor = floors[pixel]
        energy, peak, n_high = np.float32(0), np.float32(0), 0
        for band in range(len(weights)):
            residual = whitened[pixel, band] - fit[pixel, band]
            square = residual * residual * weights[band]
            energy += square
            n_high += square > floor
        # A count vectorises, which a maximum does not.
        for band in range(len(weights) if n_high else 0):
            residual = whitened[pixel, band] - fit[pixel, band]
            square = residual * residual * weights[band]
            peak = square if square > peak else peak
        energies[pixel], peaks[pixel] = energy, peak

"""Taking brightness out of the fit, so that finding the abundances is a convex problem."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.noise import MEDIAN_SQUARE_OF_NOISE, NoiseModel
from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.pixel_sums import projections
from napari_tvnmf.solvers.common.quantiles import quantile
from napari_tvnmf.solvers.simplex.cone import sensitivities

TV_WEIGHT = 0.6
"""The weight of TV for a map whose noise has unit variance."""

_ERROR_SAVED = 0.5
"""How fast the maps' error falls with that weight, as measured on made-up scenes."""

_WORST_CONDITION = 1e4
"""Of the Gram matrix. Beyond it, even a local mean of plain least squares is mostly noise."""


class PixelProjections(NamedTuple):
    """What the fit needs of each pixel, as images.

    `level` is its brightness as measured and `variance` its relative noise. `correlations`,
    (n, ...), are the inner products of its spectrum ÷ level with the simplex's edges, both taken
    from the centre, and `along_center` that of its spectrum with the centre.
    """

    correlations: Array
    along_center: Array
    level: Array
    variance: Array


class NormalizedSimplex:
    """The endmembers, over each band's scale, brought to one level along their mean direction.

    A pixel's level is then its brightness, whatever its mixture. Without free brightness, every
    level is one. Mixtures of the levelled endmembers are (n, ...).
    """

    def __init__(self, materials: MixingModel, noise: NoiseModel) -> None:
        self._scale, self._noise, self._free = materials.scale, noise, materials.free_brightness
        vertices = materials.endmembers / materials.scale
        levels, self.direction = np.ones(len(vertices)), np.zeros(len(materials.scale))
        if self._free:
            direction = np.mean(vertices / np.linalg.norm(vertices, axis=1, keepdims=True), axis=0)
            self.direction = direction / np.mean(vertices @ direction)
            levels = vertices @ self.direction
        self.vertices = vertices / levels[:, None]
        self._center = self.vertices.mean(axis=0)
        edges = self.vertices - self._center
        edges *= np.abs(edges).max() > 1e-9 * np.abs(self._center).max()  # Or they are rounding.
        self.gram = edges @ edges.T
        # A map's noise is greatest with the others free, and least with them held by constraints.
        free = np.linalg.norm(sensitivities(edges), axis=0)
        self._gains = free**0.75 / (np.linalg.norm(edges, axis=1) + 1e-300) ** 0.25 * free.all()
        self._pixel_noise = float(np.sqrt(np.mean((noise.sigma / materials.scale) ** 2)))
        self.level_noise = float(np.linalg.norm(self.direction * noise.sigma / materials.scale))

        rows = np.vstack([edges, self._center, self.direction]) / materials.scale
        self._rows = np.vstack([rows, noise.level_weights]).astype(np.float32)
        self._background = 0 * self._scale if materials.background is None else materials.background
        self._level_of_background = np.float32(self._background @ noise.level_weights)
        self._offset = (edges @ self._center).astype(np.float32)
        self._full_gram = (self.vertices @ self.vertices.T).astype(np.float32)
        self._per_level = (1 / levels).astype(np.float32)

    def measure(self, spectra: Array) -> PixelProjections:
        """The measures of `spectra`, (pixel, band)."""
        products = projections(spectra, self._rows, self._background)[0].T.copy()
        variance = self._noise.relative_variance(products[-1] + self._level_of_background)
        level = np.ones(len(spectra), np.float32)
        if self._free:
            level = np.maximum(products[-2], np.float32(self.level_noise) * np.sqrt(variance))
        correlations = products[:-3] / level - self._offset[:, None]
        return PixelProjections(correlations, products[-3], level, variance)

    def best_level(self, pixels: PixelProjections, mixtures: Array) -> Array:
        """The brightness at which each mixture fits its pixel best. It may be negative."""
        flat = mixtures.reshape(len(mixtures), -1)
        along_edges = np.einsum("kp,kp->p", flat, pixels.correlations.reshape(flat.shape))
        along = (along_edges + self._offset @ flat) * pixels.level.ravel()
        lengths = np.einsum("kp,kp->p", self._full_gram @ flat, flat)
        level: Array = (along + pixels.along_center.ravel()) / lengths
        return level.reshape(mixtures.shape[1:])

    def in_own_scale(self, mixtures: Array, level: Array) -> tuple[Array, Array]:
        """Abundances (..., n) and brightness for the endmembers as they are, not as levelled."""
        if not self._free:
            return np.stack(list(mixtures), axis=-1), np.ones(level.shape, np.float32)
        total = np.tensordot(self._per_level, mixtures, 1)
        abundances = np.empty((*level.shape, len(mixtures)), np.float32)
        for k, factor in enumerate(self._per_level):
            abundances[..., k] = mixtures[k] * factor / total
        return abundances, np.maximum(level, 0) * total

    def plain_amounts(self, pixels: PixelProjections) -> tuple[Array, Array] | None:
        """(n, ...) by least squares, and each one's noise at a variance of one, if of any use."""
        gram = self.vertices @ self.vertices.T
        if not self._free or np.linalg.cond(gram) > _WORST_CONDITION:
            return None
        offset = np.expand_dims(self._offset, tuple(range(1, pixels.correlations.ndim)))
        products = (pixels.correlations + offset) * pixels.level + pixels.along_center
        inverse = np.linalg.inv(gram).astype(np.float32)
        noise = self._pixel_noise * self._per_level * np.sqrt(np.diag(inverse))
        return np.tensordot(self._per_level[:, None] * inverse, products, 1), noise

    def noise_kept(self, tv_weights: Array) -> Array:
        """About what share of each map's noise is left, as noise or as bias, after TV."""
        kept: Array = 1 / (
            1 + _ERROR_SAVED * np.minimum(tv_weights * self._gains / self._pixel_noise, TV_WEIGHT)
        )
        return kept

    def errors(
        self, pixels: PixelProjections, mixtures: Array, kept: Array, misfit: Array
    ) -> Array:
        """The standard errors of the abundances, if smoothing has `kept` that share of each map's.

        A pixel whose `misfit` is above the noise is taken to be that much noisier.
        """
        noise = np.sqrt(pixels.variance) * np.fmax(misfit, 1) / pixels.level
        if self._free:
            noise /= np.tensordot(self._per_level, mixtures, 1)
        per_map = self._pixel_noise * self._gains * self._per_level * kept
        errors = np.empty((*noise.shape, len(per_map)), noise.dtype)
        for k, gain in enumerate(per_map.astype(np.float32)):
            errors[..., k] = np.minimum(noise * gain, 0.5)
        return errors

    def tv_weights(self, statistics: CubeStatistics) -> tuple[Array, Array]:
        """Each map's weight of TV against its noise, and the one that would erase its texture."""
        if not self._gains.all():
            return self._gains, self._gains
        weights = TV_WEIGHT * self._pixel_noise / self._gains
        roughness = self._roughness(sensitivities(self.vertices), statistics)
        own_noise = np.minimum(roughness, statistics.components.own_noise.max())
        texture = np.sqrt(roughness) - np.sqrt(own_noise)
        return weights * own_noise**1.5 / roughness * statistics.noise_left**0.5, weights * texture

    def _roughness(self, sensitivity: Array, statistics: CubeStatistics) -> Array:
        """How much neighbours typically differ in each map, as a variance over that of noise."""
        scan, noise = statistics.scan, self._noise
        if not scan.has_details:
            return np.ones(len(self.gram))
        reading = sensitivity - np.outer(self.direction, self._center @ sensitivity)
        reading /= self._scale[:, None]
        reading /= np.linalg.norm(reading * noise.sigma[:, None], axis=0) + 1e-300
        some = slice(None, None, max(len(scan.means) // 2048, 1))
        variance = statistics.moments.variances[some]
        squares = (scan.details[some] @ reading.astype(scan.details.dtype)).T ** 2 / variance
        roughness: Array = np.maximum(quantile(squares, 0.5) / MEDIAN_SQUARE_OF_NOISE, 1)
        return roughness

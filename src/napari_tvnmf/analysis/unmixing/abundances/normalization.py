"""Taking brightness out of the fit, so that finding the abundances is a convex problem."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.noise import MEDIAN_SQUARE_OF_NOISE, NoiseModel
from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.unmixing.endmembers.point_cloud import sensitivities
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.model.arrays import Array

_TV = 0.6
"""The weight of TV for a map whose noise has unit variance."""


class PixelProjections(NamedTuple):
    """What the fit needs of each pixel, as images.

    `level` is its brightness as measured and `variance` its relative noise. `correlations` are the
    inner products of its spectrum ÷ level with the simplex's edges, both taken from the centre, and
    `along_center` that of its spectrum with the centre.
    """

    correlations: Array
    along_center: Array
    level: Array
    variance: Array


class NormalizedSimplex:
    """The endmembers, over each band's scale, brought to one level along their mean direction.

    A pixel's level is then its brightness, whatever its mixture. Without free brightness, every
    level is one.
    """

    def __init__(self, materials: MixingModel, noise: NoiseModel) -> None:
        self._scale, self._noise, self._free = materials.scale, noise, materials.free_brightness
        vertices = materials.endmembers / materials.scale
        levels, self._direction = np.ones(len(vertices)), np.zeros(len(materials.scale))
        if self._free:
            direction = np.mean(vertices / np.linalg.norm(vertices, axis=1, keepdims=True), axis=0)
            self._direction = direction / np.mean(vertices @ direction)
            levels = vertices @ self._direction
        self._vertices = vertices / levels[:, None]
        self._center = self._vertices.mean(axis=0)
        edges = self._vertices - self._center
        self.gram = edges @ edges.T
        self.level_noise = float(np.linalg.norm(self._direction * noise.sigma / materials.scale))

        rows = np.vstack([edges, self._center, self._direction]) / materials.scale
        self._projection = np.c_[rows.T, noise.level_weights].astype(np.float32)
        self._offset = (edges @ self._center).astype(np.float32)
        self._full_gram = (self._vertices @ self._vertices.T).astype(np.float32)
        self._per_level = (1 / levels).astype(np.float32)

    def measure(self, spectra: Array) -> PixelProjections:
        """The measures of `spectra`, (pixel, band)."""
        products = spectra @ self._projection
        variance = self._noise.relative_variance(products[:, -1])
        level = np.ones(len(spectra), np.float32)
        if self._free:
            level = np.maximum(products[:, -2], np.float32(self.level_noise) * np.sqrt(variance))
        correlations = products[:, :-3] / level[:, None] - self._offset
        return PixelProjections(correlations, products[:, -3], level, variance)

    def best_level(self, pixels: PixelProjections, mixtures: Array) -> Array:
        """The brightness at which each mixture fits its pixel best. It may be negative."""
        flat = mixtures.reshape(-1, len(self.gram))
        along_edges = np.einsum("pk,pk->p", flat, pixels.correlations.reshape(flat.shape))
        along = (along_edges + flat @ self._offset) * pixels.level.ravel()
        lengths = np.einsum("pk,pk->p", flat @ self._full_gram, flat)
        level: Array = (along + pixels.along_center.ravel()) / lengths
        return level.reshape(mixtures.shape[:-1])

    def in_own_scale(self, mixtures: Array, level: Array) -> tuple[Array, Array]:
        """Abundances and brightness for the endmembers as they are, not as levelled."""
        if not self._free:
            return mixtures, np.ones(mixtures.shape[:-1], np.float32)
        total = (mixtures.reshape(-1, len(self.gram)) @ self._per_level).reshape(level.shape)
        abundances = mixtures * self._per_level
        abundances /= total[..., None]
        return abundances, np.maximum(level, 0) * total

    def tv_weights(self, statistics: CubeStatistics) -> tuple[Array, Array]:
        """Each map's weight of TV against its noise, and the one that would erase its texture."""
        sensitivity = sensitivities(self._vertices)
        # A map's noise is greatest with the others free, and least with them held by constraints.
        free = np.linalg.norm(sensitivity, axis=0)
        if not free.all():
            return 0 * free, 0 * free
        firmness = free**-0.75 * np.linalg.norm(self._vertices - self._center, axis=1) ** 0.25
        weights = _TV * np.sqrt(np.mean((self._noise.sigma / self._scale) ** 2)) * firmness
        roughness = self._roughness(sensitivity, statistics)
        own_noise = np.minimum(roughness, statistics.components.own_noise.max())
        texture = np.sqrt(roughness) - np.sqrt(own_noise)
        return weights * own_noise**1.5 / roughness, weights * texture

    def _roughness(self, sensitivity: Array, statistics: CubeStatistics) -> Array:
        """How much neighbours typically differ in each map, as a variance over that of noise."""
        scan, noise = statistics.scan, self._noise
        if not scan.has_details:
            return np.ones(len(self.gram))
        reading = sensitivity - np.outer(self._direction, self._center @ sensitivity)
        reading /= self._scale[:, None]
        reading /= np.linalg.norm(reading * noise.sigma[:, None], axis=0) + 1e-300
        some = slice(None, None, max(len(scan.means) // 2048, 1))
        variance = noise.relative_variance(scan.means[some] @ noise.level_weights)
        squares = (scan.details[some] @ reading) ** 2 / variance[:, None]
        roughness: Array = np.maximum(np.median(squares, axis=0) / MEDIAN_SQUARE_OF_NOISE, 1)
        return roughness

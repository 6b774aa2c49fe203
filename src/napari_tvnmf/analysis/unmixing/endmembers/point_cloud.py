"""Sampled pixels as a cloud of points, whose enclosing simplex has the endmembers as vertices."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_tvnmf.analysis.unmixing.endmembers.candidates import Candidates
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.least_squares import least_squares

_OVERLAPS = (2, 4, 22)
"""How many neighbouring windows of each size count as one independent sample, at most."""

_LEAST_SIGNAL = 4.0
"""A pixel darker than this many times its noise has no colour to speak of."""


@dataclass(frozen=True)
class PointCloud:
    """`points` (point, direction), each divided by its `brightness` if that is free.

    A point strays from the simplex by `noise`, a variance in every direction, and by the materials'
    own variation, whose variance is at most `variability` in any one direction. `radius` says which
    window it is the mean of, and `weight` how many pixels it stands for.
    """

    points: Array
    brightness: Array
    noise: Array
    weight: Array
    radius: Array
    variability: float
    bright_direction: Array | None

    @classmethod
    def of(
        cls, sample: Candidates, noise_variance: float, *, free_brightness: bool
    ) -> "PointCloud":
        n_radii, n_pixels, n_directions = sample.coordinates.shape
        points = sample.coordinates.reshape(-1, n_directions).astype(float)
        noise = noise_variance * sample.variance.ravel().astype(float)
        radius, weight = np.repeat(np.arange(n_radii), n_pixels), np.tile(sample.weight, n_radii)
        if not free_brightness:
            return cls(points, np.ones(len(points)), noise, weight, radius, 0.0, None)

        lengths = np.linalg.norm(points, axis=1)
        mean = (weight * lengths) @ points
        mean /= np.linalg.norm(mean) or 1.0
        level = points @ mean
        lit = (level > _LEAST_SIGNAL * np.sqrt(noise)) & (level > 0.05 * lengths)
        if np.count_nonzero(lit) < 2 * n_directions:
            lit = level > 0
        if not lit.any():
            return cls.of(sample, noise_variance, free_brightness=False)
        typical = np.average(level[lit], weights=weight[lit])
        brightness = level[lit] / typical
        return cls(
            points[lit] / brightness[:, None],
            brightness,
            noise[lit] / brightness**2,
            weight[lit],
            radius[lit],
            0.0,
            mean / typical,
        )

    def with_variability(self, n_endmembers: int, n_bands: int) -> "PointCloud":
        """Measure the variability as the strongest direction that the simplex cannot span."""
        # Windows show it under more noise; single pixels show it where neighbours are unrelated.
        spreads = [
            self.subset(self.radius == radius)._excess_spread(n_endmembers, n_bands, overlap)
            for radius, overlap in enumerate(_OVERLAPS)
        ]
        return replace(self, variability=max(*spreads, 0.0))

    def _excess_spread(self, n_endmembers: int, n_bands: int, overlap: int) -> float:
        if len(self.points) <= n_endmembers:
            return 0.0
        weights = self.weight / (self.noise + np.median(self.noise))
        weights /= weights.sum()
        centered = self.points - weights @ self.points
        # Shortening the farthest points keeps spikes from passing for variation of the scene.
        lengths = np.linalg.norm(centered, axis=1)
        most = 2 * np.quantile(lengths, 0.9) + 1e-300
        centered *= (most / np.maximum(lengths, most))[:, None]
        axes = np.linalg.eigh(centered.T @ (centered * weights[:, None])).eigenvectors[:, ::-1]
        squares = (centered @ axes[:, n_endmembers - 1 :]) ** 2
        common = squares[self.weight == self.weight.max()]
        spreads = weights @ np.minimum(squares, np.quantile(common, 0.98, axis=0))
        n_independent = 1 / np.sum(weights**2) / overlap
        of_noise = 1.15 * (weights @ self.noise) * (1 + math.sqrt(n_bands / n_independent)) ** 2
        return float(spreads.max(initial=0) - of_noise)

    @cached_property
    def reliability(self) -> Array:
        """Each point's weight in a mean; the least noisy do not get to outweigh all others."""
        spread = self.noise + self.variability + np.median(self.noise)
        weights: Array = self.weight * self.brightness / spread
        return weights

    @cached_property
    def scatter(self) -> Array:
        """Each point's variance in the worst direction. Dark materials vary more in shape."""
        return self.noise + self.variability / self.brightness

    def placed(self, coordinates: Array) -> Array:
        """Spectra's coordinates as points."""
        if self.bright_direction is None:
            return coordinates
        lengths = np.linalg.norm(coordinates, axis=1) * np.linalg.norm(self.bright_direction)
        level: Array = np.maximum(coordinates @ self.bright_direction, 0.01 * lengths)
        return coordinates / level[:, None]

    def subset(self, keep: Array) -> "PointCloud":
        per_point = ("points", "brightness", "noise", "weight", "radius")
        return replace(self, **{name: getattr(self, name)[keep] for name in per_point})

    def thinned(self, count: int, rng: np.random.Generator) -> "PointCloud":
        """About `count` of the random points, and all those that were sought out."""
        rate = count / len(self.points)
        if rate >= 1:
            return self
        chance = np.where(self.weight < 1, 1.0, rate)
        keep = rng.random(len(chance)) < chance
        return replace(self, weight=self.weight * rate / chance).subset(keep)


def fractions(points: Array, vertices: Array, start: Array | None = None) -> Array:
    """The mixture of `vertices` nearest to each point."""
    center = vertices.mean(axis=0)
    edges = vertices - center
    return least_squares(edges @ edges.T, points @ edges.T - edges @ center, start=start)


def misfits(points: Array, vertices: Array, mixtures: Array) -> Array:
    """Each point's squared distance from its mixture."""
    rest = points - mixtures @ vertices
    squares: Array = np.einsum("pd,pd->p", rest, rest)
    return squares


def sensitivities(vertices: Array) -> Array:
    """(direction, vertex): how each unconstrained fraction changes with a point's coordinates."""
    return np.linalg.pinv(vertices - vertices.mean(axis=0), rcond=1e-7)

"""Sampled pixels as a cloud of points, whose enclosing simplex has the endmembers as vertices."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.quantiles import median, quantile

_OVERLAPS = (2, 4, 22)
"""How many neighbouring windows of each size count as one independent sample, at most."""

_LEAST_SIGNAL = 4.0
"""A point darker than this many times its noise has no spectral shape to speak of."""

_PER_POINT = ("points", "contrasts", "brightness", "noise", "weight", "window", "pixel")


class PhotonNoise(NamedTuple):
    """The variance in each band of a point x: `steady` + `gain` · (x @ `basis`)."""

    basis: Array
    steady: Array
    gain: Array


@dataclass(frozen=True)
class PointCloud:
    """`points` (point, direction), each divided by its `brightness` if that is free.

    Each is the mean of the `window`-th square around `pixel`, and stands for `weight` pixels. Plus
    and minus its row of `contrasts`, it is the mean of either checkerboard half of that square.
    It strays from the simplex by `noise`, a variance in every direction, and by the materials' own
    variation, whose variance is at most `variability` in any one direction. Denoising took away
    `removed_noise` times as much noise as is left. The points are in order of their `window`.
    """

    points: Array
    contrasts: Array
    brightness: Array
    noise: Array
    weight: Array
    window: Array
    pixel: Array
    variability: float = 0.0
    bright_direction: Array | None = None
    photons: PhotonNoise | None = None
    removed_noise: float = 0.0

    def normalized(self, least_brightness: float = 0) -> "PointCloud":
        """The points that are bright enough, projected on a plane across their mean direction."""
        lengths = np.sqrt(np.einsum("pd,pd->p", self.points, self.points))
        mean = (self.weight * lengths) @ self.points
        mean /= np.linalg.norm(mean) or 1.0
        along = self.points @ mean
        lit = along > np.maximum(_LEAST_SIGNAL * np.sqrt(self.noise), 0.05 * lengths)
        if lit.any():
            lit &= along > least_brightness * np.average(along[lit], weights=self.weight[lit])
        if np.count_nonzero(lit) < 2 * len(mean):
            lit = along > 0
        if not lit.any():
            return self
        kept = self.subset(lit)
        typical = np.average(along[lit], weights=kept.weight)
        brightness = along[lit] / typical
        return replace(
            kept,
            points=kept.points * (1 / brightness)[:, None],
            contrasts=kept.contrasts * (1 / brightness).astype(kept.contrasts.dtype)[:, None],
            brightness=brightness,
            noise=kept.noise / brightness**2,
            bright_direction=mean / typical,
        )

    def variabilities(self, n_bands: int) -> Array:
        """Entry n: the variance beyond noise in the strongest direction that n vertices miss."""
        # Windows show it under more noise; single pixels show it where neighbours are unrelated.
        excess = np.zeros(self.points.shape[1] + 2)
        for window, overlap in enumerate(_OVERLAPS):
            part = self.of_window(window)
            if len(part.points) > 1:
                excess[1:-1] = np.maximum(excess[1:-1], part._excess_spreads(n_bands, overlap))
        return np.maximum.accumulate(excess[::-1])[::-1]

    def _excess_spreads(self, n_bands: int, overlap: int) -> Array:
        weights = self.weight / (self.noise + median(self.noise))
        weights /= weights.sum()
        centered = self._about(weights @ self.points)
        # Shortening the farthest points keeps a rare material from passing for variation.
        lengths = np.sqrt(np.einsum("dp,dp->p", centered, centered))
        most = 2 * quantile(lengths, 0.9) + 1e-300
        centered *= most / np.maximum(lengths, most)
        axes = np.linalg.eigh(centered * weights @ centered.T).eigenvectors[:, ::-1]
        squares = np.square(axes.T @ centered, out=centered)
        limits = quantile(squares.compress(self.weight == self.weight.max(), axis=1), 0.98)
        spreads: Array = np.minimum(squares, limits[:, None], out=squares) @ weights
        n_independent = 1 / np.sum(weights**2) / overlap
        # Marchenko and Pastur's edge, with a margin for the error in the noise itself.
        edge = 1.15 * (1 + math.sqrt(n_bands / n_independent)) ** 2
        return spreads - edge * (weights @ self.noise)

    @cached_property
    def reliability(self) -> Array:
        """Each point's weight in a mean; the least noisy do not get to outweigh all others."""
        spread = self.noise + self.variability + median(self.noise)
        weights: Array = self.weight * self.brightness / spread
        return weights

    @cached_property
    def spread(self) -> float:
        """The points' root mean square distance from their mean, over its length."""
        weights = self.reliability / self.reliability.sum()
        mean = weights @ self.points
        squares = weights @ np.einsum("pd,pd->p", self.points, self.points)
        variance = max(squares - mean @ mean, 1e-15 * squares)
        return float(np.sqrt((variance + 1e-300) / (mean @ mean + 1e-300)))

    @cached_property
    def finest(self) -> "PointCloud":
        """The points of the smallest window, which are usually single pixels. They come first."""
        return self.of_window(self.window[0])

    @cached_property
    def by_direction(self) -> Array:
        """The points as (direction, point), whose long rows NumPy is far quicker on."""
        return self._about(np.zeros(self.points.shape[1]))

    def _about(self, center: Array) -> Array:
        offsets: Array = np.subtract(self.points.T, center[:, None], order="C")
        return offsets

    @cached_property
    def deviation(self) -> Array:
        return np.sqrt(self.noise)

    @cached_property
    def scatter(self) -> Array:
        """Each point's variance in the worst direction. Dark materials vary more in shape."""
        return self.noise + self.variability / self.brightness

    @cached_property
    def misfit_variance(self) -> Array:
        """Plain least squares, or a dark material's variation would outbid a rare bright one."""
        return self.noise + self.variability / self.brightness**2

    @cached_property
    def misfit_weights(self) -> Array:
        weights: Array = self.weight / self.weight.sum() / self.misfit_variance
        return weights

    @cached_property
    def removed_misfit(self) -> Array:
        """What denoising took from each misfit. Without it, a denoiser's traces would matter."""
        misfit: Array = self.removed_noise * self.points.shape[1] * self.noise
        return misfit

    @cached_property
    def variation_over_noise(self) -> float:
        """The variability over the noise of a single pixel of the kind that holds the signal."""
        weights = self.finest.weight * self.finest.brightness**2
        return self.variability / float(np.average(self.finest.noise, weights=weights))

    def excess_noise(self, vertices: Array, directions: Array) -> Array:
        """(..., vertex, direction): how many times `noise` the variance is there; at least one.

        Photon noise lies where the photons are, so a material is noisiest in its own peaks.
        """
        if self.photons is None:
            return np.ones((*vertices.shape[:-1], directions.shape[-2]))
        basis, steady, gain = self.photons
        variances = steady + gain * np.maximum(vertices @ basis, 0) + 1e-300
        squares = (directions @ basis) ** 2 + 1e-300
        along = variances @ squares.mT
        along /= variances.mean(axis=-1)[..., None] * squares.sum(axis=-1)[..., None, :]
        excess: Array = np.maximum(along, 1)
        return excess

    def placed(self, coordinates: Array) -> Array:
        """Spectra's coordinates as points."""
        if self.bright_direction is None:
            return coordinates
        lengths = np.linalg.norm(coordinates, axis=1) * np.linalg.norm(self.bright_direction)
        along: Array = np.maximum(coordinates @ self.bright_direction, 0.01 * lengths)
        return coordinates / along[:, None]

    def subset(self, keep: Array) -> "PointCloud":
        rows = np.flatnonzero(keep)
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            return self._run(rows[0], rows[-1] + 1)
        return replace(self, **{name: getattr(self, name).take(rows, 0) for name in _PER_POINT})

    def of_window(self, window: int) -> "PointCloud":
        return self._run(*np.searchsorted(self.window, [window, window + 1]))

    def _run(self, start: int, stop: int) -> "PointCloud":
        return replace(self, **{name: getattr(self, name)[start:stop] for name in _PER_POINT})

    def thinned(self, count: int, rng: np.random.Generator, interest: Array) -> "PointCloud":
        """About `count` points by importance sampling, half by weight and half by `interest`."""
        if count >= len(self.points):
            return self
        shares = self.weight / self.weight.sum() + interest / (interest.sum() or 1.0)
        chance = np.minimum(shares * count / 2, 1)
        keep = rng.random(len(chance)) < chance
        return replace(self, weight=self.weight / chance).subset(keep)

    def anomaly_scores(self) -> Array:
        """Reed and Yu's (1990) Mahalanobis distance, squared, allowing for each point's noise."""
        weights = self.reliability / self.reliability.sum()
        centered = self._about(weights @ self.points)
        spreads, axes = np.linalg.eigh(centered * weights @ centered.T)
        squares = np.square(axes.T @ centered, out=centered)
        scores = np.zeros(len(self.points))
        for row, spread in zip(squares, spreads, strict=True):
            scores += row / (spread + 2 * self.noise)
        return scores

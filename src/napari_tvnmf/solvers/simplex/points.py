"""Sampled pixels and window means, as points in the signal subspace."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array

SURE = 2.0
"""Standard deviations of noise by which a measure is discounted before it is believed."""

SLIGHT = 0.05
"""A share that is small, but not nothing."""

FEWEST_PIXELS = 4
"""Fewer pixels with one odd spectrum may be faults that happen to agree."""

_PER_POINT = ("values", "contrasts", "noise", "weight", "size")


class BandNoise(NamedTuple):
    """A spectrum x has the variance `intercept` + `gain`·x in each band; the mean one, `usual`."""

    intercept: Array
    gain: Array
    usual: Array


@dataclass(frozen=True, eq=False)
class Points:
    """`values` (point, direction) in the orthonormal rows of `basis` (direction, band).

    Each is the mean of a square, whose `size` is 0, 1 or 2 from the smallest, and stands for a
    share `weight` of the scene. Plus and minus its row of `contrasts`, it is the mean of either
    checkerboard half of that square. `noise` is its variance in an average direction. Denoising
    took away `removed_noise` times as much noise as is left. Only photons have `band_noise`.
    """

    values: Array
    contrasts: Array
    noise: Array
    weight: Array
    size: Array
    basis: Array
    band_noise: BandNoise | None = None
    removed_noise: float = 0.0

    @property
    def n_directions(self) -> int:
        return len(self.basis)

    @cached_property
    def deviation(self) -> Array:
        return np.sqrt(self.noise)

    @cached_property
    def reach(self) -> Array:
        """How far noise carries each point, at most."""
        of_all = math.sqrt(self.n_directions) + SURE
        return of_all * math.sqrt(1 + self.removed_noise) * self.deviation

    @cached_property
    def mean(self) -> Array:
        mean: Array = self.weight @ self.values / self.weight.sum()
        return mean

    @cached_property
    def energies(self) -> Array:
        """Each point's squared distance from the `mean`."""
        return squared_lengths(self.values - self.mean)

    def excess_noise(self, spectra: Array, directions: Array) -> Array:
        """How many times the average variance each of `spectra` has along its direction.

        Photon noise lies where the photons are, so a material is noisiest in its own peaks.
        """
        if self.band_noise is None:
            return np.ones(len(spectra))
        intercept, gain, usual = self.band_noise
        variances = np.maximum(intercept + gain * (spectra @ self.basis), 0) + 1e-3 * usual
        squares = (directions @ self.basis) ** 2 + 1e-300
        along = np.sum(variances * squares, axis=1) / squares.sum(axis=1)
        excess: Array = np.maximum(along / variances.mean(axis=1), 1)
        return excess

    def non_negative(self, coordinates: Array) -> Array:
        """The coordinates of the same spectra without their negative parts."""
        clipped: Array = np.maximum(coordinates @ self.basis, 0) @ self.basis.T
        return clipped

    def subset(self, keep: Array) -> "Points":
        rows = np.flatnonzero(keep)
        return replace(self, **{name: getattr(self, name).take(rows, 0) for name in _PER_POINT})

    def thinned(self, count: int, rng: np.random.Generator) -> "Points":
        """About `count` points by importance sampling, half by weight and half by anomaly.

        The anomaly is Reed and Yu's (1990) Mahalanobis distance, allowing for each point's noise.
        """
        if count >= len(self.values):
            return self
        centered, weights = self.values - self.mean, self.weight / self.noise
        spreads, axes = np.linalg.eigh(centered.T * (weights / weights.sum()) @ centered)
        anomaly = np.sum((centered @ axes) ** 2 / (spreads + SURE * self.noise[:, None]), axis=1)
        shares = self.weight + anomaly**2 / (anomaly @ anomaly or 1.0)
        chance = np.minimum(shares * count / 2, 1)
        for _ in range(2):
            chance = np.minimum(chance * count / chance.sum(), 1)
        return replace(self, weight=self.weight / chance).subset(rng.random(len(chance)) < chance)


def squared_lengths(rows: Array) -> Array:
    squares: Array = np.einsum("pd,pd->p", rows, rows)
    return squares


def unit(rows: Array) -> Array:
    scaled: Array = rows / (np.sqrt(np.vecdot(rows, rows)) + 1e-300)[..., None]
    return scaled

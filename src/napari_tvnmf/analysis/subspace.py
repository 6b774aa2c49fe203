"""The few directions in which a cube's spectra vary by more than noise."""

import math
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.noise import Noise
from napari_tvnmf.analysis.survey import Survey
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Progress, Steps

_STAGE = Progress("Finding the signal", 0)
_FEWEST_COMPONENTS = 64
_MOST_BANDS_FOR_FULL_SOLVE = 600
_POWER_ITERATIONS = 8


@dataclass(frozen=True)
class Components:
    """Principal components of spectra divided by a scale, strongest first.

    `strengths` are their variances over 2×2 cells, in units of the noise of such a cell, and
    `edge` is the most that noise alone reaches. `spiky` marks those that are one pixel's doing.
    """

    vectors: Array
    strengths: Array
    spiky: Array
    edge: float

    @property
    def n_significant(self) -> int:
        return int(np.count_nonzero(self.strengths > self.edge))

    @property
    def widespread(self) -> Array:
        """The strengths, leaving out spikes such as cosmic rays."""
        return self.strengths[~self.spiky]


@dataclass(frozen=True)
class Moments:
    """The cells' mean spectrum and covariance, weighted for noise that grows with brightness."""

    survey: Survey
    mean: Array
    covariance: Array
    weights: Array

    @classmethod
    def of(cls, survey: Survey, noise: Noise) -> Steps["Moments"]:
        cells = survey.means
        weights = 1 / noise.relative_variance(cells @ noise.level_weights.astype(cells.dtype))
        weights = weights.astype(float) / len(cells)
        mean = np.einsum("p,pb->b", weights, cells) / weights.sum()
        n_bands = len(mean)
        covariance = np.zeros((n_bands, n_bands))
        step = max(min(2**31 // n_bands**2, 1024), 256)
        for start in range(0, len(cells), step):
            rows = cells[start : start + step] - mean
            rows *= np.sqrt(weights[start : start + step, None])
            covariance += rows.T @ rows
            yield _STAGE
        return cls(survey, mean, covariance, weights)

    def components(self, scale: Array, *, centered: bool, count: int = 0) -> Steps[Components]:
        """At least `count` components of the spectra over `scale`, about their mean or zero."""
        matrix = self.covariance / scale
        if not centered:
            matrix += np.outer(self.mean * self.weights.sum(), self.mean / scale)
        matrix *= (self.survey.cell_size / scale)[:, None]
        strengths, vectors = yield from _leading(matrix, max(count, _FEWEST_COMPONENTS))
        ratio = len(scale) / self.survey.n_independent
        edge = (1 + math.sqrt(ratio)) ** 2 * (1.1 + 1 / math.sqrt(self.survey.n_independent))
        spiky = np.zeros(len(strengths), bool)
        significant = np.count_nonzero(strengths[:_FEWEST_COMPONENTS] > edge)
        if len(self.weights) >= 100:
            cells, directions = self.survey.means, vectors[:significant] / scale
            scores = cells @ directions.T.astype(cells.dtype) - centered * directions @ self.mean
            squares = scores**2
            n_cells = squares.sum(axis=0) ** 2 / np.einsum("pk,pk->k", squares, squares)
            spiky[:significant] = n_cells < 1.4 * self.survey.cell_size
        return Components(vectors, np.maximum(strengths, 0), spiky, edge)


def _leading(matrix: Array, count: int) -> Steps[tuple[Array, Array]]:
    """A symmetric matrix's largest eigenvalues, `count` or more, and their eigenvectors as rows."""
    if len(matrix) <= max(_MOST_BANDS_FOR_FULL_SOLVE, 2 * count):
        values, vectors = np.linalg.eigh(matrix)
    else:
        basis = np.random.default_rng(0).standard_normal((len(matrix), count + 16))
        for _ in range(_POWER_ITERATIONS):
            basis = np.linalg.qr(matrix @ basis).Q
            yield _STAGE
        values, rotation = np.linalg.eigh(basis.T @ matrix @ basis)
        values, vectors = values[-count:], basis @ rotation[:, -count:]
    return values[::-1], vectors.T[::-1]


def extended(basis: Array, directions: Array) -> Array:
    """Orthonormal rows `basis`, followed by whatever `directions` add to their span."""
    for direction in directions:
        rest = direction - basis.T @ (basis @ direction)
        rest -= basis.T @ (basis @ rest)
        if (length := np.linalg.norm(rest)) > 1e-9 * np.linalg.norm(direction):
            basis = np.vstack([basis, rest / length])
    return basis

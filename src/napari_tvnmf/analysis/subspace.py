"""The few directions in which a cube's spectra vary by more than noise."""

import math
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.noise import MEDIAN_SQUARE_OF_NOISE, Noise
from napari_tvnmf.analysis.survey import Survey
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Progress, Steps
from napari_tvnmf.solvers.threads import blocks, parallel_map

_AT_WORK = Progress("Finding the signal", 0)
_FEWEST_COMPONENTS = 64
_MOST_BANDS_FOR_FULL_SOLVE = 600
_POWER_ITERATIONS = 8
_MOST_EXAMINED = 256
_MANY_UNSTRUCTURED = 12


@dataclass(frozen=True)
class Components:
    """Principal components of spectra divided by a scale, strongest first.

    `strengths` are their variances over 2×2 cells, in units of the noise of such a cell, and
    `edge` is the most that noise alone reaches. `spiky` marks those that are one pixel's doing.
    `own_noise` is the noise's variance along each: one, unless the bands share their noise.
    """

    vectors: Array
    strengths: Array
    spiky: Array
    own_noise: Array
    edge: float

    @property
    def n_significant(self) -> int:
        return int(np.count_nonzero(self.strengths > self.edge))

    @property
    def widespread(self) -> Array:
        """The strengths over their own noise, leaving out spikes such as cosmic rays."""
        return np.sort((self.strengths / self.own_noise)[~self.spiky])[::-1]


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

        def scatter(run: slice) -> Array:
            rows = cells[run] - mean
            rows *= np.sqrt(weights[run, None])
            product: Array = rows.T @ rows
            return product

        n_bands = len(mean)
        covariance = np.zeros((n_bands, n_bands))
        runs = blocks(len(cells), n_bands, at_least=256)
        # Few at a time, since each gives a matrix of its own, which is large with many bands.
        at_once = max(min(2**22 // n_bands**2, 8), 1)
        for first in range(0, len(runs), at_once):
            for product in parallel_map(scatter, runs[first : first + at_once]):
                covariance += product
            yield _AT_WORK
        return cls(survey, mean, covariance, weights)

    def components(self, scale: Array, *, centered: bool, count: int = 0) -> Steps[Components]:
        """At least `count` components of the spectra over `scale`, about their mean or zero."""
        matrix = self.covariance / scale
        if not centered:
            matrix += np.outer(self.mean * self.weights.sum(), self.mean / scale)
        matrix *= (self.survey.cell_size / scale)[:, None]
        strengths, vectors = yield from _leading(matrix, max(count, _FEWEST_COMPONENTS))
        edge = _noise_edge(self.survey)
        spiky, own_noise = np.zeros(len(strengths), bool), np.ones(len(strengths))
        strong = slice(np.count_nonzero(strengths[:_MOST_EXAMINED] > edge))
        if len(self.weights) >= 100:
            directions = vectors[strong] / scale
            spiky[strong] = self._are_spiky(directions, centered)
            own_noise[strong] = self._own_noise(directions, strengths[strong])
        return Components(vectors, np.maximum(strengths, 0), spiky, own_noise, edge)

    def _are_spiky(self, directions: Array, centered: bool) -> Array:
        """Whether each direction's variance comes from the cells of a single pixel."""
        cells = self.survey.means
        scores = cells @ directions.T.astype(cells.dtype) - centered * directions @ self.mean
        squares = scores**2
        n_cells: Array = squares.sum(axis=0) ** 2 / np.einsum("pk,pk->k", squares, squares)
        return n_cells < 1.4 * self.survey.cell_size

    def _own_noise(self, directions: Array, strengths: Array) -> Array:
        """The noise along each direction, where bands share their noise and so it exceeds one.

        Such noise shows as many components whose images have no spatial structure at all.
        """
        details = self.survey.details
        if len(directions) < _MANY_UNSTRUCTURED or not self.survey.has_details:
            return np.ones(len(directions))
        some = slice(None, None, max(len(details) // 4096, 1))
        squares = (details[some] @ directions.T.astype(details.dtype)) ** 2
        squares *= len(details) * self.weights[some, None]
        roughness = np.maximum(np.median(squares, axis=0) / MEDIAN_SQUARE_OF_NOISE, 1)
        unstructured = (strengths < 1.4 * roughness) & (roughness > 1.5)
        if np.count_nonzero(unstructured) < _MANY_UNSTRUCTURED:
            return np.ones(len(directions))
        own: Array = np.minimum(roughness, roughness[unstructured].max())
        return own


def _noise_edge(survey: Survey) -> float:
    """Marchenko and Pastur's largest eigenvalue of noise, raised for the overlap between cells."""
    ratio = len(survey.bands) / len(survey.means)
    rate = len(survey.pixels) / survey.n_present
    usual_overlap = 1 + rate * (1.5 ** math.log2(survey.cell_size) - 1)
    most_overlap = 1 + rate * (survey.cell_size - 1)
    edge = 1 + 2 * math.sqrt(ratio * usual_overlap) + ratio * most_overlap
    return edge * (1.08 + math.sqrt(usual_overlap / len(survey.means)))


def _leading(matrix: Array, count: int) -> Steps[tuple[Array, Array]]:
    """A symmetric matrix's largest eigenvalues, `count` or more, and their eigenvectors as rows."""
    if len(matrix) <= max(_MOST_BANDS_FOR_FULL_SOLVE, 2 * count):
        values, vectors = np.linalg.eigh(matrix)
    else:
        basis = np.random.default_rng(0).standard_normal((len(matrix), count + 16))
        for _ in range(_POWER_ITERATIONS):
            basis = np.linalg.qr(matrix @ basis).Q
            yield _AT_WORK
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

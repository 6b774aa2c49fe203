"""The few directions in which a cube's spectra vary by more than noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.estimation.covariance import (
    Covariance,
    WeightedRows,
    mean_and_covariance,
)
from napari_tvnmf.analysis.estimation.noise import MEDIAN_SQUARE_OF_NOISE, NoiseModel
from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Progress, Steps
from napari_tvnmf.solvers.common.quantiles import quantile
from napari_tvnmf.solvers.common.threads import blocks, parallel_map

_AT_WORK = Progress("Finding the signal", 0)
_FEWEST_COMPONENTS = 64
_MOST_BANDS_FOR_FULL_SOLVE = 600
_POWER_ITERATIONS = 8
_SPARE = 16
_MOST_EXAMINED = 256
_MANY_UNSTRUCTURED = 12
_MOST_FOR_FLOAT32 = 1e4
"""A variance, in units of the noise, whose rounding errors in float32 are far below the noise."""


@dataclass(frozen=True)
class Components:
    """Principal components of spectra divided by a scale, strongest first.

    `eigenvalues` are their variances over 2×2 cells, in units of the noise of such a cell, and
    `noise_edge` is the most that noise alone reaches. `spiky` marks those that are one pixel's
    doing. `own_noise` is the noise's variance along each: one, unless the bands share their noise.
    """

    vectors: Array
    eigenvalues: Array
    spiky: Array
    own_noise: Array
    noise_edge: float

    @property
    def n_significant(self) -> int:
        return int(np.count_nonzero(self.eigenvalues > self.noise_edge))

    @property
    def widespread(self) -> Array:
        """The strengths over their own noise, leaving out spikes such as cosmic rays."""
        return np.sort((self.eigenvalues / self.own_noise)[~self.spiky])[::-1]


@dataclass(frozen=True)
class Moments:
    """The cells' mean spectrum and covariance, weighted for noise that grows with brightness.

    The `covariance` is that of the spectra over their noise, and is used through its products.
    """

    scan: Scan
    noise: NoiseModel
    mean: Array
    covariance: Covariance
    weights: Array

    @property
    def variances(self) -> Array:
        """Each cell's variance, relative to the average pixel's."""
        variances: Array = 1 / (len(self.weights) * self.weights)
        return variances

    @classmethod
    def of(cls, scan: Scan, noise: NoiseModel) -> Steps["Moments"]:
        cells = scan.means
        weights = np.full(len(cells), 1 / len(cells))
        if noise.slope:
            weights /= noise.relative_variance(cells @ noise.level_weights.astype(cells.dtype))
        # A rough centre keeps the sums small, and the sums then correct it.
        some = slice(None, None, max(len(cells) // 256, 1))
        center = (weights[some] @ cells[some] / weights[some].sum()).astype(cells.dtype)
        variance = weights[some] @ np.square((cells[some] - center) / noise.sigma).sum(axis=1)
        dtype = np.float32 if variance < _MOST_FOR_FLOAT32 * weights[some].sum() else np.float64
        rows = WeightedRows(cells, center, 1 / noise.sigma, np.sqrt(weights).astype(dtype))
        mean, covariance = yield from mean_and_covariance(rows)
        return cls(scan, noise, mean, covariance, weights)

    def components(self, count: int = _FEWEST_COMPONENTS) -> Steps[Components]:
        """At least `count` components of the spectra over their noise, about zero."""
        scale = self.noise.sigma
        size, times = len(scale), self._product(scale, centered=False)
        if size <= max(_MOST_BANDS_FOR_FULL_SOLVE, 2 * count):
            return self._examined(*_all_eigenpairs(times(np.eye(size))))
        start = np.random.default_rng(0).standard_normal((size, count + _SPARE))
        values, vectors = yield from _leading(times, start, _POWER_ITERATIONS)
        return self._examined(values[:count], vectors[:count])

    def about_mean(self, scale: Array, count: int, about_zero: Components) -> Steps[Components]:
        """At least `count` components of the spectra over `scale`, about their mean.

        Those `about_zero` span nearly the same directions, and are the start. These are not
        examined for spikes or for shared noise.
        """
        size, times = len(scale), self._product(scale, centered=True)
        wanted = max(count, about_zero.n_significant) + _SPARE
        if 2 * wanted > size:
            values, vectors = _all_eigenpairs(times(np.eye(size)))
        else:
            start = np.random.default_rng(0).standard_normal((size, wanted))
            # The first product divides by this ratio twice, and so lands on the rescaled vectors.
            known = about_zero.vectors[:wanted] * (scale / self.noise.sigma)
            start[:, : len(known)] = known.T
            values, vectors = yield from _leading(times, start, 2)
        return self._unexamined(values, vectors)

    def _product(self, scale: Array, *, centered: bool) -> Callable[[Array], Array]:
        """What multiplies columns by the cells' second moments, in units of their noise."""
        cell_size, correlation = self.scan.cell_size, self.noise.correlation
        per_cell = math.sqrt(cell_size / (1 + correlation) ** math.log2(cell_size))
        factors = (per_cell * self.noise.sigma / scale)[:, None]
        mean = (not centered) * per_cell * math.sqrt(self.weights.sum()) * self.mean / scale

        def times(columns: Array) -> Array:
            product = factors * self.covariance.times(factors * columns)
            product += np.outer(mean, mean @ columns)
            return product

        return times

    def _unexamined(self, eigenvalues: Array, vectors: Array) -> Components:
        edge = _noise_edge(self.scan, self.noise.correlation)
        spiky, own_noise = np.zeros(len(eigenvalues), bool), np.ones(len(eigenvalues))
        return Components(vectors, np.maximum(eigenvalues, 0), spiky, own_noise, edge)

    def _examined(self, eigenvalues: Array, vectors: Array) -> Components:
        """The components about zero, with the strong ones examined for spikes and shared noise."""
        found = self._unexamined(eigenvalues, vectors)
        strong = slice(min(found.n_significant, _MOST_EXAMINED))
        if len(self.weights) >= 100:
            directions = vectors[strong] / self.noise.sigma
            found.spiky[strong] = self._are_spiky(directions / np.sqrt(eigenvalues[strong, None]))
            found.own_noise[strong] = self._own_noise(directions, eigenvalues[strong])
        return found

    def _are_spiky(self, directions: Array) -> Array:
        """Whether each direction's variance comes from the cells of a single pixel."""
        cells = self.scan.means
        along = directions.astype(cells.dtype)

        def powers(run: slice) -> tuple[Array, Array]:
            squares = along @ cells[run].T
            squares *= squares
            return np.einsum("kp->k", squares), np.einsum("kp,kp->k", squares, squares)

        second, fourth = np.sum(parallel_map(powers, blocks(*cells.shape)), axis=0, dtype=float)
        n_cells: Array = second**2 / fourth
        return n_cells < 1.4 * self.scan.cell_size

    def _own_noise(self, directions: Array, eigenvalues: Array) -> Array:
        """The noise along each direction, where bands share their noise and so it exceeds one.

        Such noise shows as many components whose images have no spatial structure at all.
        """
        details = self.scan.details
        if len(directions) < _MANY_UNSTRUCTURED or not self.scan.has_details:
            return np.ones(len(directions))
        some = slice(None, None, max(len(details) // 2048, 1))
        squares = np.square(directions.astype(details.dtype) @ details[some].T, dtype=np.float32)
        squares *= (len(details) * self.weights[some]).astype(np.float32)
        roughness = np.maximum(quantile(squares, 0.5) / MEDIAN_SQUARE_OF_NOISE, 1, dtype=float)
        unstructured = (eigenvalues < 1.4 * roughness) & (roughness > 1.5)
        if np.count_nonzero(unstructured) < _MANY_UNSTRUCTURED:
            return np.ones(len(directions))
        own: Array = np.minimum(roughness, roughness[unstructured].max())
        return own


def _noise_edge(scan: Scan, correlation: float) -> float:
    """Marchenko and Pastur's largest eigenvalue of noise, raised for the overlap between cells."""
    ratio = len(scan.bands) / len(scan.means)
    rate = len(scan.pixels) / scan.n_present
    # The correlation of two cells' noise, by their distance along one axis.
    shared = np.convolve(correlation ** np.arange(-12, 13) ** 2, [1, 2, 1])
    shared, n_axes = shared / shared.max(), math.log2(scan.cell_size)
    usual_overlap = 1 + rate * (float(shared @ shared) ** n_axes - 1)
    most_overlap = 1 + rate * (float(shared.sum()) ** n_axes - 1)
    edge: float = 1 + 2 * math.sqrt(ratio * usual_overlap) + ratio * most_overlap
    return edge * (1.08 + math.sqrt(usual_overlap / len(scan.means)))


def _all_eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """The eigenvalues, largest first, and their eigenvectors as rows."""
    values, vectors = np.linalg.eigh(symmetric)
    return values[::-1], np.ascontiguousarray(vectors.T[::-1])


def _leading(
    times: Callable[[Array], Array], basis: Array, n_iterations: int
) -> Steps[tuple[Array, Array]]:
    """The leading eigenpairs of the matrix that `times` multiplies by, from the columns `basis`."""
    for _ in range(n_iterations):
        basis = _nearly_orthonormal(times(basis))
        yield _AT_WORK
    basis = np.linalg.qr(basis).Q
    values, rotation = _all_eigenpairs(basis.T @ times(basis))
    return values, rotation @ basis.T


def _nearly_orthonormal(columns: Array) -> Array:
    """QR by a Cholesky factor, shifted so that it exists: far quicker, and enough to iterate on."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-150)
    factor = np.linalg.cholesky(columns.T @ columns + 1e-11 * np.eye(columns.shape[1]))
    orthonormal: Array = columns @ np.linalg.inv(factor).T
    return orthonormal


def leading_directions(rows: Array, count: int, start: Array | None) -> tuple[Array, Array]:
    """The mean squares of (n, band) along its `count` leading directions, and those, as rows.

    By subspace iteration (Halko, Martinsson and Tropp, 2011), from the rows of `start` if given.
    """
    n_iterations = 1 if start is not None else 2
    if start is None:
        start = np.random.default_rng(0).standard_normal((count, rows.shape[1]), np.float32)
    basis = start.T
    for _ in range(n_iterations):
        basis = np.linalg.qr(((rows @ basis).T @ rows).T).Q
    coordinates = (rows @ basis).astype(float)
    values, rotation = np.linalg.eigh(coordinates.T @ coordinates / len(rows))
    directions = (basis @ rotation).T[::-1]
    return np.maximum(values[::-1], 0).astype(rows.dtype), directions.astype(rows.dtype, order="C")


def extended(basis: Array, directions: Array) -> Array:
    """Orthonormal rows `basis`, followed by whatever `directions` add to their span."""
    for direction in directions:
        rest = direction - basis.T @ (basis @ direction)
        rest -= basis.T @ (basis @ rest)
        if (length := np.linalg.norm(rest)) > 1e-9 * np.linalg.norm(direction):
            basis = np.vstack([basis, rest / length])
    return basis

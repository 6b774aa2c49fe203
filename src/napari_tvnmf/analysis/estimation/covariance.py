"""The covariance of a sample of spectra, in memory that grows no faster than the sample does."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Progress, Steps
from napari_tvnmf.solvers.common.threads import blocks, parallel_map

_AT_WORK = Progress("Finding the signal", 0)
_MOST_BANDS_FOR_MATRIX = 2100
_RUN_VALUES = 2**20


@dataclass(frozen=True)
class WeightedRows:
    """R = `per_row` × (`spectra` − `center`) × `per_band`, in the type of `per_row`.

    It stands for the matrix RᵀR, and is only ever worked out a part at a time.
    """

    spectra: Array
    center: Array
    per_band: Array
    per_row: Array

    def part(self, rows: slice = slice(None), bands: slice = slice(None)) -> Array:
        part: Array = self.spectra[rows, bands] - self.center[bands].astype(self.spectra.dtype)
        if self.center.dtype != part.dtype:
            # What rounding took from the centre.
            part -= (self.center - self.center.astype(part.dtype))[bands].astype(part.dtype)
        part = part.astype(np.result_type(part, self.per_row), copy=False)
        part *= self.per_band[bands].astype(part.dtype)
        part = part.astype(self.per_row.dtype, copy=False)
        part *= self.per_row[rows, None]
        return part

    @property
    def band_runs(self) -> list[slice]:
        step = max(_RUN_VALUES // len(self.spectra), 1)
        return [slice(start, start + step) for start in range(0, len(self.center), step)]

    def diagonal(self) -> Array:
        return np.concatenate([np.square(self.part(bands=run)).sum(0) for run in self.band_runs])

    def times(self, columns: Array) -> Array:
        columns, runs = columns.astype(self.per_row.dtype), self.band_runs
        inner = sum(parallel_map(lambda run: self.part(bands=run) @ columns[run], runs))
        return np.vstack(parallel_map(lambda run: self.part(bands=run).T @ inner, runs))


@dataclass(frozen=True)
class _Matrix:
    values: Array

    def diagonal(self) -> Array:
        return np.diag(self.values)

    def times(self, columns: Array) -> Array:
        columns, runs = columns.astype(self.values.dtype), blocks(len(columns), len(columns) // 4)
        return np.vstack(parallel_map(lambda run: self.values[run] @ columns, runs))


Covariance: TypeAlias = WeightedRows | _Matrix
"""It gives its `diagonal`, and its products with columns."""


def mean_and_covariance(rows: WeightedRows) -> Steps[tuple[Array, Covariance]]:
    """The spectra's weighted mean, and RᵀR about that mean instead of the rough `center`."""
    (n_rows, n_bands), roots = rows.spectra.shape, rows.per_row
    total_weight = np.square(roots, dtype=float).sum()
    if n_bands > max(n_rows, _MOST_BANDS_FOR_MATRIX):
        total = np.concatenate([roots @ rows.part(bands=run) for run in rows.band_runs])
        mean = rows.center + total / total_weight / rows.per_band
        return mean, replace(rows, center=mean)

    def scatter(run: slice) -> tuple[Array, Array]:
        part = rows.part(run)
        return part.T @ part, roots[run] @ part

    matrix, total = np.zeros((n_bands, n_bands), roots.dtype), np.zeros(n_bands)
    runs = blocks(n_rows, n_bands, at_least=min(n_bands, 2048))
    # Few at a time, since each gives a matrix of its own, which is large with many bands.
    at_once = max(min(2**24 // n_bands**2, 8), 1)
    for first in range(0, len(runs), at_once):
        for product, sums in parallel_map(scatter, runs[first : first + at_once]):
            matrix += product
            total += sums
        yield _AT_WORK
    shift = total / total_weight
    for run in blocks(n_bands, n_bands):
        matrix[run] -= np.outer(total[run].astype(roots.dtype), shift.astype(roots.dtype))
    return rows.center + shift / rows.per_band, _Matrix(matrix)

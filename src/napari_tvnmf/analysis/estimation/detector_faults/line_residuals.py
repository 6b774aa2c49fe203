"""What the scene's subspace cannot explain of each line's mean spectrum.

Least squares breaks down on a line that has offsets in nearly half of its bands. So the fit starts
from the line's difference to its neighbours, which shows the bands that are sound, and is
reweighted from there (Cauchy weights, as in Holland and Welsch, 1977).
"""

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import RobustSubspace
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.quantiles import quantile
from napari_tvnmf.solvers.common.threads import blocks

LINES_AROUND = 9
_REWEIGHTINGS = 3
_REFITS = 4
_CAUCHY_SCALE = 0.5
"""In units of a pixel's noise: the size of the faintest offset that is repaired."""


def around(table: Array, lines: Array, bands: Array | slice = slice(None)) -> Array:
    """The median of `table` (line, band) over the lines around each of the given ones."""
    first = np.clip(lines - LINES_AROUND // 2, 0, max(len(table) - LINES_AROUND, 0))
    rows = [table[first + step, bands] for step in range(min(LINES_AROUND, len(table)))]
    # An odd-even transposition sort, which works on whole rows at once.
    for sweep in range(len(rows)):
        for at in range(sweep % 2, len(rows) - 1, 2):
            pair = rows[at : at + 2]
            rows[at : at + 2] = np.minimum(*pair), np.maximum(*pair)
    middle: Array = rows[len(rows) // 2]
    return middle


def line_residuals(profiles: Array, model: RobustSubspace, least: Array) -> Array:
    """`profiles` (line, band) less their low-rank part, which offsets above `least` do not sway."""
    residuals = profiles - model.projected(profiles)
    residuals -= _regressed(residuals, _trends(profiles, model))
    if not (np.abs(residuals) > least).any():
        return residuals
    differences = profiles - around(profiles, np.arange(len(profiles)))
    for run in blocks(*profiles.shape):
        plain = differences[run] - model.projected(differences[run])
        robust = _reweighted(differences[run], model)
        # Reweighting can lose a material of a few sharp peaks, which least squares explains.
        better = _cauchy_loss(robust) < _cauchy_loss(plain)
        residuals[run] = np.where(better[:, None], robust, plain)
    for refit in range(_REFITS):
        if refit < 2:
            residuals -= quantile(residuals, 0.5, axis=0)
        sizes = np.abs(residuals)
        # A line is fitted on at least half of its bands, and a band on half of its lines.
        by_line, by_band = (
            profiles - residuals * (sizes > np.maximum(usual, 0.7 * least))
            for usual in (quantile(sizes, 0.5)[:, None], 2 * quantile(sizes, 0.5, axis=0))
        )
        if not refit:
            trends = _trends(by_line, model)
        residuals = profiles - model.projected(by_line)
        residuals -= _regressed(by_band - model.projected(by_band), trends)
    return residuals


def _reweighted(differences: Array, model: RobustSubspace) -> Array:
    basis, rank = model.basis, len(model.basis)
    products = (basis[:, None] * basis).reshape(rank**2, basis.shape[1]).T
    residuals = differences
    for _ in range(_REWEIGHTINGS):
        squares = np.square(residuals)
        weights = 1 / (squares + quantile(squares, 0.25)[:, None] * 10 + 1e-4)
        grams = (weights @ products).reshape(len(weights), rank, rank).astype(float)
        # A line's mean varies no more than a pixel does, which settles what its bands leave open.
        grams += np.diag(1 / (model.variances + 1))
        targets = (weights * differences) @ basis.T
        coordinates = np.linalg.solve(grams, targets[..., None])[..., 0].astype(np.float32)
        residuals = differences - coordinates @ basis
    return residuals


def _cauchy_loss(residuals: Array) -> Array:
    loss: Array = np.log1p(np.square(residuals / _CAUCHY_SCALE)).sum(axis=1)
    return loss


def _trends(profiles: Array, model: RobustSubspace) -> Array:
    """The main ways in which the lines' coordinates vary, as orthonormal columns (line, trend)."""
    coordinates = profiles @ model.basis.T
    trends: Array = np.linalg.svd(coordinates - coordinates.mean(axis=0), full_matrices=False).U
    trends = trends[:, : len(profiles) // 16]
    # A line unlike all others would be fitted exactly, with its faults.
    trends[np.square(trends).sum(axis=1) > 0.5] = 0
    return trends


def _regressed(rest: Array, trends: Array) -> Array:
    """Means are far more precise than the basis, so what it leaves is regressed on the trends."""
    fit: Array = rest.mean(axis=0) + trends @ (trends.T @ rest)
    return fit

"""Faults that run the length of a row or a column: stripes, and hot or dead elements.

A line's mean spectrum lies in the scene's subspace, but for sparse offsets:

    mean of line l = coordinates_l @ basis + offsets_l + noise / √length

The subspace is learnt from what varies within the lines, which no stripe can enter. An offset
must hold all along its line, and belong to single bands: a road has a spectrum.
"""

import numpy as np
from scipy.ndimage import median_filter

from napari_tvnmf.analysis.estimation.detector_faults.line_sums import LineSums
from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import RobustSubspace
from napari_tvnmf.analysis.estimation.detector_faults.spikes import FEWEST_BANDS
from napari_tvnmf.model.arrays import Array

SHORTEST_LINE = 8
_LINES_AROUND = 9
_SIGNIFICANT = 4.0
"""Standard errors of an offset in a band that has many."""

_ALONE = 3.0
"""How many times as large it must be in a band that has few."""

_LEAST_OFFSET = 0.5
"""In units of a pixel's noise. Fainter stripes leave with the noise."""

_REFITS = 16
_SPECTRAL = 0.55
"""The correlation of adjacent bands that marks a spectrum; two faults side by side give 1/2."""

_LEAST_CHANCE = 1e-10


def find_line_faults(lines: LineSums, model: RobustSubspace) -> tuple[Array, Array]:
    """The offsets (line, band), in the units of the sums, and which elements are stuck.

    `model` is that of the variation within lines, in the same units.
    """
    offsets, stuck = np.zeros_like(lines.squares), np.zeros(lines.squares.shape, bool)
    used = np.flatnonzero(lines.lengths >= SHORTEST_LINE)
    if len(used) < SHORTEST_LINE:
        return offsets, stuck
    lines = lines.of(used)
    stuck[used] = _are_constant(lines)
    if offsets.shape[1] >= FEWEST_BANDS and (found := _offsets(lines, model)).any():
        throughout = _hold_throughout(found, lines, model)
        variances = lines.squares / lines.lengths - lines.means**2
        at = np.nonzero(found)
        # An element that does not follow the scene has no offset to subtract.
        deaf = variances[at] < np.where(throughout[at], 0.4, 0.8) * _around(variances, *at)
        stuck[used[at[0]], at[1]] |= deaf
        offsets[used] = found * throughout * model.scale
    return offsets * ~stuck, stuck


def _around(table: Array, lines: Array, bands: Array) -> Array:
    """The median of `table` (line, band) over the lines around each given element."""
    first = np.clip(lines - _LINES_AROUND // 2, 0, max(len(table) - _LINES_AROUND, 0))
    window = first[:, None] + np.arange(min(_LINES_AROUND, len(table)))
    medians: Array = np.median(table[window, bands[:, None]], axis=1)
    return medians


def _are_constant(lines: LineSums) -> Array:
    """The elements that repeat one value, where the lines around them seldom repeat any."""
    rates = lines.repeats / lines.lengths
    constant: Array = rates > 0.85
    # A line that is constant in most bands is part of the picture.
    constant &= constant.mean(axis=1, keepdims=True) < 0.5
    constant &= rates.mean(axis=0) < 0.7
    at = np.nonzero(constant)
    usual = _around(rates, *at)
    constant[at] = (usual < 0.5) & (usual ** lines.repeats[at] < _LEAST_CHANCE)
    return constant


def _offsets(lines: LineSums, model: RobustSubspace) -> Array:
    """The significant offsets, in units of the model's noise; zero elsewhere."""
    means, lengths = lines.means, lines.lengths
    profiles = (means - means.mean(axis=0)) / model.scale
    brighter = 1 + model.gain * np.maximum(means, 0) / model.scale**2
    errors = np.sqrt(brighter / lengths) + model.event / model.scale / lengths
    least = np.maximum(_SIGNIFICANT * errors, _LEAST_OFFSET)
    residuals = _robust_residuals(profiles, model, least)
    sizes = np.abs(residuals)
    if not (sizes > least).any():
        return np.zeros_like(residuals)
    for axis in (0, 1):
        # The lower quartile still measures the errors where half of the elements have offsets.
        spread = np.quantile(sizes, 0.25, axis=axis, keepdims=True) / 0.32
        least = np.maximum(least, 0.7 * _SIGNIFICANT * spread)
    found = sizes > least
    at = np.nonzero(found)
    # What neighbouring lines share is in the scene.
    found[at] = np.abs(residuals[at] - _around(residuals, *at)) > least[at] / 2

    energy = np.square(residuals).sum(axis=1)
    spectral = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) > _SPECTRAL * energy
    found[spectral] = False
    striped = found.sum(axis=0) >= max(len(found) / 10, 3)
    if spectral.any() and striped.any():
        residuals[spectral] -= median_filter(residuals[spectral], (1, 7))
        found[spectral] = striped & (np.abs(residuals[spectral]) > 2 * least[spectral])
    offsets: Array = residuals * (found & (striped | (sizes > _ALONE * least)))
    return offsets


def _robust_residuals(profiles: Array, model: RobustSubspace, least: Array) -> Array:
    """`profiles` (line, band) less their low-rank part, which leaves out the largest first."""

    def low_rank(table: Array) -> Array:
        coordinates = table @ model.basis.T
        fit = coordinates @ model.basis
        # Means are far more precise than the basis, so each band is regressed on them once more.
        trends = np.linalg.svd(coordinates - coordinates.mean(axis=0), full_matrices=False).U
        trends = trends[:, : len(table) // 16]
        rest = table - fit
        corrected: Array = fit + rest.mean(axis=0) + trends @ (trends.T @ rest)
        return corrected

    residuals = profiles - low_rank(profiles)
    limit = np.abs(residuals).max()
    for _ in range(_REFITS if (np.abs(residuals) > least).any() else 0):
        limit *= 0.6
        spread = np.abs(residuals).mean(axis=1, keepdims=True)
        outlying = np.abs(residuals) > np.maximum(np.maximum(limit, spread), 0.7 * least)
        residuals = profiles - low_rank(profiles - residuals * outlying)
    return residuals


def _hold_throughout(offsets: Array, lines: LineSums, model: RobustSubspace) -> Array:
    """Whether every stretch of its line shows a good part of each offset."""
    stretches = lines.sums / np.maximum(lines.counts, 1)[..., None]
    departures = (stretches - lines.means) / model.scale
    departures -= model.projected(departures)
    shows = -departures * np.sign(offsets) < 0.7 * np.abs(offsets)
    throughout: Array = (shows | (lines.counts[..., None] == 0)).all(axis=0)
    return throughout

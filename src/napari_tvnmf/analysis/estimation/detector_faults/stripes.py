"""Faults that run the length of a row or a column: stripes, and hot or dead elements.

A line's mean spectrum lies in the scene's subspace, but for sparse offsets:

    mean of line l = coordinates_l @ basis + offsets_l + noise / √length

The subspace is learnt from what varies within the lines, which no stripe can enter. An offset
must hold all along its line, and belong to single bands: a road has a spectrum.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import bdtrc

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

_FEWEST_STRIPES = 8
_LEAST_OFFSET = 0.5
"""In units of a pixel's noise. Fainter stripes leave with the noise."""

_REFITS = 16
_SPECTRAL = 0.55
"""The correlation of adjacent bands that marks a spectrum; two faults side by side give 1/2."""

_LEAST_CHANCE = 1e-9


def find_line_faults(lines: LineSums, model: RobustSubspace, known: Array) -> tuple[Array, Array]:
    """The offsets (line, band), in the units of the sums, and which elements are stuck.

    `model` is that of the variation within lines, in the same units. Where offsets are `known` and
    have been subtracted, whatever is left of them is returned, however small.
    """
    offsets, stuck = np.zeros_like(lines.squares), np.zeros(lines.squares.shape, bool)
    used = np.flatnonzero(lines.lengths >= SHORTEST_LINE)
    if len(used) < SHORTEST_LINE:
        return offsets, stuck
    lines = lines.of(used)
    stuck[used] = _are_constant(lines)
    if offsets.shape[1] < FEWEST_BANDS:
        return offsets, stuck
    found, throughout = _offsets(lines, model, known[used])
    if found.any():
        variances = lines.squares / lines.lengths - lines.means**2
        at = np.nonzero(found)
        usual = _around(variances, *at)
        # An element that does not follow the scene has no offset to subtract.
        stuck[used[at[0]], at[1]] |= variances[at] < np.where(throughout[at], 0.4, 0.8) * usual
        # A string of particles raises its line's variance, which an offset does not.
        throughout[at] &= variances[at] < 2 * usual + (found * model.scale)[at] ** 2
        offsets[used] = found * throughout * model.scale
    return offsets * ~stuck, stuck


def _around(table: Array, lines: Array, bands: Array) -> Array:
    """The median of `table` (line, band) over the lines around each given element."""
    first = np.clip(lines - _LINES_AROUND // 2, 0, max(len(table) - _LINES_AROUND, 0))
    window = first[:, None] + np.arange(min(_LINES_AROUND, len(table)))
    medians: Array = np.median(table[window, bands[:, None]], axis=1)
    return medians


def _are_constant(lines: LineSums) -> Array:
    """The elements that repeat one value, where nearby lines and bands seldom repeat any."""
    rates = lines.repeats / lines.lengths
    constant: Array = rates > 0.7
    # A line that is constant in most bands is part of the picture.
    constant &= constant.mean(axis=1, keepdims=True) < 0.5
    constant &= rates.mean(axis=0) < 0.6
    at = np.nonzero(constant)
    usual = np.maximum(_around(rates, *at), _around(rates.T, *at[::-1]))
    unlikely = bdtrc(lines.repeats[at] - 1, lines.lengths[at[0], 0].astype(int), usual)
    constant[at] = (usual < 0.4) & (unlikely < _LEAST_CHANCE)
    return constant


def _offsets(lines: LineSums, model: RobustSubspace, known: Array) -> tuple[Array, Array]:
    """The significant offsets, in units of the model's noise, and whether they hold throughout."""
    means, lengths = lines.means, lines.lengths
    profiles = (means - means.mean(axis=0)) / model.scale
    brighter = 1 + model.gain * np.maximum(means, 0) / model.scale**2
    errors = np.sqrt(brighter / lengths) + model.event / model.scale / lengths
    least = np.maximum(_SIGNIFICANT * errors, _LEAST_OFFSET)
    residuals = _robust_residuals(profiles, model, np.where(known, 0, least))
    sizes = np.abs(residuals)
    if not (known | (sizes > least)).any():
        return np.zeros_like(residuals), sizes > least
    energy = np.square(residuals).sum(axis=1)
    spectral = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) > _SPECTRAL * energy
    residuals[spectral] -= median_filter(residuals[spectral], (1, 7))
    sizes = np.abs(residuals)
    for axis in (0, 1):
        # The lower quartile still measures the errors where half of the elements have offsets.
        spread = np.quantile(sizes, 0.25, axis=axis, keepdims=True) / 0.32
        least = np.maximum(least, 0.7 * _SIGNIFICANT * spread)
    found = sizes > least
    at = np.nonzero(found)
    # What neighbouring lines share is in the scene, unless stripes are common enough to meet.
    own = found.copy()
    own[at] = np.abs(residuals[at] - _around(residuals, *at)) > least[at] / 2

    throughout = _hold_throughout(residuals, lines, model)
    n_lines = (known | own & throughout)[~spectral].sum(axis=0)
    striped = n_lines >= max(len(found) / 10, 3)
    striped &= n_lines[striped].sum() >= _FEWEST_STRIPES
    large = sizes > _ALONE * least
    found &= np.where(spectral[:, None], striped & large, striped | large & own)
    return residuals * (found | known & ~spectral[:, None]), throughout | known


def _robust_residuals(profiles: Array, model: RobustSubspace, least: Array) -> Array:
    """`profiles` (line, band) less their low-rank part, which leaves out the largest first."""

    def low_rank(table: Array) -> Array:
        coordinates = table @ model.basis.T
        fit = coordinates @ model.basis
        # Means are far more precise than the basis, so each band is regressed on them once more.
        trends = np.linalg.svd(coordinates - coordinates.mean(axis=0), full_matrices=False).U
        trends = trends[:, : len(table) // 16]
        # A line unlike all others would be fitted exactly, with its faults.
        trends[np.square(trends).sum(axis=1) > 0.5] = 0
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
    shows = -departures * np.sign(offsets) < 0.5 * np.abs(offsets)
    throughout: Array = (shows | (lines.counts[..., None] == 0)).all(axis=0)
    return throughout

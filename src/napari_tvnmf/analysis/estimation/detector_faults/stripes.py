"""Faults that run the length of a row or a column: stripes, and hot or dead elements.

A line's mean spectrum lies in the scene's subspace, but for sparse offsets:

    mean of line l = coordinates_l @ basis + offsets_l + noise / √length

The subspace is learnt from what varies within the lines, which no stripe can enter. An offset
must hold all along its line, and belong to single bands: a road has a spectrum.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import bdtrc

from napari_tvnmf.analysis.estimation.detector_faults.line_residuals import around, line_residuals
from napari_tvnmf.analysis.estimation.detector_faults.line_sums import LineSums
from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import (
    WIDEST_SPIKE,
    RobustSubspace,
)
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.quantiles import quantile

SHORTEST_LINE = 8
_SIGNIFICANT = 4.0
"""Standard errors of an offset in a band that has many."""

_ALONE = 3.0
"""How many times as large it must be in a band that has few."""

_BASIS_ERROR = 0.1
_FEWEST_STRIPES = 8
_LEAST_OFFSET = 0.5
"""In units of a pixel's noise. Fainter stripes leave with the noise."""

_SPECTRAL = 0.55
"""The correlation of adjacent bands that marks a spectrum; two faults side by side give 1/2."""

_FLAT = 0.93
"""The part of its energy that one level explains: more than of any bell-shaped peak."""

_LEAST_CHANCE = 1e-9


def find_line_faults(
    lines: LineSums, model: RobustSubspace | None, known: Array
) -> tuple[Array, Array]:
    """The offsets (line, band), in the units of the sums, and which elements are stuck.

    `model` is that of the variation within lines, in the same units; without one, no offsets are
    looked for. Where some are `known` and have been subtracted, whatever is left of them is
    returned, however small.
    """
    offsets, stuck = np.zeros_like(lines.squares), np.zeros(lines.squares.shape, bool)
    used = np.flatnonzero(lines.lengths >= SHORTEST_LINE)
    if len(used) < SHORTEST_LINE:
        return offsets, stuck
    lines = lines.of(used)
    stuck[used] = _are_constant(lines)
    if model is None:
        return offsets, stuck
    found, throughout = _offsets(lines, model, known[used])
    if found.any():
        variances = lines.squares / lines.lengths - lines.means**2
        at = np.nonzero(found)
        usual = around(variances, np.arange(len(variances)))
        # A uniform road varies less than the lines around it, but does so in every band.
        evenness = quantile(variances / np.maximum(usual, 1e-6), 0.75)
        usual, least = usual[at], (usual * np.minimum(evenness, 1)[:, None])[at]
        # An element that does not follow the scene has no offset to subtract.
        stuck[used[at[0]], at[1]] |= variances[at] < np.where(throughout[at], 0.4, 0.8) * least
        # A string of particles raises its line's variance, which an offset does not.
        throughout[at] &= variances[at] < 2 * usual + (found * model.scale)[at] ** 2
        offsets[used] = found * throughout * model.scale
    return offsets * ~stuck, stuck


def _are_constant(lines: LineSums) -> Array:
    """The elements that repeat one value, where nearby lines and bands seldom repeat any."""
    rates = lines.repeats / lines.lengths
    constant: Array = rates > 0.7
    # A line that is constant in most bands is part of the picture.
    constant &= constant.mean(axis=1, keepdims=True) < 0.5
    constant &= rates.mean(axis=0) < 0.6
    if not constant.any():
        return constant
    at = np.nonzero(constant)
    usual = np.maximum(around(rates, *at), _beside_run(rates, constant)[at])
    unlikely = bdtrc(lines.repeats[at] - 1, lines.lengths[at[0], 0].astype(int), usual)
    constant[at] = (usual < 0.4) & (unlikely < _LEAST_CHANCE)
    return constant


def _beside_run(rates: Array, constant: Array) -> Array:
    """For each element, the higher of the `rates` in the bands on either side of its run."""
    beside = np.zeros_like(rates)
    for order in (np.s_[:, :], np.s_[:, ::-1]):
        bands = np.where(constant[order], 0, np.arange(1, rates.shape[1] + 1))
        padded = np.pad(rates[order], ((0, 0), (1, 0)))
        before = np.take_along_axis(padded, np.maximum.accumulate(bands, axis=1), axis=1)
        beside = np.maximum(beside, before[order])
    return beside


def _offsets(lines: LineSums, model: RobustSubspace, known: Array) -> tuple[Array, Array]:
    """The significant offsets, in units of the model's noise, and whether they hold throughout."""
    means, lengths = lines.means, lines.lengths
    profiles = (means - means.mean(axis=0)) / model.scale
    brighter = 1 + model.gain * np.maximum(means, 0) / model.scale**2
    errors = np.sqrt(brighter / lengths) + model.event / model.scale / lengths
    # A band that the others predict badly has a larger residual once the fit leaves it out.
    leverage = np.minimum(np.square(model.basis).sum(axis=0), 0.95)
    least = np.maximum(_SIGNIFICANT * errors, _LEAST_OFFSET) / (1 - leverage)
    residuals = line_residuals(profiles, model, np.where(known, 0, least))
    sizes = np.abs(residuals)
    if not (known | (sizes > least)).any():
        return np.zeros_like(residuals), sizes > least
    # The basis is never exact, and its error grows with what the scene adds to a line.
    doubt = _BASIS_ERROR * np.abs(profiles - residuals)
    spectral = _are_spectra(residuals, errors)
    residuals[spectral] -= median_filter(residuals[spectral], (1, 7))
    sizes = np.abs(residuals)
    for axis in (0, 1):
        # The lower quartile still measures the errors where half of the elements have offsets.
        spread = np.expand_dims(quantile(sizes, 0.25, axis), axis) / 0.32
        least = np.maximum(least, 0.7 * _SIGNIFICANT * spread)
    found = sizes > least
    at = np.nonzero(found)
    # What neighbouring lines share is in the scene, unless stripes are common enough to meet.
    own = found.copy()
    own[at] = np.abs(residuals[at] - around(residuals, *at)) > least[at] / 2

    throughout = _hold_throughout(residuals, lines, model)
    # Adjacent lines that lean the same way may be one feature of the scene, and count once.
    signs = np.sign(residuals) * (own & throughout & (sizes > doubt))
    first = (signs != 0) & (np.diff(signs, axis=0, prepend=0) != 0)
    n_stripes = (known | first)[~spectral].sum(axis=0)
    striped = n_stripes >= max(len(found) / 12, 3)
    striped &= n_stripes[striped].sum() >= _FEWEST_STRIPES
    large = sizes > _ALONE * least
    alone = large & own & (sizes > _ALONE * doubt) & _stand_out(residuals)
    found &= np.where(spectral[:, None], striped & large, striped | alone)
    return residuals * (found | known & ~spectral[:, None]), throughout | known


def _stand_out(residuals: Array) -> Array:
    """Whether the lines on both sides lack most of each residual."""
    padded = np.pad(residuals, ((1, 1), (0, 0)), "reflect")
    shared = np.maximum(padded[:-2] * residuals, padded[2:] * residuals)
    stand_out: Array = shared < 0.3 * np.square(residuals)
    return stand_out


def _are_spectra(residuals: Array, errors: Array) -> Array:
    """Whether each line's residual runs smoothly along the bands, as that of a road does.

    One offset that starts and stops abruptly is no spectrum, however many bands share it.
    """
    sizes, energy = np.abs(residuals), np.square(residuals).sum(axis=1)
    smooth: Array = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) > _SPECTRAL * energy
    raised = sizes > quantile(sizes, 0.95)[:, None] / 2
    n_raised = raised.sum(axis=1)
    level = np.abs((residuals * raised).sum(axis=1)) / np.maximum(n_raised, 1)
    flat = n_raised * level**2 > _FLAT * (energy - np.square(errors).sum(axis=1))
    edges = raised[:, 1:] != raised[:, :-1]
    abrupt = (np.abs(np.diff(residuals)) * edges).sum(axis=1) > 0.7 * level * edges.sum(axis=1)
    smooth &= ~(flat & abrupt & (n_raised > WIDEST_SPIKE))
    return smooth


def _hold_throughout(offsets: Array, lines: LineSums, model: RobustSubspace) -> Array:
    """Whether every stretch of its line shows a good part of each offset."""
    stretches = lines.sums / np.maximum(lines.counts, 1)[..., None]
    departures = (stretches - lines.means) / model.scale
    departures -= model.projected(departures)
    shows = -departures * np.sign(offsets) < 0.5 * np.abs(offsets)
    throughout: Array = (shows | (lines.counts[..., None] == 0)).all(axis=0)
    return throughout

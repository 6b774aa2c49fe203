"""Linear and smooth baselines: a few shapes, fitted to the bands in which no material has a peak.

    baseline = B (BᵀWB)⁻¹ BᵀW spectrum

The weights W are found once for the cube. Weights found for each spectrum, as is usual, follow its
noise downwards and do not add up as spectra do.

B holds the stiffest polynomial that will do, since a supple one follows broad bands too. To that
come the smooth curves that change from pixel to pixel with no peak attached, such as a fluorescence
whose maximum moves.
"""

import logging
import math

import numpy as np
from scipy.linalg import eigh

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.preparation.baseline.patterns import Patterns, noise_level
from napari_tvnmf.analysis.preparation.baseline.peak_free import (
    held_beneath,
    peak_free_weights,
    wings,
)
from napari_tvnmf.analysis.preparation.baseline.polynomial import (
    above_fit,
    polynomials,
    weighted_fit,
)
from napari_tvnmf.model.arrays import Array

_log = logging.getLogger(__name__)

_HIGHEST_DEGREE = 20
_BANDS_PER_DEGREE = 8
_SMOOTH_DEGREE = 12
"""A curve is smooth if a polynomial of this degree misses it only by noise, or by `_ROUGHNESS`."""

_ROUGHNESS = 0.03
_TRIAL_DEGREE = 6
"""That of the first fit, which finds the peaks."""

_CLOSE_ENOUGH = 0.02
"""A misfit between the peaks, relative to the peaks themselves, that is not worth lowering."""

_DEGREE_COST = 0.15
"""What each degree must take off the logarithm of that misfit."""


def shapes_and_fit(
    patterns: Patterns, bands: UsedBands, stiffness: float | None
) -> tuple[Array, Array, float]:
    """Shapes (k, all bands), the matrix (bands in use, k) that fits them, and their stiffness.

    A `stiffness` of one is a line, and zero the highest degree. None chooses from the patterns.
    """
    low, high = bands.take(bands.positions)[[0, -1]]
    highest = min(_HIGHEST_DEGREE, max(len(bands) // _BANDS_PER_DEGREE, 2))
    if stiffness is None:
        basis = polynomials(bands.positions, low, high, highest)
        basis = np.linalg.pinv(np.linalg.qr(bands.take(basis).T).R.T) @ basis
        shapes = _chosen_shapes(patterns, bands.take(basis)) @ basis
        stiffness = 1 - math.log(len(shapes) - 1, highest)
    else:
        shapes = polynomials(bands.positions, low, high, round(highest ** (1 - stiffness)))
    used = bands.take(shapes)
    weights = held_beneath(patterns, used, peak_free_weights(patterns, used))
    fit = weighted_fit(np.vstack([used, wings(patterns, used, weights)]), weights)
    return shapes, fit[:, : len(shapes)], stiffness


def _chosen_shapes(patterns: Patterns, basis: Array) -> Array:
    """The shapes, as coefficients (k, degree) of the orthonormal polynomials `basis`."""
    curves = _changing_curves(patterns, basis)
    spectra = np.vstack([patterns.mean, patterns.components])

    def up_to(degree: int) -> Array:
        spanning = np.vstack([np.eye(len(basis))[: degree + 1], curves])
        _, lengths, directions = np.linalg.svd(spanning, full_matrices=False)
        return directions[lengths > 1e-3]

    trial = up_to(_TRIAL_DEGREE) @ basis
    weights = peak_free_weights(patterns, trial)
    floor = _CLOSE_ENOUGH**2 * np.square(above_fit(spectra, trial, weights)).sum(axis=0).mean()

    def cost(degree: int) -> float:
        shapes = up_to(degree) @ basis
        held = held_beneath(patterns, shapes, weights)
        misfit = np.square(above_fit(spectra, shapes, held)).sum(axis=0) @ held / weights.sum()
        return float(np.sqrt(misfit + floor) * np.exp(_DEGREE_COST * degree))

    degree = min(range(1, len(basis)), key=cost)
    _log.info("Baseline of degree %d, and %d changing curves", degree, len(curves))
    return up_to(degree)


def _changing_curves(patterns: Patterns, basis: Array) -> Array:
    """Those blends of the patterns that are smooth, less their lines, as coefficients of `basis`.

    A broad band is no such blend, because its material's sharper features come and go with it.
    """
    components, smooth = patterns.components, basis[: _SMOOTH_DEGREE + 1]
    coefficients = components @ smooth.T
    bends, rough = coefficients[:, 2:], components - coefficients @ smooth
    rounding = 1e-10 * np.sum(components**2) or 1.0
    blends = eigh(bends @ bends.T, rough @ rough.T + 0.01 * rounding * np.eye(len(rough)))[1].T
    blends /= np.linalg.norm(blends, axis=1, keepdims=True)
    in_bends, in_rough = (np.square(blends @ part).sum(axis=1) for part in (bends, rough))
    in_noise = components.shape[1] * noise_level(components).min() ** 2
    is_smooth = in_rough < 2 * in_noise + _ROUGHNESS**2 * in_bends
    found = is_smooth & (in_bends > np.maximum(in_rough, rounding))
    curves = blends[found] @ bends / np.sqrt(in_bends[found, None])
    return np.pad(curves, ((0, 0), (2, len(basis) - len(smooth))))

"""Linear and smooth baselines: a few shapes, fitted to the bands in which no material has a peak.

    baseline = B (BᵀWB)⁻¹ BᵀW spectrum

The weights W are found once for the cube. Weights found for each spectrum, as is usual, follow its
noise downwards and do not add up as spectra do.

B holds the stiffest polynomial that will do, since a supple one follows broad bands too. To that
come the smooth curves that change from pixel to pixel with no peak attached, such as a fluorescence
whose maximum moves. The broad bands are fitted beside B, so that their wings do not lift it.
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
)
from napari_tvnmf.analysis.preparation.baseline.peak_model import (
    DEGREE_COST,
    WIDEST,
    PeakModel,
    broad_ones,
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
_SLIGHT = 0.25
"""A curve that changes by less than this, relative to the broad bands, may be their own doing."""

_SEEN = 0.2
"""The share of such a curve that must lie between the peaks, relative to an even spread."""

_LOW = 0.1
"""Of the highest peak: a band that is lower counts as lying between the peaks."""

_WINGS_LEAVE = 0.4
"""A curve can sag to make room for wings that are not there. So it gets them only if they leave no
more than this of its misfit."""

_SPARE_DEGREES = 2
"""The materials' own baselines may need so many more than their mean does."""

_CLOSE_ENOUGH = 0.02
"""A misfit between the peaks, relative to the peaks themselves, that is not worth lowering."""


def shapes_and_fit(
    patterns: Patterns, bands: UsedBands, stiffness: float | None
) -> tuple[Array, Array, float]:
    """Shapes (k, all bands), the matrix (bands in use, k) that fits them, and their stiffness.

    A `stiffness` of one is a line, and zero the highest degree. None chooses from the patterns.
    """
    low, high = bands.take(bands.positions)[[0, -1]]
    highest = min(_HIGHEST_DEGREE, max(len(bands) // _BANDS_PER_DEGREE, 2))
    basis = polynomials(bands.positions, low, high, highest)
    basis = np.linalg.pinv(np.linalg.qr(bands.take(basis).T).R.T) @ basis
    if stiffness is None:
        model = PeakModel(patterns.mean, patterns.error, bands.take(basis))
        shapes = _chosen_shapes(patterns, bands.take(basis), model) @ basis
        stiffness = 1 - math.log(len(shapes) - 1, highest)
    else:
        degree = round(highest ** (1 - stiffness))
        # A band that is broader than the polynomial's bends is then meant to go with it.
        model = PeakModel(patterns.mean, patterns.error, bands.take(basis), WIDEST / degree)
        shapes = polynomials(bands.positions, low, high, degree)
    used = bands.take(shapes)
    weights = held_beneath(patterns, used, peak_free_weights(patterns, used))
    broad = broad_ones(model.peaks(used))
    # A band's square is a narrower one, so that each material can have a width of its own.
    winged = np.vstack([used, broad, broad**2 / broad.max(axis=1, keepdims=True)])
    with_wings, without = (
        above_fit(patterns.mean, x, weights) ** 2 @ weights for x in (winged, used)
    )
    is_line = len(shapes) == 2
    fit = weighted_fit(winged if is_line or with_wings < _WINGS_LEAVE * without else used, weights)
    return shapes, fit[:, : len(shapes)], stiffness


def _chosen_shapes(patterns: Patterns, basis: Array, model: PeakModel) -> Array:
    """The shapes, as coefficients (k, degree) of the orthonormal polynomials `basis`."""
    of_mean = model.stiffest_degree()
    broad = broad_ones(model.peaks(basis[: of_mean + 1]))
    curves, heights = _changing_curves(patterns, basis), broad.sum(axis=0)
    sizes = np.linalg.norm(curves, axis=1)
    bends = np.linalg.norm(heights @ basis[2:].T)
    slight, curves = sizes < _SLIGHT * bends, curves / sizes[:, None]
    curves = np.vstack([curves[~slight], _seen_between_peaks(curves[slight], basis, heights)])
    spectra = np.vstack([patterns.mean, patterns.components])

    def up_to(degree: int) -> Array:
        spanning = np.vstack([np.eye(len(basis))[: degree + 1], curves])
        _, lengths, directions = np.linalg.svd(spanning, full_matrices=False)
        return directions[lengths > 1e-3]

    trial = up_to(of_mean) @ basis
    weights = peak_free_weights(patterns, trial)
    floor = _CLOSE_ENOUGH**2 * np.square(above_fit(spectra, trial, weights)).sum(axis=0).mean()

    def cost(degree: int) -> float:
        shapes = up_to(degree) @ basis
        held = held_beneath(patterns, shapes, weights)
        rest = above_fit(spectra, np.vstack([shapes, broad]), held)
        misfit = np.square(rest).sum(axis=0) @ held / weights.sum()
        return float(np.sqrt(misfit + floor) * np.exp(DEGREE_COST * degree))

    degree = min(range(1, min(of_mean + _SPARE_DEGREES + 1, len(basis))), key=cost)
    _log.info("Baseline of degree %d, and %d changing curves", degree, len(curves))
    return up_to(degree)


def _seen_between_peaks(curves: Array, basis: Array, heights: Array) -> Array:
    """The blends of `curves` that show between the peaks. Others are changes of a band's shape."""
    free = heights <= max(np.median(heights), _LOW * heights.max())
    spanning, lines = np.linalg.qr(curves.T).Q.T, np.linalg.qr(basis[:2, free].T).Q
    seen = (spanning @ basis)[:, free]
    seen -= seen @ lines @ lines.T
    shares, blends = np.linalg.eigh(seen @ seen.T)
    kept: Array = blends.T[shares > _SEEN * free.mean()] @ spanning
    return kept


def _changing_curves(patterns: Patterns, basis: Array) -> Array:
    """Those blends of the patterns that are smooth, less their lines, as coefficients of `basis`.

    A broad band is no such blend, because its material's sharper features come and go with it.
    Each is as long as the spectra's root mean square along it.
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
    curves = blends[found] @ bends
    return np.pad(curves, ((0, 0), (2, len(basis) - len(smooth))))

"""A spectrum as a baseline and peaks, which tells broad bands from a baseline's own humps.

Each maximum may be any blend of Lorentzians and Gaussians up to a few times its apparent width.
Broad bands that overlap can so account for their own pedestal, but narrow peaks cannot make a hump.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls
from scipy.signal import find_peaks

from napari_tvnmf.analysis.preparation.baseline.polynomial import above_envelope
from napari_tvnmf.model.arrays import Array

WIDEST = 0.125
"""A peak's half width, as a share of the spectrum's length."""

DEGREE_COST = 0.15
"""What each degree of a baseline must take off the logarithm of its misfit."""

_MOST_BANDS, _MOST_PEAKS = 512, 24
_DETRENDING_DEGREE = 5
_WIDTHS = np.array([0.6, 1, 1.7, 3])
_CLOSE_ENOUGH = 0.05
"""A misfit, relative to the peaks, that is not worth lowering."""

_MOST_MISFIT = 0.09
"""Beyond this, as among crowded peaks, the model cannot say what is pedestal and what baseline."""

_AREA_COST = 0.015
"""Without it, wide wings and a baseline that sags under them would cancel at no cost."""

_BROAD = 0.04
"""A broad peak's area over its height, as a share of the spectrum's length."""

_LARGE = 0.05
"""The least share of all the peaks' area in one that matters."""


class PeakModel:
    """Fits the peaks of one `spectrum`. `basis` (degree, band) holds polynomials, lowest first."""

    def __init__(self, spectrum: Array, noise: float, basis: Array, widest: float = WIDEST) -> None:
        self._basis, self._step = basis, -(-len(spectrum) // _MOST_BANDS)
        self._values = gaussian_filter1d(spectrum, self._step / 2, mode="nearest")[:: self._step]
        rest = above_envelope(self._values, self._spanning(basis[: _DETRENDING_DEGREE + 1]))
        self._curves = _peak_curves(rest, noise, widest)
        self._unit = float(np.linalg.norm(rest)) or 1.0

    def stiffest_degree(self) -> int:
        """That of the stiffest polynomial over which the rest is peaks; else a supple one's."""
        best, least = _DETRENDING_DEGREE + 1, np.inf
        for degree in range(1, len(self._basis)):
            penalty = np.exp(DEGREE_COST * degree)
            if _CLOSE_ENOUGH * penalty >= least:
                break
            misfit = self._fitted(self._basis[: degree + 1])[1]
            if (cost := np.hypot(misfit, _CLOSE_ENOUGH) * penalty) < least:
                best, least = degree if misfit < _MOST_MISFIT else _DETRENDING_DEGREE + 1, cost
        return best

    def peaks(self, shapes: Array) -> Array:
        """The peaks (k, band) over a baseline of `shapes`; all zero if they do not fit."""
        sizes, misfit = self._fitted(shapes)
        coarse = self._unit * (misfit < _MOST_MISFIT) * np.einsum("kc,kcb->kb", sizes, self._curves)
        bands, peaks = np.arange(shapes.shape[1]), np.empty((len(coarse), shapes.shape[1]))
        for peak, values in zip(peaks, coarse, strict=True):
            peak[:] = np.interp(bands, bands[:: self._step], values)
        return peaks

    def _fitted(self, shapes: Array) -> tuple[Array, float]:
        """The non-negative size of each peak's each curve, and the misfit."""
        spanning = self._spanning(shapes)
        both = np.vstack([self._curves.reshape(-1, len(self._values)), self._values / self._unit])
        both -= both @ spanning.T @ spanning
        if len(both) == 1:
            return np.zeros(self._curves.shape[:2]), float(np.linalg.norm(both))
        areas = self._curves.sum(axis=-1).ravel() / np.sqrt(len(self._values))
        design = np.c_[both[:-1], _AREA_COST * areas].T
        sizes = nnls(design, np.r_[both[-1], 0], maxiter=100 * len(both))[0]
        misfit = float(np.linalg.norm(sizes @ both[:-1] - both[-1]))
        return sizes.reshape(self._curves.shape[:2]), misfit

    def _spanning(self, shapes: Array) -> Array:
        return np.linalg.qr(shapes[:, :: self._step].T).Q.T


def broad_ones(peaks: Array) -> Array:
    """Those of `peaks` (k, band) whose wings would lift a baseline that was fitted without them.

    A Lorentzian has a fifth of its area more than three half widths from its centre.
    """
    areas, heights = peaks.sum(axis=1), peaks.max(axis=1)
    broad: Array = peaks[
        (areas > _BROAD * peaks.shape[1] * heights) & (areas > _LARGE * areas.sum())
    ]
    return broad


def _peak_curves(rest: Array, noise: float, widest: float) -> Array:
    """Curves (peak, curve, band) of several widths at each of the largest maxima."""
    found = find_peaks(rest, prominence=max(0.01 * np.ptp(rest), 5 * noise), width=0)[1]
    chosen = np.argsort(-found["prominences"] * found["widths"])[:_MOST_PEAKS]
    middles = (found["left_ips"] + found["right_ips"])[chosen] / 2
    half_widths = (found["widths"][chosen, None] / 2 * _WIDTHS).clip(0.5, widest * len(rest))
    # A broader band may lie a little to one side of the maximum.
    places = middles[:, None, None] + half_widths[..., None] * [-0.3, 0.3]
    squares = ((np.arange(len(rest)) - places[..., None]) / half_widths[..., None, None]) ** 2
    squares = squares.reshape(len(chosen), 2 * len(_WIDTHS), len(rest))
    return np.concatenate([1 / (1 + squares), 0.5**squares], axis=1)

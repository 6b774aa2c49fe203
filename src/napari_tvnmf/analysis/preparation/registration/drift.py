"""The drift to a fraction of a pixel: the shifts that give the frames their lowest rank.

    minimise over s:  log det(C(s) + εI) + a random walk's prior on s

C is the correlation matrix of the shifted frames. No frame needs to look like another: it need only
be a blend of the others, with any signs. This is alignment by low rank, as in RASL (Peng, Ganesh,
Wright, Xu and Ma, IEEE Trans. PAMI 34, 2012), with Fazel's log-det in place of the nuclear norm.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion, distance_transform_edt, gaussian_filter1d

from napari_tvnmf.analysis.preparation.registration.coarse import coarse_shifts
from napari_tvnmf.analysis.preparation.registration.shifting import shifted_frames
from napari_tvnmf.model.arrays import Array

SHORTEST_SIDE = 12

_BLUR, _SHADING = 1.0, 4.0
"""The band-pass, in pixels. It takes out the noise, and the shading that shows no position."""

_PIXELS_A_SAMPLE = 16
"""After that filter, so many pixels hold one independent value."""

_RIDGES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
"""ε over the number of frames. While it is large, the drift's own components count as misfit."""

_FINE_RIDGES = (3e-4, 1e-4, 2e-5)
_FIRST_RIDGES = (1e-2, 1e-3)
_THINNED = 64
_GRID = 4
_MOST_STEPS = 4
_SETTLED = 0.02
_LEAST_JITTER, _USUAL_DRIFT = 0.01, 3.0
_FEWEST_PIXELS = 36
_LEAST_AGREEMENT = 4.0
_EVIDENCE_A_FRAME = 3.0
"""Fitting a frame's two shifts to noise gains one or two."""


class Drift(NamedTuple):
    """Where each frame's content lies, as `shifts` (frame, 2) in pixels down and across.

    Undoing them raises the log-likelihood by `gain` a pixel, and by `evidence` over the independent
    values. `agreement` is Student's t of that gain over the parts of the image: a drift
    moves them all, whereas objects that move or happen to match are in only a few.
    """

    shifts: Array
    gain: float
    evidence: float
    agreement: float

    @property
    def is_real(self) -> bool:
        is_beyond_chance = self.evidence >= _EVIDENCE_A_FRAME * len(self.shifts)
        return is_beyond_chance and self.agreement >= _LEAST_AGREEMENT

    @property
    def span(self) -> float:
        """How far the image moves, in pixels."""
        return float(np.linalg.norm(np.ptp(self.shifts, axis=0)))


class Stack:
    """Frames (frame, y, x), filtered for registration. NaN is no data."""

    def __init__(self, images: Array) -> None:
        present = np.isfinite(images)
        self._valid = np.ones(images.shape[1:], bool)
        if not present.all():
            usable = present.mean(axis=(1, 2)) >= 0.5 * present.mean()
            self._valid = present[usable].all(axis=0)
            images = np.where(present & usable[:, None, None], images, 0)
        if self._valid.any() and not self._valid.all():
            nearest = distance_transform_edt(~self._valid, None, False, True)
            images = images[:, nearest[0], nearest[1]]
            self._valid = binary_erosion(self._valid, border_value=1)
        images = images - images[:, :1, :1]
        images /= np.abs(images).max(axis=(1, 2), keepdims=True) + 1e-300
        images = images.astype(np.float32)
        detail = _blurred(images, _BLUR, 3) - _blurred(images, _SHADING, 2)
        self.images = detail / (detail.std(axis=(1, 2), keepdims=True) + np.float32(1e-6))

    def first_gain(self) -> float:
        """Nearly all of the drift's `gain`, from a few steps. It is infinite after a jump."""
        # The frames are smooth enough for every other pixel to show a jump.
        thinned = self.images[:, ::2, ::2] if min(self._valid.shape) >= _THINNED else self.images
        if coarse_shifts(thinned).any():
            return np.inf
        shifts, jitter = np.zeros((len(self.images), 2)), 0.5
        for ridge in _FIRST_RIDGES:
            step, jitter = self._step(shifts, ridge, jitter)
            shifts = _centered(shifts + step)
        window = self._overlap(shifts)
        if np.count_nonzero(self._valid[window]) < _FEWEST_PIXELS:
            return np.inf
        moved = shifted_frames(self.images, shifts)
        return _objective(self._pixels(self.images, window)) - _objective(
            self._pixels(moved, window)
        )

    def drift(self) -> Drift:
        return self._judged(self.solved(_centered(coarse_shifts(self.images)), _RIDGES))

    def solved(self, shifts: Array, ridges: tuple[float, ...]) -> Array:
        """The best shifts near these, as ε falls through `ridges`."""
        jitter = max(float(np.diff(shifts, axis=0).std()), 0.5)
        for ridge in ridges:
            for _ in range(_MOST_STEPS):
                step, jitter = self._step(shifts, ridge, jitter)
                shifts = _centered(shifts + step)
                if np.abs(step).max() < _SETTLED:
                    break
        return shifts

    def _overlap(self, shifts: Array) -> tuple[slice, slice]:
        """The rows and the columns that every frame covers once it is shifted."""
        first = np.ceil(2 - shifts.min(axis=0)).astype(int)
        last = np.maximum(np.floor(self._valid.shape - shifts.max(axis=0) - 2).astype(int), 0)
        return slice(first[0], last[0]), slice(first[1], last[1])

    def _pixels(self, images: Array, window: tuple[slice, slice]) -> Array:
        """(frame, pixel) of the valid pixels in a window."""
        return self._of_valid(images[:, window[0], window[1]], window)

    def _of_valid(self, cropped: Array, window: tuple[slice, slice]) -> Array:
        flat, valid = cropped.reshape(len(cropped), -1), self._valid[window].ravel()
        return flat if valid.all() else flat.compress(valid, axis=1)

    def _judged(self, shifts: Array) -> Drift:
        window, inside = self._overlap(shifts), np.zeros_like(self._valid)
        inside[window] = self._valid[window]
        if np.count_nonzero(inside) < _FEWEST_PIXELS:
            return Drift(shifts, 0.0, 0.0, 0.0)
        before = self._pixels(self.images, window)
        after = self._pixels(shifted_frames(self.images, shifts), window)

        def gain(pixels: Array | slice) -> float:
            return _objective(before[:, pixels]) - _objective(after[:, pixels])

        blocks = _even_blocks(inside, np.sum(after @ after.T @ after * after, axis=0))
        gains = np.array([gain(blocks == block) for block in np.unique(blocks)])
        agreement = np.sqrt(len(gains) - 1) * gains.mean() / (gains.std() + 1e-9)
        whole = gain(slice(None))
        return Drift(shifts, whole, whole * len(blocks) / _PIXELS_A_SAMPLE, float(agreement))

    def _step(self, shifts: Array, ridge: float, jitter: float) -> tuple[Array, float]:
        """A Gauss-Newton step of all the shifts, and the random walk's step size after it."""
        count, window = len(shifts), self._overlap(shifts)
        if np.count_nonzero(self._valid[window]) < _FEWEST_PIXELS:
            return np.zeros_like(shifts), jitter
        moved = shifted_frames(self.images, shifts) if shifts.any() else self.images
        values = self._pixels(moved, window)
        precision = np.linalg.inv(_correlations(values, ridge))
        # Gradients are those of each frame as the others predict it. Its own would hold its noise.
        predicting = np.eye(count) - precision / np.diag(precision)[:, None]
        predicted = (predicting / 2).astype(np.float32) @ moved.reshape(count, -1)
        (top, bottom), (left, right) = ((axis.start - 1, axis.stop + 1) for axis in window)
        around = predicted.reshape(moved.shape)[:, top:bottom, left:right]
        slopes = np.empty((2 * count, bottom - top - 2, right - left - 2), np.float32)
        np.subtract(around[:, 2:, 1:-1], around[:, :-2, 1:-1], out=slopes[:count])
        np.subtract(around[:, 1:-1, 2:], around[:, 1:-1, :-2], out=slopes[count:])
        gradients = self._of_valid(slopes, window)
        misfits = precision.astype(np.float32) @ values
        pull = -np.vecdot(gradients.reshape(2, count, -1), misfits).ravel() / _PIXELS_A_SAMPLE
        curvature = np.tile(precision, (2, 2)) * (gradients @ gradients.T) / _PIXELS_A_SAMPLE
        return _under_random_walk(shifts, curvature, pull, jitter)


def refined(images: Array, shifts: Array) -> Array:
    """`shifts`, measured once more on the `images` that they have moved.

    At the window's edge the filter does not move with the content, and holds a large shift back.
    """
    first = np.ceil(-shifts.min(axis=0)).astype(int)
    last = np.floor(images.shape[1:] - shifts.max(axis=0)).astype(int)
    if (last - first).min() < SHORTEST_SIDE:
        return shifts
    moved = shifted_frames(images, shifts)[:, first[0] : last[0], first[1] : last[1]]
    better: Array = shifts + Stack(moved).solved(np.zeros_like(shifts), _FINE_RIDGES)
    return better


def _blurred(images: Array, sigma: float, truncate: float) -> Array:
    """`gaussian_filter` of (frame, y, x). For windows this small, two products are quicker."""
    down, across = (
        gaussian_filter1d(np.eye(length, dtype=np.float32), sigma, 0, truncate=truncate)
        for length in images.shape[1:]
    )
    blurred: Array = down @ images @ across.T
    return blurred


def _even_blocks(inside: Array, weights: Array) -> Array:
    """For each pixel that is `inside`, its block in a grid whose blocks share `weights` evenly.

    Blocks of equal area would leave most with nothing to say of a particle on an empty ground.
    """

    def parts(places: Array, weights: Array) -> Array:
        before = np.cumsum(totals := np.bincount(places, weights)) - totals / 2
        return (_GRID * before / (totals.sum() or 1)).astype(int).clip(0, _GRID - 1)[places]

    rows, columns = np.nonzero(inside)
    strips = parts(rows, weights)
    blocks = _GRID * strips
    for strip in np.unique(strips):
        blocks[strips == strip] += parts(columns[strips == strip], weights[strips == strip])
    return blocks


def _correlations(values: Array, ridge: float) -> Array:
    """C + εI of `values` (frame, pixel)."""
    count, n_pixels = values.shape
    matrix: Array = values @ values.T / n_pixels + ridge * count * np.eye(count)
    return matrix


def _objective(values: Array) -> float:
    """Half the log-det: a pixel's negative log-likelihood, if the frames are jointly Gaussian."""
    return float(np.linalg.slogdet(_correlations(values, _RIDGES[-1]))[1]) / 2


def _under_random_walk(
    shifts: Array, curvature: Array, pull: Array, jitter: float
) -> tuple[Array, float]:
    """The step under a prior of steady drift plus `jitter`, which one step of EM then updates.

    The prior carries the drift across frames that show nothing.
    """
    count = len(shifts)
    differences = np.diff(np.eye(count), axis=0)
    steady = np.full((count - 1, count - 1), (_USUAL_DRIFT / (count - 1)) ** 2)
    walk = differences.T @ np.linalg.solve(jitter**2 * np.eye(count - 1) + steady, differences)
    prior = _for_both_axes(walk)
    # Moving all frames together changes nothing, and is ruled out.
    held = _for_both_axes(np.full((count, count), 1 + np.trace(curvature) / count**2))
    covariance = np.linalg.inv(curvature + prior + held)
    step = (covariance @ (pull - prior @ shifts.T.ravel())).reshape(2, count).T
    unsteady = differences - differences.mean(axis=0)
    doubt = np.vdot(_for_both_axes(unsteady.T @ unsteady), covariance)
    variance = (np.square(unsteady @ (shifts + step)).sum() + doubt) / max(2 * count - 4, 1)
    return step / max(np.abs(step).max(), 1), max(float(np.sqrt(variance)), _LEAST_JITTER)


def _for_both_axes(matrix: Array) -> Array:
    count = len(matrix)
    twice = np.zeros((2 * count, 2 * count))
    twice[:count, :count] = twice[count:, count:] = matrix
    return twice


def _centered(shifts: Array) -> Array:
    centered: Array = shifts - shifts.mean(axis=0)
    return centered

"""The spectrum that every pixel has in common: a detector's offset, a substrate, a medium.

In the algebra it is no different from a material that fills whatever room the others leave. It is
taken for a background if the others lie on top of it, in amounts that have no ceiling.
"""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.unmixing.endmembers.sample import Sample
from napari_tvnmf.model.arrays import Array

_SURE = 3.0
"""Standard deviations of noise beyond which a difference is real."""

_DARKEST_SHARE = 0.02
_MOST_BELOW = 0.05
"""The share of a pixel's rise above the background that may be negative, by energy."""

_LONG_TAIL = 1.4
"""Amounts' brightest are this far above their bright ones; fractions end at a plateau."""

_BARE_RISE = 0.13
_BARE_SHARE = 0.2
"""A background shows: so much of the scene has under that share of the bright pixels' rise."""

_LEAST_SHARE = 0.25
"""A floor with less of the mean signal is as likely to be a dark material, such as water."""

_OFF_PLANE = 0.35
"""With a background, a pixel's mixture tells its brightness to within this share of its range."""

_OFF_PLANE_OVER_NOISE = 15.0
"""And to within this many times the noise's variance, which a dark material in shade exceeds."""

_FLAT = 0.03
"""An offset differs between bands by at most this share of itself, beyond its noise."""


class Floor(NamedTuple):
    """The `spectrum` beneath all pixels. An offset is flat, and has amounts on top of it."""

    spectrum: Array
    is_background: bool
    is_offset: bool


def find_floor(sample: Sample) -> Floor:
    """The mean of the darkest windows; or an offset that lies lower, if no place is bare."""
    windows = _Windows(sample)
    darkest = windows.judged(windows.darkest())
    if darkest.is_background or (offset := windows.offset()) is None:
        return darkest
    lower = windows.judged(offset)
    return lower if lower.is_background and lower.is_offset else darkest


class _Windows:
    """The widest windows around the random pixels, as points."""

    def __init__(self, sample: Sample) -> None:
        self._sample, drawn = sample, sample.candidates
        used = drawn.weight == drawn.weight.max()
        mean = drawn.coordinates[-1, used].mean(axis=0, dtype=float)
        self._points = drawn.coordinates[-1, used].astype(float)
        self._along = self._points @ mean / (np.linalg.norm(mean) or 1.0)
        self._narrower = drawn.coordinates[1, used]
        self._deviation = np.sqrt(drawn.variance[-1, used] * (1 + sample.removed_noise))
        self._darkest = self._along <= np.quantile(self._along, _DARKEST_SHARE)
        self._noise = float(np.median(self._deviation[self._darkest]))
        self._pixel_noise = float(np.sqrt(drawn.variance[0, used][self._darkest].mean()))
        self._normal = np.linalg.lstsq(self._points, np.ones(len(self._points)))[0]

    def darkest(self) -> Array:
        """The darkest are dark partly by chance, so all within noise of them are averaged."""
        limit = np.median(self._along[self._darkest]) + 1.5 * _SURE * self._noise
        center: Array = self._points[self._along <= limit].mean(axis=0)
        return center

    def offset(self) -> Array | None:
        """Where the windows' plane holds a flat spectrum, if their subspace has one."""
        flat = 1 / self._sample.scale
        point: Array = self._sample.candidates.basis @ flat
        inside = np.linalg.norm(point) > np.cos(_FLAT) * np.linalg.norm(flat)
        return point / (point @ self._normal) if inside and point @ self._normal > 0 else None

    def judged(self, center: Array) -> Floor:
        """The floor at `center`, lowered in any band where windows are surely darker."""
        basis, scale, noise = self._sample.candidates.basis, self._sample.scale, self._noise
        some = slice(None, None, max(len(self._points) // 512, 1))
        floor, rises = center @ basis, (self._points[some] - center) @ basis
        beneath = _negative_share(rises, len(basis) * self._deviation[some] ** 2) < _MOST_BELOW
        if not beneath:
            of_band = np.median(self._deviation) * np.linalg.norm(basis, axis=0)
            floor += np.minimum(np.quantile(rises, _DARKEST_SHARE, axis=0) + 2 * of_band, 0)
        size, level = float(np.linalg.norm(floor)), floor @ (1 / scale) / np.sum(scale**-2.0)
        # Traces of the materials in the darkest windows are as large as those windows' noise.
        uneven = np.sum((floor - level / scale) ** 2) - (_SURE * noise) ** 2
        flat = bool(uneven < (_FLAT * size) ** 2 and size > 2 * _SURE * noise)

        heights = np.linalg.norm(self._narrower - center, axis=1)
        bright, brightest = np.quantile(heights, [0.9, 0.998])
        near = np.linalg.norm(self._points - center, axis=1) < _BARE_RISE * bright + _SURE * noise
        bare, amounts = near.mean() > _BARE_SHARE, beneath and brightest > _LONG_TAIL * bright
        large = size > max(_LEAST_SHARE * self._along.mean(), _SURE * self._pixel_noise)
        if flat:
            found = bare or (self._planar() and (amounts or bool(near.any())))
        else:
            found = bare and amounts and large and self._planar()
        # An offset, or a baseline that was set too high, is the only thing that may be negative.
        spectrum = (floor if flat else np.maximum(floor, 0)) * scale
        return Floor(
            spectrum, bool(found and self._sample.centered.n_significant), bool(flat and amounts)
        )

    def _planar(self) -> bool:
        """Whether the points lie on a plane that misses zero. Shading would put zero on it."""
        if self._sample.statistics.components.n_significant == len(self._sample.scale):
            return True  # With as many materials as bands, there is no plane to see.
        normal, along = self._normal, self._along
        off = np.std(self._points @ normal)
        near = off**2 < _OFF_PLANE_OVER_NOISE * (normal @ normal) * np.mean(self._deviation**2)
        return bool(near and off * along.mean() < _OFF_PLANE * along.std())


def _negative_share(rises: Array, noise_energy: Array) -> float:
    """How much of the brighter windows' rise is negative, in the worst of them."""
    energy = np.sum(rises**2, axis=1)
    negative = np.sum(np.minimum(rises, 0) ** 2, axis=1) - noise_energy
    lit = energy > np.median(energy)
    return float(np.quantile(negative[lit] / energy[lit], 0.95)) if lit.any() else 1.0


def without_background(known: Array, background: Array, sample: Sample) -> Array:
    """The `known` spectra, less the background if they were measured with it.

    Those lie on top of it, and come nearer to the ways in which the pixels vary without it.
    """
    varying = sample.centered.vectors[: sample.centered.n_significant]

    def distances(spectra: Array) -> Array:
        scaled = spectra / sample.scale
        lengths: Array = np.linalg.norm(scaled - scaled @ varying.T @ varying, axis=1)
        return lengths

    rests, noise = known - background, sample.statistics.noise.sigma
    on_top = np.all(rests > -_SURE * noise, axis=1) & np.any(rests > noise, axis=1)
    if len(varying) < len(background):
        on_top &= distances(rests) < distances(known) / 2
    return np.where(on_top[:, None], np.maximum(rests, 0), known)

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

_LEAST_RISE = 0.5
"""The brightest pixels rise by this share of the background; less is a change of mixture."""

_BARE = 0.13
"""A background shows: this share of the scene has under this share of the bright ones' rise."""

_LEAST_SHARE = 0.25
"""A floor with less of the mean signal is as likely to be a dark material, such as water."""

_OFF_PLANE = 0.35
"""With a background, a pixel's mixture tells its brightness to within this share of its range."""

_OFF_PLANE_OVER_NOISE = 15.0
"""And to within this many times the noise's variance, which a dark material in shade exceeds."""

_FLAT = 0.03


class Floor(NamedTuple):
    """The `spectrum` beneath all pixels, whether it is a background, and if `flat` as an offset."""

    spectrum: Array
    is_background: bool
    flat: bool


def find_floor(sample: Sample) -> Floor:
    """The mean of the darkest windows, or else each band's lowest level."""
    drawn = sample.candidates
    random = drawn.weight == drawn.weight.max()
    widest = drawn.coordinates[-1, random].astype(float)
    deviation = np.sqrt(drawn.variance[-1, random] * (1 + sample.removed_noise))
    along = widest @ widest.mean(axis=0) / (np.linalg.norm(widest.mean(axis=0)) or 1.0)
    darkest = along <= np.quantile(along, _DARKEST_SHARE)
    # The darkest are dark partly by chance, so all within noise of them are averaged.
    dark = along <= np.median(along[darkest]) + 1.5 * _SURE * np.median(deviation[darkest])
    center = widest[dark].mean(axis=0)

    some = slice(None, None, max(len(widest) // 512, 1))
    rises = (widest[some] - center) @ drawn.basis
    beneath = _negative_share(rises, len(drawn.basis) * deviation[some] ** 2) < _MOST_BELOW
    floor = center @ drawn.basis
    if not beneath:
        of_noise = np.median(deviation) * np.linalg.norm(drawn.basis, axis=0)
        floor += np.minimum(np.quantile(rises, _DARKEST_SHARE, axis=0) + 2 * of_noise, 0)
    spectrum = np.maximum(floor, 0) * sample.scale
    flat = bool(spectrum.std() < _FLAT * spectrum.mean())

    heights = np.linalg.norm(drawn.coordinates[1, random] - center, axis=1)
    bright, brightest = np.quantile(heights, [0.9, 0.998])
    size = np.linalg.norm(spectrum / sample.scale)
    on_top = beneath and brightest > max(_LONG_TAIL * bright, _LEAST_RISE * size)
    bare = np.mean(np.linalg.norm(widest - center, axis=1) < _BARE * bright) > _BARE
    on_top = on_top and bare and size > _LEAST_SHARE * along.mean()
    significant = size > _SURE * np.sqrt(drawn.variance[0, random][dark].mean())
    found = significant and (flat or on_top) and _on_a_plane(widest, along, deviation)
    return Floor(spectrum, bool(found), flat)


def _negative_share(rises: Array, noise_energy: Array) -> float:
    """How much of the brighter windows' rise is negative, in the worst of them."""
    energy = np.sum(rises**2, axis=1)
    negative = np.sum(np.minimum(rises, 0) ** 2, axis=1) - noise_energy
    lit = energy > np.median(energy)
    return float(np.quantile(negative[lit] / energy[lit], 0.95)) if lit.any() else 1.0


def _on_a_plane(points: Array, brightness: Array, deviation: Array) -> bool:
    """Whether the points lie on a plane that misses zero. Shading would put zero on it."""
    normal = np.linalg.lstsq(points, np.ones(len(points)))[0]
    off = np.std(points @ normal)
    near = off**2 < _OFF_PLANE_OVER_NOISE * (normal @ normal) * np.mean(deviation**2)
    return bool(near and off * brightness.mean() < _OFF_PLANE * brightness.std())


def holds(spectra: Array, background: Array) -> bool:
    """Whether any of `spectra` was measured with the background, and so lies above it."""
    return bool(np.any(np.all(spectra >= background / 2, axis=1)))

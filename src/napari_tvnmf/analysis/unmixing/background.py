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

_BARE = 0.13
"""A background shows: this share of the scene has under this share of the bright ones' rise."""

_LEAST_SHARE = 0.25
"""A floor with less of the mean signal is as likely to be a dark material, such as water."""

_OFF_PLANE = 0.35
"""With a background, a pixel's mixture tells its brightness to within this share of its range."""

_OFF_PLANE_OVER_NOISE = 15.0
"""And to within this many times the noise's variance, which a dark material in shade exceeds."""

_FLAT = 0.03
"""An offset differs between bands by at most this share of itself, beyond its noise."""


class Floor(NamedTuple):
    """The `spectrum` beneath all pixels, whether it is a background, and if `flat` as an offset."""

    spectrum: Array
    is_background: bool
    flat: bool


def find_floor(sample: Sample) -> Floor:
    """The mean of the darkest windows, or else each band's lowest level."""
    drawn, components = sample.candidates, sample.statistics.components
    random = drawn.weight == drawn.weight.max()
    widest = drawn.coordinates[-1, random].astype(float)
    deviation = np.sqrt(drawn.variance[-1, random] * (1 + sample.removed_noise))
    along = widest @ widest.mean(axis=0) / (np.linalg.norm(widest.mean(axis=0)) or 1.0)
    darkest = along <= np.quantile(along, _DARKEST_SHARE)
    of_noise = float(np.median(deviation[darkest]))
    # The darkest are dark partly by chance, so all within noise of them are averaged.
    dark = along <= np.median(along[darkest]) + 1.5 * _SURE * of_noise
    center = widest[dark].mean(axis=0)

    some = slice(None, None, max(len(widest) // 512, 1))
    rises = (widest[some] - center) @ drawn.basis
    beneath = _negative_share(rises, len(drawn.basis) * deviation[some] ** 2) < _MOST_BELOW
    floor = center @ drawn.basis
    if not beneath:
        of_band = np.median(deviation) * np.linalg.norm(drawn.basis, axis=0)
        floor += np.minimum(np.quantile(rises, _DARKEST_SHARE, axis=0) + 2 * of_band, 0)
    # Traces of the materials in the darkest windows are as large as those windows' noise.
    level = floor @ (1 / sample.scale) / np.sum(sample.scale**-2.0)
    uneven = np.sum((floor - level / sample.scale) ** 2) - (_SURE * of_noise) ** 2
    size = float(np.linalg.norm(floor))
    flat = bool(uneven < (_FLAT * size) ** 2 and size > 2 * _SURE * of_noise)

    heights = np.linalg.norm(drawn.coordinates[1, random] - center, axis=1)
    bright, brightest = np.quantile(heights, [0.9, 0.998])
    bare = (
        np.mean(np.linalg.norm(widest - center, axis=1) < _BARE * bright + _SURE * of_noise) > _BARE
    )
    # With as many materials as bands, the pixels fill the space and there is no plane to see.
    planar = components.n_significant == len(floor) or _on_a_plane(widest, along, deviation)
    common = (
        beneath
        and bare
        and planar
        and brightest > _LONG_TAIL * bright
        and size
        > max(_LEAST_SHARE * along.mean(), _SURE * np.sqrt(drawn.variance[0, random][dark].mean()))
    )
    # An offset, or a baseline that was set too high, is the only thing that may be negative.
    spectrum = (floor if flat else np.maximum(floor, 0)) * sample.scale
    varies = sample.centered.n_significant > 0
    return Floor(spectrum, bool(varies and (common or (flat and (bare or planar)))), flat)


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

"""Whether pixels need a brightness of their own, and the endmembers' scale when they do."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.fit import SAME_ANGLE
from napari_tvnmf.analysis.matching import spectral_angles
from napari_tvnmf.analysis.subspace import Components, Moments, extended
from napari_tvnmf.model.arrays import Array

_DARK, _LEAST_BACKGROUND = 0.2, 0.05
_CLEARLY_OFF_PLANE = 15
"""Times the noise's variance. One very dark material among others comes to about half of it."""


def sum_to_one_plane(
    moments: Moments, scale: Array, centered: Components, n_endmembers: int
) -> Array | None:
    """The w with w·(spectrum ÷ scale) = 1 at every pixel, or None if brightness varies.

    Mixtures of n spectra that sum to one vary in n − 1 directions, on a plane that misses zero.
    Shading adds a direction, and an empty background puts zero on the plane.
    """
    strengths = centered.widespread
    if len(strengths) >= n_endmembers and strengths[n_endmembers - 1] > 1.1 * centered.edge:
        return None
    basis = extended(centered.vectors[: centered.n_significant], (moments.mean / scale)[None])
    cells = moments.survey.means
    coordinates = (cells @ (basis / scale).T.astype(cells.dtype)).astype(float)
    normal = np.linalg.lstsq(coordinates, np.ones(len(cells)))[0]
    off_plane = np.mean((coordinates @ normal - 1) ** 2) * moments.survey.cell_size
    return None if off_plane > _CLEARLY_OFF_PLANE * (normal @ normal) else normal @ basis


def scales_on_plane(known: Array, plane: Array | None, mean: Array) -> Array:
    """What to multiply known spectra by, so that fractions of them that sum to one fit the data.

    Spectra that are in the data's units already stay as they are.
    """
    if plane is not None and (levels := known @ plane).min() > 0:
        return np.where(np.abs(levels - 1) < 0.05, 1, 1 / levels)
    common = float(np.linalg.norm(mean) / np.linalg.norm(known.mean(axis=0)))
    return np.full(len(known), _unit_change(common))


class Lighting(NamedTuple):
    """What to multiply each endmember by, and whether much of the scene is then empty."""

    factors: Array
    dark_background: bool


def natural_lighting(amounts: Array, weights: Array, n_known: int) -> Lighting:
    """Scale each endmember so that the pixels made of it have a typical brightness of one.

    The first `n_known` keep their proportions to each other.
    """
    factors = np.ones(amounts.shape[1])
    for _ in range(30):
        scaled = amounts / factors
        brightness = scaled.sum(axis=1)
        # Weighting by brightness keeps empty pixels, whose fractions are noise, out of it.
        share = weights @ scaled
        typical = np.divide((weights * brightness) @ scaled, share, out=0 * share, where=share > 0)
        factors *= np.where(typical > 0, typical, 1.0)
    brightness = (amounts / factors).sum(axis=1)
    dark_background = np.average(brightness < _DARK, weights=weights) > _LEAST_BACKGROUND
    if n_known:
        shares = weights @ amounts[:, :n_known] / factors[:n_known] + 1e-300
        common = np.exp(np.average(np.log(factors[:n_known]), weights=shares))
        factors[:n_known] = _unit_change(common)
    return Lighting(factors, bool(dark_background))


def has_shade(endmembers: Array) -> bool:
    """Whether one endmember is another in dimmer light."""
    lengths = np.linalg.norm(endmembers, axis=1)
    alike = spectral_angles(endmembers, endmembers) < SAME_ANGLE
    return bool(np.any(alike & (lengths < 0.8 * lengths[:, None])))


def _unit_change(factor: float) -> float:
    """`factor` if it is large enough to mean other units, and otherwise one."""
    return 1.0 if 1 / 3 < factor < 3 else factor

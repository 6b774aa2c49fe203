"""The endmembers' scale, which the data leave open where brightness varies."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array

_DARK, _LEAST_BACKGROUND = 0.2, 0.05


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


def _unit_change(factor: float) -> float:
    """`factor` if it is large enough to mean other units, and otherwise one."""
    return 1.0 if 1 / 3 < factor < 3 else factor

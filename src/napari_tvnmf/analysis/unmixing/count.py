"""Suggesting the number of endmembers."""

import numpy as np

from napari_tvnmf.analysis.estimation.subspace import Components
from napari_tvnmf.analysis.spectra.matching import SAME_ANGLE, spectral_angles
from napari_tvnmf.model.arrays import Array

_MOST_SUGGESTED = 20
_LARGE_SHARE = 1.5e-3
"""A component with this share of the signal's energy is more than variability, tail or no tail."""


def suggest_count(components: Components) -> int:
    """The last component that stands out from both the noise and all weaker components.

    Real materials vary from place to place, which gives a long tail of components above the noise.
    A material's component outweighs the whole tail behind it; one of the tail does not.
    """
    eigenvalues = components.widespread
    excess = eigenvalues[eigenvalues > components.noise_edge] - 1
    tail = np.cumsum(excess[::-1])[::-1] - excess
    # The tail goes on below the noise, unseen, and the more so the longer its visible part is.
    unseen = (components.noise_edge - 1) * np.arange(len(excess)) / 4
    standing = (excess > 1.5 * (tail + unseen)) | (excess > _LARGE_SHARE * excess.sum())
    return int(np.flatnonzero(standing[:_MOST_SUGGESTED]).max(initial=0)) + 1


def count_curve(components: Components) -> Array:
    """The leading components' standard deviations, relative to the most that noise reaches."""
    curve: Array = np.sqrt(components.widespread[: 2 * _MOST_SUGGESTED] / components.noise_edge)
    return curve


def has_shade(endmembers: Array) -> bool:
    """Whether one endmember is another in dimmer light."""
    lengths = np.linalg.norm(endmembers, axis=1)
    alike = spectral_angles(endmembers, endmembers) < SAME_ANGLE
    return bool(np.any(alike & (lengths < 0.8 * lengths[:, None])))

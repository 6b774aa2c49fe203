"""What the principal components say of the number of materials, before any model is fitted."""

import numpy as np

from napari_tvnmf.analysis.estimation.subspace import Components
from napari_tvnmf.model.arrays import Array

MOST_SUGGESTED = 32

_GAP = 2.0
_ABOVE_THE_BULK = 1.5


def linear_rank(components: Components) -> int:
    """The last component that clearly outweighs all weaker ones together.

    Real materials vary from place to place, which gives a long tail of components above the noise.
    """
    eigenvalues = components.widespread
    excess = eigenvalues[eigenvalues > components.noise_edge] - 1
    tail = np.cumsum(excess[::-1])[::-1] - excess
    # The tail goes on below the noise, unseen, and the more so the longer its visible part is.
    unseen = (components.noise_edge - 1) * np.arange(len(excess)) / 4
    standing = (excess > _GAP * (tail + unseen)) & (excess + 1 > _ABOVE_THE_BULK)
    return int(np.flatnonzero(standing).max(initial=0)) + 1


def complexity(components: Components) -> float:
    """From zero to one: how many more components than the rank stand well above the noise."""
    n_clear = int(np.count_nonzero(components.widespread > _GAP * components.noise_edge))
    return float(-np.expm1(min(linear_rank(components) - n_clear, 0) / 3))


def count_curve(components: Components) -> Array:
    """The leading components' standard deviations, relative to the most that noise reaches."""
    curve: Array = np.sqrt(components.widespread[: 2 * MOST_SUGGESTED] / components.noise_edge)
    return curve

"""How far apart to take materials that are never pure.

The purest pixels give the inner limit, and non-negativity the outer. Between them lies the fit.
"""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.spectra.matching import paired_angles
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.feasible_range import most_removable

_SHORT_OF_THE_LIMIT = 1 / 7
"""At the limit two materials would have no peak or continuum in common, and real ones always do."""

_MOST_REMOVED = 0.9
"""Where fractions sum to one, taking away more than this would send an endmember to infinity."""


@dataclass(frozen=True)
class SeparationPath:
    """The endmembers (n, band) at a separation of zero, as chosen, and at their limit."""

    inner: Array
    chosen: Array
    limit: Array

    @property
    def outer(self) -> Array:
        """The endmembers at a separation of one."""
        whole, left = (paired_angles(start, self.limit) for start in (self.inner, self.chosen))
        back = np.minimum(left / np.maximum(whole, 1e-9), _SHORT_OF_THE_LIMIT)
        outer: Array = self.limit + back[:, None] * (self.inner - self.limit)
        return outer

    @property
    def chosen_separation(self) -> float:
        before, after = (paired_angles(self.chosen, end).sum() for end in (self.inner, self.outer))
        return float(np.clip(round(before / (before + after or 1), 2), 0.01, 0.99))

    def at(self, separation: float) -> Array:
        knot = self.chosen_separation
        end, reach = (self.inner, knot) if separation < knot else (self.outer, 1 - knot)
        spectra: Array = self.chosen + abs(separation - knot) / reach * (end - self.chosen)
        return np.maximum(spectra, 0)


def outer_limit(spectra: Array, errors: Array, n_known: int, *, free_brightness: bool) -> Array:
    """Each learnt spectrum less as much of the others as it can lose."""
    removed = most_removable(spectra, errors, range(n_known, len(spectra)))
    if free_brightness:
        return _at_area_of(spectra, spectra - removed @ spectra)
    removed *= _MOST_REMOVED / np.maximum(removed.sum(axis=1, keepdims=True), _MOST_REMOVED)
    outer: Array = np.maximum(spectra - removed @ spectra, 0)
    outer /= 1 - removed.sum(axis=1, keepdims=True)
    return outer


def _at_area_of(spectra: Array, changed: Array) -> Array:
    """`changed`, non-negative and at the area of `spectra`; those, where nothing is left."""
    changed = np.maximum(changed, 0)
    shares = changed.sum(axis=1, keepdims=True) / spectra.sum(axis=1, keepdims=True)
    return np.where(shares > 0.02, changed / np.maximum(shares, 0.02), spectra)

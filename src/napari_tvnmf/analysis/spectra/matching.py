"""Comparing spectra by their angle, which ignores how bright they are."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array

SAME_ANGLE = 0.03
"""Spectra closer than this, in radians, are hard to tell apart."""

# A spectrum that covers only a sliver of the bands would match anything there.
_LEAST_OVERLAP = 0.5


class Match(NamedTuple):
    """A library's row, its angle to the spectrum in radians, and the factor that overlays it."""

    row: int
    angle: float
    scale: float


def spectral_angles(first: Array, second: Array) -> Array:
    """(m, n) angles in radians between the rows of (m, band) and (n, band).

    Each pair is compared on the bands where both are finite; NaN if either is all zero there.
    """
    in_first, in_second = np.isfinite(first), np.isfinite(second)
    first = np.where(in_first, first, 0).astype(float)
    second = np.where(in_second, second, 0).astype(float)
    lengths = np.sqrt(first**2 @ in_second.T) * np.sqrt(in_first @ second.T**2)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.arccos(np.clip(first @ second.T / lengths, -1, 1))


def paired_angles(first: Array, second: Array) -> Array:
    """The angle between each row of `first` and the same row of `second`; zero if one is empty."""
    angles: Array = np.nan_to_num(np.diag(spectral_angles(first, second)))
    return angles


def rank_library(spectrum: Array, library: Array) -> list[Match]:
    """The rows of `library`, (n, band), that cover enough of `spectrum`, the closest first."""
    angles = spectral_angles(spectrum[None], library)[0]
    shared = np.isfinite(library) & np.isfinite(spectrum)
    overlap = shared.sum(axis=1)
    usable = np.flatnonzero(np.isfinite(angles) & (overlap >= _LEAST_OVERLAP * overlap.max()))
    rows = usable[np.argsort(angles[usable], kind="stable")]
    values = np.where(shared, library, 0)[rows]
    scales = values @ np.nan_to_num(spectrum) / (values**2).sum(axis=1)
    return [
        Match(int(row), float(angles[row]), float(scale))
        for row, scale in zip(rows, scales, strict=True)
    ]


def pair_spectra(new: Array, old: Array, max_angle: float) -> dict[int, int]:
    """Rows of `new` paired with rows of `old` within `max_angle`, at the least total angle."""
    from scipy.optimize import linear_sum_assignment

    angles = np.fmin(spectral_angles(new, old), max_angle)
    pairs = zip(*linear_sum_assignment(angles), strict=True)
    return {int(row): int(column) for row, column in pairs if angles[row, column] < max_angle}

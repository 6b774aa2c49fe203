"""Polynomials over the bands, and their fits to a spectrum."""

import numpy as np
from numpy.polynomial.legendre import legvander

from napari_tvnmf.model.arrays import Array

ASYMMETRY = 0.01
"""The weight of a band above the lower envelope, as Eilers and Boelens advise."""


def polynomials(positions: Array, low: float, high: float, degree: int) -> Array:
    """(degree + 1, band). Beyond `low` and `high` a line goes on, and a curve is held level."""
    reduced = (2 * positions - low - high) / (high - low)
    return legvander(reduced if degree <= 1 else reduced.clip(-1, 1), degree).T


def weighted_fit(shapes: Array, weights: Array) -> Array:
    """The matrix (band, k) that takes a spectrum to its coefficients of `shapes` (k, band)."""
    root = np.sqrt(weights)
    fit: Array = root[:, None] * np.linalg.pinv(shapes * root)
    return fit


def above_fit(spectra: Array, shapes: Array, weights: Array) -> Array:
    """`spectra` (..., band) less their weighted fits by `shapes`."""
    rest: Array = spectra - spectra @ weighted_fit(shapes, weights) @ shapes
    return rest


def above_envelope(spectrum: Array, shapes: Array) -> Array:
    """`spectrum` less its baseline by asymmetric least squares (Eilers and Boelens, 2005)."""
    weights = np.ones(len(spectrum))
    for _ in range(30):
        weighted = shapes * weights
        rest: Array = spectrum - np.linalg.solve(weighted @ shapes.T, weighted @ spectrum) @ shapes
        previous, weights = weights, np.where(rest > 0, ASYMMETRY, 1.0)
        if np.array_equal(previous, weights):
            break
    return rest

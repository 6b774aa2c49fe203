"""The drift to the nearest pixel, by following the image's edges from frame to frame.

Edges are compared by their orientation, not their sign, so contrast may reverse: squared
orientation correlation (Fitch, Kadyrov, Christmas and Kittler, BMVC 2002).
"""

import numpy as np
from scipy.fft import fft2, ifft2, next_fast_len

from napari_tvnmf.model.arrays import Array

_REACH = 0.25
"""The longest step between two frames, as a share of the window's side."""

_CERTAIN = 6.0
"""Standard deviations of chance matches by which a step must stand out."""

_CLEARLY_BETTER = 1.15
_ALIKE = 0.3
"""The least correlation of two frames' edges."""

_FEWEST_PIXELS = 150
"""Edges in fewer are those of stray counts, which match any other stray counts."""

_MEMORY = 0.85


def coarse_shifts(images: Array) -> Array:
    """Where the content of each of the smoothed `images` (frame, y, x) lies, as (frame, 2).

    Each is matched to those before it. One that matches nowhere clearly stays with the last.
    """
    shape = np.array(images.shape[1:])
    reach = (_REACH * shape).astype(int)
    padded = [next_fast_len(int(length)) for length in shape + reach]
    steps = [np.arange(-most, most + 1) for most in reach]
    frequencies = np.meshgrid(*map(np.fft.fftfreq, padded), indexing="ij", sparse=True)
    shifts = np.zeros((len(images), 2))
    # The reference lies where the last frame does, so that a long drift stays in the window.
    reference = np.zeros(padded, np.complex64)
    within_reach = np.ix_(*steps)
    for index, edges in enumerate(_orientations(images)):
        power = np.square(np.abs(edges))
        if power.sum() ** 2 <= _FEWEST_PIXELS * np.vdot(power, power):
            shifts[index] = shifts[index - 1]
            continue
        spectrum = fft2(edges, padded)
        matches = ifft2(spectrum * reference.conj())[within_reach]
        best = np.unravel_index(matches.real.argmax(), matches.shape)
        # The imaginary part, in which edges at 45° match, shows what chance gives.
        least = max(
            _CERTAIN * matches.imag.std(),
            _CLEARLY_BETTER * matches.real[tuple(reach)],
            _ALIKE
            * abs(np.vdot(spectrum, spectrum) * np.vdot(reference, reference)) ** 0.5
            / spectrum.size,
        )
        step = (best - reach) * (matches.real[best] > least)
        if step.any():
            phase = step[0] * frequencies[0] + step[1] * frequencies[1]
            reference *= np.exp(-2j * np.pi * phase)
        shifts[index] = shifts[index - 1] + step
        reference = _MEMORY * reference + spectrum
    return shifts


def _orientations(images: Array) -> Array:
    """Each gradient with its angle doubled, and its length levelled off above the usual one."""
    down, across = np.gradient(images, axis=(1, 2))
    squares = down**2 + across**2
    squares += 2 * squares.mean(axis=(1, 2), keepdims=True) + np.float32(1e-30)
    doubled = np.empty(images.shape, np.complex64)
    doubled.real, doubled.imag = (across**2 - down**2) / squares, 2 * across * down / squares
    doubled -= doubled.mean(axis=(1, 2), keepdims=True)
    return doubled

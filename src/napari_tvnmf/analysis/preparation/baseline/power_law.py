"""The background of an energy-loss spectrum, A·E⁻ʳ, fitted before an edge and extrapolated.

It is a linear combination of power laws (Cueva, Hovden, Mundy, Xin and Muller, Microsc. Microanal.
18, 2012). A fit of r to each spectrum would not be linear, and noise would bias it.
"""

import numpy as np

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.preparation.baseline.patterns import Patterns, noise_level
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

FEWEST_BANDS = 4
_EDGE_RISE = 0.02
"""A rise above the extrapolation by this fraction, if it is not noise, is an edge."""

_EDGE_FOOT = 0.1
"""The part of the window, just before the edge was noticed, into which its foot may reach."""

_TERMS = 5


def fitted_power_law(energies: Array, spectrum: Array) -> tuple[Array, float]:
    """The curve and its exponent r, by Poisson regression, which needs no logarithm of noise."""
    design = np.stack([np.ones(len(energies)), np.log(energies) - np.log(energies).mean()])
    level = spectrum.mean()
    if not level > 0:
        raise InputError(
            f"The spectra are not positive from {energies.min():g} to {energies.max():g}, so they "
            "follow no power law. Give a baseline_range just before an edge, in the raw spectra."
        )
    coefficients = np.zeros(2)
    for _ in range(50):
        curve = np.exp(coefficients @ design)
        step = np.linalg.lstsq(design * curve @ design.T, design @ (spectrum / level - curve))[0]
        coefficients += step / max(np.abs(step @ design).max(), 1)
        if np.abs(step).max() < 1e-9:
            break
    return level * np.exp(coefficients @ design), float(-coefficients[1])


def bands_before_edge(energies: Array, spectrum: Array) -> int:
    """How many of the ascending `energies` come before the first edge of a mean spectrum."""
    count = max(len(energies) // 50, 2 * FEWEST_BANDS)
    while count < len(energies):
        ahead = slice(count, count + max(count // 8, 2))
        curve, exponent = fitted_power_law(energies[:count], spectrum[:count])
        expected = curve[-1] * (energies[ahead] / energies[count - 1]) ** -exponent
        noise = max(noise_level(spectrum[: 2 * count]), np.std(spectrum[:count] - curve))
        rise = spectrum[ahead] - expected
        risen = rise > np.maximum(_EDGE_RISE * expected, 4 * noise)
        # In few counts an edge shows only in the mean of the bands ahead. Its variance is theirs,
        # and that of a line extended beyond its data.
        error = noise * np.sqrt(1 / len(rise) + 5 / count)
        if risen.any() or rise.mean() > max(_EDGE_RISE * expected.mean(), 4 * error):
            return max(int((count + risen.argmax()) * (1 - _EDGE_FOOT)), FEWEST_BANDS)
        count = ahead.stop
    return len(energies)


def power_laws(patterns: Patterns, bands: UsedBands, window: Array) -> tuple[Array, Array]:
    """Shapes (k, all bands), and the matrix (bands in use, k) that fits them in `window`.

    The shapes are the terms of E⁻ʳ's series about the mean exponent. The first two are free. The
    others are damped to the size that the spread of exponents gives them, or they would add noise.
    """
    energies, positive = bands.take(bands.positions), bands.positions > 0
    curve, exponent = fitted_power_law(energies[window], patterns.mean[window])
    logarithm = np.log(np.where(positive, bands.positions, 1)) - np.log(energies[window]).mean()
    typical = positive * np.exp(np.log(curve).mean() - exponent * logarithm)
    orders = np.arange(_TERMS)
    shapes = typical * logarithm ** orders[:, None] / np.cumprod(orders.clip(1))[:, None]

    spectra = patterns.spectra[:, window]
    root = 1 / np.sqrt(curve / curve.mean())
    design = bands.take(shapes)[:, window] * root
    line = np.linalg.pinv(design[:2])
    amplitudes, slopes = (spectra * root @ line).T
    # Rounding limits even a noiseless fit.
    noise = max(np.sqrt(np.mean(np.diff(spectra * root, 3) ** 2) / 20), 1e-7 * curve.mean())
    variance = np.mean(slopes**2) - noise**2 * (line[:, 1] ** 2).sum()
    spread = np.sqrt(max(variance, 0) / np.mean(amplitudes**2))

    sizes = np.where(orders < 2, 1, spread**orders)
    damping = np.diag(np.where(orders < 2, 0, noise))
    solved = np.linalg.pinv(np.hstack([design * sizes[:, None], damping]))
    fit = np.zeros((len(energies), _TERMS))
    fit[window] = root[:, None] * solved[: len(root)] * sizes
    return shapes, fit

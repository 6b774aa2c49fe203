"""Synthetic scenes that each break one easy assumption. They need no outside data."""

from collections.abc import Callable

import numpy as np
from scenes import Case, with_noise
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.special import softmax

SIDE = 80


def _field(rng: np.random.Generator, count: int, width: float) -> np.ndarray:
    """`count` smooth random images of unit variance."""
    field = gaussian_filter(rng.standard_normal((SIDE, SIDE, count)), (width, width, 0))
    return (field - field.mean(axis=(0, 1))) / field.std(axis=(0, 1))


def _wiggles(rng: np.random.Generator, count: int, width: float, n_bands: int = 150) -> np.ndarray:
    curves = gaussian_filter1d(rng.standard_normal((count, n_bands)), width)
    return curves / curves.std()


def _reflectances(rng: np.random.Generator, count: int) -> np.ndarray:
    shape = np.exp(0.3 * _wiggles(rng, count, 18) + 0.08 * _wiggles(rng, count, 3))
    return shape * rng.uniform(0.15, 0.6, (count, 1))


def _peaks(rng: np.random.Generator, count: int, n_bands: int, n_peaks: int, width: float):
    centers = rng.uniform(0, n_bands, (count, n_peaks, 1))
    heights = rng.uniform(0.2, 1, (count, n_peaks, 1))
    return (heights / (1 + ((np.arange(n_bands) - centers) / width) ** 2)).sum(axis=1)


def _patches(rng: np.random.Generator, count: int, purity: float = 4) -> np.ndarray:
    return softmax(purity * _field(rng, count, 5), axis=-1)


def plain(rng: np.random.Generator) -> Case:
    endmembers, abundances = _reflectances(rng, 6), _patches(rng, 6)
    return Case(with_noise(abundances @ endmembers, 25, rng), endmembers, abundances)


def shading(rng: np.random.Generator) -> Case:
    endmembers, abundances = _reflectances(rng, 5), _patches(rng, 5)
    brightness = np.exp(0.3 * _field(rng, 1, 2))
    return Case(with_noise(brightness * abundances @ endmembers, 25, rng), endmembers, abundances)


def rare_material(rng: np.random.Generator) -> Case:
    """The last material fills six pixels."""
    endmembers = _reflectances(rng, 5)
    abundances = np.dstack([_patches(rng, 4), np.zeros((SIDE, SIDE))])
    abundances[30:32, 40:43] = np.eye(5)[4]
    return Case(with_noise(abundances @ endmembers, 28, rng), endmembers, abundances)


def no_pure_pixels(rng: np.random.Generator) -> Case:
    """Independent random mixtures, none above 75 % of one material."""
    endmembers = _reflectances(rng, 4)
    draws = rng.dirichlet(np.ones(4), 2 * SIDE**2)
    abundances = draws[draws.max(axis=1) < 0.75][: SIDE**2].reshape(SIDE, SIDE, 4)
    return Case(with_noise(abundances @ endmembers, 30, rng), endmembers, abundances)


def always_mixed(rng: np.random.Generator) -> Case:
    """Smooth patches in which the main material never passes 70 %."""
    endmembers, abundances = _reflectances(rng, 5), _patches(rng, 5, 2)
    for _ in range(40):
        abundances = np.minimum(abundances, 0.7)
        abundances /= abundances.sum(axis=-1, keepdims=True)
    return Case(with_noise(abundances @ endmembers, 30, rng), endmembers, abundances)


def variability(rng: np.random.Generator) -> Case:
    """Each material's spectrum varies from place to place, under shading, as in real terrain."""
    endmembers, abundances = _reflectances(rng, 5), _patches(rng, 5, 3)
    clean = np.zeros((SIDE, SIDE, endmembers.shape[1]))
    for index, spectrum in enumerate(endmembers):
        modes = 0.04 * _wiggles(rng, 6, 10) / np.arange(1, 7)[:, None]
        clean += abundances[..., [index]] * spectrum * np.exp(_field(rng, 6, 2) @ modes)
    clean *= np.exp(0.2 * _field(rng, 1, 1.5))
    return Case(with_noise(clean, 40, rng), endmembers, abundances)


def low_counts(rng: np.random.Generator) -> Case:
    """Four overlapping dyes on an empty background, at about two photons a band."""
    bands = np.arange(32)
    peaks = np.array([5, 11, 16, 23])[:, None] + rng.uniform(-1, 1, (4, 1))
    endmembers = np.exp(-0.5 * ((bands - peaks) / np.where(bands < peaks, 2, 4)) ** 2)
    amounts = np.maximum(_field(rng, 4, 3) - 0.5, 0) * (_field(rng, 1, 10) > -0.3)
    return Case(rng.poisson(12 * amounts @ endmembers), endmembers)


def narrow_peaks(rng: np.random.Generator) -> Case:
    """Raman-like lines two bands wide, with varying thickness and negative values."""
    endmembers, abundances = _peaks(rng, 4, 400, 8, 1), _patches(rng, 4)
    brightness = np.exp(0.3 * _field(rng, 1, 6))
    return Case(with_noise(brightness * abundances @ endmembers, 5, rng), endmembers, abundances)


def _dyes_in_a_cell(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The amounts and spectra of five dyes in puncta, and of the autofluorescence under them."""
    bands = np.arange(32)
    peaks = np.array([6, 10.5, 15, 20, 24])[:, None] + rng.uniform(-0.5, 0.5, (5, 1))
    dyes = np.exp(-0.5 * ((bands - peaks) / np.where(bands < peaks, 1.8, 3.4)) ** 2)
    endmembers = np.vstack([dyes, np.exp(-0.5 * ((bands - 10) / 9) ** 2)])
    cell = np.clip(2 * _field(rng, 1, 10) + 1.3, 0, 1)
    puncta = 45 * np.maximum(_field(rng, 5, 1.5) - 1.2, 0)
    return cell * np.dstack([puncta, 4 * np.exp(0.3 * _field(rng, 1, 5))]), endmembers


def offset_dyes(rng: np.random.Generator, light: float = 1, offset: float = 200) -> Case:
    """Through a 12-bit detector with gain and offset."""
    amounts, endmembers = _dyes_in_a_cell(rng)
    signal = 60 * rng.poisson(light * amounts @ endmembers) + offset
    cube = np.clip(np.round(rng.normal(signal, 12)), None if offset == 0 else 0, 4095)
    return Case(cube, endmembers, with_background=False)


def dim_dyes(rng: np.random.Generator) -> Case:
    return offset_dyes(rng, light=0.15, offset=0)


def counted_dyes(rng: np.random.Generator) -> Case:
    """Dimmer still, and unequal, at about 20 photons a pixel."""
    amounts, endmembers = _dyes_in_a_cell(rng)
    light = np.r_[rng.permutation([0.17, 0.15, 0.12, 0.08, 0.08]), 0.135]
    return Case(rng.poisson(light * amounts @ endmembers), endmembers, with_background=False)


def precipitates(rng: np.random.Generator) -> Case:
    """EDS at 40 counts a pixel: two phases buried in a matrix, never above 70 %."""
    channels = np.arange(600)
    centers = np.linspace(40, 520, 7)[:, None] + rng.uniform(-15, 15, (7, 1))
    lines = np.exp(-0.5 * ((channels - centers) / 4) ** 2)
    lines += 0.15 * np.exp(-0.5 * ((channels - 1.1 * centers) / 4) ** 2)
    shares = [[5, 1, 1, 3, 0, 0, 0], [1, 3, 0, 0, 2, 0, 4], [0, 0, 3, 2, 1, 3, 0]]
    endmembers = np.array(shares)[:, rng.permutation(7)] @ lines + 0.12 * np.exp(-channels / 400)
    endmembers /= endmembers.sum(axis=1, keepdims=True)
    y, x = np.indices((SIDE, SIDE))
    fractions = np.zeros((SIDE, SIDE, 3))
    for index, place in enumerate(rng.choice(16, 8, replace=False)):
        row, column = 10 + 20 * np.array(divmod(place, 4))
        depth = np.sqrt(np.maximum(1 - ((y - row) ** 2 + (x - column) ** 2) / 8**2, 0))
        fractions[..., 1 + index % 2] += 0.7 * depth
    fractions[..., 0] = 1 - fractions.sum(axis=-1)
    thickness = 1 + 0.12 * _field(rng, 1, 15)
    return Case(rng.poisson(40 * thickness * fractions @ endmembers), endmembers)


def terrain(rng: np.random.Generator) -> Case:
    """Four shaded materials that each vary by a few per cent, and a fifth in nine pixels."""
    endmembers = _reflectances(rng, 5)
    abundances = np.dstack([softmax(5 * _field(rng, 4, 3), axis=-1), np.zeros((SIDE, SIDE))])
    abundances[40:43, 50:53] = np.eye(5)[4]
    clean = np.zeros((SIDE, SIDE, endmembers.shape[1]))
    for index, spectrum in enumerate(endmembers):
        variation = _field(rng, 3, 2) @ (0.025 * _wiggles(rng, 3, 12))
        clean += abundances[..., [index]] * spectrum * (1 + variation)
    clean *= np.exp(0.25 * _field(rng, 1, 4))
    return Case(with_noise(clean, 35, rng), endmembers, abundances)


HARD_SCENES: dict[str, Callable[[np.random.Generator], Case]] = {
    "A material in six pixels": rare_material,
    "No pure pixels, random": no_pure_pixels,
    "No pure pixels, smooth": always_mixed,
    "Varying materials": variability,
    "Low counts": low_counts,
    "Narrow peaks": narrow_peaks,
}

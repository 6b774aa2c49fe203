"""Reflectance scenes of invented minerals, under Gaussian noise."""

import numpy as np
from numpy.typing import ArrayLike

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.samples.scene import Scene

_FIRST_BAND_NM, _LAST_BAND_NM = 400.0, 2500.0

# Invented minerals: the reflectance at 400, 800, 1600 and 2500 nm, then absorption bands as
# (centre in nm, width in nm, depth).
_MINERALS = (
    ((0.22, 0.46, 0.58, 0.50), ((480, 90, 0.65), (900, 110, 0.35))),
    ((0.62, 0.84, 0.86, 0.52), ((1400, 22, 0.40), (1910, 40, 0.25), (2200, 32, 0.45))),
    ((0.36, 0.52, 0.74, 0.82), ((640, 50, 0.15), (1060, 210, 0.62))),
    ((0.78, 0.66, 0.40, 0.22), ((1450, 45, 0.35), (1750, 25, 0.20), (1940, 55, 0.60))),
    ((0.10, 0.72, 0.42, 0.46), ((660, 55, 0.75), (1200, 45, 0.18), (2330, 38, 0.50))),
    ((0.48, 0.30, 0.34, 0.66), ((950, 90, 0.40), (2000, 170, 0.45))),
)


def paper_scene(noise: float = 0.1, seed: int = 0, library: ArrayLike | None = None) -> Scene:
    """Faivre and Dombry's 36×36×224 scene: 16 square regions, each a random mix of 5 spectra.

    The spectra are drawn from `library`, (n, band), if it is given, and the cube then has its
    bands and no band centres. `noise` is the standard deviation of the Gaussian noise.
    """
    rng = np.random.default_rng(seed)
    centers = None
    if library is None:
        centers = np.linspace(_FIRST_BAND_NM, _LAST_BAND_NM, 224)
        library = _mineral_spectra(centers)
    spectra = np.asarray(library, float)
    if spectra.ndim != 2 or len(spectra) < 5:
        raise InputError(f"library must be (n, band) with n at least 5, not {spectra.shape}.")
    endmembers = spectra[rng.choice(len(spectra), 5, replace=False)]
    abundances = rng.dirichlet(np.ones(5), (4, 4)).repeat(9, axis=0).repeat(9, axis=1)
    return _observe("Paper scene", endmembers, abundances, np.ones((36, 36)), centers, noise, rng)


def shapes_scene(
    size: int = 192,
    n_bands: int = 160,
    noise: float = 0.04,
    seed: int = 0,
    *,
    shading: float = 0.3,
) -> Scene:
    """A square scene of six minerals, each pure somewhere: shapes on a graded background.

    The brightness falls to 1 − `shading` in the darkest place. `noise` is the standard deviation
    of the Gaussian noise, which is all that `seed` changes.
    """
    y, x = (np.indices((size, size)) + 0.5) / size
    blend = np.clip(1.7 * (0.8 * x + 0.2 * y + 0.04 * np.sin(9 * y)) - 0.35, 0, 1)
    abundances = np.zeros((size, size, len(_MINERALS)))
    abundances[..., 0], abundances[..., 1] = 1 - blend, blend

    def inside(distance: Array) -> Array:
        """The part of each pixel that a shape covers, from the distance to its outline."""
        return np.clip(0.5 - distance * size, 0, 1)

    def paint(material: int, cover: Array) -> None:
        abundances[...] *= 1 - cover[..., None]
        abundances[..., material] += cover

    paint(2, inside(np.hypot(x - 0.27, y - 0.27) - 0.17))
    paint(3, inside(np.abs(np.hypot(x - 0.27, y - 0.27) - 0.085) - 0.02))
    paint(3, inside(np.abs(y - 0.56 - 0.05 * np.sin(8 * x)) - 0.03))
    paint(4, inside((np.abs(x - 0.72) + np.abs(y - 0.25) - 0.19) / np.sqrt(2)))
    paint(5, np.clip(1.4 - np.hypot(x - 0.76, y - 0.79) / 0.13, 0, 1))
    for step in range(4):
        left = 0.1 + 0.12 * step
        square = np.maximum(np.abs(x - left), np.abs(y - 0.76)) - 0.045
        paint(4, (1 - step / 4) * inside(square))
        paint(2, inside(np.hypot(x - left, y - 0.9) - 0.036 + 0.008 * step))

    relief = np.sin(5 * x + 2 * y) * np.cos(6 * y - x)
    brightness = 1 - shading * (1 + relief) / 2
    centers = np.linspace(_FIRST_BAND_NM, _LAST_BAND_NM, n_bands)
    rng = np.random.default_rng(seed)
    endmembers = _mineral_spectra(centers)
    return _observe("Shapes scene", endmembers, abundances, brightness, centers, noise, rng)


def _mineral_spectra(centers: Array) -> Array:
    """(mineral, band): a smooth continuum times Gaussian absorption bands."""
    spectra = []
    for levels, absorptions in _MINERALS:
        continuum = np.polynomial.Polynomial.fit((400, 800, 1600, 2500), np.log(levels), 3)
        spectrum = np.exp(continuum(centers))
        for center, width, depth in absorptions:
            spectrum *= 1 - depth * np.exp(-0.5 * ((centers - center) / width) ** 2)
        spectra.append(spectrum)
    return np.array(spectra)


def _observe(
    name: str,
    endmembers: Array,
    abundances: Array,
    brightness: Array,
    centers: Array | None,
    noise: float,
    rng: np.random.Generator,
) -> Scene:
    amounts = abundances * brightness[..., None]
    clean = amounts.astype(np.float32) @ endmembers.astype(np.float32)
    noisy = rng.standard_normal(clean.shape, np.float32)
    noisy *= noise
    noisy += clean
    cube = Cube(noisy, centers, None if centers is None else "nm", name=name)
    return Scene(cube, clean, endmembers, abundances, brightness)

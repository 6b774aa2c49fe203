"""Scenes that look like a microscope's raw data. `seed` draws the specimen and the noise."""

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.samples.scene import Scene

# Invented dyes for nuclei, actin, mitochondria and vesicles: the emission's peak and width in nm.
_DYES = ((462, 24), (520, 17), (578, 19), (620, 21))
_OFFSET, _GAIN, _READ_NOISE, _SATURATION = 100, 12, 3, 4095

# An invented drug, sugar and binder: Raman bands as (shift in 1/cm, half width, height).
_COMPOUNDS = (
    ((650, 7, 0.4), (855, 8, 0.8), (1168, 7, 0.5), (1325, 9, 0.9), (1612, 9, 1.0)),
    ((478, 9, 0.9), (915, 8, 0.4), (1086, 10, 1.0), (1262, 8, 0.4), (1470, 9, 0.45)),
    ((560, 10, 0.35), (755, 9, 0.6), (1002, 7, 1.0), (1425, 11, 0.6), (1675, 12, 0.4)),
)
_PIXELS_PER_RAY = 60

# X-ray lines as (energy in keV, intensity against the element's Kα).
_LINES = {
    "O": ((0.525, 1.0),),
    "Na": ((1.041, 1.0),),
    "Mg": ((1.254, 1.0),),
    "Al": ((1.487, 1.0),),
    "Si": ((1.740, 1.0),),
    "K": ((3.314, 1.0), (3.590, 0.11)),
    "Ca": ((3.692, 1.0), (4.013, 0.12)),
    "Ti": ((4.511, 1.0), (4.932, 0.13)),
    "Fe": ((0.705, 0.6), (6.404, 1.0), (7.058, 0.14)),
}
# Rough Kα intensities of quartz, plagioclase, alkali feldspar, pyroxene and ilmenite.
_ROCK = (
    {"O": 28, "Si": 62},
    {"O": 23, "Na": 4, "Al": 20, "Si": 30, "Ca": 8},
    {"O": 21, "Na": 1, "Al": 13, "Si": 38, "K": 12},
    {"O": 22, "Mg": 14, "Si": 28, "Ca": 7, "Fe": 5},
    {"O": 14, "Ti": 26, "Fe": 15},
)
_BEAM_KEV = 15.0


def fluorescence_scene(size: int = 192, seed: int = 0) -> Scene:
    """Cells with four overlapping dyes, in 32 channels: an offset, a gain and shot noise."""
    rng = np.random.default_rng(seed)
    y, x = (np.indices((size, size)) + 0.5) / size
    reach = np.full((size, size), np.inf)
    for middle in (0.27, 0.26), (0.3, 0.75), (0.74, 0.3), (0.75, 0.76):
        down, across = y - middle[0], x - middle[1]
        angle = np.arctan2(down, across)
        lobes = sum(0.1 * np.cos(order * angle + rng.uniform(0, 7)) for order in (2, 3))
        reach = np.minimum(reach, np.hypot(down, across) / (0.21 * (1 + lobes)))

    def field(width: float) -> Array:
        return _field(rng, size, width * size)

    cytoplasm = (reach > 0.45) & (reach < 1)
    stains = (
        (reach < 0.42) * (1 + 0.2 * field(0.01)).clip(0),
        0.12 * cytoplasm + np.exp(-(((reach - 0.97) / 0.05) ** 2)),
        cytoplasm * (reach < 0.85) * np.exp(-((field(0.018) / 0.25) ** 2)),
        1.3 * cytoplasm * (field(0.008) > 1.7),
    )
    amounts = np.stack([gaussian_filter(stain.astype(float), 0.7) for stain in stains], axis=-1)

    centers = np.linspace(420, 699, 32)
    peaks, widths = np.transpose(_DYES)[..., None]
    reduced = (centers - peaks) / widths
    # Gumbel's curve: a steep blue side and a long red tail.
    endmembers = 25 * _GAIN * np.exp(1 - reduced - np.exp(-reduced))
    photons = rng.poisson(amounts @ endmembers / _GAIN)
    counts = rng.normal(_OFFSET + _GAIN * photons, _READ_NOISE).round().clip(0, _SATURATION)
    cube = _cube("Cells", counts, centers, "nm", 0.3)
    return _scene(cube, endmembers, amounts, _OFFSET)


def raman_scene(size: int = 64, seed: int = 0) -> Scene:
    """A tablet of three compounds, under a fluorescence that changes shape, with cosmic rays."""
    rng = np.random.default_rng(seed)
    shifts = np.linspace(400, 1800, 401)
    places, widths, heights = np.transpose(_COMPOUNDS, (2, 0, 1))[..., None]
    endmembers = 300 * (heights / (1 + ((shifts - places) / widths) ** 2)).sum(axis=1)

    def field(width: float) -> Array:
        return _field(rng, size, width)[..., None]

    grains = np.exp(4 * np.concatenate([field(2.5) for _ in _COMPOUNDS], axis=-1))
    amounts = grains / grains.sum(axis=-1, keepdims=True) * np.exp(0.1 * field(6))
    hump = np.exp(-0.5 * ((shifts - 1100 - 180 * field(8)) / 650) ** 2)
    fluorescence = 600 * np.exp(0.5 * field(5)) * hump
    counts = rng.poisson(amounts @ endmembers + fluorescence)
    for row, column in rng.integers(size, size=(size**2 // _PIXELS_PER_RAY, 2)):
        start = rng.integers(len(shifts))
        counts[row, column, start : start + rng.integers(1, 4)] += rng.integers(800, 6000)
    return _scene(_cube("Tablet", counts, shifts, "1/cm", 5.0), endmembers, amounts, fluorescence)


def eds_scene(size: int = 96, seed: int = 0) -> Scene:
    """Five minerals at about a hundred X-ray counts a pixel, so that most channels read zero."""
    rng = np.random.default_rng(seed)
    energies = 0.2 + 0.02 * np.arange(400)
    # Kramers' law, less the soft X-rays that the specimen and the detector's window absorb.
    continuum = (_BEAM_KEV - energies) / energies * np.exp(-1.2 / energies**1.5)
    endmembers = np.tile(25 * continuum / continuum.sum(), (len(_ROCK), 1))
    for spectrum, elements in zip(endmembers, _ROCK, strict=True):
        for element, counts in elements.items():
            for energy, share in _LINES[element]:
                # A detector of 130 eV at Mn Kα, by Fiori and Newbury's rule.
                sigma = np.sqrt(0.13**2 + 0.0025 * (energy - 5.899)) / 2.355
                line = np.exp(-0.5 * ((energies - energy) / sigma) ** 2)
                spectrum += counts * share * line / line.sum()

    seeds = rng.uniform(0, size, (45, 2, 1, 1))
    nearest = ((np.indices((size, size)) - seeds) ** 2).sum(axis=1).argmin(axis=0)
    minerals = np.resize([0, 1, 2, 3, 1, 0, 2, 1, 4], len(seeds))[nearest]
    amounts = gaussian_filter(np.eye(len(_ROCK))[minerals], (0.6, 0.6, 0))
    cube = _cube("Rock", rng.poisson(amounts @ endmembers), energies, "keV", 2.0)
    return _scene(cube, endmembers, amounts, 0.0)


def _field(rng: np.random.Generator, size: int, width: float) -> Array:
    """A random image of unit variance that is smooth over `width` pixels."""
    values = gaussian_filter(rng.standard_normal((size, size)), width, mode="wrap")
    field: Array = (values - values.mean()) / values.std()
    return field


def _cube(name: str, counts: Array, centers: Array, unit: str, micrometres: float) -> Cube:
    geometry = Geometry(("y", "x"), (micrometres,) * 2, (0.0, 0.0), ("µm", "µm"))
    return Cube(counts.astype(np.uint16), centers, unit, geometry=geometry, name=name)


def _scene(cube: Cube, endmembers: Array, amounts: Array, baseline: Array | float) -> Scene:
    brightness = amounts.sum(axis=-1)
    abundances = np.full_like(amounts, 1 / len(endmembers))
    np.divide(amounts, brightness[..., None], out=abundances, where=brightness[..., None] > 0)
    clean = (amounts @ endmembers).astype(np.float32)
    return Scene(cube, clean, endmembers, abundances, brightness, baseline)

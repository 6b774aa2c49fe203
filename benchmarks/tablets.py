"""Raman maps of a tablet: no pure pixel, a fluorescence that changes shape, and cosmic rays."""

from typing import NamedTuple

import numpy as np
from harness import data_path
from scipy.ndimage import gaussian_filter

PEAK_COUNTS = 200


class Tablet(NamedTuple):
    """Counts (y, x, band), with the `endmembers` and `amounts` (y, x, n) under the baseline."""

    cube: np.ndarray
    endmembers: np.ndarray
    amounts: np.ndarray


def shared_tablet() -> Tablet:
    """The one draw among the shared scenes, which came from another generator."""
    with np.load(data_path("lab", "made", "tablet.npz")) as file:
        return Tablet(file["cube"], file["endmembers"], file["amounts"].astype(float))


def tablet(seed: int, side: int = 96, n_bands: int = 500, count: int = 4) -> Tablet:
    """A new draw of the spectra, the grains, the fluorescence and the rays."""
    rng = np.random.default_rng(seed)

    def field(width: float) -> np.ndarray:
        values = gaussian_filter(rng.standard_normal((side, side)), width)
        return ((values - values.mean()) / values.std())[..., None]

    axis = np.linspace(0, 1, n_bands)
    centers, widths, heights = (
        rng.uniform(low, high, (count, 7, 1))
        for low, high in ((0.02, 0.98), (0.004, 0.01), (0.2, 1))
    )
    endmembers = (heights / (1 + ((axis - centers) / widths) ** 2)).sum(axis=1)
    grains = np.exp(2.5 * np.concatenate([field(3) for _ in range(count)], axis=-1))
    fractions = 0.04 + (1 - 0.04 * count) * grains / grains.sum(axis=-1, keepdims=True)
    amounts = fractions * np.exp(0.2 * field(8))
    hump = np.exp(-0.5 * ((axis - 0.5 - 0.12 * field(10)) / (0.45 * np.exp(0.1 * field(10)))) ** 2)
    cube = rng.poisson(PEAK_COUNTS * amounts @ endmembers + 600 * np.exp(0.6 * field(6)) * hump)
    for y, x in rng.integers(side, size=(side**2 // 40, 2)):
        start = rng.integers(n_bands)
        cube[y, x, start : start + rng.integers(1, 4)] += rng.integers(500, 8000)
    return Tablet(cube.astype(np.uint16), endmembers, amounts)

"""Raman maps with broad bands or narrow ones, on baselines of several kinds."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

BANDS = ("carbon", "water", "narrow")
BASELINES = ("slope", "decay", "changing hump", "fixed hump", "each material's hump")


class RamanMap(NamedTuple):
    """Counts (y, x, band), and the `amounts` (y, x, n) of `endmembers` under the baseline."""

    cube: np.ndarray
    endmembers: np.ndarray
    amounts: np.ndarray


def raman_map(seed: int, bands: str, baseline: str, side: int = 24) -> RamanMap:
    """The first material has the broad bands, if there are any."""
    rng = np.random.default_rng(seed)
    spans = [(150, 1850), (100, 3200), (600, 2200)] if bands != "water" else [(300, 4000)]
    shifts = np.linspace(*spans[rng.integers(len(spans))], rng.choice([400, 600, 1024]))
    axis = np.linspace(0, 1, len(shifts))

    def field() -> np.ndarray:
        values = gaussian_filter(rng.standard_normal((side, side)), 2.5)
        return ((values - values.mean()) / values.std())[..., None]

    def lorentzian(center: float, half_width: float) -> np.ndarray:
        return 1 / (1 + ((shifts - center) / half_width) ** 2)

    def narrow(count: int) -> np.ndarray:
        places = rng.uniform(shifts[10], shifts[-10], count)
        return sum(rng.uniform(0.2, 1) * lorentzian(at, rng.uniform(6, 14)) for at in places)

    def hump(center: float | np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * ((axis - center) / width) ** 2)

    endmembers = np.array([narrow(7), narrow(7), narrow(3)])
    if bands == "carbon":
        disordered = lorentzian(1350, rng.uniform(60, 120)) + lorentzian(1590, rng.uniform(35, 55))
        endmembers[0] = disordered + rng.uniform(0, 0.4) * lorentzian(1500, 90)
        endmembers[1] = 0.5 * lorentzian(1350, 30) + lorentzian(1582, 16)
    elif bands == "water":
        stretches = np.exp(-0.5 * ((shifts - [[3230], [3430]]) / 110) ** 2)
        endmembers[0] = [0.7, 0.9] @ stretches + 0.1 * lorentzian(1640, 45)
    amounts = rng.uniform(200, 1500) * softmax(4 * np.dstack([field() for _ in range(3)]), -1)
    width, center = rng.uniform(0.25, 0.5), rng.uniform(0.2, 0.8)
    height = rng.uniform(0.3, 3) * amounts.sum(axis=-1).mean()
    level = height * np.exp(0.3 * field())
    under = {
        "slope": level * (1 + rng.uniform(-0.4, 0.4) * axis),
        "decay": level * np.exp(-axis / (width * np.exp(0.1 * field()))),
        "changing hump": level * hump(center + 0.08 * field()),
        "fixed hump": height * hump(center),
        "each material's hump": rng.uniform(0, 3, 3) * amounts @ hump(rng.random((3, 1))),
    }[baseline]
    return RamanMap(rng.poisson(amounts @ endmembers + under + 20), endmembers, amounts)


def kept_and_invented(case: RamanMap, prepared: np.ndarray) -> tuple[float, float]:
    """The share of the first material's area that is left, and the most that any material gains.

    The gain is relative to the material's highest band.
    """
    amounts = case.amounts.reshape(-1, case.amounts.shape[-1])
    found = np.linalg.lstsq(amounts, prepared.reshape(len(amounts), -1))[0]
    gained = gaussian_filter(found - case.endmembers, (0, 3)).max(axis=1)
    return found[0].sum() / case.endmembers[0].sum(), (gained / case.endmembers.max(axis=1)).max()

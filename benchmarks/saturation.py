"""Dyes of which one is too bright for an 8-bit detector.

python benchmarks/saturation.py
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from harness import data_path, print_table
from scipy.ndimage import gaussian_filter

import napari_tvnmf as tvnmf

Row = list[object]


class ClippedDyes(NamedTuple):
    """Counts (y, x, band), and what they would be on average without the ceiling."""

    cube: np.ndarray
    expected: np.ndarray


def clipped_dyes(seed: int, n_bands: int, offset: float, side: int = 64) -> ClippedDyes:
    """Three dyes that overlap in places. One reaches 1.5 to 3 times the ceiling."""
    rng = np.random.default_rng(seed)
    places = np.array([[0.25], [0.5], [0.75]]) + rng.uniform(-0.03, 0.03, (3, 1))
    distances = np.linspace(0, 1, n_bands) - places
    spectra = np.exp(-0.5 * (distances / np.where(distances < 0, 0.11, 0.14)) ** 2)
    fields = gaussian_filter(rng.standard_normal((side, side, 3)), (2.5, 2.5, 0))
    amounts = (rng.uniform(0.7, 2) * (fields / fields.std() - 0.7)).clip(0, 1)
    peaks = rng.permutation([120, 120, 255 * rng.uniform(1.5, 3)])
    expected = amounts * peaks @ spectra
    counts = np.rint(rng.normal(rng.poisson(expected) + offset, 1.5))
    return ClippedDyes(counts.clip(0, 255).astype(np.uint8), expected + offset)


def errors(case: ClippedDyes) -> tuple[float, float]:
    """Of the fit's clipped values: the error of their mean, and their median error."""
    clipped = case.cube == 255
    ratios = tvnmf.unmix(case.cube, 3).reconstruct()[clipped] / case.expected[clipped]
    return ratios.mean() - 1, np.median(np.abs(ratios - 1))


def rows() -> Iterator[Row]:
    with np.load(data_path("situations", "saturated.npz")) as file:
        kinds = {"Shared": [ClippedDyes(file["cube"], file["amounts"] @ file["endmembers"])]}
    for n_bands, offset in ((5, 0), (5, 20), (8, 0), (32, 10)):
        draws = [clipped_dyes(seed, n_bands, offset) for seed in range(10)]
        kinds[f"{n_bands} bands, offset {offset}"] = draws
    for name, cases in kinds.items():
        means, medians = np.transpose(list(map(errors, cases)))
        figures = means.min(), np.median(means), means.max(), np.median(medians)
        yield [name, *(f"{figure:.1%}" for figure in figures)]


if __name__ == "__main__":
    header = ["Scene", "Mean error, lowest", "median", "highest", "A value's usual error"]
    print_table("Clipped values after unmixing (target: 10 %)", header, rows())

"""Memory and time with very many bands, and under a limit. It needs Linux.

python benchmarks/memory.py
"""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from harness import print_table
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

import napari_tvnmf as tvnmf

Row = list[object]
CALLS = {
    "unmix": lambda cube, limit: tvnmf.unmix(cube, memory_limit=limit),
    "denoise": lambda cube, limit: tvnmf.denoise(cube, memory_limit=limit),
    "align": lambda cube, _: tvnmf.prepare(cube, align=np.array([0.4, 0.6]) * cube.shape[-1]),
    "baseline": lambda cube, _: tvnmf.prepare(cube, baseline="smooth"),
}


def three_materials(side: int, n_bands: int) -> np.ndarray:
    """Narrow peaks, one of which they all have at the middle band."""
    rng = np.random.default_rng(0)
    centers = np.c_[rng.random((3, 5)), np.full(3, 0.5)][..., None]
    spectra = 0.1 + np.exp(-0.5 * ((np.linspace(0, 1, n_bands) - centers) / 0.01) ** 2).sum(axis=1)
    fields = gaussian_filter(rng.standard_normal((side, side, 3)), (2, 2, 0))
    cube = np.empty((side, side, n_bands), np.float32)
    for row, amounts in zip(cube, softmax(3 * fields / fields.std(), axis=-1), strict=True):
        row[:] = rng.normal(amounts @ spectra, 0.05)
    return cube


def resident_gib(key: str) -> float:
    status = Path("/proc/self/status").read_text(encoding="ascii")
    return int(status.split(f"{key}:")[1].split()[0]) / 2**20


def measure(call: str, side: int, n_bands: int, limit: float) -> tuple[float, float, float]:
    """Processor seconds, the process's peak, and how much of that the call added."""
    CALLS[call](three_materials(64, 64), 0.001)
    cube = three_materials(side, n_bands)
    before, start = resident_gib("VmRSS"), time.process_time()
    CALLS[call](cube, limit)
    return time.process_time() - start, resident_gib("VmHWM"), resident_gib("VmHWM") - before


def in_new_process(*arguments: object) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def many_bands() -> Iterator[Row]:
    for call in CALLS:
        few, many = (in_new_process(call, 32, n_bands, 0.5) for n_bands in (2000, 20_000))
        yield [call, many[0] / few[0], *many[1:]]


def large_images() -> Iterator[Row]:
    for side, n_bands in ((800, 30), (1400, 30), (360, 200), (768, 200), (256, 1024)):
        added = (in_new_process(call, side, n_bands, 0.25)[2] for call in ("unmix", "denoise"))
        yield [f"{side}×{side}×{n_bands}", *added]


if __name__ == "__main__":
    header = ["Call", "Time over that of 2,000 bands", "Peak GiB", "Added"]
    print_table("32×32×20,000 under a limit of 0.5 GiB (targets: 15 and 1)", header, many_bands())
    print_table("GiB added under a limit of 0.25", ["Cube", "unmix", "denoise"], large_images())

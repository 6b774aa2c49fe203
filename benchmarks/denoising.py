"""Automatic denoising: plain noise, detector faults, a faint plume, and its cost.

python benchmarks/denoising.py
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scenes
from harness import data_path, median_seconds, print_table
from scenes import psnr
from scipy.ndimage import gaussian_filter, median_filter
from trace_elements import TraceMap, share_kept, trace_map

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.estimation.statistics import measure
from napari_tvnmf.analysis.execution.workers import on_serial_blas
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import finish

Row = list[object]
Fault = Callable[[np.ndarray, np.random.Generator], np.ndarray]
SIGMA = 0.03


def stripes(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Up to ±0.15 on 30 % of the columns in 40 % of the bands."""
    shape = cube.shape[1:]
    struck = (rng.random(shape) < 0.3) & (rng.random(shape[1]) < 0.4)
    return cube + struck * rng.uniform(-0.15, 0.15, shape)


def column_stripes(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Exactly ±0.15, and on the same columns in every striped band."""
    shape = cube.shape[1:]
    struck = (rng.random((shape[0], 1)) < 0.3) & (rng.random(shape[1]) < 0.4)
    return cube + struck * rng.choice([-0.15, 0.15], shape)


def row_stripes(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return stripes(cube.swapaxes(0, 1), rng).swapaxes(0, 1)


def dead_elements(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return cube * (rng.random(cube.shape[1:]) > 0.01)


def dead_pixels(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return cube * (rng.random((*cube.shape[:2], 1)) > 0.01)


def impulses(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(cube.shape) < 0.02, rng.integers(0, 2, cube.shape), cube)


def cosmic_rays(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In 2 % of the pixels, 1 to 7 bands wide."""
    struck = cube.reshape(-1, cube.shape[-1]).copy()
    for pixel in rng.choice(len(struck), len(struck) // 50):
        width = rng.integers(1, 8)
        start = rng.integers(cube.shape[-1] - width + 1)
        struck[pixel, start : start + width] += rng.uniform(0.5, 5) * np.hanning(width + 2)[1:-1]
    return struck.reshape(cube.shape)


FAULTS: dict[str, Fault] = {
    "Stripes": stripes,
    "Stripes in the same columns": column_stripes,
    "Stripes along rows": row_stripes,
    "Dead elements": dead_elements,
    "Dead pixels": dead_pixels,
    "Impulses": impulses,
    "Stripes, dead elements, impulses": lambda cube, rng: impulses(
        dead_elements(stripes(cube, rng), rng), rng
    ),
    "Cosmic rays": cosmic_rays,
}


def scaled_scenes() -> Iterator[tuple[str, np.ndarray]]:
    for name, case in (("Samson", scenes.samson()), ("Jasper Ridge", scenes.jasper())):
        yield name, case.cube / case.cube.max()


def shared_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    noise = gaussian_filter(rng.standard_normal(shape), (0.7, 0.7, 0))
    return SIGMA * noise / noise.std()


def plain_noise() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for name, clean in scaled_scenes():
        n_bands = clean.shape[-1]
        few = clean[..., n_bands // 8 :: n_bands // 4]
        by_band = rng.uniform(0.01, 0.1, n_bands)
        shared = shared_noise(clean.shape, np.random.default_rng(1))
        trials = {
            "σ = 0.05": (clean, rng.normal(clean, 0.05)),
            "σ from 0.01 to 0.1 by band": (clean, rng.normal(clean, by_band)),
            "Poisson, 50 counts at the peak": (50 * clean, rng.poisson(50 * clean)),
            "Poisson, 2 counts at the peak": (2 * clean, rng.poisson(2 * clean)),
            "σ = 0.05, 4 bands": (few, rng.normal(few, 0.05)),
            "σ = 0.03 after a blur of 0.7 pixels": (clean, clean + shared),
        }
        for label, (truth, noisy) in trials.items():
            result = tvnmf.denoise(noisy)
            figures = (f"{psnr(data, truth):.1f}" for data in (noisy, result.data))
            yield [name, label, *figures, result.settings["noise"]]


def faults() -> Iterator[Row]:
    for name, clean in scaled_scenes():
        rng = np.random.default_rng(0)
        noisy = rng.normal(clean, SIGMA)
        best = psnr(tvnmf.denoise(noisy, repair=False).data, clean)
        for label, fault in {"None": lambda cube, _: cube, **FAULTS}.items():
            faulty = fault(noisy, rng)
            off, on = (psnr(tvnmf.denoise(faulty, repair=on).data, clean) for on in (False, True))
            yield [name, label, f"{off:.2f}", f"{on:.2f}", f"{best - on:.2f}"]


def real_rays() -> Iterator[Row]:
    """The highest narrow peak that a pixel has and the median spectrum lacks, over the noise."""
    cube = tvnmf.read_cube(data_path("lab", "cosmic_rays/map1.wdf"))
    raw, result = np.asarray(cube.data), tvnmf.denoise(cube)
    usual = np.median(raw, axis=(0, 1))

    def highest(spectra: np.ndarray) -> float:
        spectra = spectra.reshape(-1, len(usual))
        excess = spectra - np.median(spectra / usual, axis=1, keepdims=True) * usual
        return float(((excess - median_filter(excess, (1, 9))) / result.noise).max())

    yield ["Highest peak, raw", highest(raw)]
    yield ["Highest peak, denoised", highest(result.data)]
    yield ["Highest peak, 3 endmembers", highest(tvnmf.unmix(cube, 3).endmembers)]
    yield ["Most that a value gains", float(((result.data - raw) / result.noise).max())]


def plume() -> Iterator[Row]:
    """The scene's own plume, and the same plume in other places."""
    scene = np.load(data_path("lab", "made/faint_plume.npz"))
    without = tvnmf.denoise(scene["without_plume"]).data
    added = scene["cube"] - scene["without_plume"]
    for shift in ((0, 0), (9, 14), (-11, 23), (17, -19)):
        moved, mask = (np.roll(part, shift, (0, 1)) for part in (added, scene["mask"]))
        kept = tvnmf.denoise(scene["without_plume"] + moved).data - without
        share = (kept[mask] @ scene["signature"]).sum() / (moved[mask] @ scene["signature"]).sum()
        yield [shift, f"{share:.0%}"]


def traces() -> Iterator[Row]:
    made = np.load(data_path("situations", "trace_line.npz"))
    line, real = made["endmembers"][-1], np.load(data_path("corpus", "mantle.npz"))
    calcium = np.abs(real["centers"] - 3.69) < 0.12
    kinds = {
        "Shared": [TraceMap(made["cube"], made["amounts"][..., -1] > 0, line > 0.1 * line.max())],
        "Calcium in the mantle's grain": [TraceMap(real["cube"], real["maps"][..., -1], calcium)],
        **{f"{n} counts": [trace_map(seed, n) for seed in range(20)] for n in (100, 60)},
    }
    for name, cases in kinds.items():
        kept = np.array([share_kept(case, tvnmf.denoise(case.cube).data) for case in cases])
        yield [name, np.median(kept), kept.min(), f"{np.sum(kept >= 0.6)} of {len(kept)}"]


def cost() -> Iterator[Row]:
    cube = np.asarray(tvnmf.read_cube(data_path("lab", "dacite/short_scan.bcf")).data)
    pixels = cube.reshape(-1, cube.shape[-1]).astype(np.float32)
    basis = np.ones((cube.shape[-1], tvnmf.denoise(cube).details["components"]), np.float32)
    least = median_seconds(lambda: (pixels.T @ pixels, pixels @ basis))
    ours = median_seconds(lambda: tvnmf.denoise(cube))
    yield [ours, least, ours / least]


def first_look() -> Iterator[Row]:
    """What every automatic run spends on the sample, the faults, the noise and the components."""
    cubes = {name: getattr(scenes, name)().cube for name in ("samson", "jasper", "dyes")}
    for path in ("worm/stack", "dyes33/mixture.lsm", "cartilage/cube.npz", "dacite/short_scan.bcf"):
        cubes[path.split("/")[0]] = np.asarray(tvnmf.read_cube(data_path("lab", path)).data)

    def run(cube: np.ndarray, settings: DenoiseSettings) -> None:
        job = Job.of(cube, settings, None)
        finish(on_serial_blas(measure)(job.source, job.allowed, settings))

    for name, cube in cubes.items():
        runs = (partial(run, cube, DenoiseSettings(repair=repair)) for repair in (True, False))
        yield [name, *(1000 * median_seconds(once) for once in runs)]


def main() -> None:
    header = ["Scene", "Noise", "Noisy", "Denoised", "Detected"]
    targets = "44.3 and 41.0 at σ = 0.05; 37.5 for Samson after the blur"
    print_table(f"Denoising PSNR in dB (targets: {targets})", header, plain_noise())
    header = ["Scene", "Fault", "repair=False", "repair=True", "Loss"]
    print_table(
        "PSNR with faults, at σ = 0.03 (targets: a loss of 1.5 dB, or 0.1)", header, faults()
    )
    print_table("Real cosmic rays, in units of the noise", ["", "Height"], real_rays())
    print_table("The faint plume (target: 70 %)", ["Moved by", "Kept"], plume())
    header = ["Line", "Kept, median", "least", "Over 0.6"]
    print_table("A trace element in one grain (target: 0.6)", header, traces())
    header = ["Denoising, s", "Gram matrix and projection, s", "Ratio"]
    print_table("The dacite's 2,048 bands (target: 5)", header, cost())
    print_table("Measuring a cube, in ms", ["Scene", "With repair", "Without"], first_look())


if __name__ == "__main__":
    main()

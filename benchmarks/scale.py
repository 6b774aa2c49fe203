"""Cubes larger than memory, through the command line. It needs about 14 GiB of temporary disk.

python benchmarks/scale.py [PART ...]
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np
from harness import named_parts, print_table, seconds
from releases import SOURCE, source_of
from scenes import angles

import napari_tvnmf as tvnmf
from napari_tvnmf.samples import shapes_scene

SIDE, COUNTS, NOISE = 256, 10_000, 0.03
SMALL, LARGE, DEEP = (1024, 1024, 200), (3280, 3280, 200), (256, 256, 4096)
REFERENCES = ("--dark", "auto", "--white", "auto")

Shape = tuple[int, int, int]

# VmHWM is this process's own peak, mapped pages included; getrusage would inherit the parent's.
MEASURED = """
import sys
from napari_tvnmf.cli import main
code = main(sys.argv[1:])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
sys.exit(code)
"""


def write_envi(path: Path, rows: int, columns: int, n_bands: int, interleave: str) -> np.ndarray:
    """Write a uint16 cube that repeats the shapes scene under fresh noise; return its spectra."""
    scene = shapes_scene(SIDE, n_bands, noise=0)
    rng = np.random.default_rng(0)
    with path.with_suffix(".img").open("wb") as file:
        for index in range(n_bands if interleave == "bsq" else rows):
            if interleave == "bsq":
                clean = np.tile(scene.clean[..., index], (-(-rows // SIDE), -(-columns // SIDE)))
            else:
                clean = np.tile(scene.clean[index % SIDE].T, (1, -(-columns // SIDE)))
            clean = clean[: rows if interleave == "bsq" else n_bands, :columns]
            noisy = clean + NOISE * rng.standard_normal(clean.shape, np.float32)
            np.maximum(COUNTS * noisy, 0).astype("<u2").tofile(file)
    path.write_text(
        f"ENVI\nsamples = {columns}\nlines = {rows}\nbands = {n_bands}\ndata type = 12\n"
        f"interleave = {interleave}\nbyte order = 0\n",
        encoding="ascii",
    )
    return scene.endmembers


def run(
    command: str, cube: Path, output: Path, *flags: str, source: Path = SOURCE
) -> tuple[float, float]:
    """The seconds and the peak resident GiB of one command."""
    options = ["-n", "6"] if command == "unmix" else []
    options += flags
    words = [sys.executable, "-c", MEASURED, command, str(cube), *options, "-q", "-o", str(output)]
    shutil.rmtree(output, ignore_errors=True)
    output.with_suffix(".png").unlink(missing_ok=True)
    start = time.perf_counter()
    peak_kib = int(subprocess.check_output(words, env=os.environ | {"PYTHONPATH": str(source)}))
    return time.perf_counter() - start, peak_kib / 2**20


@cache
def compile_kernels(source: Path = SOURCE) -> None:
    """Fill numba's cache with what the timed commands will call."""
    with tempfile.TemporaryDirectory() as scratch:
        cube, output = Path(scratch, "cube.hdr"), Path(scratch, "out.zarr")
        write_envi(cube, SIDE, SIDE, 64, "bil")
        for command in ("unmix", "denoise"):
            run(command, cube, output, "--memory-limit", "0.02", source=source)


@contextmanager
def written(shape: Shape, interleave: str) -> Iterator[tuple[Path, Path, np.ndarray]]:
    """A temporary cube, a name for its results, and its true spectra."""
    compile_kernels()
    with tempfile.TemporaryDirectory() as scratch:
        cube = Path(scratch, "cube.hdr")
        yield cube, Path(scratch, "out.zarr"), write_envi(cube, *shape, interleave)


def name_of(shape: Shape, interleave: str) -> str:
    return f"{'×'.join(map(str, shape))} uint16, {interleave}, {2 * np.prod(shape) / 2**30:.2g} GiB"


def write_references(cube: Path) -> None:
    """Those of a line scanner, beside the large cube."""
    for prefix, level in (("DARKREF_", 10), ("WHITEREF_", COUNTS)):
        lines = tvnmf.Cube(np.full((8, *LARGE[1:]), level, np.uint16))
        tvnmf.save(lines, cube.with_name(prefix + cube.name))


def against_first_release() -> None:
    """The better of two turns each, taken in rotation."""
    with written(LARGE, "bil") as (cube, output, _), source_of("0.1") as first:
        compile_kernels(first)
        write_references(cube)
        unmix = partial(run, "unmix", cube, output)
        turns = [[unmix(source=first), unmix(), unmix(*REFERENCES)] for _ in range(2)]
    times, peaks = np.min(turns, axis=0)[:, 0], np.max(turns, axis=0)[:, 1]
    names, targets = ("Release 0.1", "Now", "Now, with references"), ("", 1, 1.5)
    rows = zip(names, times, times / times[0], targets, peaks, strict=True)
    header = ["Unmix", "Seconds", "Over 0.1's", "Target", "Peak GiB (target: 1)"]
    print_table(name_of(LARGE, "bil"), header, rows)


def with_baseline() -> None:
    flags = *REFERENCES, "--absorbance", "--baseline", "smooth"
    with written(LARGE, "bil") as (cube, output, _):
        write_references(cube)
        row = [" ".join(flags), *run("unmix", cube, output, *flags)]
    title = f"{name_of(LARGE, 'bil')}, with Prepare before it"
    print_table(title, ["Flags", "unmix, s", "Peak GiB"], [row])


def series() -> None:
    """A series against its maps alone: each image unmixed with the spectra that it learnt."""
    clean, rng = shapes_scene(64, 32, noise=0).clean, np.random.default_rng(0)
    cubes = [rng.normal(np.roll(clean, shift, 1), NOISE).astype("f4") for shift in range(100)]
    learnt = tvnmf.unmix_series(cubes, 6)[0]
    calls = (
        lambda: tvnmf.unmix_series(cubes, 6),
        lambda: [tvnmf.unmix(cube, known=learnt) for cube in cubes],
    )
    whole, maps = np.median([[*map(seconds, calls)] for _ in range(3)], axis=0)
    header = ["The series, s", "Its maps, s", "Ratio (target: 1.2)"]
    print_table("100 images of 64×64×32", header, [[whole, maps, whole / maps]])


def out_of_core(shape: Shape, interleave: str) -> tuple[float, float]:
    """Print how a cube unmixes and denoises, and return the seconds of each."""
    with written(shape, interleave) as (cube, output, truth):
        unmixing = run("unmix", cube, output)
        angle = angles(tvnmf.read_result(output).endmembers, truth).min(axis=1).mean()
        denoising = run("denoise", cube, output)
    header = ["unmix, s", "Peak GiB", "SAD", "denoise, s", "Peak GiB"]
    print_table(name_of(shape, interleave), header, [[*unmixing, angle, *denoising]])
    return unmixing[0], denoising[0]


def growth() -> None:
    small, large = out_of_core(SMALL, "bil"), out_of_core(LARGE, "bil")
    unmixing, denoising = np.divide(large, small)
    print(
        f"\n{np.prod(LARGE) / np.prod(SMALL):.1f} times the pixels take {unmixing:.1f} times as "
        f"long to unmix, and {denoising:.1f} times as long to denoise.",
        flush=True,
    )


def seams() -> None:
    cube = shapes_scene(512, 200).cube
    whole, tiled = tvnmf.unmix(cube, 6), tvnmf.unmix(cube, 6, memory_limit=0.08)
    difference = np.asarray(tiled.abundances) - whole.abundances
    by_line = [np.sqrt(np.mean(difference**2, axis=(axis, 2))).max() for axis in (0, 1)]
    print(
        f"\nAbundances in {tiled.details['tiles']} tiles against those in memory: RMSE "
        f"{np.sqrt(np.mean(difference**2)):.1e}; along the worst row or column {max(by_line):.1e}.",
        flush=True,
    )


PARTS: dict[str, Callable[[], object]] = {
    "seams": seams,
    "series": series,
    "references": against_first_release,
    "baseline": with_baseline,
    "growth": growth,
    "bsq": partial(out_of_core, LARGE, "bsq"),
    "bands": partial(out_of_core, DEEP, "bil"),
}

if __name__ == "__main__":
    for part in named_parts(PARTS, "Time cubes larger than memory through the command line."):
        PARTS[part]()

"""Cubes larger than memory, through the command line. It needs about 14 GiB of temporary disk.

python benchmarks/scale.py
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import print_table
from scenes import angles

import napari_tvnmf as tvnmf
from napari_tvnmf.samples import shapes_scene

SIDE, COUNTS, NOISE = 256, 10_000, 0.03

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


def run(command: str, cube: Path, output: Path, *flags: str) -> tuple[float, float]:
    """The seconds and the peak resident GiB of one command."""
    options = ["-n", "6"] if command == "unmix" else []
    options += flags
    words = [sys.executable, "-c", MEASURED, command, str(cube), *options, "-q", "-o", str(output)]
    shutil.rmtree(output, ignore_errors=True)
    output.with_suffix(".png").unlink(missing_ok=True)
    start = time.perf_counter()
    peak_kib = int(subprocess.check_output(words))
    return time.perf_counter() - start, peak_kib / 2**20


def prepared(cube: Path, output: Path) -> list[list[object]]:
    """A cube through Prepare and then Unmix: with a line scanner's references, and a baseline."""
    _, columns, n_bands = tvnmf.read_cube(cube).data.shape
    for prefix, level in (("DARKREF_", 10), ("WHITEREF_", COUNTS)):
        lines = tvnmf.Cube(np.full((8, columns, n_bands), level, np.uint16))
        tvnmf.save(lines, cube.with_name(prefix + cube.name))
    references = ["--dark", "auto", "--white", "auto"]
    trials = references, [*references, "--absorbance", "--baseline", "smooth"]
    rows = [[" ".join(flags), *run("unmix", cube, output, *flags)] for flags in trials]
    for reference in cube.parent.glob("*REF_*"):
        reference.unlink()
    return rows


def out_of_core(folder: Path) -> None:
    cubes = [
        (1024, 1024, 200, "bil"),
        (3280, 3280, 200, "bil"),
        (3280, 3280, 200, "bsq"),
        (256, 256, 4096, "bil"),
    ]
    rows, cube, output = [], folder / "cube.hdr", folder / "out.zarr"
    tvnmf.denoise(tvnmf.unmix(shapes_scene(32).cube).reconstruct())  # Compile before timing.
    for *shape, interleave in cubes:
        truth = write_envi(cube, *shape, interleave)
        if (*shape, interleave) == cubes[1]:
            with_prepare = prepared(cube, output)
        row = ["×".join(map(str, shape)), interleave, 2 * np.prod(shape) / 2**30]
        row += run("unmix", cube, output)
        row.append(angles(tvnmf.read_result(output).endmembers, truth).min(axis=1).mean())
        rows.append([*row, *run("denoise", cube, output)])
    header = ["Cube", "Order", "GiB", "unmix, s", "Peak GiB", "SAD", "denoise, s", "Peak GiB"]
    print_table("uint16 ENVI cubes through the command line", header, rows)
    small, large = rows[:2]
    title = f"{large[0]}, {large[1]}, with Prepare before it"
    print_table(title, ["Flags", "unmix, s", "Peak GiB"], with_prepare)
    print(
        f"\n{large[2] / small[2]:.1f} times the pixels take {large[3] / small[3]:.1f} times as "
        f"long to unmix, and {large[6] / small[6]:.1f} times as long to denoise."
    )


def seams() -> None:
    cube = shapes_scene(512, 200).cube
    whole, tiled = tvnmf.unmix(cube, 6), tvnmf.unmix(cube, 6, memory_limit=0.08)
    difference = np.asarray(tiled.abundances) - whole.abundances
    by_line = [np.sqrt(np.mean(difference**2, axis=(axis, 2))).max() for axis in (0, 1)]
    print(
        f"\nAbundances in {tiled.details['tiles']} tiles against those in memory: RMSE "
        f"{np.sqrt(np.mean(difference**2)):.1e}; along the worst row or column {max(by_line):.1e}."
    )


if __name__ == "__main__":
    seams()
    with tempfile.TemporaryDirectory() as scratch:
        out_of_core(Path(scratch))

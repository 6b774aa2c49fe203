"""The solvers' speed beside their rivals', as ratios from one run.

    python benchmarks/solver_speed.py [PART ...]

Our times are for a whole public call, with its checks of the input and of the gap. The rivals are
told when to stop and pay for no checks, so the ratios err on their side. A rival
marked unfinished was stopped short of the objective, so its true ratio is higher still.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import numpy as np
from harness import median_seconds, named_parts, print_table
from releases import SOURCE, source_of

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.execution.workers import serial_blas
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import finish
from napari_tvnmf.samples import paper_scene, shapes_scene
from napari_tvnmf.solvers.abundances.least_squares import least_squares
from napari_tvnmf.solvers.common.grid import Grid
from napari_tvnmf.solvers.common.threads import core_count, parallel_map
from napari_tvnmf.solvers.tv.denoise import denoise_tv
from napari_tvnmf.solvers.tv.relaxation import Relaxation
from napari_tvnmf.solvers.tvnmf.factorize import factorize_tv
from napari_tvnmf.solvers.tvnmf.problem import Problem

TV_WEIGHTS = ((0.05, 0.05, 0.01), (0.1, 0.1, 0.1))
NMF_WEIGHTS = (2.0, 2.0, 0.1)
PAPER_RHO = 10.0
RIVAL_ITERATIONS = 1000
RHO_STEPS = range(-9, 5)
"""The powers of √2 by which the paper's ρ is multiplied, in search of a better."""

Test = Callable[[Any], bool]


def noisy_cube(size: int) -> Array:
    return shapes_scene(size, 200, noise=0.1).cube.data


def crop(cube: Array) -> Array:
    """A piece on which to search for a rival's best settings."""
    middle = slice(len(cube) // 2 - 24, len(cube) // 2 + 24)
    return cube[middle, middle, 40:104].copy()


def near_optimum(cube: Array, weights: Sequence[float], isotropic: bool = False) -> Test:
    """A test of whether an array's objective is within 1e-3 of the optimum."""
    best = finish(denoise_tv(cube, weights, isotropic=isotropic, tol=2e-5))
    target = best.objective_history[-1] * (1 + 1e-3)
    return lambda x: baselines.denoising_objective(x, cube, weights, isotropic) <= target


def time_iterates(iterates: Iterator[Any], reached: Test, limit: int = 300) -> tuple[int, float]:
    """How many iterates it takes, and that many times the median time of one."""
    times: list[float] = []
    while len(times) < limit:
        start = time.perf_counter()
        x = next(iterates)
        times.append(time.perf_counter() - start)
        if reached(x):
            break
    return len(times), len(times) * statistics.median(times)


def best_rho(
    admm: Callable[[float], Iterator[Any]],
    reached: Test,
    at_paper_rho: tuple[int, float],
    patience: int = len(RHO_STEPS),
) -> tuple[float, tuple[int, float]]:
    """The ρ with which `admm` takes the fewest iterations, and their count and time.

    The search goes outwards from the paper's ρ. A trial ends once it cannot beat the best so far,
    and a direction once `patience` trials in a row have not.
    """
    best, record = PAPER_RHO, at_paper_rho
    failures = {-1: 0, 1: 0}
    for step in sorted(RHO_STEPS, key=lambda step: (abs(step), -step)):
        if step and failures[side := np.sign(step)] < patience:
            rho = PAPER_RHO * 2 ** (step / 2)
            trial = time_iterates(admm(rho), reached, record[0])
            failures[side] += 1
            if trial[0] < record[0]:
                # The beaten ρ lies on the other side, and is a loss there.
                failures[side], failures[-side] = 0, failures[-side] + 1
                best, record = rho, trial
    return best, record


def too_few(run: Callable[[int], Array], reached: Test, limit: int) -> int:
    """For a rival that cannot be stepped: the most iterations, up to `limit`, that fall short."""
    short, enough = 1, limit + 1
    while enough - short > max(short // 16, 1):
        count = min(2 * short, (short + enough) // 2)
        short, enough = (short, count) if reached(run(count)) else (count, enough)
    return short


def time_short_run(run: Callable[[int], Array], reached: Test, count: int) -> tuple[int, float]:
    """A run of at most `count` iterations that still falls short, so its time is a lower bound."""
    while True:
        start = time.perf_counter()
        x = run(count)
        elapsed = time.perf_counter() - start
        if not reached(x):
            return count, elapsed
        count = int(0.9 * count)


class Ours(NamedTuple):
    """The time to the rivals' objective, and to a proof of it if the solver can give one."""

    iterations: int
    seconds: float
    with_proof: float | str = ""


def time_ours(
    cube: Array, weights: Sequence[float], reached: Test, isotropic: bool = False
) -> Ours:
    run = partial(tvnmf.denoise, cube, weights[1:], isotropic=isotropic)
    # The loosest tolerance that gets there; the gap that it bounds overstates the true error.
    tolerances = 1e-3 * 1.25 ** np.arange(10, -1, -1)

    @cache
    def outcome(tol: float) -> tuple[bool, int]:
        result = run(tol=tol)
        return reached(result.data), result.iterations

    tol = tolerances[bisect_left(tolerances, True, key=lambda tol: outcome(tol)[0])]
    times = (median_seconds(call, budget=2) for call in (partial(run, tol=tol), run))
    return Ours(outcome(tol)[1], *times)


def row(label: str, ours: Ours, rival: str, theirs: tuple[int, float]) -> list[object]:
    return [label, *ours, rival, *theirs, f"{theirs[1] / ours.seconds:.1f}×"]


HEADER = ["Problem", "Iterations", "Ours, s", "With proof, s", "Rival", "Iterations", "s", "Ratio"]


def exact_tv(size: int) -> None:
    try:
        import prox_tv
    except ImportError:
        prox_tv = None
        print("\nprox_tv is not installed, so its rows are skipped.")

    def tvgen(cube: Array, weights: Sequence[float], count: int) -> Array:
        return prox_tv.tvgen(cube, weights, [1, 2, 3], [1, 1, 1], n_threads=2, max_iters=count)

    cube, rows = noisy_cube(size), []
    piece = crop(cube)
    for weights in TV_WEIGHTS:
        label, reached = f"({weights[0]}, {weights[2]})", near_optimum(cube, weights)
        ours, on_piece = time_ours(cube, weights, reached), near_optimum(piece, weights)
        trial = partial(baselines.denoising_admm, piece, weights)
        rho, _ = best_rho(trial, on_piece, time_iterates(trial(PAPER_RHO), on_piece, 150))
        admm = time_iterates(baselines.denoising_admm(cube, weights, rho), reached)
        rows.append(row(label, ours, f"NumPy ADMM, ρ = {rho:.2g}", admm))
        if prox_tv:
            count = too_few(partial(tvgen, piece, weights), on_piece, 150)
            theirs = time_short_run(partial(tvgen, cube, weights), reached, count)
            rows.append(row(label, ours, "prox_tv, unfinished", theirs))
    print_table(f"Exact TV on {size}×{size}×200, to within 1e-3 of the optimum", HEADER, rows)


def isotropic_tv() -> None:
    from skimage.restoration import denoise_tv_chambolle

    def chambolle(cube: Array, weight: float, count: int) -> Array:
        return denoise_tv_chambolle(cube, weight, eps=0, max_num_iter=count, channel_axis=-1)

    cube, rows = noisy_cube(128), []
    few = cube[..., ::25].copy()
    for weight in (0.05, 0.1):
        weights = (weight, weight, 0)
        run_few, run = partial(chambolle, few, weight), partial(chambolle, cube, weight)
        count = too_few(run_few, near_optimum(few, weights, True), 1000)
        reached = near_optimum(cube, weights, True)
        theirs, ours = time_short_run(run, reached, count), time_ours(cube, weights, reached, True)
        rows.append(row(f"({weight}, 0)", ours, "scikit-image, unfinished", theirs))
    print_table("Isotropic TV on 128×128×200, to within 1e-3 of the optimum", HEADER, rows)


def iterations_to(target: float, cube: Array, n: int, **options: object) -> int:
    for state in factorize_tv(cube, n, NMF_WEIGHTS, tol=1e-12, **options):
        if state.objective <= target:
            return state.iteration
    raise SystemExit("TV-NMF did not reach the objective of 1,000 ADMM iterations.")


class NumpyFactorization:
    """The NumPy TV-NMF from the start that our solvers use.

    Its `target` is the objective that the paper's ρ gives in `RIVAL_ITERATIONS`, and
    `at_paper_rho` the count and time of the iterations that first reach it.
    """

    def __init__(self, cube: Array, n: int) -> None:
        problem = Problem(cube.shape, n, None, None)
        start = finish(problem.load(cube, NMF_WEIGHTS, None)) * problem.unit
        abundances = least_squares(start @ start.T, cube @ start.T)
        self._objective = baselines.factorization_objective(cube, NMF_WEIGHTS)
        self.iterates = partial(baselines.factorization_admm, cube, start, abundances, NMF_WEIGHTS)
        course: list[float] = []

        def noted(factors: tuple[Array, Array]) -> bool:
            course.append(self._objective(*factors))
            return False

        _, taken = time_iterates(self.iterates(PAPER_RHO), noted, RIVAL_ITERATIONS)
        self.target = course[-1]
        count = next(count for count, value in enumerate(course, 1) if value <= self.target)
        self.at_paper_rho = count, taken * count / RIVAL_ITERATIONS

    def reached(self, factors: tuple[Array, Array]) -> bool:
        return self._objective(*factors) <= self.target


def tv_nmf() -> None:
    rows = []
    # Trials on the larger scene are slow, so there each direction ends at its first loss.
    for cube, n, patience in (
        (paper_scene().cube.data, 5, len(RHO_STEPS)),
        (noisy_cube(128), 6, 1),
    ):
        rival = NumpyFactorization(cube, n)
        rho, theirs = best_rho(rival.iterates, rival.reached, rival.at_paper_rho, patience)
        with serial_blas():
            count = iterations_to(rival.target, cube, n)
        run = partial(
            tvnmf.unmix, cube, n, weights=NMF_WEIGHTS[1:], tol=1e-12, max_iterations=count
        )
        assert run().objective_history.min() <= rival.target
        ours = Ours(count, median_seconds(run))
        label = "×".join(map(str, cube.shape))
        rows.append(row(label, ours, f"NumPy ADMM, ρ = {rho:.2g}", theirs))
    goal = f"the objective of {RIVAL_ITERATIONS:,} ADMM iterations at ρ = {PAPER_RHO:g}"
    print_table(f"TV-NMF at (2.0, 0.1), to {goal}", HEADER, rows)


def sweep_against_copy() -> None:
    rows = []
    for size in (128, 256):
        cube = noisy_cube(size)
        grid = Grid(cube.shape, TV_WEIGHTS[1])
        lines = finish(grid.to_lines(cube, np.float32))
        method = Relaxation(grid, lines, np.zeros((3, *lines.shape), np.float32))
        finish(method.start(warm=False))
        sweep = median_seconds(lambda method=method: finish(method.sweep(1.5)), 21)
        # A sweep reads and writes x and three duals; so does a copy of four cubes, on all cores.
        source, target = np.ones((2, core_count(), 4 * cube.size // core_count()), np.float32)
        pairs = list(zip(target, source, strict=True))
        copy = median_seconds(partial(parallel_map, lambda pair: np.copyto(*pair), pairs), 21)
        rows.append([f"{size}×{size}×200", 1e3 * sweep, 1e3 * copy, f"{sweep / copy:.1f}×"])
    header = ["Cube", "Sweep, ms", "Copy, ms", "Ratio"]
    print_table("One TV iteration against a copy of the bytes that it touches", header, rows)


def momentum() -> None:
    rows, piece, scene = [], crop(noisy_cube(128)), paper_scene().cube.data

    def compare(label: str, rho: float | None, run: Callable[..., int]) -> None:
        counts, times = [], []
        for solver in ("admm", "admm-accelerated"):
            call = partial(run, solver=solver, rho=rho)
            times.append(median_seconds(lambda call=call: counts.append(call()), 3, budget=2))
            del counts[len(times) :]
        gains = f"{counts[0] / counts[1]:.2f}×", f"{times[0] / times[1]:.2f}×"
        rows.append([label, rho or "adaptive", *counts, *gains])

    def denoise(weights: Sequence[float], **options: object) -> int:
        return finish(denoise_tv(piece, weights, **options)).iterations

    target = NumpyFactorization(scene, 5).target
    with serial_blas():
        for weights in TV_WEIGHTS:
            for rho in (0.5, PAPER_RHO, None):
                label = f"TV ({weights[0]}, {weights[2]}), 48×48×64"
                compare(label, rho, partial(denoise, weights))
        for rho in (PAPER_RHO, None):
            compare("TV-NMF, the paper's scene", rho, partial(iterations_to, target, scene, 5))
    header = ["Problem", "ρ", "ADMM iterations", "Accelerated", "Gain in iterations", "In time"]
    print_table("What Goldstein's momentum gains", header, rows)


FIRST_USE = """
import sys, time
import napari_tvnmf as tvnmf
from napari_tvnmf.samples import raman_scene

# Its cosmic rays have kernels of their own.
cube = raman_scene(32).cube
start = time.perf_counter()
getattr(tvnmf, sys.argv[1])(cube)
print(time.perf_counter() - start)
"""


def compilation() -> None:
    def first_call(name: str, cache: str, source: Path) -> float:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(source)}
        return float(
            subprocess.check_output([sys.executable, "-c", FIRST_USE, name], env=environment)
        )

    rows = []
    with source_of("0.2") as before:
        for name in ("unmix", "denoise"):
            with tempfile.TemporaryDirectory() as cache:
                old, new, cached = (first_call(name, cache, x) for x in (before, SOURCE, SOURCE))
            rows.append([name, old, new, new / old, cached])
    header = ["Call", "Release 0.2, s", "Now, s", "Ratio (target: 0.5)", "Later processes, s"]
    print_table("The first call after installing, imports included", header, rows)


PARTS: dict[str, Callable[[], None]] = {
    "tv": partial(exact_tv, 128),
    "tv-large": partial(exact_tv, 256),
    "isotropic": isotropic_tv,
    "tv-nmf": tv_nmf,
    "copy": sweep_against_copy,
    "momentum": momentum,
    "compile": compilation,
}


def main(parts: Sequence[str] = ()) -> None:
    """Run the named parts, or all of them."""
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(named_parts(PARTS, "Time the solvers beside their rivals."))

"""The paper's experiment, with the USGS library: a table, and its figure of band 132.

python benchmarks/paper.py
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from harness import median_seconds, output_path, print_table
from matplotlib.figure import Figure
from scenes import usgs_library

from napari_tvnmf.analysis.execution.workers import serial_blas
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import finish
from napari_tvnmf.samples import Scene, paper_scene
from napari_tvnmf.solvers.abundances.least_squares import least_squares
from napari_tvnmf.solvers.comparators import lee_seung, median_filter, spa, wiener_filter
from napari_tvnmf.solvers.tv.denoise import denoise_tv
from napari_tvnmf.solvers.tvnmf.factorize import factorize_tv

NOISE_LEVELS = (0.05, 0.1, 0.3)
SEEDS = range(5)
N_ENDMEMBERS = 5
BAND = 132
"""Counted from one, as in the paper."""


def by_lee_seung(cube: Array) -> Array:
    result = finish(lee_seung(cube.reshape(-1, cube.shape[-1]), N_ENDMEMBERS, tol=1e-5))
    return (result.abundances @ result.endmembers).reshape(cube.shape)


def by_spa(cube: Array) -> Array:
    pixels = cube.reshape(-1, cube.shape[-1])
    pure = pixels[spa(pixels, N_ENDMEMBERS)]
    return least_squares(pure @ pure.T, cube @ pure.T, simplex=False) @ pure


def by_tv(spatial: float, spectral: float, cube: Array) -> Array:
    return finish(denoise_tv(cube, (spatial, spatial, spectral), tol=1e-4)).data


def by_tv_nmf(spatial: float, spectral: float, cube: Array) -> Array:
    result = finish(factorize_tv(cube, N_ENDMEMBERS, (spatial, spatial, spectral)))
    return result.abundances @ result.endmembers


METHODS: dict[str, Callable[[Array], Array]] = {
    "Median": median_filter,
    "Wiener": wiener_filter,
    "Lee and Seung": by_lee_seung,
    "SPA": by_spa,
    "TV (0.05, 0)": partial(by_tv, 0.05, 0),
    "TV (0.05, 0.01)": partial(by_tv, 0.05, 0.01),
    "NMF-TV (2.0, 0.1)": partial(by_tv_nmf, 2.0, 0.1),
}


def estimates(scene: Scene) -> dict[str, Array]:
    """The noisy cube, and what each method makes of it."""
    noisy = scene.cube.data
    return {"Noisy": noisy} | {name: method(noisy) for name, method in METHODS.items()}


def snr(estimate: Array, clean: Array) -> float:
    """In decibels."""
    return float(20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(estimate - clean)))


def save_figure(clean: Array, cubes: dict[str, Array]) -> None:
    figure = Figure(figsize=(7.5, 8), layout="constrained")
    truth = clean[..., BAND - 1]
    margin = 0.25 * np.ptp(truth)
    panels = ({"Clean": clean} | cubes).items()
    for axes, (name, cube) in zip(figure.subplots(3, 3).flat, panels, strict=True):
        axes.imshow(cube[..., BAND - 1], vmin=truth.min() - margin, vmax=truth.max() + margin)
        axes.set_title(name if cube is clean else f"{name}: {snr(cube, clean):.1f} dB", size=10)
        axes.set_axis_off()
    figure.suptitle(f"Band {BAND} at σ = 0.1, with each whole cube's SNR")
    figure.savefig(output_path("paper.png"), dpi=110)


def report_quality(library: Array) -> None:
    scores: dict[str, dict[float, list[float]]] = {}
    for noise in NOISE_LEVELS:
        for seed in SEEDS:
            scene = paper_scene(noise, seed, library)
            cubes = estimates(scene)
            for name, cube in cubes.items():
                scores.setdefault(name, {}).setdefault(noise, []).append(snr(cube, scene.clean))
            if (noise, seed) == (0.1, 0):
                save_figure(scene.clean, cubes)
    print_table(
        f"SNR in dB on the paper's scene: mean ± standard deviation over {len(SEEDS)} seeds",
        ["Method", *(f"σ = {noise}" for noise in NOISE_LEVELS)],
        [
            [name, *(f"{np.mean(values):.1f} ± {np.std(values):.1f}" for values in row.values())]
            for name, row in scores.items()
        ],
    )
    at_tenth = {name: np.array(row[0.1]) for name, row in scores.items()}
    best = np.sum(at_tenth["NMF-TV (2.0, 0.1)"] == np.max(list(at_tenth.values()), axis=0))
    better = np.sum(at_tenth["TV (0.05, 0.01)"] > at_tenth["TV (0.05, 0)"])
    print(f"\nAt σ = 0.1, NMF-TV is best of the seven for {best} of {len(SEEDS)} seeds,")
    print(f"and TV (0.05, 0.01) beats TV (0.05, 0) for {better}.")
    print(f"The figure is {output_path('paper.png')}")


def report_cost_of_tv(library: Array) -> None:
    cube = paper_scene(library=library).cube.data

    def milliseconds(solver: str, weights: tuple[float, ...]) -> float:
        def run() -> int:
            steps = factorize_tv(
                cube, N_ENDMEMBERS, weights, solver=solver, tol=1e-12, max_iterations=200
            )
            return finish(steps).iterations

        return 1e3 * median_seconds(run) / run()

    rows = []
    for solver in ("admm", "auto"):
        plain, with_tv = milliseconds(solver, (0, 0, 0)), milliseconds(solver, (2.0, 2.0, 0.1))
        rows.append([solver, plain, with_tv, f"{with_tv / plain - 1:+.0%}"])
    header = ["Solver", "NMF, ms", "NMF-TV, ms", "TV adds"]
    print_table("The cost of one iteration on the paper's scene", header, rows)


def main() -> None:
    library = usgs_library()
    with serial_blas():
        report_quality(library)
        report_cost_of_tv(library)


if __name__ == "__main__":
    main()

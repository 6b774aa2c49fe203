"""Every speed figure, as ratios from one run: the automatic mode here, the solvers after it.

python benchmarks/speed.py [automatic | PART of solver_speed.py ...]
"""

import subprocess
import sys
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial
from statistics import geometric_mean, median

import lab_scenes
import numpy as np
import scenes
import solver_speed
from harness import median_seconds, print_table, seconds
from scenes import Case, score
from sklearn.decomposition import NMF

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.preview import Preview
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import finish
from napari_tvnmf.samples import shapes_scene

REAL_SCENES = {
    "Samson": scenes.samson,
    "Jasper Ridge": scenes.jasper,
    "Five dyes": scenes.dyes,
    "Five dyes, another cell": lab_scenes.dyes33,
    "Dacite": lab_scenes.dacite,
    "Core-shell particles": lab_scenes.core_shell,
    "Worm": lab_scenes.worm,
    "Three stains": lab_scenes.three_stains,
    "Cartilage": lab_scenes.cartilage,
}


def against_scikit_learn() -> None:
    scene = shapes_scene(512, 200)
    cube, case = scene.cube.data, Case(scene.cube.data, scene.endmembers)
    pixels = cube.reshape(-1, 200)
    clipped, rival = np.maximum(pixels, 0), NMF(6, random_state=0)
    basis = np.ascontiguousarray(scene.endmembers.T, np.float32)

    result = tvnmf.unmix(cube, 6)
    ours = median_seconds(lambda: tvnmf.unmix(cube, 6), 7)
    with warnings.catch_warnings(action="ignore"):  # It stops at its iteration limit.
        theirs = median_seconds(lambda: rival.fit_transform(clipped), 3)
    limit = median_seconds(lambda: (pixels.T @ pixels, pixels @ basis))
    tvnmf.denoise(cube[:64])
    denoising = median_seconds(lambda: tvnmf.denoise(cube), 3)
    print_table(
        "Automatic mode, 512×512×200 float32, 6 endmembers",
        ["Work", "Seconds", "Times ours", "SAD"],
        [
            ["unmix", ours, 1.0, score(case, result.endmembers, result.abundances)[0]],
            ["scikit-learn NMF", theirs, theirs / ours, score(case, rival.components_, cube)[0]],
            ["One Gram matrix and one projection", limit, limit / ours, ""],
            ["denoise", denoising, denoising / ours, ""],
        ],
    )
    tracemalloc.start()
    tvnmf.unmix(cube, 6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"\nUnmixing allocates at most {peak / cube.nbytes:.2f} times the cube's size.")

    rows = []
    previews = Preview(cube, DenoiseSettings()), Preview(cube, UnmixSettings(), result=result)
    for name, preview in zip(("denoise", "unmix"), previews, strict=True):
        strengths = iter(np.linspace(0.5, 3, 8))

        def move_slider(preview: Preview = preview, strengths: object = strengths) -> None:
            finish(preview.steps((slice(192, 320),) * 2, next(strengths)))

        rows.append([name, median_seconds(move_slider, 1), median_seconds(move_slider, 7)])
    print_table("Preview of a 128×128×200 view", ["Of", "First, s", "Later, s"], rows)


def on_real_scenes() -> None:
    """Both get the cube as float32, and scikit-learn's without its negative values."""
    rows, ratios = [], []
    for name, make in REAL_SCENES.items():
        case = make()
        cube = np.ascontiguousarray(case.cube, np.float32)
        pixels = np.maximum(cube.reshape(-1, cube.shape[-1]), 0)
        tvnmf.unmix(cube, case.count)
        given, chosen = (median_seconds(partial(tvnmf.unmix, cube, n)) for n in (case.count, None))
        with warnings.catch_warnings(action="ignore"):
            theirs = median_seconds(
                partial(NMF(case.count, random_state=0).fit_transform, pixels), 3, 10
            )
        ratios += [theirs / given] * (len(pixels) >= 5000)
        rows.append([name, given, chosen, theirs, theirs / given])
    header = ["Scene", "Count given, s", "Count chosen, s", "scikit-learn, s", "Times as fast"]
    print_table("Real scenes", header, rows)
    mean = geometric_mean(ratios)
    print(f"\nGeometric mean from 5,000 pixels on: {mean:.2f} (target: 3, and none below 1).")


def reruns() -> None:
    cube, first = scenes.dyes().cube, UnmixSettings(n_endmembers=5)
    locked = tvnmf.unmix(cube, 5).endmembers[:1]
    changes = {
        "A lock": ({}, locked),
        "One more material": ({"n_endmembers": 6}, None),
        "More smoothing": ({"strength": 2}, None),
        "Less smoothing": ({"strength": 0.5}, None),
        "Separation": ({"separation": 0.8}, None),
    }

    def share(options: dict[str, object], known: np.ndarray | None) -> float:
        cache = UnmixCache()
        before = seconds(lambda: finish(unmix_steps(cube, first, cache=cache)))
        again = unmix_steps(cube, replace(first, **options), known=known, cache=cache)
        return seconds(lambda: finish(again)) / before

    rows = [[name, median(share(*change) for _ in range(3))] for name, change in changes.items()]
    print_table(
        "Reruns of the five dyes, 256×256", ["Change", "Share of the first run (target: 1/3)"], rows
    )


def import_time() -> None:
    def start(code: str) -> float:
        return median_seconds(lambda: subprocess.run([sys.executable, "-c", code], check=True))

    ours, numpy = start("import napari_tvnmf"), start("import numpy")
    print(
        f"\nStarting Python and importing napari_tvnmf: {ours:.2f} s; NumPy alone: {numpy:.2f} s."
    )


def main(parts: list[str]) -> None:
    if not parts or "automatic" in parts:
        on_real_scenes()
        reruns()
        against_scikit_learn()
        import_time()
    if parts != ["automatic"]:
        solver_speed.main([part for part in parts if part != "automatic"])


if __name__ == "__main__":
    main(sys.argv[1:])

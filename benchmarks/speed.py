"""Every speed figure, as ratios from one run: the automatic mode here, the solvers after it.

python benchmarks/speed.py [automatic | PART of solver_speed.py ...]
"""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import solver_speed
from harness import median_seconds, print_table
from scenes import Case, score
from sklearn.decomposition import NMF

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.preview import Preview
from napari_tvnmf.model.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import finish
from napari_tvnmf.samples import shapes_scene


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


def import_time() -> None:
    def start(code: str) -> float:
        return median_seconds(lambda: subprocess.run([sys.executable, "-c", code], check=True))

    ours, numpy = start("import napari_tvnmf"), start("import numpy")
    print(
        f"\nStarting Python and importing napari_tvnmf: {ours:.2f} s; NumPy alone: {numpy:.2f} s."
    )


def main(parts: list[str]) -> None:
    if not parts or "automatic" in parts:
        against_scikit_learn()
        import_time()
    if parts != ["automatic"]:
        solver_speed.main([part for part in parts if part != "automatic"])


if __name__ == "__main__":
    main(sys.argv[1:])

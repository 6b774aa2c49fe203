"""The automatic mode's accuracy, with the defaults and only the number of endmembers given.

python benchmarks/accuracy.py
"""

from collections.abc import Iterator

import denoising
import numpy as np
import scenes
from hard_scenes import HARD_SCENES
from harness import data_path, output_path, print_table
from scenes import Case, psnr, score

import napari_tvnmf as tvnmf
from napari_tvnmf.io.report.document import write_summary
from napari_tvnmf.samples import paper_scene

DRAWS = range(9)
Row = list[object]


def unmixed(case: Case, **options: object) -> tuple[float, float, tvnmf.UnmixResult]:
    result = tvnmf.unmix(case.cube, len(case.endmembers), **options)
    return *score(case, result.endmembers, result.abundances), result


def scores(cases: list[Case]) -> Row:
    """Medians of SAD, RMSE, the suggested count, and SAD after ten times the iterations."""
    rows = []
    for case in cases:
        angle, rmse, result = unmixed(case)
        longer = unmixed(case, tol=1e-12, max_iterations=10 * max(result.iterations, 30))[0]
        rows.append([angle, rmse, result.suggested_count, longer])
    angle, rmse, suggested, longer = map(float, np.median(rows, axis=0))
    return [
        angle,
        "" if np.isnan(rmse) else rmse,
        f"{suggested:g} / {len(case.endmembers)}",
        longer,
    ]


def unmixing() -> None:
    header = ["Scene", "SAD", "RMSE", "Suggested / true", "SAD, 10× iterations"]
    real = [
        ("Samson", [scenes.samson()], "0.028 / 0.045"),
        ("Jasper Ridge", [scenes.jasper()], "0.060 / 0.070"),
        ("Jasper Ridge, 224 bands", [scenes.jasper_all_bands()], "0.060 / 0.070"),
        ("Five dyes", [scenes.dyes()], "0.18"),
        ("DC2, median of 9 draws", [scenes.dc2(seed) for seed in DRAWS], "0.012 / 0.023"),
    ]
    rows = ([name, *scores(cases), target] for name, cases, target in real)
    print_table("Unmixing", [*header, "Target"], rows)
    rows = (
        [name, *scores([make(np.random.default_rng(seed)) for seed in range(3)])]
        for name, make in HARD_SCENES.items()
    )
    print_table("Unmixing of hard synthetic scenes, median of 3 draws", header, rows)


def gain_from_tv() -> Iterator[Row]:
    for snr_db in (15, 20):
        cases = [scenes.dc2(seed, snr_db) for seed in DRAWS]
        without, default = (
            float(np.median([unmixed(case, strength=strength)[1] for case in cases]))
            for strength in (0, 1)
        )
        yield [f"{snr_db} dB", without, default, f"{1 - default / without:.0%}"]


def paper_reconstruction() -> Iterator[Row]:
    for seed in range(5):
        scene = paper_scene(0.1, seed, scenes.usgs_library())
        fits = (tvnmf.unmix(scene.cube, 5, weights=weights) for weights in ((2.0, 0.1), None))
        yield [seed, *(f"{psnr(fit.reconstruct(), scene.clean):.1f}" for fit in fits)]


def pictures() -> None:
    """Scenes without labels are judged by eye."""
    for name in ("raman/thp1_cell.mat", "eels/CuZn_EELS_mapping_tutorial.hspy", "dyes/mixture.lsm"):
        result = tvnmf.unmix(tvnmf.read_cube(data_path("scenes", name)))
        path = output_path(f"{name.split('/')[0]}.png")
        write_summary(result, path)
        print(f"{name}: {len(result.endmembers)} materials, drawn in {path}")


def main() -> None:
    unmixing()
    header = ["Noise", "RMSE, strength=0", "RMSE, default", "Lower by"]
    print_table("What TV gains on DC2, median of 9 draws (target: 25 %)", header, gain_from_tv())
    header = ["Seed", "Weights (2.0, 0.1)", "Automatic"]
    print_table("PSNR of the paper's scene at σ = 0.1, in dB", header, paper_reconstruction())
    denoising.main()
    print()
    pictures()


if __name__ == "__main__":
    main()

"""The automatic mode's accuracy, with one set of defaults.

python benchmarks/accuracy.py [PART ...]
"""

import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import denoising
import hard_scenes
import numpy as np
import preparation
import rivals
import scenes
import sensitivity
import trust
from harness import data_path, output_path, print_table
from scenes import Case, psnr, score
from suite import CHOSEN_WITH, SEEDS, SET_ASIDE, Entry, as_measured, mean_angle, miscount

import napari_tvnmf as tvnmf
from napari_tvnmf.report.document import write_summary
from napari_tvnmf.samples import paper_scene

DRAWS = range(9)
Row = list[object]


def _figure(values: list[float]) -> object:
    return "" if np.isnan(values).any() else float(np.median(values))


def scored(entry: Entry, miscounts: list[int]) -> Row:
    """Medians over the seeds, and each seed's count less the right one, also after denoising."""
    angles, errors, off, after = [], [], [], []
    for seed, case in entry.cases():
        result = tvnmf.unmix(case.cube, case.count, seed=seed, **entry.options)
        angles.append(mean_angle(case, result))
        with_truth = case.abundances is not None
        errors.append(
            score(case, as_measured(case, result), result.abundances)[1] if with_truth else np.nan
        )
        blind = tvnmf.unmix(case.cube, seed=seed)
        count = len(blind.endmembers)
        # A substrate is as rightly a material as a background.
        either = {count, count + (blind.background is not None and case.substrate)}
        off.append(min((miscount(case, n) for n in either), key=abs))
        after.append(len(tvnmf.unmix(tvnmf.denoise(case.cube), seed=seed).endmembers) - count)
    miscounts.append(int(np.median(off)))
    counts = (" ".join(f"{n:+d}" if n else "0" for n in row) for row in (off, after))
    return [entry.name, _figure(angles), entry.target or "", _figure(errors), *counts]


def unmixing() -> None:
    header = ["Scene", "SAD", "Target", "RMSE", "Count off by", "Changed by denoising"]
    for title, entries in (
        ("Scenes that the method was chosen with", CHOSEN_WITH),
        ("Scenes set aside", SET_ASIDE),
    ):
        off: list[int] = []
        print_table(title, header, [scored(entry, off) for entry in entries])
        print(f"\nThe median count is right on {off.count(0)} of {len(off)} (target: 70 %).")


def gain_from_tv() -> None:
    def with_and_without(cases: list[Case], figure: int) -> Row:
        medians = []
        for strength in (0, 1):
            results = [tvnmf.unmix(case.cube, case.count, strength=strength) for case in cases]
            scores = [
                score(c, r.endmembers, r.abundances) for c, r in zip(cases, results, strict=True)
            ]
            medians.append(float(np.median(scores, axis=0)[figure]))
        return [*medians, f"{1 - medians[1] / medians[0]:.0%}"]

    dim = [hard_scenes.dim_dyes(np.random.default_rng(seed)) for seed in SEEDS]
    rows = [["Dim dyes, SAD (target: 15 %)", *with_and_without(dim, 0)]]
    for snr_db in (15, 20):
        cases = [scenes.dc2(seed, snr_db) for seed in DRAWS]
        rows.append([f"DC2 at {snr_db} dB, RMSE (target: 25 %)", *with_and_without(cases, 1)])
    print_table("What TV gains", ["", "strength=0", "Default", "Lower by"], rows)


def longer_runs() -> None:
    def rows() -> Iterator[Row]:
        for entry in CHOSEN_WITH:
            if entry.target:
                case = entry.make(0)
                usual = tvnmf.unmix(case.cube, case.count)
                longer = tvnmf.unmix(
                    case.cube, case.count, tol=1e-12, max_iterations=10 * max(usual.iterations, 30)
                )
                yield [entry.name, mean_angle(case, usual), mean_angle(case, longer)]

    print_table("SAD after ten times the iterations", ["Scene", "Usual", "Longer"], rows())


def paper_reconstruction() -> None:
    def rows() -> Iterator[Row]:
        for seed in range(5):
            scene = paper_scene(0.1, seed, scenes.usgs_library())
            fits = (tvnmf.unmix(scene.cube, 5, weights=weights) for weights in ((2.0, 0.1), None))
            yield [seed, *(f"{psnr(fit.reconstruct(), scene.clean):.1f}" for fit in fits)]

    header = ["Seed", "Weights (2.0, 0.1)", "Automatic"]
    print_table("PSNR of the paper's scene at σ = 0.1, in dB", header, rows())


def _rival_angle(case: Case, ours: tvnmf.UnmixResult, unmixer: Callable[..., Any]) -> float:
    """A rival gets one more material where we fit a background.

    If the references lack that background, it also gets the cube without it. The better counts.
    """
    trials = [(case.cube, case.count + (ours.background is not None))]
    if ours.background is not None and not case.with_background:
        trials.append((case.cube - ours.background, case.count))
    return min(score(Case(case.cube, case.endmembers), *unmixer(*trial))[0] for trial in trials)


def _against(title: str, unmixers: dict[str, Callable[..., Any]], entries: list[Entry]) -> None:
    def rows() -> Iterator[Row]:
        for entry in entries:
            if len((case := entry.make(0)).endmembers):
                print(entry.name, file=sys.stderr)
                ours = tvnmf.unmix(case.cube, case.count)
                angles = [_rival_angle(case, ours, unmixer) for unmixer in unmixers.values()]
                yield [entry.name, mean_angle(case, ours), *angles]

    print_table(f"SAD against {title}, first seed", ["Scene", "Ours", *unmixers], rows())


def against_espm() -> None:
    if not find_spec("espm"):
        print("\nespm is not installed. It needs an environment of its own.")
        return
    eds = [entry for entry in CHOSEN_WITH if entry.name.startswith(("Dacite", "Core", "Precip"))]
    _against("espm", {"espm": rivals.espm_nmf}, eds)


def against_rivals() -> None:
    _against("rivals", rivals.UNMIXERS, CHOSEN_WITH)
    denoisers = {"Ours": lambda cube: tvnmf.denoise(cube).data} | rivals.DENOISERS
    rng, table = np.random.default_rng(0), []
    for name, clean in denoising.scaled_scenes():
        for label, noisy in (
            ("σ = 0.05", rng.normal(clean, 0.05)),
            ("Poisson, 50 counts", rng.poisson(50 * clean) / 50),
        ):
            table.append(
                [name, label, *(f"{psnr(f(noisy), clean):.1f}" for f in denoisers.values())]
            )
    print_table("PSNR against rivals, in dB", ["Scene", "Noise", *denoisers], table)


def pictures() -> None:
    """Scenes without labels are judged by eye."""
    for name in ("raman/thp1_cell.mat", "eels/CuZn_EELS_mapping_tutorial.hspy", "dyes/mixture.lsm"):
        result = tvnmf.unmix(tvnmf.read_cube(data_path("scenes", name)))
        path = output_path(f"{name.split('/')[0]}.png")
        write_summary(result, path)
        print(f"{name}: {len(result.endmembers)} materials, drawn in {path}")


PARTS = {
    "unmixing": unmixing,
    "tv": gain_from_tv,
    "longer": longer_runs,
    "paper": paper_reconstruction,
    "trust": trust.main,
    "sensitivity": sensitivity.main,
    "rivals": against_rivals,
    "espm": against_espm,
    "denoising": denoising.main,
    "preparation": preparation.main,
    "pictures": pictures,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()

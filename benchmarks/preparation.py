"""Raw scenes after `prepare`, and what it costs.

python benchmarks/preparation.py
"""

import itertools
from collections.abc import Iterator

import numpy as np
from drifting_stacks import CONTRASTS, COURSES, DriftingStack, drifting_stack
from harness import data_path, median_seconds, output_path, print_table
from raman_maps import BANDS, BASELINES, RamanMap, kept_and_invented, raman_map
from scenes import angles
from scipy.optimize import linear_sum_assignment
from tablets import Tablet, shared_tablet, tablet

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.preparation.pipeline import Preparation
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.report.document import write_summary

DRAWS = range(5)
Row = list[object]


def worst_correlation(result: tvnmf.UnmixResult, truth: np.ndarray) -> float:
    """The lowest correlation of a material's amounts with its true ones, once they are paired."""
    count = truth.shape[-1]
    found = result.abundances * result.brightness[..., None]
    pairs = np.corrcoef(truth.reshape(-1, count).T, found.reshape(-1, count).T)[:count, count:]
    pairs = np.nan_to_num(pairs)
    return float(pairs[linear_sum_assignment(pairs, maximize=True)].min())


def tablet_row(name: str, case: Tablet) -> Row:
    count = len(case.endmembers)
    flat = tvnmf.prepare(case.cube, baseline="smooth")
    raw, blind = tvnmf.unmix(case.cube, count), tvnmf.unmix(flat, count)
    given = tvnmf.unmix(flat, count, known=case.endmembers)
    worst = (worst_correlation(result, case.amounts) for result in (raw, blind, given))
    return [name, *worst, f"{blind.suggested_count} / {count}"]


def tablets() -> Iterator[Row]:
    yield tablet_row("Shared", shared_tablet())
    for seed in DRAWS:
        yield tablet_row(f"Draw {seed}", tablet(seed))


def broad_bands() -> Iterator[Row]:
    with np.load(data_path("situations", "broad_bands.npz")) as file:
        kinds = {"Shared": [RamanMap(file["cube"], file["endmembers"], file["amounts"])]}
    for bands, baseline in itertools.product(BANDS, BASELINES):
        kinds[f"{bands}, {baseline}"] = [raman_map(seed, bands, baseline) for seed in range(10)]
    for name, cases in kinds.items():
        flat = (tvnmf.prepare(case.cube, baseline="smooth").data for case in cases)
        kept, invented = np.transpose(list(map(kept_and_invented, cases, flat)))
        yield [name, np.median(kept), kept.min(), np.median(invented), invented.max()]


def drift_figures(case: DriftingStack) -> tuple[float, bool, bool, float]:
    """The shifts' error, whether Unmix notices, and after the step its count and worst angle."""
    preparation = Preparation(case.cube, PrepareSettings(register=True), tvnmf.read_cube)
    preparation.learn()
    error = np.sqrt(np.mean(np.sum((preparation.registration.shifts - case.shifts) ** 2, axis=1)))
    noticed = tvnmf.unmix(case.cube, 3).details.get("advised_preparation") == {"register": True}
    found = tvnmf.unmix(tvnmf.prepare(case.cube, register=True)).endmembers
    return error, noticed, len(found) == 3, angles(found, case.endmembers).min(axis=0).max()


def drift() -> Iterator[Row]:
    with np.load(data_path("situations", "drifting.npz")) as file:
        shifts = np.outer(np.linspace(-1.5, 1.5, 50), [0, 1])
        kinds = {"Shared": [DriftingStack(file["cube"], file["endmembers"], shifts)]}
    for contrast, course in itertools.product(CONTRASTS, COURSES):
        kinds[f"{contrast}, {course}"] = [drifting_stack(seed, contrast, course) for seed in DRAWS]
    for name, cases in kinds.items():
        errors, noticed, counted, angle = zip(*map(drift_figures, cases), strict=True)
        yield [name, len(cases), max(errors), sum(noticed), sum(counted), max(angle)]


def real_scenes() -> None:
    """The cartilage and the oxides have no labels, and are judged by eye."""
    for name, baseline, count in (
        ("cartilage/cube.npz", "smooth", 3),
        ("oxides/line_scan.hspy", "power-law", 2),
    ):
        flat = tvnmf.prepare(tvnmf.read_cube(data_path("lab", name)), baseline=baseline)
        path = output_path(f"{name.split('/')[0]}.png")
        write_summary(tvnmf.unmix(flat, count), path)
        print(f"{name}, less a {baseline} baseline: drawn in {path}")
    core = tvnmf.read_cube(data_path("lab", "sediment_core", "CORE_XYZ.tif"))
    values = np.asarray(tvnmf.prepare(core, dark="auto", white="auto").data)
    low, middle, high = np.nanpercentile(values, [0.1, 50, 99.9])
    print(f"The core's reflectance: median {middle:.3f}; 99.8 % in {low:.3f} to {high:.3f}")


def cost() -> Iterator[Row]:
    cube = tvnmf.Cube(tablet(0, side=256).cube, np.linspace(400, 900, 500))
    copying = median_seconds(lambda: cube.data.astype(np.float32), 3)
    for steps in (
        {"dark": 5, "white": 9000},
        {"bin_pixels": 2},
        {"register": True},
        {"align": (400, 440)},
        {"baseline": "smooth"},
    ):
        taken = median_seconds(lambda steps=steps: tvnmf.prepare(cube, **steps), 3)
        yield [", ".join(steps), taken, taken / copying]


def main() -> None:
    header = ["Tablet", "Raw", "Smooth baseline", "And spectra given", "Suggested / true"]
    print_table("The worst map's correlation with its truth (target: 0.95)", header, tablets())
    header = ["Bands and baseline", "Kept, median", "least", "Gained, median", "most"]
    print_table("A band's area after a smooth baseline (target: 0.85)", header, broad_bands())
    header = ["Stack", "Draws", "Worst error, pixels", "Noticed", "Count right", "Worst angle"]
    print_table("Drifting stacks, registered (target: 0.08 rad)", header, drift())
    print()
    real_scenes()


if __name__ == "__main__":
    main()
    print_table("Preparing 256×256×500", ["Steps", "Seconds", "Times a copy to float32"], cost())

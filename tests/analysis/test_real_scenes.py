"""The accuracy targets on the real scenes, scored as the benchmark scores them."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import napari_tvnmf as tvnmf


@pytest.fixture
def cases(scenes, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("scenes")


@pytest.mark.parametrize(
    ("name", "most_angle", "most_rmse"),
    [
        ("samson", 0.028, 0.045),
        ("jasper", 0.060, 0.070),
        ("jasper_all_bands", 0.060, 0.070),
        ("dyes", 0.18, None),
    ],
)
def test_unmixing(cases, name, most_angle, most_rmse):
    case = getattr(cases, name)()
    result = tvnmf.unmix(case.cube, len(case.endmembers))
    angle, rmse = cases.score(case, result.endmembers, result.abundances)
    assert angle <= most_angle
    assert most_rmse is None or rmse <= most_rmse
    assert abs(result.suggested_count - len(case.endmembers)) <= 1


def test_dc2(cases):
    scores = []
    for case in map(cases.dc2, range(5)):
        result = tvnmf.unmix(case.cube, 9)
        scores.append(cases.score(case, result.endmembers, result.abundances))
        assert abs(result.suggested_count - 9) <= 1
    assert (np.median(scores, axis=0) <= (0.012, 0.023)).all()


@pytest.mark.parametrize(("name", "least"), [("samson", 44.3), ("jasper", 41.0)])
def test_denoising(cases, name, least):
    cube = getattr(cases, name)().cube
    clean = cube / cube.max()
    noisy = np.random.default_rng(0).normal(clean, 0.05)
    assert cases.psnr(tvnmf.denoise(noisy).data, clean) >= least


@pytest.mark.parametrize("name", ["samson", "jasper", "dyes"])
def test_no_faults_are_imagined(cases, name):
    assert tvnmf.denoise(getattr(cases, name)().cube).details["repaired"] == {}


@pytest.mark.parametrize(
    "name",
    [
        "Five dyes, another cell",
        "Summed dye controls",
        "Dacite",
        "Core of core-shell particles",
        "Worm",
        "Dyes with an offset",
        "Precipitates",
        "Terrain",
    ],
)
def test_microscope_scenes(cases, name):
    suite = importlib.import_module("suite")
    entry = next(entry for entry in suite.CHOSEN_WITH if entry.name == name)
    angles, miscounts = [], []
    # The targets are medians of three. The large scenes hardly depend on the seed.
    for seed in range(1 if name in ("Dacite", "Precipitates") else 3):
        case = entry.make(seed)
        result = tvnmf.unmix(case.cube, case.count, seed=seed, **entry.options)
        angles.append(suite.mean_angle(case, result))
        miscounts.append(suite.miscount(case, result.suggested_count))
    assert np.median(angles) <= entry.target
    assert abs(np.median(miscounts)) <= 1

import csv
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from io_helpers import denoising, judged, unmixing

from napari_tvnmf import Geometry, InputError, region_table
from napari_tvnmf.io.results.region_csv import save_region_table
from napari_tvnmf.model import arrays

LABELS = np.random.default_rng(0).choice([0, 3, 7, 10**9], (40, 30))
LABELS[0, 0] = 3


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_figures_are_those_of_each_regions_pixels(monkeypatch, dark, lazy):
    monkeypatch.setattr(arrays, "_BLOCK_VALUES", 500)
    result = judged((40, 30), dark_background=dark, names=("a", "b", "c"))
    given = replace(result, abundances=da.from_array(result.abundances, 9)) if lazy else result
    table = region_table(given, da.from_array(LABELS, 7) if lazy else LABELS)
    assert table["label"].tolist() == table["index"].tolist() == [3, 7, 10**9]
    inside = LABELS == 3
    values = result.maps[inside][1:, 1].astype(float)
    assert (table["pixels"][0], table["fitted pixels"][0]) == (inside.sum(), inside.sum() - 1)
    assert (table["area"][0], table["unit"][0]) == (inside.sum() * 0.125, "µm²")
    found = [table[f"b {word}"][0] for word in ("mean", "std")]
    assert found == pytest.approx([values.mean(), values.std(ddof=1)], rel=1e-5)


def test_the_error_is_the_larger_of_the_noises_and_the_spreads():
    result, labels = unmixing((4, 4), names=("a", "b", "c")), np.zeros((4, 4), bool)
    labels[2:] = True
    table = region_table(result, labels)
    assert table["a error"] == pytest.approx(table["a std"] / np.sqrt(8))
    noisy = replace(result, abundance_error=np.full((4, 4, 3), 0.5))
    assert region_table(noisy, labels)["a error"] == pytest.approx(0.5 / np.sqrt(8))


def test_a_stack_gives_volumes_and_a_row_for_each_time():
    geometry = Geometry(tuple("tzyx"), (2, 1500, 0.25, 0.5), (0,) * 4, ("s", "nm", "µm", "µm"))
    result, labels = unmixing((2, 3, 5, 7), geometry, names=("a", "a", "c")), np.zeros((5, 7))
    labels[2:4] = 5
    table = region_table(result, labels)
    assert (table["label"].tolist(), table["t"].tolist()) == ([5, 5], [0, 1])
    assert (table["volume"][1], table["unit"][1]) == (3 * 14 * 1.5 * 0.125, "µm³")
    assert table["a #2 mean"][1] == pytest.approx(result.maps[1, :, 2:4, :, 1].mean())


def test_no_regions_a_masked_region_and_no_pixel_size():
    result, labels = unmixing(geometry=Geometry.of_pixels(2)), np.zeros((5, 7), int)
    assert {len(column) for column in region_table(result, labels).values()} == {0}
    labels[0, 0] = 1
    table = region_table(result, labels)
    assert (table["area"][0], table["unit"][0], table["fitted pixels"][0]) == (1, "pixel", 0)
    assert np.isnan([table[f"=A1 {word}"] for word in ("mean", "std", "error")]).all()


@pytest.mark.parametrize(
    ("result", "labels", "message"),
    [
        (unmixing(), np.ones((7, 5), int), r"shape \(7, 5\).* \(5, 7\)"),
        (unmixing(), np.full((5, 7), 0.5), "fractions"),
        (unmixing(), np.full((5, 7), "a"), "whole numbers"),
        (denoising(), np.ones((5, 7), int), "Unmix first"),
    ],
)
def test_bad_input_is_named(result, labels, message):
    with pytest.raises(InputError, match=message):
        region_table(result, labels)


def test_text_stays_text_in_the_csv(tmp_path):
    table = region_table(unmixing((40, 30)), LABELS) | {"note": ["=1+1", "a;=b", ""]}
    save_region_table(table, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["note"] for row in rows] == ["'=1+1", "a;=b", ""]
    assert float(rows[1]["'=A1 mean"]) == table["=A1 mean"][1]
    assert (rows[2]["label"], rows[2]["unit"]) == (str(10**9), "µm²")
    with pytest.raises(InputError, match="already exists"):
        save_region_table(table, tmp_path / "a.csv")

"""With shared endmembers, the maps of all files can be compared."""

import numpy as np
import pytest
from synthetic import counted, mixture, noisy, paired, peaks, rms, stains

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main

EMISSION = peaks([5, 11, 18])
AMOUNTS = {"sparse": stains((40, 48)), "full": mixture()[2]}


@pytest.mark.parametrize("offset", [0, 100])
def test_a_full_and_a_half_empty_file_get_one_kind_of_map(offset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (name, amounts) in enumerate(AMOUNTS.items()):
        np.save(name, noisy(counted(100 * amounts @ EMISSION, seed) + offset, 1, seed))
    assert main(["unmix", "full.npy", "sparse.npy", "--shared", "-q", "-o", "out"]) == 0
    results = [tvnmf.read_result(f"out/{name}_unmixed.zarr") for name in AMOUNTS]
    assert [result.settings["maps"] for result in results] == ["amounts"] * 2
    np.testing.assert_array_equal(results[0].endmembers, results[1].endmembers)
    order, angle = paired(results[0].endmembers, EMISSION)
    assert angle < 0.05
    heights = results[0].endmembers[order].max(axis=1) / 100
    for result, amounts in zip(results, AMOUNTS.values(), strict=True):
        assert rms(np.asarray(result.maps)[..., order] * heights - amounts) < 0.05

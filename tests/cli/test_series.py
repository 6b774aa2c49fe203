"""With shared endmembers, the maps of all files can be compared."""

import json
from pathlib import Path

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


def test_each_file_gets_the_verdicts_of_the_series(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("abc"):
        np.save(name, noisy(100 * AMOUNTS["sparse"] @ EMISSION, 1, seed))
    tvnmf.save(tvnmf.Spectra(EMISSION[:1], ["DAPI"]), "known.csv")
    options = ["--shared", "-n", "4", "--known", "known.csv", "-q", "-o", "out"]
    assert main(["unmix", "a.npy", "b.npy", *options]) == 0
    assert "is doubtful" in capsys.readouterr().err
    assert main(["unmix", "c.npy", *options]) == 0
    first, *others = (tvnmf.read_result(f"out/{name}_unmixed.zarr") for name in "abc")
    assert first.verdicts[0] == "given"
    assert first.verdicts.count("given") == first.verdicts.count("doubtful") == 1
    assert first.details["remedies"][first.verdicts.index("doubtful")]["action"] in (
        "merge",
        "drop",
    )
    assert "Material 1" not in "".join(first.reasons)
    low, high = first.endmember_range
    assert (low <= first.endmembers).all() and (first.endmembers <= high).all()
    assert ((high - low)[1:].max(axis=1) > 0).all()
    for other in others:
        assert (other.verdicts, other.reasons) == (first.verdicts, first.reasons)

    saved = Path("out/shared_endmembers.json")
    saved.write_text(json.dumps(json.loads(saved.read_text("utf-8")) | {"trust": None}))
    np.save("d", np.load("a.npy"))
    assert main(["unmix", "d.npy", *options]) == 0
    assert tvnmf.read_result("out/d_unmixed.zarr").verdicts == ("given",) * 4


@pytest.mark.parametrize("has_digests", [True, False])
def test_shared_spectra_serve_no_other_request(tmp_path, monkeypatch, capsys, has_digests):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("ab"):
        np.save(name, noisy(100 * AMOUNTS["sparse"] @ EMISSION + 5, 1, seed))
    np.save("dark", np.full((2, 48, EMISSION.shape[1]), 5.0))
    tvnmf.save(tvnmf.Spectra(EMISSION[:1], ["DAPI"]), "known.csv")
    tvnmf.save(tvnmf.Spectra(EMISSION[1:2], ["DAPI"]), "corrected.csv")
    known, dark = ["--known", "known.csv"], ["--dark", "dark.npy"]
    options = ["--shared", "-n", "3", "--spectral-axis", "2", "-q", "-o", "out"]
    assert main(["unmix", "a.npy", *known, *dark, *options]) == 0
    if not has_digests:  # as version 0.2 wrote it
        saved = Path("out/shared_endmembers.json")
        saved.write_text(json.dumps(json.loads(saved.read_text("utf-8")) | {"learnt_with": None}))
    for flags, changed in [
        (["--known", "corrected.csv", *dark], "known spectra"),
        (dark, "known spectra"),
        (known, "preparation"),
        ([*known, *dark, "--bin-pixels", "2"], "preparation"),
    ]:
        assert main(["unmix", "b.npy", *flags, *options]) == 1
        assert f"was made with other {changed}." in capsys.readouterr().err
    assert main(["unmix", "a.npy", *known, *dark, *options]) == 0
    if has_digests:
        np.save("dark", np.load("dark.npy") - 1)
        assert main(["unmix", "b.npy", *known, *dark, *options]) == 1

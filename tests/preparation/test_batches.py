"""Preparation in settings files and on the command line, and the advice to prepare."""

import json

import numpy as np
import pytest

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.preparation.advice import advice_for
from napari_tvnmf.cli import main
from napari_tvnmf.io.results.settings import read_settings, write_settings
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.samples import shapes_scene

SHIFT = np.linspace(400, 1800, 200)


def raman(fluorescence):
    rng = np.random.default_rng(0)
    centers = np.array([[520, 1000, 1450], [700, 1200, 1620]])[..., None]
    spectra = (300 / (1 + ((SHIFT - centers) / 12) ** 2)).sum(axis=1)
    hump = np.exp(-(((SHIFT - rng.uniform(900, 1300, (16, 16, 1))) / 900) ** 2))
    peaks = rng.dirichlet([0.3, 0.3], (16, 16)) @ spectra
    expected = 100 + peaks + fluorescence * rng.uniform(1, 3, (16, 16, 1)) * hump
    return tvnmf.Cube(rng.poisson(expected).astype(np.uint16), SHIFT, "1/cm")


def advised(cube):
    advice = advice_for(cube, UsedBands.allowed(cube, ()))
    return advice and advice.steps


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_continuum_that_belongs_to_its_material_needs_no_baseline():
    rng = np.random.default_rng(0)
    centers = np.array([[520, 1000, 1450], [700, 1200, 1620]])[..., None]
    spectra = 300 * (1 / (1 + ((SHIFT - centers) / 12) ** 2)).sum(axis=1) + [[100], [200]]
    counts = rng.poisson(rng.uniform(0, 2, (16, 16, 2)) @ spectra)
    assert advised(tvnmf.Cube(counts, SHIFT, "1/cm")) is None


def test_advice_is_given_only_where_a_step_is_plainly_needed():
    assert advised(raman(500)) == {"baseline": "smooth"}
    assert advised(tvnmf.prepare(raman(500), baseline="linear")) is None
    assert advised(raman(20_000)) == {"baseline": "smooth"}
    assert advised(raman(0)) is None
    assert advised(shapes_scene(24).cube) is None
    energy = np.linspace(400, 700, 150)
    loss = np.full((6, 6, 1), 5000) * (energy / 400) ** -3 * np.where(energy > 530, 1.4, 1)
    counts = np.random.default_rng(0).poisson(loss)
    assert advised(tvnmf.Cube(counts, energy, "eV")) == {"baseline": "power-law"}
    assert advised(tvnmf.Cube(counts, energy, "nm")) is None


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("cartilage/cube.npz", {"baseline": "smooth"}),
        ("oxides/line_scan.hspy", {"baseline": "power-law"}),
        ("sediment_core/CORE_XYZ.tif", {"dark": "auto", "white": "auto"}),
        ("core_shell/core_shell.hspy", None),
        ("worm/stack", None),
    ],
)
def test_advice_on_real_scenes(lab, name, steps):
    assert advised(tvnmf.read_cube(lab / name)) == steps


def test_the_command_advises_and_its_flags_prepare(folder, capsys):
    tvnmf.save(raman(500), "map.hdr")
    assert main(["unmix", "map.hdr", "-n", "2", "-o", "raw.zarr"]) == 0
    assert "--baseline smooth" in capsys.readouterr().err
    flags = ["--dark", "100", "--baseline", "smooth", "--bin-bands", "2"]
    assert main(["unmix", "map.hdr", "-n", "2", "-o", "flat.zarr", *flags]) == 0
    assert "--baseline" not in capsys.readouterr().err
    result = tvnmf.read_result("flat.zarr")
    assert result.details["preparation"] == [{"dark": 100, "bin_bands": 2, "baseline": "smooth"}]
    assert sorted(np.median(result.endmembers, axis=1) / result.endmembers.max(axis=1))[-1] < 0.03
    assert main(["unmix", "map.hdr", "-n", "2", "-o", "flat.zarr", *flags[:4]]) == 1


def test_a_wildcard_takes_references_for_what_they_are(folder):
    truth = shapes_scene(16, 20, noise=0).clean
    for prefix, data in {"": 10 + 90 * truth, "DARKREF_": 10, "WHITEREF_": 100}.items():
        tvnmf.save(tvnmf.Cube(data * np.ones_like(truth)), f"{prefix}core.hdr")
    assert main(["denoise", "*.hdr", "-o", "out", "--white", "auto", "--dark", "auto"]) == 0
    (result,) = folder.glob("out/*.zarr")
    np.testing.assert_allclose(tvnmf.read_result(result).data, truth, atol=0.01)


def test_a_settings_file_repeats_the_preparation_and_flags_overrule_it(folder):
    cube, dark = raman(500), np.random.default_rng(0).uniform(90, 100, (3, 16, 200))
    tvnmf.save(cube, "map.hdr")
    flat = tvnmf.prepare(tvnmf.prepare(cube, dark=dark), baseline="smooth", bin_pixels=2)
    calls = [record.settings for record in flat.provenance.preparation]
    write_settings(UnmixSettings(n_endmembers=2), "saved.json", preparation=calls)
    for call in read_settings("saved.json").preparation:
        cube = tvnmf.prepare(cube, **call.chosen())
    np.testing.assert_array_equal(cube.data, flat.data)
    words = ["unmix", "map.hdr", "--settings", "saved.json", "--bin-pixels", "1", "-o", "a.zarr"]
    assert main(words) == 0
    assert tvnmf.read_result("a.zarr").details["preparation"] == [
        {"dark": "array of shape (1, 16, 200)"},
        {"baseline": "smooth"},
    ]


def test_a_malformed_preparation_is_refused(folder):
    write_settings(UnmixSettings(), "saved.json")
    record = json.loads((folder / "saved.json").read_text()) | {"preparation": "smooth"}
    (folder / "saved.json").write_text(json.dumps(record))
    with pytest.raises(tvnmf.InputError, match="must be a list"):
        read_settings("saved.json")

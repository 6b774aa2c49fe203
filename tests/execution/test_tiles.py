"""Cubes that do not fit in memory give the results of those that do."""

import errno
import gc
import tempfile
import zlib
from unittest.mock import Mock

import dask.array as da
import numpy as np
import pytest
from synthetic import mixture, rms

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.execution import memory_budget as memory
from napari_tvnmf.analysis.preview import Preview
from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import finish

CUBE = (mixture((100, 120), noise=0.04)[0] * np.linspace(0.6, 1, 120)[:, None]).astype("f4")
SMALL = {"memory_limit": 0.002}


def test_tiled_maps_have_no_seams():
    mask = np.indices((100, 120)).sum(axis=0) > 50
    whole = tvnmf.unmix(CUBE, 3, mask=mask)
    tiled = tvnmf.unmix(da.from_array(CUBE, (50, 50, 10)), 3, mask=mask, memory_limit=0.001)
    assert tiled.details["tiles"] > 4
    assert isinstance(tiled.abundances, da.Array)
    np.testing.assert_array_equal(tiled.endmembers, whole.endmembers)
    np.testing.assert_allclose(tiled.abundances, whole.abundances, atol=0.01)
    np.testing.assert_allclose(tiled.reconstruct(), whole.reconstruct(), atol=0.005)
    np.testing.assert_allclose(tiled.shares, whole.shares, atol=1e-3)
    assert tiled.variance_explained == pytest.approx(whole.variance_explained, abs=1e-3)


@pytest.mark.parametrize("background", ["on", "off"])
@pytest.mark.parametrize("options", [{}, SMALL])
def test_the_fit_is_measured_as_if_the_cube_were_read_again(options, background):
    cube = (CUBE + 0.5) * np.linspace(1, 5, CUBE.shape[-1], dtype="f4")
    result = tvnmf.unmix(cube, 3, background=background, noise="gaussian", repair=False, **options)
    misfit = cube - np.asarray(result.reconstruct())
    expected = np.sqrt(np.mean(np.square(misfit / result.noise), axis=-1))
    np.testing.assert_allclose(result.residual, expected, rtol=1e-3)
    unexplained = np.mean(misfit**2) / cube.var(axis=(0, 1)).mean()
    assert 1 - result.variance_explained == pytest.approx(unexplained, rel=1e-2)


@pytest.mark.parametrize("weights", [None, (0.03, 0.01)])
def test_tiled_denoising_has_no_seams(weights):
    data = np.moveaxis(CUBE, -1, 0)
    tiled = tvnmf.denoise(data, weights, spectral_axis=0, **SMALL)
    assert tiled.details["tiles"] > 4
    whole = tvnmf.denoise(data, weights, spectral_axis=0)
    np.testing.assert_allclose(tiled.data, whole.data, atol=0.008)


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def full_disk_behind_another_error(*_, **__):
    try:
        full_disk()
    finally:
        raise zlib.error("incomplete stream")


@pytest.mark.parametrize("failure", [full_disk, full_disk_behind_another_error])
@pytest.mark.parametrize("step", ["open_group", "Group.create_array", "Array.__setitem__"])
def test_a_full_temporary_disk_is_explained(monkeypatch, step, failure):
    monkeypatch.setattr(f"zarr.{step}", failure)
    with pytest.raises(tvnmf.InputError, match=r"temporary folder: No space left.*set TMPDIR"):
        tvnmf.denoise(CUBE, (0.03, 0), **SMALL)


def test_another_failure_is_not_blamed_on_the_disk(monkeypatch):
    monkeypatch.setattr("zarr.Array.__setitem__", Mock(side_effect=IndexError("out of bounds")))
    with pytest.raises(IndexError, match="out of bounds"):
        tvnmf.denoise(CUBE, (0.03, 0), **SMALL)


def test_tiled_stack():
    stack = mixture((20, 40, 40), n_bands=12)[0]
    tiled = tvnmf.unmix(stack, 3, **SMALL)
    assert tiled.details["tiles"] > 4
    assert rms(tiled.abundances - tvnmf.unmix(stack, 3).abundances) < 0.002


def test_memory_mapped_cube(tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    result = tvnmf.unmix(np.load(tmp_path / "cube.npy", mmap_mode="r"), 3, **SMALL)
    assert result.details["tiles"] > 1
    assert rms(result.abundances - tvnmf.unmix(CUBE, 3).abundances) < 0.002


def test_tiles_are_used_when_the_machine_is_short_of_memory(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e6)
    assert tvnmf.unmix(CUBE, 3).details["tiles"] > 1


def test_temporary_store_lasts_as_long_as_its_arrays(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    maps = tvnmf.unmix(CUBE, 3, **SMALL).abundances
    gc.collect()
    np.testing.assert_allclose(maps.sum(axis=-1), 1, atol=1e-5)
    del maps
    gc.collect()
    assert not list(tmp_path.iterdir())

    steps = unmix_steps(CUBE, UnmixSettings(n_endmembers=3, **SMALL))
    next(step for step in steps if step.fraction > 0.7)
    assert list(tmp_path.iterdir())
    steps.close()
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_progress_rises_and_offers_snapshots():
    steps = list(unmix_steps(CUBE, UnmixSettings(n_endmembers=3)))
    fractions = [step.fraction for step in steps]
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)
    last = [step for step in steps if step.snapshot][-1].snapshot()
    np.testing.assert_allclose(last.maps, tvnmf.unmix(CUBE, 3).maps, atol=1e-6)


def test_preview_shows_what_a_run_would_give():
    region = (slice(24, 64), slice(40, 120))
    denoising = Preview(CUBE, DenoiseSettings())
    unmixing = Preview(CUBE, UnmixSettings(), result=tvnmf.unmix(CUBE, 3))
    for strength in (1, 2):
        expected = tvnmf.denoise(CUBE, strength=strength).data[region]
        assert rms(finish(denoising.steps(region, strength)) - expected) < 5e-4
        expected = tvnmf.unmix(CUBE, 3, strength=strength).maps[region]
        assert rms(finish(unmixing.steps(region, strength)) - expected) < 5e-3

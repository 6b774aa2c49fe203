"""Memory grows no faster than the cube, and stays within a limit that is given."""

import tracemalloc

import numpy as np
import pytest
from synthetic import mixture, rms

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.estimation import covariance
from napari_tvnmf.model.steps import finish


def with_peak_mib(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def deep():
    """Clean and noisy cubes of 12,000 bands, one matrix of which would take 550 MiB."""
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 12_000)
    peaks = np.exp(-0.5 * ((axis - np.array([[0.2], [0.35], [0.5], [0.8]])) / 0.004) ** 2)
    share = np.linspace(-0.3, 1.3, 12).clip(0, 1)[:, None] * np.ones((10, 1, 1))
    clean = 1 + share * (peaks[0] + peaks[1]) + peaks[2] + (1 - share) * peaks[3]
    return clean, rng.normal(clean, 0.05).astype(np.float32)


def test_many_bands_are_denoised_in_little_memory(deep):
    result, peak = with_peak_mib(lambda: tvnmf.denoise(deep[1]))
    assert peak < 150
    assert rms(result.data - deep[0]) < 0.01


def test_many_bands_are_unmixed_in_little_memory(deep):
    result, peak = with_peak_mib(lambda: tvnmf.unmix(deep[1], 2))
    assert peak < 300
    assert rms(result.reconstruct() - deep[0]) < 0.01


def test_many_bands_are_aligned_in_little_memory(deep):
    moved = deep[1].copy()
    moved[3] = np.roll(moved[3], 40, axis=-1)
    aligned, peak = with_peak_mib(lambda: tvnmf.prepare(moved, align=(4500, 9000)).data)
    assert peak < 150
    assert rms(aligned[3] - deep[0][3]) < 0.052


def test_a_covariance_is_the_same_with_or_without_its_matrix(monkeypatch):
    rng = np.random.default_rng(0)
    spectra, weights, scale = rng.normal(5, 1, (20, 50)), rng.random(20), rng.random(50)
    rows = covariance.WeightedRows(spectra, spectra[0], scale, np.sqrt(weights / weights.sum()))
    expected = np.cov((spectra * scale).T, aweights=weights, ddof=0)
    for most in (10, 100):
        monkeypatch.setattr(covariance, "_MOST_BANDS_FOR_MATRIX", most)
        mean, found = finish(covariance.mean_and_covariance(rows))
        np.testing.assert_allclose(mean, np.average(spectra, 0, weights))
        np.testing.assert_allclose(found.times(np.eye(50)), expected, atol=1e-12)
        np.testing.assert_allclose(found.diagonal(), np.diag(expected))


def test_the_sample_of_a_large_image_keeps_to_the_limit():
    cube = np.tile(mixture((32, 32), n_bands=1000)[0].astype(np.float32), (4, 4, 1))
    assert with_peak_mib(lambda: tvnmf.unmix(cube, 3, memory_limit=0.2))[1] < 0.2 * 1024

"""The sample, its moments and its components, against plain NumPy."""

import dask.array
import numpy as np
import pytest
from synthetic import mixture

from napari_tvnmf.analysis.estimation.statistics import measure
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import finish


def measured(cube, mask=None):
    job = Job.of(cube, DenoiseSettings(), mask)
    return finish(measure(job.source, job.allowed, DenoiseSettings()))


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f2", "f8"])
@pytest.mark.parametrize("shape", [(30, 40), (300, 280)])
def test_the_sample_holds_pixels_and_their_cells(shape, dtype):
    cube = np.random.default_rng(0).normal(100, 10, (*shape, 20)).astype(dtype)
    cube[..., 4], cube[9, 9, 11] = 7, 250
    mask = np.ones(shape, bool)
    mask[:5, :7] = False
    scan = measured(cube, mask).scan
    spectra = np.delete(cube, 4, axis=-1).reshape(-1, 19).astype(float)
    assert mask.flat[scan.corners].all()
    assert 9 * shape[1] + 9 not in scan.corners
    np.testing.assert_array_equal(scan.pixels, spectra[scan.positions])
    np.testing.assert_allclose(scan.means, spectra[scan.corners].mean(axis=1))
    np.testing.assert_allclose(
        scan.details, [0.5, -0.5, -0.5, 0.5] @ spectra[scan.corners], atol=1e-9
    )
    np.testing.assert_array_equal(
        measured(dask.array.from_array(cube, 64), mask).scan.means, scan.means
    )


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize(("n_bands", "noise"), [(40, 0.02), (40, 1e-4), (640, 0.1), (640, 1e-4)])
def test_components_are_those_of_the_whitened_cells(n_bands, noise, centered):
    statistics = measured(mixture((24, 30), n_bands=n_bands, noise=noise)[0].astype(np.float32))
    cells, sigma = statistics.scan.means.astype(float), statistics.noise.sigma
    np.testing.assert_allclose(statistics.moments.mean, cells.mean(axis=0), rtol=1e-6)
    whitened = (cells - centered * cells.mean(axis=0)) / sigma
    _, lengths, vectors = np.linalg.svd(whitened, full_matrices=False)
    found = statistics.components
    if centered:
        found = finish(statistics.moments.about_mean(sigma, 8, found))
    assert found.n_significant == 3 - centered
    np.testing.assert_allclose(found.eigenvalues[:8], 4 * lengths[:8] ** 2 / len(cells), rtol=0.01)
    np.testing.assert_allclose(
        np.abs(np.sum(found.vectors[:2] * vectors[:2], axis=1)), 1, rtol=1e-5
    )


@pytest.mark.parametrize("unit", [1e-20, 1e20])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_statistics_scale_with_the_unit(unit, dtype):
    counts = np.random.default_rng(0).poisson(60 * mixture(noise=0)[0] ** 2).astype(dtype)
    usual, scaled = measured(counts), measured(counts * dtype(unit))
    assert (scaled.noise.kind, scaled.repaired) == (usual.noise.kind, {})
    np.testing.assert_allclose(scaled.noise.sigma / unit, usual.noise.sigma, rtol=1e-3)
    np.testing.assert_allclose(
        scaled.components.eigenvalues, usual.components.eigenvalues, rtol=0.01
    )


@pytest.mark.parametrize("indices", [np.r_[3:40, 50:90], np.arange(90)[::-2]])
def test_bands_are_taken_and_put_back(indices):
    bands, spectra = UsedBands(indices, np.arange(90.0)), np.arange(180).reshape(2, 90)
    np.testing.assert_array_equal(bands.take(spectra), spectra[:, indices])
    written = np.zeros_like(spectra)
    bands.put(written, spectra[:, indices])
    np.testing.assert_array_equal(written, spectra * bands.used)

"""The compiled sums over spectra and windows, against plain NumPy."""

import numpy as np
import pytest

from napari_tvnmf.solvers.common.pixel_sums import projections, squared_misfits, window_means


@pytest.mark.parametrize("n_bands", [1, 16, 37])
def test_sums_over_spectra_against_plain_numpy(n_bands):
    rng = np.random.default_rng(0)
    pixels, spectra = rng.normal(size=(7, n_bands)), rng.normal(size=(18, n_bands))
    amounts, (center, weights) = rng.random((7, 18)), rng.random((2, n_bands))
    products, energies = projections(pixels, spectra, center, weights)
    np.testing.assert_allclose(products, (pixels - center) @ spectra.T, atol=1e-4)
    np.testing.assert_allclose(energies, np.square(weights * (pixels - center)).sum(1), rtol=1e-4)
    misfit = pixels - amounts @ spectra
    expected = np.square([weights * misfit, misfit / 3, (pixels - center) / 3]).sum(axis=-1)
    found = squared_misfits(pixels, amounts, spectra, weights, center, 3)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("n_values", [3, 19])
@pytest.mark.parametrize("radius", [0, 1, 3])
def test_window_means_against_plain_numpy(radius, n_values):
    rng = np.random.default_rng(0)
    valid = rng.random((2, 6, 7)) < 0.7
    values, variance = rng.normal(size=(*valid.shape, n_values)), rng.uniform(1, 2, valid.shape)
    at = np.flatnonzero(valid)
    outputs = window_means(values.reshape(-1, n_values), variance.ravel(), valid, at, (radius,))
    planes, rows, columns = np.indices(valid.shape)
    for index, (plane, row, column) in enumerate(np.argwhere(valid)):
        mean, mean_variance, contrast = (output[0, index] for output in outputs)
        near = np.maximum(abs(rows - row), abs(columns - column)) <= radius
        inside = valid & (planes == plane) & near
        np.testing.assert_allclose(mean, values[inside].mean(axis=0), atol=1e-5)
        assert mean_variance == pytest.approx(variance[inside].mean() / inside.sum(), rel=1e-5)
        even, odd = (values[inside & ((rows + columns) % 2 == side)] for side in (0, 1))
        expected = (even.mean(axis=0) - odd.mean(axis=0)) / 2 if len(even) and len(odd) else 0
        np.testing.assert_allclose(abs(contrast), abs(expected), atol=1e-5)

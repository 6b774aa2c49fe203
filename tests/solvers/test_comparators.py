import numpy as np
import pytest
from scipy import ndimage

from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.common import threads
from napari_tvnmf.solvers.comparators import lee_seung, median_filter, spa, spa_steps, wiener_filter

every_shape = pytest.mark.parametrize("shape", [(9,), (1, 7), (5, 6, 7), (2, 4, 5, 3)])


@pytest.fixture(autouse=True)
def many_blocks(monkeypatch):
    monkeypatch.setattr(threads, "BLOCK_SIZE", 200)


def window(shape):
    return (1, 3, 3, 3)[-len(shape) :]


def separable():
    rng = np.random.default_rng(0)
    abundances = rng.dirichlet(np.ones(3), 50)
    abundances[[7, 20, 41]] = np.eye(3)
    return abundances @ rng.random((3, 10))


@every_shape
def test_the_median_filter_equals_scipys(shape):
    cube = np.random.default_rng(0).standard_normal(shape)
    np.testing.assert_array_equal(median_filter(cube), ndimage.median_filter(cube, window(shape)))


@every_shape
def test_the_wiener_filter_follows_the_papers_formula(shape):
    cube = np.random.default_rng(0).standard_normal(shape)
    mean = ndimage.generic_filter(cube, np.mean, window(shape))
    variance = ndimage.generic_filter(cube, np.var, window(shape))
    ratio = variance.mean() / variance
    expected = np.where(ratio <= 1, ratio * mean + (1 - ratio) * cube, mean)
    np.testing.assert_allclose(wiener_filter(cube + 1e7) - 1e7, expected, atol=1e-7)


def test_the_wiener_filter_keeps_constant_regions():
    cube = np.zeros((8, 4, 4), np.float32)
    np.testing.assert_array_equal(wiener_filter(cube), cube)
    cube[4:] = 3
    np.testing.assert_allclose(wiener_filter(cube)[[0, 1, 6, 7]], cube[[0, 1, 6, 7]], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_lee_seung_lowers_the_misfit_at_every_step(unit, monkeypatch):
    monkeypatch.setattr(threads, "BLOCK_SIZE", 1000)
    pixels = unit * (separable() - 0.15)
    result = finish(lee_seung(pixels, 3, tol=1e-3))
    misfit = np.maximum(pixels, 0) - result.abundances @ result.endmembers
    assert result.converged
    assert (np.diff(result.objective_history) <= 0).all()
    assert result.objective_history[-1] == pytest.approx(np.sum(misfit**2) / 2, rel=1e-6, abs=0)
    assert np.linalg.norm(misfit) < 0.03 * np.linalg.norm(pixels)
    assert min(result.abundances.min(), result.endmembers.min()) >= 0


def test_lee_seung_follows_its_seed_and_survives_zeros():
    runs = [finish(lee_seung(separable(), 3, seed=seed, max_iterations=5)) for seed in (0, 0, 1)]
    np.testing.assert_array_equal(runs[0].endmembers, runs[1].endmembers)
    assert not np.array_equal(runs[0].endmembers, runs[2].endmembers)
    assert not runs[0].converged
    empty = finish(lee_seung(np.zeros((6, 4)), 2))
    np.testing.assert_allclose(empty.abundances @ empty.endmembers, 0, atol=1e-9)


def test_spa_finds_the_pure_pixels():
    pixels = separable()
    assert sorted(spa(pixels, 3)) == [7, 20, 41]
    assert sorted(finish(spa_steps(pixels, 2, known=pixels[[20]]))) == [7, 41]
    assert 7 not in finish(spa_steps(pixels, 3, valid=np.arange(50) != 7))
    assert len(set(spa(np.zeros((5, 4)), 3))) == 3

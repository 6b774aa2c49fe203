from functools import reduce

import numpy as np
import pytest

from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.common import operators, threads
from napari_tvnmf.solvers.common.grid import Grid, slabs
from napari_tvnmf.solvers.common.momentum import Momentum
from napari_tvnmf.solvers.tv.kernels import subtract_adjoint


@pytest.mark.parametrize("shape", [(7,), (4, 1), (3, 5, 4), (2, 3, 4, 5)])
def test_the_adjoint_is_the_adjoint(shape):
    x, p = np.random.default_rng(0).standard_normal((2, *shape))
    for axis in range(len(shape)):
        np.testing.assert_array_equal(
            np.delete(operators.difference(x, axis), -1, axis), np.diff(x, axis=axis)
        )
        assert np.vdot(operators.difference(x, axis), p) == pytest.approx(
            np.vdot(x, operators.difference_adjoint(p, axis))
        )


def test_the_kernels_adjoint_is_the_same_one():
    shape = (3, 6, 4)
    grid = Grid(shape, (1, 1, 1))
    x = np.random.default_rng(0).standard_normal(shape)
    duals = [operators.difference(x, axis) for axis in range(3)]
    total = np.zeros((grid.n_lines, grid.length))
    lines = np.array([finish(grid.to_lines(dual, float)) for dual in duals])
    subtract_adjoint(total, lines, grid.edges.strides, 0, grid.n_lines, np.empty(grid.length))
    expected = sum(map(operators.difference_adjoint, duals, range(3)))
    np.testing.assert_allclose(-grid.from_lines(total), expected)


@pytest.mark.parametrize("penalties", [{0: 3.0, 1: 3.0, 2: 3.0}, {0: 1.0, 2: 0.2}, {}])
def test_the_dct_solve_equals_a_dense_solve(penalties, monkeypatch):
    monkeypatch.setattr(threads, "BLOCK_SIZE", 16)
    shape = (4, 3, 5)
    values = np.random.default_rng(0).standard_normal(shape)
    matrix = 2 * np.eye(values.size)
    for axis, penalty in penalties.items():
        factors = [np.eye(size) for size in shape]
        factors[axis] = np.diff(factors[axis], axis=0)
        difference = reduce(np.kron, factors)
        matrix += penalty * difference.T @ difference
    expected = np.linalg.solve(matrix, values.ravel())
    finish(operators.solve_by_dct(values, 2.0, penalties))
    np.testing.assert_allclose(values.ravel(), expected, atol=1e-12)


def test_soft_threshold():
    values = np.array([-3.0, -0.5, 0.0, 1.0, 2.5])
    assert operators.soft_threshold(values, 1.0).tolist() == [-2, 0, 0, 0, 1.5]


def test_the_simplex_projection_is_the_nearest_point():
    points = 2 * np.random.default_rng(0).standard_normal((200, 5))
    nearest = operators.project_on_simplex(points)
    np.testing.assert_allclose(nearest.sum(1), 1)
    assert nearest.min() >= 0
    towards_vertices = np.eye(5) - nearest[:, None]
    assert np.einsum("pvk,pk->pv", towards_vertices, points - nearest).max() < 1e-12


@pytest.mark.parametrize("whole_axis", [None, 0, 1, 2])
def test_slabs_cover_an_array_once(whole_axis, monkeypatch):
    monkeypatch.setattr(threads, "BLOCK_SIZE", 20)
    visits = np.zeros((5, 7, 9), int)
    for slab in slabs(visits.shape, whole_axis):
        visits[slab] += 1
        assert visits[slab].size <= 20
        assert whole_axis is None or visits[slab].shape[whole_axis] == visits.shape[whole_axis]
    assert (visits == 1).all()


def test_momentum_grows_and_restarts():
    momentum = Momentum()
    weights = [momentum.weight(residual) for residual in (8, 4, 2, 3, 3, 1)]
    assert weights == pytest.approx([0, 0.2818, 0.4340, -1, 0, 0.2818], abs=1e-4)

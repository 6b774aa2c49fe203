import cvxpy as cp
import numpy as np
import pytest
from convex_reference import minimize, total_variation

from napari_tvnmf.model.steps import finish
from napari_tvnmf.samples import paper_scene
from napari_tvnmf.solvers.common import threads
from napari_tvnmf.solvers.tvnmf.factorize import factorize_tv

every_solver = pytest.mark.parametrize("solver", ["auto", "admm", "admm-accelerated"])
WEIGHTS = (0.02, 0.03, 0.2)


def scene(noise=0.05, shape=(6, 7)):
    rng = np.random.default_rng(0)
    endmembers = rng.random((3, 12)) * (rng.random((3, 12)) > 0.2)
    abundances = rng.dirichlet(np.full(3, 0.5), shape)
    abundances.reshape(-1, 3)[:3] = np.eye(3)
    return abundances @ endmembers + noise * rng.standard_normal((*shape, 12)), endmembers


def objective(cube, endmembers, abundances, weights, valid=None, band_links=None):
    """The paper's objective. Either factor may be a CVXPY variable; abundances are (pixel, n)."""
    used = np.ones(cube.shape[:-1]) if valid is None else valid
    misfit = cp.multiply(used.reshape(-1, 1), abundances @ endmembers - cube.reshape(used.size, -1))
    total = cp.sum_squares(misfit) / 2
    for k in range(3):
        total += total_variation(abundances[:, k], (*used.shape, 1), weights[:-1], valid=valid)
        total += total_variation(
            endmembers[k], cube.shape[-1:], weights[-1:], band_links=band_links
        )
    return total


@every_solver
def test_the_result_is_feasible_and_neither_factor_can_be_improved(solver):
    cube, truth = scene()
    cube.flags.writeable = False
    masks = {"valid": np.arange(42).reshape(6, 7) % 9 != 5, "band_links": np.arange(11) != 4}
    run = factorize_tv(cube, 3, WEIGHTS, known=truth[:1], solver=solver, tol=1e-5, **masks)
    result = finish(run)
    endmembers, abundances = result.endmembers, result.abundances.reshape(-1, 3).astype(float)
    assert result.converged
    assert min(endmembers.min(), abundances.min()) >= 0
    np.testing.assert_allclose(abundances.sum(1), 1, atol=1e-6)
    np.testing.assert_array_equal(endmembers[0], truth[0])

    reached = objective(cube, endmembers, abundances, WEIGHTS, **masks).value
    assert reached == pytest.approx(result.objective_history.min(), rel=1e-5)
    w, h = cp.Variable((3, 12), nonneg=True), cp.Variable((42, 3), nonneg=True)
    best_w = minimize(objective(cube, w, abundances, WEIGHTS, **masks), [w[0] == truth[0]])
    best_h = minimize(objective(cube, endmembers, h, WEIGHTS, **masks), [cp.sum(h, axis=1) == 1])
    assert reached == pytest.approx(min(best_w, best_h), rel=1e-4)


@every_solver
def test_with_every_endmember_known_it_reaches_the_convex_optimum(solver):
    cube, truth = scene(shape=(2, 4, 3))
    weights = (0.01, *WEIGHTS)
    result = finish(factorize_tv(cube, 3, weights, known=truth, solver=solver, tol=1e-5))
    h = cp.Variable((24, 3), nonneg=True)
    optimum = minimize(objective(cube, truth, h, weights), [cp.sum(h, axis=1) == 1])
    assert result.converged
    assert result.objective_history.min() == pytest.approx(optimum, rel=2e-5)
    np.testing.assert_array_equal(result.endmembers, truth)


@every_solver
def test_a_true_factorisation_is_recovered(solver):
    cube, truth = scene(noise=0, shape=(30,))
    result = finish(factorize_tv(cube, 3, (0, 0), solver=solver))
    assert result.converged
    assert np.abs(result.endmembers[:, None] - truth).max(-1).min(0).max() < 1e-3
    np.testing.assert_allclose(result.abundances @ result.endmembers, cube, atol=1e-3)


@every_solver
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_run_is_the_same_in_any_unit_and_in_many_blocks(unit, solver, monkeypatch):
    cube, _ = scene()
    plain = finish(factorize_tv(cube, 3, WEIGHTS, solver=solver, max_iterations=8))
    monkeypatch.setattr(threads, "BLOCK_SIZE", 120)
    weights = np.multiply(WEIGHTS, (unit**2, unit**2, unit))
    single = (unit * cube).astype(np.float32)
    scaled = finish(factorize_tv(single, 3, weights, solver=solver, max_iterations=8))
    np.testing.assert_allclose(scaled.endmembers / unit, plain.endmembers, atol=1e-3)
    np.testing.assert_allclose(scaled.objective_history / unit**2, plain.objective_history, 1e-3)


@every_solver
def test_invalid_pixels_have_no_say(solver):
    cube, _ = scene()
    valid = np.arange(42).reshape(6, 7) % 5 > 0
    results = [
        finish(factorize_tv(data, 3, WEIGHTS, valid=valid, solver=solver, max_iterations=10))
        for data in (cube, np.where(valid[..., None], cube, 1e6))
    ]
    np.testing.assert_array_equal(results[0].endmembers, results[1].endmembers)


@every_solver
@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("value", [0.0, 2.5, -1.0])
def test_a_constant_cube_is_fitted(value, n, solver):
    result = finish(factorize_tv(np.full((3, 4, 5), value), n, WEIGHTS, solver=solver))
    assert result.converged
    np.testing.assert_allclose(result.abundances @ result.endmembers, max(value, 0), atol=1e-3)


@every_solver
def test_states_hold_the_best_iterate_and_a_short_run_is_not_converged(solver):
    cube, _ = scene()
    options = {"solver": solver, "rho": 3.0, "max_iterations": 12}
    last = list(factorize_tv(cube, 3, WEIGHTS, **options))[-1]
    result = finish(factorize_tv(cube, 3, WEIGHTS, **options))
    assert (result.converged, result.iterations) == (False, 12)
    assert result.rho == (None if solver == "auto" else 3)
    assert last.objective == result.objective_history.min()
    np.testing.assert_array_equal(last.factors()[1], result.abundances)


def test_tv_improves_the_papers_scene():
    paper = paper_scene()
    errors = []
    for weights in ((0, 0, 0), (2, 2, 0.1)):
        result = finish(factorize_tv(paper.cube.data, 5, weights, max_iterations=60))
        errors.append(np.std(result.abundances @ result.endmembers - paper.clean))
    assert errors[1] < 0.75 * errors[0]

import cvxpy as cp
import numpy as np
import pytest
from convex_reference import minimize, total_variation
from scipy.optimize import nnls

from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.abundances.least_squares import least_squares
from napari_tvnmf.solvers.abundances.primal_dual import AbundanceSolver
from napari_tvnmf.solvers.common import threads

both_constraints = pytest.mark.parametrize("simplex", [True, False])


def mixtures(shape, n, seed=0):
    """Endmembers that are much alike, and noisy pixels made of them."""
    rng = np.random.default_rng(seed)
    endmembers = 1 + 0.3 * rng.standard_normal((n, 40))
    abundances = rng.dirichlet(np.full(n, 0.4), shape)
    return endmembers, abundances @ endmembers + 0.2 * rng.standard_normal((*shape, 40))


def solved(endmembers, pixels, weights, simplex=True, valid=None, **options):
    solver = AbundanceSolver(pixels.shape[:-1], len(endmembers), simplex=simplex, valid=valid)
    gram, correlations = endmembers @ endmembers.T, pixels @ endmembers.T
    finish(solver.set_problem(gram, correlations, weights, **options))
    assert finish(solver.solve(2e-6, 5000))
    return solver


@pytest.mark.parametrize("n", [1, 4, 8, 9, 30])
def test_non_negative_least_squares_equals_scipys(n):
    endmembers, pixels = mixtures((60,), n)
    pixels[0], pixels[1] = 0, -pixels[1]
    found = least_squares(endmembers @ endmembers.T, pixels @ endmembers.T, simplex=False)
    np.testing.assert_allclose(found, [nnls(endmembers.T, pixel)[0] for pixel in pixels], atol=1e-7)


@pytest.mark.parametrize("n", [1, 4, 8, 30, 45])
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_simplex_least_squares_meets_the_optimality_conditions(n, unit):
    endmembers, pixels = mixtures((8, 9), n)
    if n > 2:
        endmembers[1], endmembers[2] = endmembers[0], 0
    gram, correlations = endmembers @ endmembers.T, pixels @ endmembers.T
    wrong = np.random.default_rng(0).integers(0, 2, correlations.shape)
    for start in (None, wrong):
        found = least_squares(gram * unit**2, correlations * unit**2, start=start)
        gradient = found @ gram - correlations
        assert found.min() >= 0
        np.testing.assert_allclose(found.sum(-1), 1)
        np.testing.assert_allclose((found * gradient).sum(-1), gradient.min(-1), atol=1e-6)


@both_constraints
@pytest.mark.parametrize("n", [2, 5, 11, 20])
@pytest.mark.parametrize("n_bands", [4, 40])
def test_many_pixels_at_once_fit_as_well_as_each_alone(n, n_bands, simplex):
    """Many pixels are solved by tables and one alone is not. With four bands, G is singular."""
    endmembers, pixels = (x[..., :n_bands] for x in mixtures((3000,), n))
    gram, correlations = endmembers @ endmembers.T, pixels @ endmembers.T
    alone = np.array([least_squares(gram, b, simplex=simplex) for b in correlations[::30]])
    for start in (None, np.random.default_rng(0).integers(0, 2, correlations.shape)):
        found = least_squares(gram, correlations, simplex=simplex, start=start)
        assert found.min() >= 0
        np.testing.assert_allclose(found[::30] @ endmembers, alone @ endmembers, atol=1e-6)


@both_constraints
@pytest.mark.parametrize(("shape", "weights"), [((6, 7), (0.3, 0.3)), ((2, 3, 5), (0, 0.1, 0.5))])
def test_tv_abundances_equal_an_independent_solvers(shape, weights, simplex, monkeypatch):
    monkeypatch.setattr(threads, "BLOCK_SIZE", 100)
    rng = np.random.default_rng(0)
    endmembers, pixels = mixtures(shape, 3)
    valid = rng.random(shape) > 0.15
    pixel_weights = 10 ** rng.uniform(-2, 1, shape) * (rng.random(shape) > 0.1)
    endmember_weights = np.array([1, 0.3, 2])
    found = solved(
        *(endmembers, pixels, weights, simplex, valid),
        endmember_weights=endmember_weights,
        pixel_weights=pixel_weights,
    ).abundances()

    a = cp.Variable((valid.size, 3), nonneg=True)
    misfit = a @ endmembers - pixels.reshape(-1, 40)
    objective = (
        cp.sum_squares(cp.multiply(np.sqrt(valid * pixel_weights).reshape(-1, 1), misfit)) / 2
    )
    for k, weight in enumerate(endmember_weights):
        objective += weight * total_variation(a[:, k], (*shape, 1), weights, valid=valid)
    optimum = minimize(objective, [cp.sum(a, axis=1) == 1] if simplex else [])
    a.value = found.reshape(-1, 3)
    assert objective.value == pytest.approx(optimum, rel=2e-5)
    if simplex:
        np.testing.assert_allclose(found.sum(-1), 1, atol=1e-6)


@pytest.mark.parametrize("block_size", [200, 3000, 9000])
@pytest.mark.parametrize("shape", [(150, 21), (3, 30, 33), (2500,)])
def test_steps_in_one_pass_equal_steps_one_by_one(shape, block_size, monkeypatch):
    endmembers, pixels = mixtures(shape, 3)

    def after(counts):
        solver = AbundanceSolver(shape, 3)
        terms = endmembers @ endmembers.T, pixels @ endmembers.T, [0.3] * len(shape)
        finish(solver.set_problem(*terms))
        residuals = [finish(solver.step(count)) for count in counts]
        return solver.abundances(), residuals[-1]

    one_by_one = after([1] * 15)
    monkeypatch.setattr(threads, "BLOCK_SIZE", block_size)
    abundances, residual = after([15])
    np.testing.assert_allclose(abundances, one_by_one[0], atol=1e-5)
    assert residual == pytest.approx(one_by_one[1], rel=1e-3)


@both_constraints
@pytest.mark.parametrize("n", [1, 5])
def test_without_tv_it_is_least_squares(n, simplex):
    endmembers, pixels = mixtures((1, 20), n)
    exact = least_squares(endmembers @ endmembers.T, pixels @ endmembers.T, simplex=simplex)
    found = solved(endmembers, pixels, (0, 0), simplex).abundances()
    np.testing.assert_allclose(found, exact, atol=2e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_amounts_follow_the_datas_units(unit):
    endmembers, pixels = mixtures((5, 6), 3)
    plain = solved(endmembers, pixels, (0.2, 0.2), simplex=False).abundances()
    scaled = solved(endmembers, unit * pixels, (0.2 * unit,) * 2, simplex=False).abundances()
    np.testing.assert_allclose(scaled / unit, plain, atol=1e-4)


def test_a_changed_problem_is_solved_from_where_the_last_ended():
    endmembers, pixels = mixtures((12, 11), 4)
    solver = solved(endmembers, pixels, (0, 0.2), pixel_weights=np.full((12, 11), 3.0))
    cold = solved(1.01 * endmembers, pixels, (0.5, 0.5))
    iterations = []
    for factor in (1.0101, 1.01):
        changed, before = factor * endmembers, solver.iterations
        finish(solver.set_problem(changed @ changed.T, pixels @ changed.T, (0.5, 0.5)))
        assert finish(solver.solve(2e-6))
        iterations.append(solver.iterations - before)
    np.testing.assert_allclose(solver.abundances(), cold.abundances(), atol=2e-4)
    assert iterations[1] < cold.iterations / 2


@both_constraints
def test_repeated_and_zero_endmembers_still_give_the_best_fit(simplex):
    endmembers, pixels = mixtures((5, 6), 4)
    endmembers[1], endmembers[2] = endmembers[0], 0
    found = solved(endmembers, pixels, (1e-4, 1e-4), simplex).abundances()
    exact = least_squares(endmembers @ endmembers.T, pixels @ endmembers.T, simplex=simplex)
    np.testing.assert_allclose(found @ endmembers, exact @ endmembers, atol=2e-3)


def test_what_invalid_pixels_hold_changes_nothing():
    endmembers, pixels = mixtures((5, 6), 3)
    valid = np.arange(30).reshape(5, 6) % 4 > 0
    found = [
        solved(endmembers, data, (0.2, 0.2), simplex=False, valid=valid).abundances()
        for data in (pixels, np.where(valid[..., None], pixels, 1e9))
    ]
    np.testing.assert_array_equal(*found)

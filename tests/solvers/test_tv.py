from functools import cache

import numpy as np
import pytest
from convex_reference import denoising_problem

from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.common import threads
from napari_tvnmf.solvers.tv.denoise import denoise_tv

every_solver = pytest.mark.parametrize("solver", ["auto", "admm", "admm-accelerated"])


def steps_and_noise(shape, seed=0):
    ramp = sum(np.ix_(*(np.linspace(0, 1, size) for size in shape)))
    return np.floor(2 * ramp) / 2 + 0.2 * np.random.default_rng(seed).standard_normal(shape)


def speckled(shape):
    return np.random.default_rng(1).random(shape) > 0.25


CASES = {
    "cube": ((7, 5, 9), (0.15, 0.15, 0.05), {}),
    "isotropic": ((7, 5, 9), (0.15, 0.15, 0.05), {"isotropic": True}),
    "few bands, isotropic": ((6, 11, 2), (0.3, 0.3, 0), {"isotropic": True}),
    "signal": ((61,), (0.4,), {}),
    "line scan": ((1, 12, 5), (0.2, 0.2, 0.1), {"isotropic": True}),
    "spectral only": ((3, 4, 8), (0, 0, 0.3), {}),
    "spectral only, gaps": ((4, 30), (0, 0.3), {"band_links": np.arange(29) % 7 != 1}),
    "spectral only, mask": ((3, 4, 8), (0, 0, 0.3), {"valid": speckled((3, 4))}),
    "z-stack, isotropic": ((3, 5, 4, 3), (0.05, 0.2, 0.2, 0.1), {"isotropic": True}),
    "time series": ((3, 2, 4, 5, 3), (0, 0.1, 0.2, 0.2, 0.05), {}),
    "mask and gaps": (
        (5, 4, 7),
        (0.2, 0.2, 0.3),
        {"valid": speckled((5, 4)), "band_links": np.arange(6) % 3 != 1},
    ),
    "few bands, mask and gaps": (
        (6, 9, 3),
        (0.2, 0.2, 0.3),
        {"valid": speckled((6, 9)), "band_links": np.array([False, True]), "isotropic": True},
    ),
}


@cache
def reference(case):
    shape, weights, options = CASES[case]
    return denoising_problem(steps_and_noise(shape), weights, **options)


@every_solver
@pytest.mark.parametrize("case", CASES)
def test_it_reaches_the_optimum_of_an_independent_solver(case, solver):
    shape, weights, options = CASES[case]
    noisy = steps_and_noise(shape)
    noisy.flags.writeable = False
    solution = finish(denoise_tv(noisy, weights, solver=solver, tol=1e-5, **options))
    optimum, objective = reference(case)
    assert solution.converged
    assert objective(solution.data) == pytest.approx(optimum, rel=2e-5)
    assert objective(solution.data) == pytest.approx(solution.objective_history[-1], rel=1e-6)


@pytest.mark.parametrize("weight", [1e-3, 0.3, 1e30])
def test_a_few_spectra_are_solved_exactly_in_one_iteration(weight):
    noisy = np.round(steps_and_noise((20, 300)), 1)
    solution = finish(denoise_tv(noisy, (0, weight), tol=1e-9))
    assert solution.iterations == 1
    duals, rises = np.cumsum(solution.data - noisy, axis=1), np.diff(solution.data)
    np.testing.assert_allclose(duals[:, -1], 0, atol=1e-9)
    assert np.abs(duals).max() <= weight + 1e-9
    jumps = np.abs(rises) > 1e-9
    np.testing.assert_allclose(duals[:, :-1][jumps], weight * np.sign(rises[jumps]), atol=1e-9)


@every_solver
@pytest.mark.parametrize("case", ["cube", "few bands, mask and gaps"])
def test_an_unfinished_run_says_so_and_its_gap_is_a_true_bound(case, solver):
    shape, weights, options = CASES[case]
    run = denoise_tv(steps_and_noise(shape), weights, solver=solver, max_iterations=3, **options)
    solution = finish(run)
    optimum, objective = reference(case)
    assert (solution.converged, solution.iterations) == (False, 3)
    assert 0 < 1 - optimum / objective(solution.data) <= solution.gap


@every_solver
@pytest.mark.parametrize("case", ["cube", "z-stack, isotropic", "few bands, mask and gaps"])
def test_the_answer_is_the_same_in_many_blocks_on_any_number_of_cores(case, solver, monkeypatch):
    shape, weights, options = CASES[case]
    noisy = steps_and_noise(shape)
    whole = finish(denoise_tv(noisy, weights, solver=solver, max_iterations=6, **options)).data
    monkeypatch.setattr(threads, "BLOCK_SIZE", 30)
    results = []
    for cores in (1, 4):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        results.append(
            finish(denoise_tv(noisy, weights, solver=solver, max_iterations=6, **options)).data
        )
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], whole, atol=1e-5)


@every_solver
@pytest.mark.parametrize(
    ("unit", "offset", "dtype"),
    [(1e-12, 0, "f4"), (1e9, 0, "f4"), (1e-30, 0, "f8"), (1, 1e5, "f4"), (1, 1e9, "f8")],
)
def test_units_and_offsets_do_not_spoil_the_certificate(unit, offset, dtype, solver):
    shape, weights, _ = CASES["cube"]
    noisy = (unit * steps_and_noise(shape) + offset).astype(dtype)
    solution = finish(denoise_tv(noisy, np.multiply(weights, unit), solver=solver, tol=1e-5))
    optimum, objective = denoising_problem((noisy.astype(float) - offset) / unit, weights)
    assert solution.converged
    assert objective((solution.data - np.float64(offset)) / unit) <= optimum * (1 + 1.1e-5)


@every_solver
def test_a_tight_tolerance_is_met(solver):
    shape, weights, _ = CASES["cube"]
    noisy = steps_and_noise(shape).astype(np.float32)
    assert finish(denoise_tv(noisy, weights, solver=solver, tol=1e-10)).gap <= 1e-10


@every_solver
@pytest.mark.parametrize("weight", [1e3, 1e12, 1e30])
def test_a_huge_weight_gives_each_regions_mean(weight, solver):
    noisy = steps_and_noise((12, 9, 3))
    valid = np.ones((12, 9), bool)
    valid[4] = False
    run = denoise_tv(noisy, (weight, weight, 0), valid=valid, solver=solver, tol=1e-5)
    solution = finish(run)
    assert solution.converged
    for region in (slice(4), slice(5, None)):
        assert np.abs(solution.data[region] - noisy[region].mean((0, 1))).max() < 1e-3
    np.testing.assert_allclose(solution.data[4], noisy[4], rtol=1e-7)


@every_solver
@pytest.mark.parametrize("value", [0.0, 0.1, -7e8])
def test_constant_input_is_its_own_answer(value, solver):
    solution = finish(denoise_tv(np.full((4, 5, 6), value), (1, 1, 1), solver=solver))
    assert (solution.converged, solution.gap) == (True, 0)
    assert (solution.data == value).all()


def test_without_weights_the_answer_is_a_copy():
    noisy = steps_and_noise((4, 5, 1))
    solution = finish(denoise_tv(noisy, (0, 0, 1)))
    np.testing.assert_array_equal(solution.data, noisy)
    assert solution.converged
    assert not np.shares_memory(solution.data, noisy)


@every_solver
def test_a_warm_start_saves_iterations_and_is_not_changed(solver):
    noisy = steps_and_noise((24, 20, 3))
    first = finish(denoise_tv(noisy, (0.3, 0.3, 0), solver=solver))
    kept = first.warm.duals[0].copy()
    cold = finish(denoise_tv(noisy, (0.31, 0.31, 0.001), solver=solver))
    warm = finish(denoise_tv(noisy, (0.31, 0.31, 0.001), solver=solver, warm=first.warm))
    assert warm.iterations < cold.iterations
    assert warm.objective_history[-1] == pytest.approx(cold.objective_history[-1], rel=1e-3)
    np.testing.assert_array_equal(first.warm.duals[0], kept)


def test_rho_adapts_unless_it_is_given():
    noisy = steps_and_noise((24, 20, 3))
    fixed = finish(denoise_tv(noisy, (1, 1, 0), solver="admm", rho=1.0))
    adapted = finish(denoise_tv(noisy, (1, 1, 0), solver="admm"))
    assert fixed.rho == 1 < adapted.rho
    assert adapted.iterations < fixed.iterations / 2


def test_the_tuned_solver_leaves_float32_input_alone_and_stays_in_float32():
    noisy = steps_and_noise((5, 6, 50)).astype(np.float32)
    kept = noisy.copy()
    assert finish(denoise_tv(noisy, (0.1, 0.1, 0.1))).data.dtype == np.float32
    np.testing.assert_array_equal(noisy, kept)
    assert noisy.flags.writeable


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("rows", [139, 140])
def test_two_sweeps_at_once_equal_two_in_turn(rows, isotropic, monkeypatch):
    noisy = steps_and_noise((rows, 3, 48))
    options = {"isotropic": isotropic, "max_iterations": 7}
    in_turn = finish(denoise_tv(noisy, (0.3, 0.3, 0.1), **options)).data
    monkeypatch.setattr(threads, "BLOCK_SIZE", 30)
    at_once = finish(denoise_tv(noisy, (0.3, 0.3, 0.1), **options)).data
    np.testing.assert_allclose(at_once, in_turn, atol=1e-5)

"""The geometry behind the endmembers, on clouds of points whose vertices are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import entr
from synthetic import mixture, peaks

from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.common.pixel_sums import projections, squared_misfits, window_means
from napari_tvnmf.solvers.simplex import cost, trials
from napari_tvnmf.solvers.simplex.extremes import extremes
from napari_tvnmf.solvers.simplex.feasible_range import most_removable
from napari_tvnmf.solvers.simplex.minimum_volume import enclose
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import abundances_of, misfits
from napari_tvnmf.solvers.simplex.pure_pixels import PurityRules
from napari_tvnmf.solvers.simplex.replication import found_again
from napari_tvnmf.solvers.simplex.restarts import Search
from napari_tvnmf.solvers.simplex.trials import costs_of, pure_means, settled
from napari_tvnmf.solvers.tvnmf.anchored import AnchoredProblem, fit_anchored

N_DIRECTIONS = 6
VERTICES = np.eye(3, N_DIRECTIONS) + 0.2
NONE_FIXED = VERTICES[:0]
FRACTIONS = mixture((32, 32))[2].reshape(-1, 3)


def cloud_of(fractions, noise=0.01):
    """Each point is the mean of two halves with noise of their own."""
    rng, count = np.random.default_rng(0), len(fractions)
    errors, contrasts = rng.normal(0, noise, (2, count, N_DIRECTIONS))
    return PointCloud(
        fractions @ VERTICES + errors,
        contrasts,
        brightness=np.ones(count),
        noise=np.full(count, noise**2),
        weight=np.ones(count),
        window=np.zeros(count, int),
        pixel=np.arange(count),
    )


def worst_distance(found):
    """How far a true vertex is from the nearest one found, at most."""
    return np.linalg.norm(VERTICES[:, None] - found, axis=-1).min(axis=1).max()


def never_pure(count=2000):
    draws = np.random.default_rng(0).dirichlet(np.ones(3), count)
    return draws[draws.max(axis=1) < 0.8]


def test_pure_means_average_away_the_noise_of_the_extreme_points():
    cloud = cloud_of(FRACTIONS)
    start = extremes(cloud.points, cloud.deviation, NONE_FIXED, 3)
    means, memberships = pure_means(cloud, start)
    assert worst_distance(means) < worst_distance(start) / 2
    np.testing.assert_allclose(memberships.sum(axis=1), 1)
    np.testing.assert_allclose(memberships @ cloud.points, means)
    assert (memberships @ FRACTIONS).max(axis=1).min() > 0.98


def test_trials_end_the_same_on_any_number_of_cores(monkeypatch):
    cloud = replace(cloud_of(FRACTIONS), variability=1e-4)
    starts = list(VERTICES + np.random.default_rng(0).normal(0, 0.1, (19, *VERTICES.shape)))

    def outcome(cores):
        monkeypatch.setattr(trials, "core_count", lambda: cores)
        return [
            [cost, *found.ravel()] for cost, found in finish(settled(cloud, starts, 0, 8, 1e-3))
        ]

    assert outcome(1) == outcome(2) == outcome(32)


def test_pure_means_leave_fixed_vertices_and_their_input_alone():
    start = VERTICES + 0.03
    found = finish(settled(cloud_of(FRACTIONS), [start], 1, 8, 1e-3))[0].vertices
    np.testing.assert_array_equal(start, VERTICES + 0.03)
    np.testing.assert_array_equal(found[0], start[0])
    np.testing.assert_allclose(found[1:], VERTICES[1:], atol=0.01)


@pytest.mark.parametrize("n", [3, 8, 11])
def test_a_shift_and_the_cost_against_plain_numpy(n):
    rng = np.random.default_rng(0)
    vertices, ones = rng.random((n, 14)), np.ones(501)
    points = rng.dirichlet(np.full(n, 0.1), 501) @ vertices + rng.normal(0, 0.01, (501, 14))
    noise, weight = rng.uniform(1e-4, 2e-4, 501), rng.uniform(1, 2, 501)
    cloud = PointCloud(points, points, ones, noise, weight, 0 * ones, ones, 1e-4, ones[:14])
    abundances, rules = abundances_of(points, vertices), PurityRules.of(cloud, vertices[None])

    signal, margins = (
        abundances * rules.lengths[0, :n],
        np.outer(cloud.deviation, rules.margins[0, :n]),
    )
    purity = signal / signal.sum(axis=1, keepdims=True) - margins
    reach = np.maximum(rules.allowed[0, :n], margins[purity.argmax(axis=0), range(n)])
    members = np.clip(2.5 - 2 * (purity.max(axis=0) - purity) / reach, 0, 1).T * cloud.reliability
    means = members @ points / members.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(pure_means(cloud, vertices)[0], means)

    relative = misfits(points, vertices, abundances) / cloud.misfit_variance
    limit = cost._OUTLIER_MISFIT * 14
    expected = np.log(np.average(limit * np.log1p(relative / limit), weights=weight))
    expected += cost._MIXING_COST * np.average(entr(abundances).sum(axis=1), weights=weight)
    expected += cost.closeness_cost(cloud, vertices)
    assert finish(costs_of(cloud, [vertices])) == pytest.approx([expected], abs=1e-3)


@pytest.mark.parametrize("n_fixed", [0, 2])
def test_search_finds_the_vertices_after_the_fixed_ones(n_fixed):
    search = Search(cloud_of(FRACTIONS), VERTICES[:n_fixed], N_DIRECTIONS, 0)
    found = finish(search.best(3))
    np.testing.assert_array_equal(found[:n_fixed], VERTICES[:n_fixed])
    assert worst_distance(found) < 0.015


def test_a_set_that_only_seemed_best_on_few_points_gives_way():
    search = Search(cloud_of(FRACTIONS), NONE_FIXED, N_DIRECTIONS, 0)
    whole = search.cloud(3, whole=True)
    (true_cost,) = finish(costs_of(whole, [VERTICES]))
    lacking = [VERTICES[rows] for rows in ([0, 1, 1], [0, 2, 2], [1, 2, 2], [0, 0, 0])]
    lucky = [trials.Trial(true_cost - 1, vertices) for vertices in lacking]
    found = finish(search._confirmed([*lucky, trials.Trial(true_cost, VERTICES)], whole))
    assert worst_distance(found) < 0.015


def test_search_answers_the_same_whatever_it_was_asked_before():
    fresh, used = (Search(cloud_of(FRACTIONS), NONE_FIXED, N_DIRECTIONS, 0) for _ in range(2))
    for count in (5, 2):
        finish(used.best(count))
    np.testing.assert_array_equal(finish(used.best(4)), finish(fresh.best(4)))


@pytest.mark.parametrize("n_fixed", [0, 1])
def test_enclose_reaches_vertices_that_no_point_is_near(n_fixed):
    cloud = cloud_of(never_pure(), noise=0.003)
    purest = (0.7 * np.eye(3) + 0.1) @ VERTICES
    purest[:n_fixed] = VERTICES[:n_fixed]
    found = finish(enclose(cloud, purest, n_fixed, 1e-3))
    assert worst_distance(found) < worst_distance(purest) / 10
    np.testing.assert_allclose(found[:n_fixed], VERTICES[:n_fixed], atol=1e-9)


def test_enclose_declines_a_simplex_that_holds_the_cloud_or_is_flat():
    cloud = cloud_of(FRACTIONS)
    assert finish(enclose(cloud, VERTICES, 0, 1e-3)) is None
    assert finish(enclose(cloud, VERTICES[[0, 1, 1]], 0, 1e-3)) is None


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_most_removable_is_what_was_mixed_in(unit):
    pure = peaks([8, 30, 52], 60, 2)
    mixed_in = np.array([[0, 0, 0], [0.4, 0, 0], [0.25, 0, 0]])
    spectra = unit * (pure + mixed_in @ pure)
    removable = most_removable(spectra, 0 * spectra, range(3))
    np.testing.assert_allclose(removable, mixed_in, atol=1e-6)
    assert not most_removable(spectra, 0 * spectra, range(2, 3))[:2].any()


def test_most_removable_lets_a_spectrum_go_below_zero_by_its_error():
    spectra = np.array([[1.0, 0], [0.3, 1]])
    assert most_removable(spectra, np.full((2, 2), 0.1), range(2))[1, 0] == pytest.approx(0.4)


def test_a_material_is_found_again_and_a_vertex_of_noise_is_not():
    cloud = cloud_of(FRACTIONS, noise=0.05)
    of_noise = cloud.points[cloud.points[:, -1].argmax()]
    assert found_again(cloud, VERTICES).all()
    assert not found_again(cloud, np.vstack([VERTICES, of_noise]))[3]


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


class TestAnchoredFit:
    ANCHORS = (0.85 * np.eye(3) + 0.05) @ VERTICES
    PROBLEM = AnchoredProblem(
        coordinates=cloud_of(FRACTIONS, 0.02).points.reshape(1, 32, 32, -1).astype("f4"),
        valid=np.ones((1, 32, 32), bool),
        variance=np.full((1, 32, 32), 0.02**2, "f4"),
        basis=np.eye(N_DIRECTIONS),
        bright_direction=None,
        anchors=ANCHORS,
        n_fixed=0,
        stiffness=0.04,
        tv_weights=np.full(3, 0.004),
        noise_unit=0.02,
        excess_noise=np.ones((3, 3)),
    )

    def fit(self, max_iterations=200, **changes):
        return finish(fit_anchored(self.PROBLEM._replace(**changes), 1e-4, max_iterations))

    def test_it_moves_from_mixed_anchors_to_the_materials(self):
        spectra, converged = self.fit()
        assert converged
        assert worst_distance(spectra) < worst_distance(self.ANCHORS) / 4

    def test_stiffness_holds_it_at_the_anchors(self):
        np.testing.assert_allclose(self.fit(stiffness=1e4)[0], self.ANCHORS, atol=1e-3)

    def test_fixed_endmembers_stay(self):
        np.testing.assert_array_equal(self.fit(n_fixed=1)[0][0], self.ANCHORS[0])

    def test_it_says_when_it_was_cut_short(self):
        assert not self.fit(max_iterations=1)[1]

    def test_invalid_pixels_have_no_say(self):
        valid = np.random.default_rng(0).random((1, 32, 32)) < 0.8
        spoilt = np.where(valid[..., None], self.PROBLEM.coordinates, np.arange(6, dtype="f4"))
        np.testing.assert_allclose(
            self.fit(valid=valid, coordinates=spoilt)[0], self.fit(valid=valid)[0], atol=1e-3
        )

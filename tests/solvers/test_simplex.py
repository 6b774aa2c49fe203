"""The geometry behind the endmembers, on points whose rays are known."""

import numpy as np
import pytest
from scipy.optimize import nnls
from synthetic import mixture, peaks

from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.feasible_range import most_removable
from napari_tvnmf.solvers.simplex.growth import additions, extremes, spare_rays
from napari_tvnmf.solvers.simplex.minimum_volume import enclosing
from napari_tvnmf.solvers.simplex.points import Points, unit
from napari_tvnmf.solvers.simplex.pure_pixels import memberships, shifted, variations
from napari_tvnmf.solvers.simplex.replication import split_half_replicates

N_DIRECTIONS = 6
RAYS = np.eye(3, N_DIRECTIONS) + 0.2
ORIGIN = np.zeros(N_DIRECTIONS)
FRACTIONS = mixture((32, 32))[2].reshape(-1, 3)
open_or_closed = pytest.mark.parametrize("closed", [False, True])


def points_of(amounts, noise=0.01, apex=ORIGIN):
    """Each point is the mean of two halves with noise of their own."""
    rng, count = np.random.default_rng(0), len(amounts)
    errors, contrasts = rng.normal(0, noise, (2, count, N_DIRECTIONS))
    return Points(
        apex + amounts @ RAYS + errors,
        contrasts,
        noise=np.full(count, noise**2),
        weight=np.full(count, 1 / count),
        size=np.zeros(count, int),
        basis=np.eye(N_DIRECTIONS),
    )


def worst_angle(cone):
    """How far a true ray is from the nearest one found, at most."""
    return np.linalg.norm(unit(RAYS)[:, None] - unit(cone.rays), axis=-1).min(axis=1).max()


def never_pure(count=2000):
    draws = np.random.default_rng(0).dirichlet(np.ones(3), count)
    return draws[draws.max(axis=1) < 0.8]


def test_a_cones_parts_are_non_negative_least_squares():
    apex = np.linspace(1, 2, N_DIRECTIONS)
    values, cone = points_of(FRACTIONS[:50], 0.3, apex).values, Cone(apex, RAYS)
    amounts, misfits = zip(*(nnls(RAYS.T, value - apex) for value in values), strict=True)
    parts = cone.parts(values)
    np.testing.assert_allclose(parts / cone.lengths, amounts, atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(cone.residuals(values, parts), axis=1), misfits)


def test_a_closed_cones_parts_are_fractions():
    parts = Cone(ORIGIN, RAYS, closed=True).parts(points_of(FRACTIONS, 1e-4).values)
    np.testing.assert_allclose(parts.sum(axis=1), 1)
    np.testing.assert_allclose(parts, FRACTIONS, atol=1e-3)


@open_or_closed
def test_a_shift_averages_away_the_noise_of_the_extreme_points(closed):
    points = points_of(FRACTIONS)
    start = extremes(points, Cone(ORIGIN, RAYS[:0], closed=closed), 3)
    parts = start.parts(points.values)
    assert worst_angle(shifted(points, start, parts, 0)) < worst_angle(start) / 2
    members = memberships(points, start, parts, 0).T
    np.testing.assert_allclose(members.sum(axis=1), 1)
    assert (members @ FRACTIONS).max(axis=1).min() > 0.98


def test_a_shift_leaves_known_rays_alone():
    points, start = points_of(FRACTIONS), Cone(ORIGIN, RAYS + 0.03, n_known=1)
    found = shifted(points, start, start.parts(points.values), 0).rays
    np.testing.assert_array_equal(found[0], RAYS[0] + 0.03)
    np.testing.assert_allclose(found[1:], RAYS[1:], atol=0.02)


def test_variation_is_what_so_many_rays_must_miss():
    missed = variations(points_of(FRACTIONS), ORIGIN)
    assert missed[2] > 0.1
    assert not missed[3:].any()


@open_or_closed
def test_a_missing_ray_is_proposed_and_a_repeated_one_is_spare(closed):
    points = points_of(FRACTIONS)
    assert min(map(worst_angle, additions(points, Cone(ORIGIN, RAYS[:2], 0, closed), 0))) < 0.05
    twins = Cone(ORIGIN, np.vstack([RAYS, RAYS[1] + 0.01 * np.eye(N_DIRECTIONS)[5]]), 0, closed)
    assert set(spare_rays(points, twins)[:2]) == {1, 3}


def test_thinning_keeps_the_mean_and_the_rare_points():
    amounts = np.vstack([np.tile(FRACTIONS * [1, 1, 0], (20, 1)), np.eye(3)[[2] * 5]])
    points = points_of(amounts)
    few = points.thinned(1000, np.random.default_rng(0))
    assert len(few.values) == pytest.approx(1000, rel=0.15)
    np.testing.assert_allclose(few.mean, points.mean, atol=0.04)
    assert np.count_nonzero(few.values[:, 2] > 1) == 5


@open_or_closed
@pytest.mark.parametrize("n_known", [0, 1])
def test_enclosing_reaches_rays_that_no_point_is_near(n_known, closed):
    rays = (0.7 * np.eye(3) + 0.1) @ RAYS
    rays[:n_known] = RAYS[:n_known]
    purest = Cone(ORIGIN, rays, n_known, closed)
    found = enclosing(points_of(never_pure(), noise=0.003), purest, 0)
    assert worst_angle(found) < worst_angle(purest) / 10
    np.testing.assert_allclose(found.rays[:n_known], RAYS[:n_known], atol=1e-9)


def test_enclosing_declines_a_cone_that_holds_the_points_or_is_flat():
    points = points_of(FRACTIONS)
    assert enclosing(points, Cone(ORIGIN, RAYS), 0) is None
    assert enclosing(points, Cone(ORIGIN, RAYS[[0, 1, 1]]), 0) is None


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


def test_a_material_is_found_again_and_a_ray_of_noise_is_not():
    points = points_of(FRACTIONS, noise=0.05)
    with_noise = np.vstack([RAYS, points.values[points.values[:, -1].argmax()]])
    assert split_half_replicates(points, Cone(ORIGIN, RAYS), 0).all()
    assert not split_half_replicates(points, Cone(ORIGIN, with_noise), 0)[3]

"""The TV-NMF that finishes the automatic mode, and its objective."""

import numpy as np
import pytest
from synthetic import mixture, noisy

from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.simplex.points import unit
from napari_tvnmf.solvers.tvnmf.anchored import AnchoredProblem, fit_anchored, objective

NOISE = 0.02
ENDMEMBERS = np.eye(3, 6) + 0.2
FRACTIONS = mixture((32, 32))[2]
PROBLEM = AnchoredProblem(
    coordinates=np.moveaxis(noisy(FRACTIONS @ ENDMEMBERS, NOISE), -1, 0)[:, None].astype("f4"),
    precision=np.full((1, 32, 32), NOISE**-2, "f4"),
    basis=np.eye(6),
    anchors=(0.85 * np.eye(3) + 0.05) @ ENDMEMBERS,
    n_fixed=0,
    closed=True,
    ties=np.full(3, 10 / NOISE**2),
    tv_weights=np.full(3, 0.2 / NOISE),
    gains=np.ones(3),
)


def fit(max_turns=200, **changes):
    return finish(fit_anchored(PROBLEM._replace(**changes), 1e-5, max_turns))


def distance(endmembers):
    return np.linalg.norm(unit(endmembers) - unit(ENDMEMBERS), axis=1).max()


def test_the_objective_is_the_one_that_is_stated():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(9, 6))).Q.T
    precision = rng.uniform(1, 2, (1, 32, 32)).astype("f4") / NOISE**2
    anchors, endmembers = rng.random((2, 3, 9))
    problem = PROBLEM._replace(basis=basis, precision=precision, anchors=anchors)
    amounts = np.moveaxis(FRACTIONS, -1, 0)[:, None].astype("f4")

    pixels = np.moveaxis(problem.coordinates[:, 0], 0, -1) @ basis
    misfit = np.sum(precision[0] * np.sum((pixels - FRACTIONS @ endmembers) ** 2, axis=-1)) / 2
    steps = sum(np.abs(np.diff(FRACTIONS, axis=axis)).sum(axis=(0, 1)) for axis in (0, 1))
    deviations = np.minimum(FRACTIONS * np.sqrt(precision[0])[..., None], 1)
    sparsity = np.sum(deviations - deviations**2 / 2)
    ties = problem.ties @ np.sum((endmembers - anchors) ** 2, axis=1) / 2
    expected = misfit + problem.tv_weights @ steps + sparsity + ties
    assert objective(problem, amounts, endmembers) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("closed", [True, False])
def test_the_objective_falls_and_is_that_of_the_factors_returned(closed):
    found = fit(closed=closed)
    assert found.converged
    assert (np.diff(found.history) <= 0).all()
    assert np.count_nonzero(np.diff(found.history) < 0) >= 5
    assert found.history[-1] == objective(PROBLEM, found.amounts, found.endmembers)
    assert distance(found.endmembers) < distance(PROBLEM.anchors) / 4


def test_strong_ties_hold_it_at_the_anchors():
    np.testing.assert_allclose(fit(ties=1e6 * PROBLEM.ties).endmembers, PROBLEM.anchors, atol=1e-3)


def test_fixed_endmembers_stay():
    np.testing.assert_array_equal(fit(n_fixed=1).endmembers[0], PROBLEM.anchors[0])


def test_it_says_when_it_was_cut_short():
    assert not fit(max_turns=1).converged


def test_missing_pixels_have_no_say():
    precision = PROBLEM.precision * (np.random.default_rng(0).random((1, 32, 32)) < 0.8)
    spoilt = np.where(precision > 0, PROBLEM.coordinates, np.float32(3))
    np.testing.assert_allclose(
        fit(precision=precision, coordinates=spoilt).endmembers,
        fit(precision=precision).endmembers,
        atol=1e-3,
    )

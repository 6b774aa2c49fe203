"""Verdicts, ranges and errors, and the separation of materials that are never pure."""

import logging

import numpy as np
import pytest
from synthetic import buried_phase, dyes, mixture, noisy, paired, spectra

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.preview import Preview
from napari_tvnmf.analysis.unmixing.endmembers import joint_fit
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import finish

CUBE, ENDMEMBERS, ABUNDANCES = mixture()
BURIED, PHASES = buried_phase()


@pytest.fixture(scope="module")
def separated():
    return {value: tvnmf.unmix(BURIED, 2, separation=value) for value in (0, None, 1)}


def share_within_range(result, truth):
    """For each true spectrum, the share of its signal in bands where the range holds it."""
    order, _ = paired(result.endmembers, truth)
    low, high = result.endmember_range[:, order]
    truth = truth * (result.endmembers[order].sum(axis=1) / truth.sum(axis=1))[:, None]
    return np.average((low <= truth) & (truth <= high), axis=1, weights=truth)


@pytest.mark.parametrize("cube", [CUBE, dyes(offset=100)[0]], ids=["fractions", "dyes"])
def test_materials_with_pure_pixels_are_solid_and_need_nothing(cube):
    result = tvnmf.unmix(cube)
    assert result.verdicts == ("solid",) * 3
    assert result.details["remedies"] == [None] * 3
    assert all("found again" in reason for reason in result.reasons)
    assert result.warnings == ()


@pytest.mark.parametrize(
    ("cube", "truth"),
    [(CUBE, ENDMEMBERS), dyes()],
    ids=["fractions", "dyes"],
)
def test_three_too_many_are_three_doubtful(cube, truth):
    result = tvnmf.unmix(cube, 6)
    doubtful = np.array(result.verdicts) == "doubtful"
    assert doubtful.sum() == 3
    assert result.suggested_count == 3
    assert paired(result.endmembers[~doubtful], truth)[1] < 0.1
    for index in np.flatnonzero(doubtful):
        remedy, reason = result.details["remedies"][index], result.reasons[index]
        assert remedy["action"] in ("merge", "drop")
        assert remedy["action"] in reason.lower()
        if remedy["action"] == "merge":
            assert not doubtful[remedy["other"]]
            assert f"material {remedy['other'] + 1}" in reason.lower()


def test_a_known_spectrum_is_given_and_has_no_remedy():
    result = tvnmf.unmix(CUBE, known=ENDMEMBERS[:1])
    assert result.verdicts == ("given", "solid", "solid")
    assert result.details["remedies"] == [None] * 3


def test_a_phase_that_is_never_pure_is_ambiguous(separated):
    for value, action in ((None, "separate"), (1, "give")):
        result = separated[value]
        assert result.verdicts == ("solid", "ambiguous")
        assert "never pure" in result.reasons[1]
        assert result.details["remedies"] == [None, {"action": action, "other": None}]


def test_separation_runs_from_the_purest_pixels_to_the_phase_itself(separated):
    angles = [paired(result.endmembers[1:], PHASES[1:])[1] for result in separated.values()]
    # The default may already have taken the matrix out.
    assert angles[0] >= angles[1] >= angles[2] - 1e-3
    assert angles[2] < angles[0] / 4
    assert paired(separated[0].endmembers[1:], PHASES.mean(axis=0)[None])[1] < 0.1
    assert 0 <= separated[None].settings["separation"] <= 1
    for result in separated.values():
        assert paired(result.endmembers[:1], PHASES[:1])[1] < 0.03
        assert result.endmembers.min() >= 0
        assert result.details["residual"] < 1.1


def test_separation_leaves_known_spectra_alone():
    result = tvnmf.unmix(BURIED, 2, known=PHASES[:1], separation=1)
    np.testing.assert_array_equal(result.endmembers[0], PHASES[0])


def test_the_preview_of_a_separation_is_what_a_run_gives(separated):
    preview = Preview(BURIED, UnmixSettings(n_endmembers=2), result=separated[None])
    whole = slice(None), slice(None)
    for value in (1, 0, None):
        maps, run = finish(preview.steps(whole, 1.0, value)), separated[value]
        np.testing.assert_allclose(maps, run.maps, atol=0.01)
        if value is None:
            assert preview.endmembers is None
        else:
            np.testing.assert_allclose(preview.endmembers, run.endmembers, atol=1e-6)


def test_the_range_holds_every_separation_and_is_wide_only_for_the_buried_phase(separated):
    for result in separated.values():
        low, high = result.endmember_range
        assert (low >= 0).all()
        assert ((low <= result.endmembers) & (result.endmembers <= high)).all()
        for other in separated.values():
            assert share_within_range(result, other.endmembers)[1] >= 0.8
        matrix, phase = (high - low).sum(axis=1) / result.endmembers.sum(axis=1)
        assert matrix < phase / 5


def test_the_range_of_pure_materials_is_narrow_and_grows_with_the_noise():
    quiet, loud = (tvnmf.unmix(mixture(noise=noise)[0], 3) for noise in (0.01, 0.05))
    widths = [np.ptp(result.endmember_range, axis=0).mean() for result in (quiet, loud)]
    assert widths[0] < 0.03 * ENDMEMBERS.mean()
    assert widths[1] > 2 * widths[0]
    assert share_within_range(loud, ENDMEMBERS).min() >= 0.8


@pytest.mark.parametrize("noise", [0.01, 0.04])
def test_two_errors_hold_most_true_fractions(noise):
    result = tvnmf.unmix(mixture(noise=noise)[0], 3, known=ENDMEMBERS)
    within = abs(result.abundances - ABUNDANCES) <= 2 * result.abundance_error
    assert 0.88 <= within[ABUNDANCES > 0.05].mean() <= 0.99


def test_errors_are_missing_just_where_the_mask_is_false():
    mask = np.indices((40, 48))[1] > 9
    errors = tvnmf.unmix(CUBE, 3, mask=mask).abundance_error
    assert np.isnan(errors[~mask]).all()
    assert (errors[mask] > 0).all()


def test_given_weights_pass_no_verdict():
    result = tvnmf.unmix(CUBE[:12, :12], 3, weights=(0.01, 0.01), max_iterations=5)
    for name in ("verdicts", "reasons", "endmember_range", "abundance_error", "background"):
        assert getattr(result, name) is None


def test_each_automatic_choice_is_logged_and_listed(caplog):
    with caplog.at_level(logging.INFO, "napari_tvnmf"):
        choices = tvnmf.unmix(CUBE).details["choices"]
    assert set(choices) <= set(caplog.messages)
    subjects = {choice.split(":")[0] for choice in choices}
    assert subjects >= {"Background", "Count", "Brightness", "Separation", "Maps"}

    given = {"background": "off", "brightness": "off", "separation": 0.5, "maps": "fractions"}
    left = tvnmf.unmix(CUBE, 3, **given).details["choices"]
    assert not {choice.split(":")[0].lower() for choice in left} & {"count", *given}


def test_converged_covers_the_fit_of_the_endmembers(monkeypatch):
    cube = noisy(ABUNDANCES @ spectra(np.random.default_rng(3), 3), 0.05)
    assert tvnmf.unmix(cube, 3).converged
    fit = joint_fit.fit_anchored
    monkeypatch.setattr(joint_fit, "fit_anchored", lambda problem, *_: fit(problem, 0, 1))
    result = tvnmf.unmix(cube, 3)
    assert not result.converged
    assert "without converging" in result.warnings[0]

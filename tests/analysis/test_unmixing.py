"""The automatic mode finds the right materials in scenes of each kind."""

import numpy as np
import pytest
from synthetic import errors, field, mixture, paired, rms, spectra

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import spectral_angles
from napari_tvnmf.samples import paper_scene


def test_result_is_a_feasible_factorisation_with_its_record():
    cube, endmembers, abundances = mixture()
    result = tvnmf.unmix(cube)
    angle, rmse = errors(result, endmembers, abundances)
    assert angle < 0.01
    assert rmse < 0.015
    assert result.endmembers.min() >= 0
    assert result.abundances.min() >= 0
    np.testing.assert_allclose(result.abundances.sum(axis=-1), 1, atol=1e-5)
    np.testing.assert_array_equal(result.brightness, 1)
    assert rms(result.reconstruct() - abundances @ endmembers) < 0.003
    assert result.residual.mean() == pytest.approx(1, abs=0.1)
    assert result.noise.mean() == pytest.approx(0.01, rel=0.05)
    expected = 1 - np.sum((cube - result.reconstruct()) ** 2) / np.sum(
        (cube - cube.mean((0, 1))) ** 2
    )
    assert result.variance_explained == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(result.shares, result.abundances.mean(axis=(0, 1)), atol=1e-4)
    assert (np.diff(result.shares) < 0).all()
    assert result.converged
    assert result.objective_history[-1] < result.objective_history[0]
    assert result.warnings == ()
    assert result.version == tvnmf.__version__
    resolved = {name: result.settings[name] for name in ("n_endmembers", "brightness", "noise")}
    assert resolved == {"n_endmembers": 3, "brightness": "off", "noise": "gaussian"}


def test_the_resolved_settings_repeat_the_run():
    cube = mixture()[0] * np.linspace(0.5, 1, 48)[:, None]
    first = tvnmf.unmix(cube)
    second = tvnmf.unmix(cube, **first.settings)
    np.testing.assert_array_equal(first.endmembers, second.endmembers)
    np.testing.assert_array_equal(first.abundances, second.abundances)


@pytest.mark.parametrize("count", [2, 4, 7])
def test_suggested_count(count):
    result = tvnmf.unmix(mixture((64, 64), count, n_bands=80, noise=0.005)[0])
    assert result.suggested_count == len(result.endmembers) == count
    assert result.count_curve[count - 1] > 1 > result.count_curve[count]


def test_shading_goes_into_the_brightness():
    _, endmembers, abundances = mixture()
    rng = np.random.default_rng(1)
    shade = np.exp(0.3 * field(rng, (40, 48), 1, width=1))
    cube = shade * abundances @ endmembers + rng.normal(0, 0.005, (40, 48, 40))
    result = tvnmf.unmix(cube, 3)
    assert result.settings["brightness"] == "on"
    assert not result.dark_background
    angle, rmse = errors(result, endmembers, abundances)
    assert angle < 0.01
    assert rmse < 0.03
    assert np.corrcoef(result.brightness.ravel(), shade.ravel())[0, 1] > 0.98
    np.testing.assert_array_equal(tvnmf.unmix(cube, 3, brightness="off").brightness, 1)


def test_empty_background_is_neither_a_material_nor_noise():
    rng = np.random.default_rng(0)
    dyes = np.exp(-0.5 * ((np.arange(24) - np.array([[5], [11], [18]])) / 2.5) ** 2)
    amounts = 15 * np.maximum(field(rng, (64, 64), 3, width=3) - 0.4, 0)
    amounts[:, :24] = 0
    result = tvnmf.unmix(rng.poisson(amounts @ dyes + 0.02), 3)
    order, angle = paired(result.endmembers, dyes)
    assert result.settings["noise"] == "poisson"
    assert result.dark_background
    assert angle < 0.05
    assert result.maps[:, :20].mean() < 0.02 * result.maps[:, 24:].mean() / 0.5
    for index, found in enumerate(order):
        assert (
            np.corrcoef(result.maps[..., found].ravel(), amounts[..., index].ravel())[0, 1] > 0.95
        )


def test_scene_without_pure_pixels():
    rng = np.random.default_rng(0)
    endmembers = spectra(rng, 4)
    draws = rng.dirichlet(np.ones(4), 6000)
    abundances = draws[draws.max(axis=1) < 0.75][:3600].reshape(60, 60, 4)
    result = tvnmf.unmix(abundances @ endmembers + rng.normal(0, 0.003, (60, 60, 40)), 4)
    angle, rmse = errors(result, endmembers, abundances)
    assert result.details["enclosed"]
    assert angle < 0.01
    assert rmse < 0.02
    assert result.residual.mean() < 1.1


def test_rare_material_in_a_scene_larger_than_the_sample():
    cube, endmembers, _ = mixture((400, 400), n_bands=24)
    rare = spectra(np.random.default_rng(5), 1, 24)
    cube[201:203, 77:79] = rare + np.random.default_rng(6).normal(0, 0.01, (2, 2, 24))
    result = tvnmf.unmix(cube, 4)
    order, angle = paired(result.endmembers, np.vstack([endmembers, rare]))
    assert angle < 0.015
    assert result.abundances[201:203, 77:79, order[3]].min() > 0.8


def test_cosmic_rays_do_not_become_materials():
    cube, endmembers, _ = mixture()
    rng = np.random.default_rng(0)
    cube[tuple(rng.integers(0, 40, (3, 60)))] += rng.uniform(1, 20, 60)
    result = tvnmf.unmix(cube)
    assert result.settings["brightness"] == "off"
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, endmembers)[1] < 0.02


def test_a_spike_does_not_claim_a_spare_endmember():
    cube = mixture()[0]
    cube[5, 7, 11] += 8
    assert tvnmf.unmix(cube, 4).endmembers.max() < 2


def test_a_shade_of_a_material_is_not_suggested_as_another():
    _, endmembers, abundances = mixture()
    rng = np.random.default_rng(1)
    shade = np.clip(0.7 + 0.4 * field(rng, (40, 48), 1), 0.3, 1)
    detector_pattern = rng.normal(0, 0.002, 40)
    cube = shade * abundances[..., :2].sum(axis=-1, keepdims=True) * endmembers[0]
    cube += abundances[..., 2:] * endmembers[1] + detector_pattern
    result = tvnmf.unmix(cube + rng.normal(0, 0.003, cube.shape))
    assert (len(result.endmembers), result.settings["brightness"]) == (2, "on")
    assert paired(result.endmembers, endmembers[:2])[1] < 0.02


def test_varying_materials_give_their_middle_not_their_edge():
    _, endmembers, abundances = mixture((64, 64))
    rng = np.random.default_rng(2)
    modes = 0.03 * np.log(spectra(rng, 8) / 0.4) / 0.35 / np.arange(1, 9)[:, None]
    cube = sum(
        abundances[..., [index]] * spectrum * np.exp(field(rng, (64, 64), 8, width=1.5) @ modes)
        for index, spectrum in enumerate(endmembers)
    )
    result = tvnmf.unmix(cube + rng.normal(0, 0.001, cube.shape), 3)
    assert paired(result.endmembers, endmembers)[1] < 0.015


def test_narrow_peaks_keep_their_height():
    rng = np.random.default_rng(0)
    peaks = np.full((2, 120), 0.1)
    peaks[0, 30] = peaks[1, 80] = 1
    abundances = mixture(count=2)[2]
    result = tvnmf.unmix(abundances @ peaks + rng.normal(0, 0.1, (40, 48, 120)), 2)
    order, _ = paired(result.endmembers, peaks)
    np.testing.assert_allclose(result.endmembers[order], peaks, atol=0.06)
    assert min(result.details["spectral_weights"]) > 0


def test_tv_lowers_the_error_and_strength_orders_the_smoothness():
    cube, endmembers, abundances = mixture(noise=0.1)
    results = [tvnmf.unmix(cube, 3, strength=strength) for strength in (0, 1, 4)]
    without, default, _ = (errors(result, endmembers, abundances)[1] for result in results)
    assert default < 0.75 * without
    variations = [np.abs(np.diff(result.abundances, axis=0)).sum() for result in results]
    assert variations[0] > variations[1] > variations[2]


def test_texture_is_kept_by_default_and_smoothed_on_request():
    rng = np.random.default_rng(0)
    endmembers, abundances = spectra(rng, 3), rng.dirichlet(np.full(3, 0.3), (40, 40))
    cube = abundances @ endmembers + rng.normal(0, 0.001, (40, 40, 40))
    assert errors(tvnmf.unmix(cube, 3), endmembers, abundances)[1] < 0.003
    assert tvnmf.unmix(cube, 3, strength=4).abundances.std() < 0.8 * abundances.std()


def test_more_iterations_do_not_move_the_endmembers_away():
    cube, endmembers, _ = mixture(noise=0.03)
    usual = tvnmf.unmix(cube, 3)
    longer = tvnmf.unmix(cube, 3, tol=1e-12, max_iterations=10 * max(usual.iterations, 30))
    assert paired(longer.endmembers, endmembers)[1] < paired(usual.endmembers, endmembers)[1] + 1e-3


def test_paper_scene_is_rebuilt_as_well_as_with_the_papers_weights():
    scene = paper_scene()
    automatic = tvnmf.unmix(scene.cube, 5).reconstruct()
    by_hand = tvnmf.unmix(scene.cube, 5, weights=(2.0, 0.1)).reconstruct()
    assert rms(automatic - scene.clean) <= rms(by_hand - scene.clean)


def test_warnings():
    cube = mixture(count=4)[0]
    assert "suggest 4 materials, not 2" in tvnmf.unmix(cube, 2).warnings[0]
    assert "negative" in tvnmf.unmix(cube - 0.35, 4).warnings[0]
    stopped = tvnmf.unmix(cube, 4, max_iterations=2)
    assert not stopped.converged
    assert "without converging" in stopped.warnings[0]
    assert any("nearly the same" in warning for warning in tvnmf.unmix(cube, 7).warnings)


class TestKnown:
    def test_all_known_stay_exactly_as_given(self):
        cube, endmembers, abundances = mixture()
        result = tvnmf.unmix(cube, known=endmembers)
        np.testing.assert_array_equal(result.endmembers, endmembers)
        assert result.n_known == 3
        assert rms(result.abundances - abundances) < 0.012

    @pytest.mark.parametrize("factors", [[100, 100, 100], [1, 7, 0.01]])
    def test_other_units_are_put_right(self, factors):
        cube, endmembers, abundances = mixture()
        result = tvnmf.unmix(cube, 3, known=endmembers * np.array(factors)[:, None])
        np.testing.assert_allclose(result.endmembers, endmembers, rtol=0.02)
        assert rms(result.abundances - abundances) < 0.015

    @pytest.mark.parametrize("brightness", ["on", "off"])
    def test_some_known_come_first_and_the_rest_are_learnt(self, brightness):
        cube, endmembers, _ = mixture()
        result = tvnmf.unmix(cube, 3, known=50 * endmembers[2], brightness=brightness)
        ratio = result.endmembers[0] / endmembers[2]
        np.testing.assert_allclose(ratio, ratio[0])
        assert ratio[0] == pytest.approx(1, abs=0.05)
        assert paired(result.endmembers, endmembers)[1] < 0.01

    def test_a_library_is_resampled_and_keeps_its_names(self):
        cube, endmembers, abundances = mixture()
        centers = np.linspace(400, 790, 40)
        library = tvnmf.Spectra(endmembers[:, 4:], ["a", "b", "c"], centers[4:] / 1000, "µm")
        result = tvnmf.unmix(tvnmf.Cube(cube, centers, "nm"), known=library)
        assert result.names == ("a", "b", "c")
        assert result.good_bands.tolist() == [False] * 4 + [True] * 36
        assert rms(result.abundances - abundances) < 0.015

    def test_emission_spectra_listed_only_where_they_emit(self):
        dyes = np.exp(-0.5 * ((np.arange(40) - np.array([[10], [28]])) / 2.5) ** 2)
        abundances = mixture(count=2)[2]
        cube = abundances @ dyes + np.random.default_rng(0).normal(0, 0.01, (40, 48, 40))
        result = tvnmf.unmix(cube, known=np.where(dyes > 0.005, dyes, np.nan))
        assert result.good_bands.all()
        assert rms(result.abundances - abundances) < 0.01

    def test_a_spectrum_that_is_absent_gets_an_empty_map(self):
        cube, endmembers, _ = mixture()
        absent = spectra(np.random.default_rng(9), 1)
        result = tvnmf.unmix(cube, 4, known=np.vstack([endmembers, absent]))
        assert result.shares[3] < 0.01


@pytest.mark.parametrize("shares", [[[1, 0, 0], [1, 0, 0]], [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]]])
def test_a_known_spectrum_that_adds_nothing_does_not_spoil_the_learnt_ones(shares):
    cube, endmembers, _ = mixture((24, 25), n_bands=30, noise=0.01)
    result = tvnmf.unmix(cube, 4, known=shares @ endmembers)
    assert result.details["residual"] < 1.1
    assert spectral_angles(result.endmembers, endmembers).min(axis=0).max() < 0.01

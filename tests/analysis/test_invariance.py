"""What must not matter to an unmixing: orientation, units, the seed, and one odd pixel."""

from functools import cache

import numpy as np
import pytest
from synthetic import counted, dyes, mixture, noisy, paired, peaks, rms, spectra, stains

import napari_tvnmf as tvnmf

SCENES = {"fractions": mixture(seed=1)[0], "dyes": dyes(offset=100, seed=1)[0]}
each_scene = pytest.mark.parametrize("scene", SCENES)


@cache
def usual(scene):
    return tvnmf.unmix(SCENES[scene])


def assert_alike(result, expected, turn=np.asarray, unit=1.0):
    assert len(result.endmembers) == len(expected.endmembers) == 3
    order, angle = paired(result.endmembers / unit, expected.endmembers)
    assert angle < 0.01
    assert rms(result.endmembers[order] / unit - expected.endmembers) < 0.02 * rms(
        expected.endmembers
    )
    assert rms(turn(result.maps)[..., order] - expected.maps) < 0.02
    assert tuple(result.verdicts[index] for index in order) == expected.verdicts
    for name in ("background", "brightness", "maps", "noise"):
        assert result.settings[name] == expected.settings[name]
    assert result.variance_explained == pytest.approx(expected.variance_explained, abs=1e-3)
    assert result.details["residual"] == pytest.approx(expected.details["residual"], rel=0.05)


@each_scene
@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, lambda cube: cube.swapaxes(0, 1)])
def test_flips_and_transposes(scene, turn):
    assert_alike(tvnmf.unmix(turn(SCENES[scene])), usual(scene), turn)


@each_scene
def test_bands_in_reverse(scene):
    reverse = tvnmf.unmix(SCENES[scene][..., ::-1]).endmembers[:, ::-1]
    assert len(reverse) == 3
    assert paired(reverse, usual(scene).endmembers)[1] < 0.01


@each_scene
@pytest.mark.parametrize("unit", [1e-20, 1e3, 1e20])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_units(scene, unit):
    assert_alike(tvnmf.unmix(unit * SCENES[scene]), usual(scene), unit=unit)


@each_scene
@pytest.mark.parametrize("seed", [1, 2])
def test_seeds(scene, seed):
    assert_alike(tvnmf.unmix(SCENES[scene], seed=seed), usual(scene))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["gaussian", "photons"])
def test_pure_noise_is_one_material(kind, seed):
    mean = spectra(np.random.default_rng(seed), 1, 24) * np.ones((32, 32, 1))
    cube = noisy(mean, 0.05, seed) if kind == "gaussian" else counted(10 * mean, seed)
    result = tvnmf.unmix(cube)
    assert len(result.endmembers) == 1
    assert paired(result.endmembers, mean[0, :1])[1] < 0.03
    assert result.variance_explained < 0.1
    assert tvnmf.unmix(cube, 3).verdicts.count("doubtful") >= 2


def test_variance_explained_counts_a_very_bright_pixel_that_the_sample_misses():
    cube = mixture((300, 300), n_bands=12, seed=1)[0]
    cube[7, 9] *= 1000
    result = tvnmf.unmix(cube, 3, repair=False)
    error, spread = cube - result.reconstruct(), cube - cube.mean(axis=(0, 1))
    expected = max(1 - np.sum(error**2) / np.sum(spread**2), 0)
    assert result.variance_explained == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("count", [3, 5])
def test_endmembers_keep_the_size_of_the_pixels(count):
    """Stains that lie over a common one leave their own scale all but open."""
    amounts = stains() * [1, 0.3, 0.1] + [0.5, 0, 0]
    cube = noisy(amounts @ (peaks([5, 11, 18], width=5) + 0.1), 0.005)
    heights = tvnmf.unmix(cube, count, background="off").endmembers.max(axis=1)
    assert heights.max() < 2 * cube.max()
    assert heights.min() > np.median(cube.max(axis=-1)) / 10


def test_endmembers_of_real_stains_stay_within_their_eight_bits(lab):
    cube = tvnmf.read_cube(lab / "three_stains")
    assert tvnmf.unmix(cube, 5).endmembers.max() < 2 * 255


@pytest.mark.parametrize("brightness", ["auto", "on"])
@pytest.mark.parametrize("seed", [7, 8, 9])
def test_an_absent_known_spectrum_keeps_its_size(brightness, seed):
    cube, endmembers, _ = mixture()
    known = np.vstack([endmembers, spectra(np.random.default_rng(seed), 1)])
    result = tvnmf.unmix(cube, 4, known=known, brightness=brightness)
    np.testing.assert_allclose(result.endmembers, known)

"""Automatic denoising, and what the public call adds to the exact solvers."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d, median_filter
from synthetic import field, mixture, rms, spectra

import napari_tvnmf as tvnmf


@pytest.fixture(scope="module")
def clean():
    return mixture(n_bands=60, noise=0)[0]


def noise_like(cube, sigma=0.05):
    return sigma * np.random.default_rng(1).standard_normal(cube.shape)


def test_tv_beats_the_subspace_alone(clean):
    noisy = clean + noise_like(clean)
    result = tvnmf.denoise(noisy)
    assert rms(result.data - clean) < 0.7 * rms(tvnmf.denoise(noisy, strength=0).data - clean)
    assert rms(result.data - clean) < 0.008
    assert result.converged
    assert result.duality_gap <= 1e-3
    assert result.details["components"] == 3


def test_noise_is_estimated_band_by_band(clean):
    sigma = np.random.default_rng(0).uniform(0.005, 0.1, 60)
    result = tvnmf.denoise(clean + noise_like(clean, sigma))
    # A very quiet band among noisy ones is the hardest: they cannot predict it to its own accuracy.
    assert np.quantile(np.abs(result.noise / sigma - 1), 0.8) < 0.1
    np.testing.assert_allclose(result.noise, sigma, rtol=0.4)
    assert rms(result.data - clean) < 0.006


def test_noise_that_bands_share():
    clean = mixture(n_bands=120, noise=0)[0]
    noise = gaussian_filter1d(noise_like(clean), 1.5, axis=-1)
    assert rms(tvnmf.denoise(clean + noise).data - clean) < 0.4 * rms(noise)


def test_photon_counts_are_detected_and_stay_unbiased():
    rng = np.random.default_rng(0)
    clean = 4 * np.maximum(field(rng, (48, 48), 3), 0) @ spectra(rng, 3)
    counts = rng.poisson(clean)
    result = tvnmf.denoise(counts)
    assert result.settings["noise"] == "poisson"
    assert result.data.mean() == pytest.approx(clean.mean(), rel=0.02)
    assert rms(result.data - clean) < rms(tvnmf.denoise(counts, noise="gaussian").data - clean)
    assert tvnmf.denoise(clean + noise_like(clean)).settings["noise"] == "gaussian"


@pytest.mark.parametrize("n_bands", [1, 2, 3, 8])
def test_few_channels(n_bands):
    clean = (field(np.random.default_rng(0), (48, 48), n_bands) > 0) * 0.3
    assert rms(tvnmf.denoise(clean + noise_like(clean)).data - clean) < 0.03


@pytest.mark.parametrize("repair", [False, True])
def test_a_spectrum_in_a_few_pixels_is_kept(repair):
    clean = mixture((300, 300), noise=0)[0]
    clean[100, 100:102] = 1.5 * spectra(np.random.default_rng(7), 1)
    noisy = clean + noise_like(clean, 0.02)
    noisy[200, 50, 17] += 0.3
    data = tvnmf.denoise(noisy, repair=repair).data
    assert rms(data[100, 100:102] - clean[100, 100:102]) < 0.03
    # One value alone is an impulse.
    assert data[200, 50, 17] == pytest.approx(clean[200, 50, 17] + 0.3 * (not repair), abs=0.07)


@pytest.mark.parametrize("solver", ["auto", "admm", "admm-accelerated"])
def test_weights_act_on_their_own_axes_in_the_datas_units(solver):
    step = np.zeros((4, 1, 2))
    step[2:] += 100
    step[..., 1] += 50
    result = tvnmf.denoise(step, (4, 3), solver=solver, tol=1e-9)
    expected = step + np.array([2, 2, -2, -2])[:, None, None] + [3, -3]
    np.testing.assert_allclose(result.data, expected, atol=0.01)
    assert result.duality_gap <= 1e-9


def test_a_constant_band_takes_part_when_weights_are_given():
    cube = np.dstack([np.zeros((3, 4)), np.arange(12.0).reshape(3, 4) + 5])
    np.testing.assert_allclose(tvnmf.denoise(cube, (0, 1), tol=1e-9).data[..., 0], 1, atol=1e-3)


def test_spectral_tv_follows_the_band_centres_and_stops_at_gaps():
    centers = np.array([3.0, 1, 2, 4, 21, 20, 22, 23])
    cube = tvnmf.Cube(np.where(centers > 10, 5.0, 0) + (centers == 1) * np.ones((2, 2, 1)), centers)
    expected = np.where(centers > 10, 5.0, np.where(centers == 1, 0.7, 0.1))
    np.testing.assert_allclose(
        tvnmf.denoise(cube, (0, 0.3), tol=1e-9).data[0, 0], expected, atol=1e-3
    )


@pytest.mark.parametrize(
    ("name", "unit", "step", "shrink"),
    [("z", "µm", 1, 0.2), ("z", "µm", 4, 0.05), ("z", "nm", 2000, 0.1), ("t", "s", 1, 0)],
)
def test_tv_along_a_stack_respects_its_spacing(name, unit, step, shrink):
    stack = np.arange(2.0).reshape(2, 1, 1, 1) * np.ones((2, 3, 3, 2))
    geometry = tvnmf.Geometry((name, "y", "x"), (step, 1, 1), (0, 0, 0), (unit, "µm", "µm"))
    result = tvnmf.denoise(tvnmf.Cube(stack, geometry=geometry), (0.2, 0), tol=1e-9)
    np.testing.assert_allclose(result.data[0], shrink, atol=1e-3)


def test_comparators(clean):
    noisy = clean + noise_like(clean)
    np.testing.assert_array_equal(
        tvnmf.denoise(noisy, method="median").data, median_filter(noisy, 3)
    )
    wiener = tvnmf.denoise(noisy, method="wiener")
    assert rms(wiener.data - clean) < 0.03
    assert wiener.duality_gap is None
    for method in ("spa", "lee-seung"):
        result = tvnmf.unmix(clean + noise_like(clean, 0.002), 3, method=method)
        np.testing.assert_allclose(result.abundances.sum(axis=-1), 1, atol=1e-5)
        assert rms(result.reconstruct() - clean) < 0.005


def test_a_faint_spectrum_that_neighbours_share_is_kept():
    clean = mixture((96, 96), n_bands=80, noise=0)[0]
    noisy, plume = clean + noise_like(clean, 0.01), np.zeros_like(clean)
    plume[30:37, 50:57, 20:36] = 0.01 * np.resize([1, 1, -1, -1], 16)
    gained = tvnmf.denoise(noisy + plume).data - tvnmf.denoise(noisy).data
    assert np.sum(gained * plume) > 0.7 * np.sum(plume**2)


@pytest.mark.parametrize("blur", [(0.7, 0.7, 0), (0, 1, 0)])
def test_noise_that_neighbours_share(clean, blur):
    noise = gaussian_filter(noise_like(clean), blur)
    result = tvnmf.denoise(clean + noise)
    assert result.details["components"] == 3
    assert np.median(result.noise) == pytest.approx(noise.std(), rel=0.12)
    assert rms(result.data - clean) < 0.25 * rms(noise)


def x_ray_map(seed, trace):
    """Counts of two phases, and a grain of 36 pixels whose line at band 300 holds `trace` more."""
    rng = np.random.default_rng(seed)
    lines = np.exp(-0.5 * ((np.arange(600) - np.array([[60], [170], [450], [300]])) / 5) ** 2)
    share = field(rng, (48, 48), 1) > 1
    expected = 0.02 + 2 * lines[0] + 3 * np.where(share, lines[1], lines[2])
    expected[13:19, 30:36] += trace / 36 * lines[3] / lines[3].sum()
    return rng.poisson(expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_trace_element_in_one_grain_is_kept(seed):
    counts = x_ray_map(seed, 100)
    raw, kept = (cube[..., 288:313].sum(axis=-1) for cube in (counts, tvnmf.denoise(counts).data))
    grain, usual = np.s_[13:19, 30:36], 25 * 0.02
    assert 0.7 < (kept[grain] - usual).sum() / (raw[grain] - usual).sum() < 1.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (60, 200)])
def test_stray_counts_make_no_spots(seed, gain, offset):
    rng = np.random.default_rng(seed)
    noisy = rng.normal(gain * rng.poisson(0.05, (48, 48, 400)) + offset, offset / 70)
    result = tvnmf.denoise(noisy, repair=False)
    assert result.details["components"] == 1
    assert gaussian_filter((result.data - offset) / gain, (2, 2, 3)).max() < 0.09

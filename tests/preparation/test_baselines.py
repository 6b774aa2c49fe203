import numpy as np
import pytest

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.preparation.baseline import polynomial, removal
from napari_tvnmf.analysis.spectra.known import known_spectra

X = np.linspace(0, 1, 300)
PEAKS = np.array(
    [
        sum(np.exp(-0.5 * ((X - center) / 0.008) ** 2) for center in centers)
        for centers in ((0.15, 0.5), (0.3, 0.72), (0.4, 0.85))
    ]
)
FREE = PEAKS.sum(axis=0) < 1e-3
ENERGY = np.linspace(400, 700, 301)
EDGES = np.array([np.where(onset < ENERGY, (ENERGY / onset) ** -3, 0) for onset in (520, 600)])


def raman(noise, kind="smooth", side=24):
    """The raw cube, and its peaks alone."""
    rng = np.random.default_rng(0)
    peaks = rng.dirichlet([0.5] * 3, (side, side)) @ PEAKS
    height, shape = rng.uniform(2, 10, (side, side, 1)), rng.uniform(0, 1, (side, side, 1))
    curve = np.exp(-2 * (X - shape) ** 2) if kind == "smooth" else 1 + (shape - 0.5) * X
    return rng.normal(peaks + height * curve, noise), peaks


def eels(dose, side=24):
    """The expected counts, and their edges alone."""
    rng = np.random.default_rng(0)
    edges = dose * 0.2 * rng.random((side, side, 2)) @ EDGES
    height, exponent = rng.uniform(1, 2, (side, side, 1)), rng.uniform(2.6, 3.4, (side, side, 1))
    return dose * height * (ENERGY / 400) ** -exponent + edges, edges


@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_only_the_peaks_are_left(kind):
    raw, peaks = raman(0, kind)
    np.testing.assert_allclose(tvnmf.prepare(raw, baseline=kind).data, peaks, atol=0.01)


@pytest.mark.parametrize("kind", ["linear", "smooth"])
@pytest.mark.parametrize("noise", [0.02, 0.3])
def test_noise_brings_no_bias_and_no_false_component(kind, noise):
    raw, peaks = raman(noise, kind)
    error = (tvnmf.prepare(raw, baseline=kind).data - peaks).reshape(-1, len(X))
    assert abs(error.mean()) < 0.03 * noise
    assert error.std() == pytest.approx(noise, rel=0.03)
    noise_edge = noise * (np.sqrt(len(error)) + np.sqrt(len(X)))
    assert np.linalg.norm(error, 2) < 1.1 * noise_edge


@pytest.mark.parametrize("kind", ["linear", "smooth", "power-law"])
def test_a_mixture_of_raw_spectra_is_the_same_mixture_afterwards(kind):
    if kind == "power-law":
        cube = tvnmf.Cube(np.random.default_rng(1).poisson(eels(500)[0]).astype(float), ENERGY)
    else:
        cube = tvnmf.Cube(raman(0.05)[0])
    cube.data[0] = 0.3 * cube.data[1] + 1.1 * cube.data[2]
    flat = tvnmf.prepare(cube, baseline=kind).data
    np.testing.assert_allclose(flat[0], 0.3 * flat[1] + 1.1 * flat[2], atol=1e-8)


@pytest.mark.parametrize("side", [10, 24])
def test_cosmic_rays_stay_where_they_are_and_move_no_baseline(side):
    raw, peaks = raman(0.05, side=side)
    rays = np.zeros_like(raw)
    for index, (band, width) in enumerate([(0, 1), (20, 7), (180, 3), (298, 2), (150, 2)]):
        rays[index, 3, band : band + width] = 30 * (index + 1)
    error = tvnmf.prepare(raw + rays, baseline="smooth").data - rays - peaks
    assert np.sqrt(np.mean(error[:5, 3] ** 2, axis=1)).max() < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_baseline_leaves_no_false_peak_at_the_ends(seed):
    rng = np.random.default_rng(seed)
    centers, widths = rng.uniform(0.04, 0.96, (4, 8, 1)), rng.uniform(0.003, 0.01, (4, 8, 1))
    spectra = (1 / (1 + ((X - centers) / widths) ** 2)).sum(axis=1)
    peaks = rng.dirichlet([0.5] * 4, (16, 16)) @ spectra
    humps = np.exp(-0.5 * ((X - [[0.2], [0.8]]) / [[0.2], [0.15]]) ** 2)
    raw = rng.normal(peaks + rng.uniform(1, 6, (16, 16, 2)) @ humps, 0.05)
    error = (tvnmf.prepare(raw, baseline="smooth").data - peaks).mean(axis=(0, 1))
    assert error[[0, -1]].max() < 0.05


def carbon(hump, seed=0):
    """Counts, the amounts, and spectra of which the first has carbon's broad D and G bands."""
    rng = np.random.default_rng(seed)
    centers, widths = np.array([[0.7, 0.84, 0.7, 0.84, 0.2], [0.055, 0.03, 0.016, 0.01, 0.006]])
    lines = 1 / (1 + ((X - centers[:, None]) / widths[:, None]) ** 2)
    spectra = [[1, 1, 0, 0, 0], [0, 0, 0.5, 1, 0], [0, 0, 0, 0, 1]] @ lines
    amounts = 700 * rng.dirichlet([0.3] * 3, 400)
    moving = np.exp(-3 * (X - rng.normal(0.3, 0.08, (400, 1))) ** 2)
    under = rng.uniform(150, 300, (400, 1)) * (1 + 0.3 * X + hump * moving)
    return rng.poisson(amounts @ spectra + under)[None], amounts, spectra


@pytest.mark.parametrize(("hump", "seed"), [(0, 0), (0, 1), (3, 2)])
def test_broad_bands_are_kept_and_no_peak_is_invented(hump, seed):
    raw, amounts, spectra = carbon(hump, seed)
    found = np.linalg.lstsq(amounts, tvnmf.prepare(raw, baseline="smooth").data[0])[0]
    assert 0.85 < found[0].sum() / spectra[0].sum() < 1.1
    assert (found - spectra).max() < 0.05


@pytest.mark.parametrize("span", [(1000, 1800), (200, 2000)])
def test_bands_whose_widths_change_are_not_taken_for_a_changing_baseline(span):
    rng, shift = np.random.default_rng(0), np.linspace(*span, 400)
    height, ratio, d_width, g_width, glow = rng.uniform(
        [300, 0.7, 60, 28, 200], [1000, 1, 100, 40, 500], (300, 1, 5)
    ).transpose(2, 0, 1)
    d, g = (1 / (1 + ((shift - at) / by) ** 2) for at, by in ((1350, d_width), (1590, g_width)))
    bands = height * (ratio * d + g)
    flat = tvnmf.prepare(rng.poisson(bands + glow * shift / 1500)[None], baseline="smooth").data
    assert flat.sum() == pytest.approx(bands.sum(), rel=0.15)


@pytest.mark.parametrize("n_bands", [4, 9, 40])
@pytest.mark.parametrize("level", [0, 7])
def test_flat_spectra_are_all_baseline(n_bands, level):
    flat = tvnmf.prepare(np.full((8, 8, n_bands), level, float), baseline="smooth").data
    np.testing.assert_allclose(flat, 0, atol=1e-6)


def test_the_stiffness_runs_from_a_line_to_a_curve_that_follows_broad_bands():
    raw = carbon(0)[0]
    supple, middling, stiff = (
        tvnmf.prepare(raw, baseline="smooth", baseline_stiffness=stiffness).data
        for stiffness in (0, 0.5, 1)
    )
    np.testing.assert_array_equal(stiff, tvnmf.prepare(raw, baseline="linear").data)
    assert supple.sum() < middling.sum() < stiff.sum()
    assert supple.sum() < 0.7 * stiff.sum()


def test_the_laser_line_s_wing_does_not_bend_the_baseline():
    raw, peaks = raman(0.05)
    flat = tvnmf.prepare(raw + 15 * np.exp(-X / 0.005), baseline="smooth").data
    assert np.abs((flat - peaks).mean(axis=(0, 1))[X > 0.05]).max() < 0.05


def test_a_particle_of_one_pixel_keeps_its_peak():
    raw, peaks = raman(0.02)
    particle = 2 * np.exp(-0.5 * ((X - 0.6) / 0.01) ** 2)
    raw[5, 5] += particle
    flat = tvnmf.prepare(raw, baseline="smooth").data
    np.testing.assert_allclose(flat[5, 5], peaks[5, 5] + particle, atol=0.1)


def test_missing_values_and_bad_bands_move_no_baseline():
    raw, peaks = raman(0.01)
    raw[..., 200:204], raw[0, 0], raw[1, 1, 140:160] = 1e4, np.nan, np.nan
    good = (np.arange(300) < 200) | (np.arange(300) >= 204)
    flat = tvnmf.prepare(tvnmf.Cube(raw, good_bands=good), baseline="smooth").data
    np.testing.assert_array_equal(np.isnan(flat), np.isnan(raw))
    assert np.nanmax(np.abs(flat - peaks)[..., good]) < 0.06


def test_a_fit_on_some_bands_is_their_least_squares_fit_however_many_are_left_out():
    rng = np.random.default_rng(0)
    span, spectra = np.linalg.qr(rng.normal(size=(60, 8)))[0], rng.normal(size=(40, 60))
    kept = np.array([rng.permutation(60) >= index // 2 for index in range(40)])
    expected = [
        span @ np.linalg.lstsq(span[bands], spectrum[bands])[0]
        for bands, spectrum in zip(kept, spectra, strict=True)
    ]
    np.testing.assert_allclose(removal._fit_on(kept, spectra, span), expected, atol=1e-7)


def test_the_order_of_the_bands_does_not_matter_and_one_spectrum_will_do():
    raw, peaks = raman(0.01)
    backwards = tvnmf.prepare(tvnmf.Cube(raw[..., ::-1], X[::-1]), baseline="smooth")
    np.testing.assert_allclose(backwards.data[..., ::-1], peaks, atol=0.06)
    single = tvnmf.prepare(raw[0, 0], baseline="smooth")
    np.testing.assert_allclose(single.data, peaks[0, 0], atol=0.06)


def test_a_smooth_baseline_holds_only_within_its_range():
    raw, peaks = raman(0.01)
    raw[..., X < 0.05] += 500
    flat = tvnmf.prepare(tvnmf.Cube(raw, X), baseline="smooth", baseline_range=(0.06, 1))
    np.testing.assert_array_equal(flat.good_bands, X >= 0.06)
    assert np.abs(flat.data - peaks)[..., flat.good_bands].max() < 0.06


def test_the_fits_agree_with_pybaselines():
    fitter = pytest.importorskip("pybaselines").Baseline(X)
    raw = raman(0.005)[0]
    shapes, weights = polynomial.polynomials(X, 0, 1, 6), np.where(FREE, 1, 0.01)
    ours = raw[0, 0] @ polynomial.weighted_fit(shapes, weights) @ shapes
    np.testing.assert_allclose(ours, fitter.poly(raw[0, 0], 6, weights=weights)[0], atol=1e-8)
    baselines = raw - tvnmf.prepare(raw, baseline="smooth").data
    theirs = [fitter.arpls(spectrum, lam=1e4)[0] for spectrum in raw[0]]
    assert np.sqrt(np.mean((baselines[0] - theirs) ** 2)) < 0.01


@pytest.mark.parametrize("window", [None, (420, 510)])
def test_a_power_law_leaves_the_edges(window):
    raw, edges = eels(1000)
    flat = tvnmf.prepare(tvnmf.Cube(raw, ENERGY, "eV"), baseline="power-law", baseline_range=window)
    assert np.abs(flat.data - edges).max() < 0.01 * edges.max()
    np.testing.assert_array_equal(flat.good_bands, (window or (0,))[0] <= ENERGY)


@pytest.mark.parametrize("window", [None, (400, 450)])
def test_edges_too_faint_for_any_pixel_are_not_taken_for_background(window):
    rng, energy = np.random.default_rng(0), np.linspace(400, 900, 1000)
    steps = (energy > [[456], [532], [640]]) * (energy / 400) ** -3
    edges = 0.6 * rng.random((24, 24, 3)) @ steps
    heights, exponents = rng.uniform(1, 4, (24, 24, 1)), rng.normal(3, 0.2, (24, 24, 1))
    cube = tvnmf.Cube(rng.poisson(heights * (energy / 400) ** -exponents + edges), energy)
    flat = tvnmf.prepare(cube, baseline="power-law", baseline_range=window).data
    # The exponent's own standard error leaves about a seventh in doubt.
    assert flat.mean() == pytest.approx(edges.mean(), rel=0.3)


def test_a_power_law_is_not_biased_by_few_counts():
    raw, edges = eels(5, side=64)
    cube = tvnmf.Cube(np.random.default_rng(1).poisson(raw), ENERGY, "eV")
    flat = tvnmf.prepare(cube, baseline="power-law", baseline_range=(400, 515)).data
    assert flat[..., 120:].mean() == pytest.approx(edges[..., 120:].mean(), rel=0.03)


def test_known_spectra_lose_their_baselines_once_even_after_denoising():
    flat = tvnmf.prepare(raman(0.01)[0], baseline="smooth")
    once = known_spectra(PEAKS + 3 + X**2, flat).values
    np.testing.assert_allclose(once, PEAKS, atol=0.01)
    np.testing.assert_allclose(known_spectra(once, flat).values, once, atol=0.002)
    denoised = tvnmf.denoise(flat)
    result = tvnmf.unmix(denoised, 3, known=PEAKS + 3 + X**2)
    np.testing.assert_allclose(result.endmembers, PEAKS, atol=0.03)
    assert result.details["preparation"] == [{"baseline": "smooth"}]


@pytest.mark.parametrize(
    ("centers", "options", "message"),
    [
        (X, {"baseline": "rubber"}, "one of 'linear'"),
        (X, {"baseline_range": (0, 1)}, "no baseline"),
        (X, {"baseline": "smooth", "baseline_range": (5, 6)}, "holds 0 usable bands"),
        (X, {"baseline": "smooth", "baseline_range": 5}, r"a pair \(low, high\)"),
        (X, {"baseline": "linear", "baseline_stiffness": 0}, "only a smooth baseline"),
        (X, {"baseline": "smooth", "baseline_stiffness": 2}, "from 0 to 1"),
        (None, {"baseline": "power-law"}, "no band centres"),
        (X + 1, {"baseline": "power-law", "dark": 100}, "not positive"),
    ],
)
def test_bad_baselines_are_refused(centers, options, message):
    with pytest.raises(tvnmf.InputError, match=message):
        tvnmf.prepare(tvnmf.Cube(raman(0.1, side=4)[0], centers), **options)


def test_the_oxides_show_titanium_on_one_side_and_manganese_on_the_other(lab):
    flat = tvnmf.prepare(tvnmf.read_cube(lab / "oxides/line_scan.hspy"), baseline="power-law")
    spectra, energy = flat.data[0], flat.band_centers
    assert np.abs(spectra[:, energy < 445].mean(axis=1)).max() < 0.002 * spectra.max()

    def jump(onset):
        after, before = ((energy > onset + low) & (energy < onset + low + 10) for low in (0, -20))
        return spectra[:, after].mean(axis=1) - spectra[:, before].mean(axis=1)

    assert np.corrcoef(jump(456), jump(638))[0, 1] < -0.95

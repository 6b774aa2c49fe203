"""Detector faults are repaired, and what only looks like one is not."""

import json

import dask.array
import numpy as np
import pytest
from synthetic import field, mixture, paired, rms, spectra

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.estimation.statistics import measure
from napari_tvnmf.analysis.fault_map import FAULT_LABELS, fault_map_steps
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import finish
from napari_tvnmf.samples import fluorescence_scene

SIGMA = 0.02
SCATTERED = np.arange(2, 46, 4), np.arange(11) * 17 % 56


def scene(shape=(48, 56), n_bands=80, sigma=SIGMA, seed=0):
    clean = mixture(shape, n_bands=n_bands, noise=0, seed=seed)[0]
    return clean, np.random.default_rng(seed + 1).normal(clean, sigma)


def statistics(cube):
    job = Job.of(cube, DenoiseSettings(), None)
    return job.source, finish(measure(job.source, job.allowed, DenoiseSettings()))


def peaks(n_bands, centers, width=1.0):
    return np.exp(-0.5 * ((np.arange(n_bands) - np.c_[centers]) / width) ** 2).sum(axis=0)


def stripes(cube, rng):
    shape = cube.shape[1:]
    struck = (rng.random(shape) < 0.3) & (rng.random(shape[1]) < 0.4)
    return cube + struck * rng.choice([-0.15, 0.15], shape)


def stripes_in_the_same_columns(cube, rng):
    struck = (rng.random((cube.shape[1], 1)) < 0.3) & (rng.random(cube.shape[2]) < 0.4)
    return cube + struck * rng.choice([-0.15, 0.15], cube.shape[1:])


def one_offset_in_adjacent_bands(cube, rng):
    struck = cube.copy()
    struck[:, 3::8, 20:45] += rng.choice([-0.15, 0.15], (7, 1))
    return struck


def dead_in_adjacent_bands(cube, rng):
    struck = cube.copy()
    struck[:, rng.choice(cube.shape[1], 4, replace=False), 30:45] = 0
    return struck


def row_stripes(cube, rng):
    return stripes(cube.swapaxes(0, 1), rng).swapaxes(0, 1)


def dead_elements(cube, rng):
    return cube * (rng.random(cube.shape[1:]) > 0.01)


def hot_elements(cube, rng):
    return np.where(rng.random(cube.shape[1:]) < 0.01, 2.0, cube)


def dead_elements_with_noise(cube, rng):
    return np.where(rng.random(cube.shape[1:]) < 0.01, rng.normal(0, SIGMA, cube.shape), cube)


def impulses(cube, rng):
    return np.where(rng.random(cube.shape) < 0.02, rng.integers(0, 2, cube.shape), cube)


def rays(cube, rng):
    struck = cube.reshape(-1, cube.shape[-1]).copy()
    for pixel in rng.choice(len(struck), len(struck) // 30, replace=False):
        width = rng.integers(1, 8)
        start = rng.integers(cube.shape[-1] - width + 1)
        struck[pixel, start : start + width] += rng.uniform(0.4, 20)
    return struck.reshape(cube.shape)


def together(cube, rng):
    return impulses(dead_elements(stripes(cube, rng), rng), rng)


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        (stripes, "stripes"),
        (row_stripes, "stripes"),
        (stripes_in_the_same_columns, "stripes"),
        (one_offset_in_adjacent_bands, "stripes"),
        (dead_in_adjacent_bands, "stuck_elements"),
        (dead_elements, "stuck_elements"),
        (hot_elements, "stuck_elements"),
        (dead_elements_with_noise, "stuck_elements"),
        (impulses, "spikes"),
        (rays, "spikes"),
        (together, "stripes"),
    ],
)
def test_faults_cost_little(fault, kind):
    clean, noisy = scene()
    result = tvnmf.denoise(fault(noisy, np.random.default_rng(2)))
    assert rms(result.data - clean) < 1.19 * rms(tvnmf.denoise(noisy).data - clean)
    assert json.loads(json.dumps(result.details))["repaired"][kind] > 20
    assert np.median(result.noise) == pytest.approx(SIGMA, rel=0.08)


def test_faults_stay_out_of_the_materials():
    cube, endmembers, _ = mixture((48, 56), n_bands=80, noise=SIGMA)
    rng = np.random.default_rng(2)
    result = tvnmf.unmix(rays(together(cube, rng), rng))
    assert len(result.endmembers) == 3
    assert paired(result.endmembers, endmembers)[1] < 0.02
    assert {"spikes", "stripes", "stuck_elements"} <= set(result.details["repaired"])


def test_a_cube_without_faults_is_left_alone():
    noisy = scene()[1]
    on, off = (tvnmf.denoise(noisy, repair=repair) for repair in (True, False))
    np.testing.assert_array_equal(on.data, off.data)
    assert on.details["repaired"] == {}
    assert "repaired" not in off.details


def test_given_weights_take_the_data_as_they_are():
    faulty = rays(scene((12, 12))[1], np.random.default_rng(0))
    result = tvnmf.denoise(faulty, (0, 0))
    np.testing.assert_allclose(result.data, faulty, rtol=1e-5)
    assert "repaired" not in result.details


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(10, 10), (1, 100)])
def test_rays_on_a_small_map(shape, seed):
    rng = np.random.default_rng(seed)
    lines = np.array([peaks(500, rng.uniform(0, 500, 6), 1.5) for _ in range(3)])
    clean = 0.1 + rng.dirichlet(np.ones(3), shape) @ lines
    result = tvnmf.denoise(rays(rng.normal(clean, SIGMA), rng))
    assert result.details["repaired"] == {"spikes": 3}
    assert np.abs(result.data - clean).max() < 5 * SIGMA


@pytest.mark.parametrize("seed", range(4))
def test_wide_rays_hide_neither_in_weak_components_nor_in_a_quiet_band(seed):
    rng = np.random.default_rng(seed)
    clean = scene(n_bands=160)[0]
    clean += 0.04 * field(rng, clean.shape[:2], 8) @ (spectra(rng, 8, 160) - 0.4)
    noisy = rng.normal(clean, np.where(np.arange(160) % 16, SIGMA, SIGMA / 2))
    for y, x in np.ndindex(8, 11):
        start = rng.integers(153)
        noisy[6 * y, 5 * x, start : start + 7] += rng.uniform(0.5, 3)
    source, measured = statistics(noisy)
    assert np.abs(measured.scan.reader.read(source)[0] - clean).max() < 6 * SIGMA


def test_hot_and_dead_pixels_take_their_neighbours_spectra():
    clean, noisy = scene()
    noisy[5, 7], noisy[0, 30], noisy[40, 40] = 0, 0, 1.5
    result = tvnmf.denoise(noisy)
    assert result.details["repaired"] == {"stuck_pixels": 3}
    assert rms((result.data - clean)[[5, 0, 40], [7, 30, 40]]) < 2 * SIGMA


def test_a_dead_pixel_is_found_under_impulses():
    clean, noisy = scene()
    noisy[SCATTERED] = 0
    result = tvnmf.denoise(impulses(noisy, np.random.default_rng(2)))
    assert result.details["repaired"]["stuck_pixels"] == 11
    assert rms((result.data - clean)[SCATTERED]) < 2 * SIGMA


def test_saturated_values_are_predicted():
    rng = np.random.default_rng(0)
    amounts = np.exp(0.6 * field(rng, (48, 56), 2))
    clean = 1200 * amounts @ [peaks(40, [12], 5), peaks(40, [26], 5)]
    clipped = np.minimum(rng.normal(clean + 100, 20), 4095).astype(np.uint16)
    result, saturated = tvnmf.denoise(clipped), clipped == 4095
    assert result.details["repaired"] == {"saturated": saturated.sum()}
    assert rms((clipped - clean - 100)[saturated]) > 500
    assert rms((result.data - clean - 100)[saturated]) < 30


def test_saturation_leaves_no_hole_where_other_channels_say_nothing():
    rng = np.random.default_rng(0)
    clipped = rng.normal(100 + 90 * field(rng, (64, 64), 3), 4).clip(0, 255).astype(np.uint8)
    result = tvnmf.denoise(clipped)
    assert result.details["repaired"] == {"saturated": (clipped == 255).sum()}
    assert result.data[clipped == 255].min() > 240


SIGNATURES = {
    "one narrow peak": lambda: peaks(200, [90], 0.7),
    "two narrow peaks": lambda: peaks(200, [40, 90]),
    "several lines": lambda: peaks(200, [20, 55, 90, 140, 171], 0.5),
    "smooth": lambda: spectra(np.random.default_rng(9), 1, 200)[0],
}


@pytest.mark.parametrize(
    ("where", "signature"),
    [
        (np.s_[20:22, 30:32], "one narrow peak"),
        (np.s_[20, 30:32], "one narrow peak"),
        (SCATTERED, "one narrow peak"),
        (np.s_[20, 30], "two narrow peaks"),
        (np.s_[20, 30], "several lines"),
        (np.s_[20, 30], "smooth"),
        (np.s_[:, 30], "smooth"),
        (np.s_[20], "smooth"),
        (np.s_[:, 30:32], "two narrow peaks"),
        (np.s_[10:30, 30], "several lines"),
    ],
)
@pytest.mark.parametrize("added", [False, True])
def test_peaks_particles_and_roads_survive(where, signature, added):
    clean = scene(n_bands=200)[0]
    clean[where] = added * clean[where] + SIGNATURES[signature]()
    result = tvnmf.denoise(np.random.default_rng(1).normal(clean, SIGMA))
    assert result.details["repaired"] == {}
    assert np.abs(result.data - clean)[where].max() < 0.12


@pytest.mark.parametrize("seed", range(6))
def test_a_small_map_of_sharp_lines_has_no_stripes(seed):
    rng = np.random.default_rng(seed)
    lines = np.array([peaks(300, rng.uniform(0, 300, 4), 0.8) for _ in range(4)])
    clean = np.maximum(field(rng, (16, 24), 4, 2), 0) @ lines
    assert statistics(rng.poisson(20 + 500 * clean))[1].repaired == {}


def test_a_road_and_a_particle_survive_among_faults():
    clean, rng = scene(n_bands=200)[0], np.random.default_rng(1)
    clean[:, 30], clean[10, 10] = spectra(np.random.default_rng(9), 2, 200)
    error = tvnmf.denoise(together(rng.normal(clean, SIGMA), rng)).data - clean
    assert rms(error[:, 30]) < SIGMA
    assert rms(error[10, 10]) < 2 * SIGMA


@pytest.mark.parametrize("gain", [0, 20])
@pytest.mark.parametrize("brightness", [0.2, 3, 50])
def test_photon_counts_are_no_faults(brightness, gain):
    rng = np.random.default_rng(0)
    lines = np.array([peaks(120, rng.uniform(0, 120, 3), 2) + 0.01 for _ in range(3)])
    counts = rng.poisson(brightness * np.maximum(field(rng, (48, 56), 3), 0) @ lines)
    if gain:
        counts = rng.gamma(counts, gain).round()
    assert statistics(counts)[1].repaired == {}
    counts[7, 9, 60] += 100 * counts.max()
    assert statistics(counts)[1].repaired == {"spikes": 1}


@pytest.mark.parametrize("seed", range(3))
def test_shot_noise_in_the_bright_parts_of_a_dark_image_is_no_spike(seed):
    counts = np.array(fluorescence_scene(seed=seed).cube.data)
    assert statistics(counts)[1].repaired == {}
    counts[7, 9, 20] += 1500
    assert statistics(counts)[1].repaired == {"spikes": 1}


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_do_not_matter(unit):
    faulty = together(scene()[1], np.random.default_rng(2)).astype(np.float32)
    expected = tvnmf.denoise(faulty).data
    assert rms(tvnmf.denoise(faulty * np.float32(unit)).data / unit - expected) < 0.05 * SIGMA


def test_any_part_is_read_as_the_whole_is():
    cube = together(scene((2 * 24, 56))[1], np.random.default_rng(2)).reshape(2, 24, 56, 80)
    cube[1, 9, 30] = 0
    source, measured = statistics(cube)
    whole = measured.scan.reader.read(source)[0]
    outer, inner = np.s_[1:, 3:20, 11:], np.s_[:, 2:, 5:40:2]
    part = measured.scan.reader.read(source.crop(outer).crop(inner))[0]
    np.testing.assert_allclose(part, whole[outer][inner], atol=1e-5)


def test_tiles_masks_and_missing_values():
    clean, noisy = scene((96, 96), n_bands=48)
    faulty, mask = together(noisy, np.random.default_rng(2)), np.ones((96, 96), bool)
    faulty[50, 50, 3:6], mask[:30, :40] = np.nan, False
    before = faulty.copy()
    result = tvnmf.denoise(dask.array.from_array(faulty, 32), mask=mask, memory_limit=0.003)
    data = np.asarray(result.data)
    assert result.details["tiles"] > 1
    assert rms((data - clean)[mask]) < 0.3 * SIGMA
    assert np.isnan(data[50, 50, 3:6]).all()
    np.testing.assert_array_equal(data[~mask], before[~mask])
    np.testing.assert_array_equal(faulty, before)


def test_the_map_shows_where():
    noisy, expected = scene()[1], np.zeros((48, 56), int)
    noisy[:, 5, 10] += 0.3
    noisy[12, :, 40] = 0
    noisy[30, 30] = 0
    noisy[40, 5, 60:63] += 3
    expected[:, 5], expected[12] = FAULT_LABELS["stripes"], FAULT_LABELS["stuck_elements"]
    expected[30, 30], expected[40, 5] = FAULT_LABELS["stuck_pixels"], FAULT_LABELS["spikes"]
    np.testing.assert_array_equal(finish(fault_map_steps(noisy, DenoiseSettings())), expected)


@pytest.mark.parametrize("call", [tvnmf.denoise, tvnmf.unmix])
def test_an_excluded_range_without_bands_is_pointed_out(call):
    cube = tvnmf.Cube(mixture()[0], np.linspace(0.4, 2.4, 40), "µm")
    warnings = call(cube, exclude_bands=[(1.34, 1.45), (1800, 1950)]).warnings
    (warning,) = [text for text in warnings if "excluded range" in text]
    assert "1800 to 1950" in warning
    assert "0.4 to 2.4" in warning


def test_real_cosmic_rays(lab):
    raw = np.asarray(tvnmf.read_cube(lab / "cosmic_rays/map1.wdf").data)
    result = tvnmf.denoise(raw)
    assert result.details["repaired"] == {"spikes": 3}
    assert result.data.max() < 1100
    assert ((result.data - raw) / result.noise).max() < 6


@pytest.mark.parametrize("name", ["core_shell/core_shell.hspy", "dyes33/mixture.lsm"])
def test_real_counts_are_left_alone(lab, name):
    repaired = statistics(tvnmf.read_cube(lab / name))[1].repaired
    assert set(repaired) <= {"saturated"}

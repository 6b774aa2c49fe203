import pickle

import dask.array as da
import numpy as np
import pytest

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.preparation import pipeline
from napari_tvnmf.analysis.spectra.known import known_spectra

BANDS = np.linspace(-8, 12, 81)


@pytest.fixture
def scanner():
    """Reflectance, and the counts, dark lines and white lines of a line scanner."""
    rng = np.random.default_rng(0)
    spectra = 0.5 + 0.4 * np.sin(np.outer([1, 2, 3], np.arange(40) / 9))
    truth = rng.dirichlet([1] * 3, (9, 12)) @ spectra
    dark = rng.uniform(100, 120, (12, 40))
    white = dark + rng.uniform(0.9, 1.1, (12, 1)) * np.linspace(500, 3000, 40)
    flicker = np.array([-3, 0, 3])[:, None, None]
    return truth, dark + truth * (white - dark), dark + flicker, white + flicker


def test_references_are_averaged_column_by_column(scanner):
    truth, raw, dark, white = scanner
    before = raw.copy()
    np.testing.assert_allclose(tvnmf.prepare(raw, dark=dark, white=white).data, truth)
    absorbance = tvnmf.prepare(raw, dark=dark[1], white=tvnmf.Cube(white), absorbance=True)
    np.testing.assert_allclose(absorbance.data, -np.log10(truth))
    np.testing.assert_array_equal(raw, before)


def test_a_reference_may_be_a_number_a_spectrum_or_a_frame(scanner):
    truth, raw, *_ = scanner
    lamp = np.linspace(200, 900, 40)
    flat = tvnmf.prepare(truth * (lamp - 7) + 7, dark=7, white=tvnmf.Spectra(lamp))
    np.testing.assert_allclose(flat.data, truth)
    np.testing.assert_allclose(tvnmf.prepare(truth * raw, white=raw).data, truth)


def test_a_region_is_one_spectrum_unless_it_spans_the_columns(scanner):
    truth, raw, dark, white = scanner
    raw[:3], mask = white, np.zeros((9, 12), bool)
    mask[:3] = True
    np.testing.assert_allclose(tvnmf.prepare(raw, dark=dark, white=mask).data[3:], truth[3:])
    mask[:, 4:] = False
    np.testing.assert_allclose(tvnmf.prepare(raw, white=mask).data, raw / raw[mask].mean(axis=0))


def test_references_are_found_beside_a_capture_and_recorded(scanner, tmp_path):
    truth, *cubes = scanner
    for prefix, data in zip(("", "DARKREF_", "WHITEREF_"), cubes, strict=True):
        tvnmf.save(tvnmf.Cube(data), tmp_path / f"{prefix}core.hdr")
    cube = tvnmf.read_cube(tmp_path / "core.hdr")
    flat = tvnmf.prepare(cube, dark="auto", white="auto")
    np.testing.assert_allclose(flat.data, truth, rtol=1e-5)
    tvnmf.save(tvnmf.unmix(flat, 3), tmp_path / "result.zarr")
    (steps,) = tvnmf.read_result(tmp_path / "result.zarr").details["preparation"]
    np.testing.assert_array_equal(tvnmf.prepare(cube, **steps).data, flat.data)
    with pytest.raises(tvnmf.InputError):
        tvnmf.save(flat, tmp_path / "WHITEREF_core.hdr", overwrite=True)


def test_the_cropped_sediment_core_becomes_reflectance(lab):
    core, dark, white = (
        tvnmf.read_cube(lab / f"sediment_core/{prefix}CORE_XYZ.tif")
        for prefix in ("", "DARKREF_", "WHITEREF_")
    )
    low, high = (np.mean(cube.data, axis=0, dtype=float)[88 : 88 + 1199] for cube in (dark, white))
    flat = tvnmf.prepare(core, dark=dark, white=white)
    np.testing.assert_allclose(flat.data, (core.data - low) / (high - low), atol=1e-5)


def test_values_without_light_are_missing(scanner):
    _, raw, dark, white = scanner
    white[:, 5, 7], raw[2, 2, 2] = dark[:, 5, 7], 0
    missing = np.isnan(tvnmf.prepare(raw, dark=dark, white=white, absorbance=True).data)
    assert missing[:, 5, 7].all() and missing[2, 2, 2] and missing.sum() == 10


@pytest.mark.parametrize("scale", [1, 100])
def test_transmittance_may_be_in_per_cent(scanner, scale):
    flat = tvnmf.prepare(scale * scanner[0], absorbance=True)
    np.testing.assert_allclose(flat.data, -np.log10(scanner[0]))


def test_known_spectra_are_calibrated_only_if_they_are_raw(scanner):
    truth, raw, dark, white = scanner
    flat = tvnmf.prepare(raw, dark=dark, white=white, bin_bands=2)
    library = truth[0, 0]
    control = dark.mean((0, 1)) + library * (white - dark).mean((0, 1))
    binned = library.reshape(-1, 2).mean(axis=1)
    np.testing.assert_allclose(known_spectra([library, control], flat).values, [binned] * 2)
    np.testing.assert_allclose(known_spectra([binned], flat).values, [binned])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"white": np.ones((3, 11, 40))}, "11 columns, but the cube has 12"),
        ({"dark": np.ones(39)}, "39 bands, but the cube has 40"),
        ({"dark": np.nan}, "dark reference is missing"),
        ({"white": np.eye(9, 12, dtype=int)}, "boolean mask"),
        ({"white": 5, "dark": 9}, "not swapped"),
        ({"white": np.zeros((9, 12), bool)}, "0 pixels"),
        ({"white": "auto"}, "No WHITEREF_ file"),
        ({"absorbance": True}, "Give the white reference"),
        ({"bin_pixels": 10}, "smaller bin"),
        ({"bin_bands": 0}, "at least 1"),
        ({"align": (100, 200)}, "holds 0 bands"),
    ],
)
def test_bad_steps_are_refused(scanner, options, message):
    with pytest.raises(tvnmf.InputError, match=message):
        tvnmf.prepare(scanner[1], **options)


def test_absorbance_needs_some_light():
    with pytest.raises(tvnmf.InputError, match="no value is positive"):
        tvnmf.prepare(np.full((3, 3, 8), -0.2), absorbance=True)


def test_binning_adds_counts_and_carries_the_geometry():
    counts = np.random.default_rng(0).integers(200, 255, (2, 5, 7, 7), np.uint8)
    place = tvnmf.Georeference((30, 0, 500, 0, -30, 900), 32633)
    geometry = tvnmf.Geometry(("z", "y", "x"), (5, 2, 3), (0, 10, 20), ("µm",) * 3, place)
    cube = tvnmf.Cube(counts, np.arange(7) * 10, "nm", np.arange(7) != 4, geometry=geometry)
    binned = tvnmf.prepare(cube, bin_pixels=2, bin_bands=3)
    expected = counts[:, :4, :6, :6].reshape(2, 2, 2, 3, 2, 2, 3).sum(axis=(2, 4, 6))
    np.testing.assert_array_equal(binned.data, expected)
    assert binned.band_centers.tolist() == [10, 40]
    assert binned.good_bands.tolist() == [True, False]
    assert (binned.geometry.scale, binned.geometry.origin) == ((5, 4, 6), (0, 11, 21.5))
    assert binned.geometry.georeference == tvnmf.Georeference((60, 0, 500, 0, -60, 900), 32633)


def test_a_bin_is_scaled_up_for_what_it_lacks_and_a_line_stays_a_line():
    line = np.array([[[1.0], [np.nan], [np.nan], [np.nan], [2], [3]]])
    np.testing.assert_array_equal(tvnmf.prepare(line, bin_pixels=2).data.ravel(), [2, np.nan, 5])


def drifting(shifts):
    at = BANDS - shifts[..., None]
    return 500 * np.exp(-0.5 * (at / 0.8) ** 2) + 100 * np.exp(-0.5 * ((at - 7) / 1.2) ** 2) + 20


@pytest.mark.parametrize("order", [1, -1])
def test_alignment_brings_the_peaks_together_and_leaves_empty_pixels(order):
    rng = np.random.default_rng(0)
    shifts = rng.uniform(-1.2, 1.2, (12, 12))
    raw = drifting(shifts)
    raw[0, 0] = 20
    raw = rng.normal(raw, 0.5)
    aligned = tvnmf.prepare(tvnmf.Cube(raw[..., ::order], BANDS[::order]), align=(-4, 4))
    data = aligned.data[..., ::order]
    np.testing.assert_array_equal(data[0, 0], raw[0, 0])
    assert np.abs(data[1:] - data[1:].mean(axis=(0, 1))).max() < 3
    assert np.abs(data[1:].mean(axis=(0, 1)) - drifting(np.median(shifts))).max() < 10


def test_noise_alone_cannot_be_aligned():
    with pytest.raises(tvnmf.InputError, match="No peak stands out"):
        tvnmf.prepare(np.random.default_rng(0).normal(size=(12, 12, 200)), align=(0, 199))


def test_lazy_data_stays_unread_and_gives_the_same_values(tmp_path):
    rng = np.random.default_rng(0)
    raw = rng.poisson(drifting(rng.uniform(-1, 1, (141, 131)))).astype(np.uint16)
    steps = {
        "dark": rng.random((131, 81)),
        "align": (16, 48),
        "bin_pixels": 2,
        "baseline": "smooth",
    }
    expected = tvnmf.prepare(raw, **steps).data
    reads = []
    lazy = da.from_array(raw, (45, 50, 30)).map_blocks(lambda x: reads.append(x) or x, meta=raw)
    flat = tvnmf.prepare(lazy, **steps).data
    assert not reads
    np.testing.assert_allclose(flat.compute(), expected, atol=0.01)
    np.testing.assert_allclose(flat[::-3, 7, 5:9].compute(), expected[::-3, 7, 5:9], atol=0.01)
    np.save(tmp_path / "raw.npy", raw)
    mapped = tvnmf.prepare(np.load(tmp_path / "raw.npy", "r"), **steps).data
    assert isinstance(mapped, da.Array)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(mapped)), expected, atol=0.01)


@pytest.fixture
def reads(monkeypatch):
    """The shape of each part of a raw cube that is read."""
    shapes, read_part = [], pipeline.read_part

    def recorded(*arguments):
        part = read_part(*arguments)
        shapes.append(part.shape)
        return part

    monkeypatch.setattr(pipeline, "read_part", recorded)
    return shapes


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_a_tile_of_a_lazy_cube_is_prepared_alone(scanner, reads, scheduler):
    truth, raw, dark, white = scanner
    flat = tvnmf.prepare(da.from_array(raw), dark=dark, white=white).data
    tile = flat[2:8, 4:][1:, :3].compute(scheduler=scheduler)
    np.testing.assert_allclose(tile, truth[3:8, 4:7])
    assert reads == [(5, 3, 40)]


def test_large_bins_are_read_a_few_at_a_time(scanner, reads, monkeypatch):
    truth, raw, dark, white = scanner
    monkeypatch.setattr(pipeline, "_READ_VALUES", 800)
    flat = tvnmf.prepare(da.from_array(raw), dark=dark, white=white, bin_pixels=3).data
    np.testing.assert_allclose(flat, truth.reshape(3, 3, 4, 3, 40).mean(axis=(1, 3)))
    sizes = np.prod(reads, axis=1)
    assert sizes.max() <= 800 and sizes.sum() == raw.size


def test_saturated_counts_become_missing_before_a_reference_hides_them(scanner):
    _, raw, dark, _ = scanner
    clipped = np.minimum(2.5 * raw, 4095).astype(np.uint16)
    missing = np.isnan(tvnmf.prepare(clipped, dark=dark).data)
    np.testing.assert_array_equal(missing, clipped == 4095)
    assert missing.any() and not np.isnan(tvnmf.prepare(clipped, dark=100).data).any()

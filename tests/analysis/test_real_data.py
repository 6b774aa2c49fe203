"""What real files bring: odd types and units, missing values, masks, stacks and line scans."""

import dask.array as da
import numpy as np
import pytest
import zarr
from synthetic import errors, mixture, paired, rms

import napari_tvnmf as tvnmf

CUBE, ENDMEMBERS, ABUNDANCES = mixture((24, 28))
CLEAN = ABUNDANCES @ ENDMEMBERS
CALLS = {
    "denoise": lambda data, **options: tvnmf.denoise(data, **options).data,
    "denoise with weights": lambda data, **options: (
        tvnmf.denoise(data, (0.003, 0.001), **options).data
    ),
    "unmix": lambda data, **options: tvnmf.unmix(data, 3, **options).reconstruct(),
    "unmix with weights": lambda data, **options: tvnmf.unmix(
        data, 3, weights=(0.003, 0.001), max_iterations=60, **options
    ).reconstruct(),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
automatic_calls = pytest.mark.parametrize("call", [CALLS["denoise"], CALLS["unmix"]])


@automatic_calls
@pytest.mark.parametrize("unit", [1e-12, 1e9])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_units_do_not_matter(call, unit, dtype):
    assert rms(call((CUBE * unit).astype(dtype)) / unit - call(CUBE)) < 2e-4


@automatic_calls
@pytest.mark.parametrize("dtype", ["u1", ">i2", "<u2", ">u4", "i8", ">f4", "f2"])
def test_any_number_type(call, dtype):
    counts = np.round(CUBE * 150)
    assert rms(call(counts.astype(dtype)) - call(counts)) < 0.03


@every_call
def test_input_is_never_changed_and_axis_order_is_kept(call):
    data = np.moveaxis(CUBE, -1, 0).copy()
    data.flags.writeable = False
    np.testing.assert_allclose(
        call(data, spectral_axis=0), np.moveaxis(call(CUBE), -1, 0), atol=1e-5
    )


@every_call
@pytest.mark.parametrize(
    "wrap", [lambda a: da.from_array(a, (7, 9, 11)), zarr.array, np.ndarray.tolist]
)
def test_any_kind_of_array(call, wrap):
    np.testing.assert_allclose(call(wrap(CUBE)), call(CUBE), atol=1e-6)


@every_call
def test_missing_values_cost_only_themselves(call):
    data = CUBE.copy()
    data[:5, :6] = np.nan
    data[..., 7] = np.nan
    data[2:, :, 20] = np.nan
    data[12, 13, 30] = np.inf
    data[np.random.default_rng(0).random(data.shape) < 0.02] = np.nan
    fitted = call(data)
    assert np.isnan(fitted[:5, :6]).all()
    present = np.isfinite(data)
    assert np.isfinite(fitted[present]).all()
    assert rms((fitted - CLEAN)[present]) < 0.009


def test_masked_arrays():
    data = np.ma.masked_array(CUBE.copy())
    data[3] = np.ma.masked
    assert np.isnan(tvnmf.unmix(data, 3).abundances).all(axis=(1, 2)).nonzero()[0].tolist() == [3]


@pytest.mark.parametrize(
    "call", [*CALLS.values(), lambda d, **o: tvnmf.denoise(d, method="median", **o).data]
)
def test_nothing_bleeds_across_a_mask(call):
    mask = np.ones((24, 28), bool)
    mask[:, 10:13] = mask[3:6] = False
    spoilt = np.where(mask[..., None], CUBE, 1e6)
    np.testing.assert_array_equal(call(spoilt, mask=mask)[mask], call(CUBE, mask=mask)[mask])


def test_masked_pixels_are_unchanged_or_nan():
    mask = np.indices((24, 28))[0] > 4
    np.testing.assert_array_equal(tvnmf.denoise(CUBE, mask=mask).data[:5], CUBE[:5])
    result = tvnmf.unmix(CUBE, 3, mask=mask.astype(np.uint8))
    for image in (result.abundances[..., 0], result.brightness, result.residual):
        np.testing.assert_array_equal(np.isnan(image), ~mask)


def test_a_small_patch_of_data_in_a_large_empty_image():
    data = np.full((400, 400, 40), np.nan, np.float32)
    data[200:224, 100:128] = CUBE
    result = tvnmf.unmix(data, 3)
    assert paired(result.endmembers, ENDMEMBERS)[1] < 0.015


def test_dead_bad_and_excluded_bands_stay_out():
    data = CUBE.copy()
    data[..., 3] = 0
    data[..., [10, 30, 31]] = np.random.default_rng(0).normal(0, 50, (24, 28, 3))
    cube = tvnmf.Cube(data, 400 + 10 * np.arange(40), "nm", np.arange(40) != 10)
    result = tvnmf.unmix(cube, 3, exclude_bands=[(700, 710)])
    good = ~np.isin(np.arange(40), [3, 10, 30, 31])
    np.testing.assert_array_equal(result.good_bands, good)
    np.testing.assert_allclose(
        result.abundances, tvnmf.unmix(CUBE[..., good], 3).abundances, atol=2e-3
    )
    np.testing.assert_array_equal(result.endmembers[:, 3], 0)
    assert result.endmembers.max() < 2
    clean = tvnmf.denoise(cube, exclude_bands=[(700, 710)])
    np.testing.assert_array_equal(clean.data[..., ~good], data[..., ~good])


@automatic_calls
def test_band_order_does_not_matter(call):
    order = np.random.default_rng(0).permutation(40)
    shuffled = tvnmf.Cube(CUBE[..., order], order)
    np.testing.assert_allclose(call(shuffled), call(CUBE)[..., order], atol=1e-6)


def test_negative_values():
    lowest = ENDMEMBERS.min(axis=0)
    data = CUBE - lowest
    assert (data < 0).mean() > 0.05
    result = tvnmf.unmix(data, 3)
    assert result.endmembers.min() >= 0
    assert errors(result, ENDMEMBERS - lowest, ABUNDANCES)[1] < 0.03


@pytest.mark.parametrize("shape", [(1, 300), (300, 1), (5, 20, 20), (2, 3, 16, 16)])
def test_line_scans_and_stacks(shape):
    cube, endmembers, abundances = mixture(shape)
    result = tvnmf.unmix(cube, 3)
    assert result.abundances.shape == (*shape, 3)
    assert errors(result, endmembers, abundances)[1] < 0.03
    assert rms(tvnmf.denoise(cube).data - abundances @ endmembers) < 0.004


@pytest.mark.parametrize("shape", [(1, 1, 9), (2, 2, 300), (1, 3, 2), (5, 5, 700), (9, 9, 1)])
@pytest.mark.parametrize("kind", ["random", "constant", "sparse"])
def test_tiny_and_degenerate_cubes_give_finite_feasible_results(shape, kind):
    data = np.random.default_rng(0).random(shape)
    data = {"random": data, "constant": np.ones(shape), "sparse": data == data.max(axis=(0, 1))}[
        kind
    ]
    assert np.isfinite(tvnmf.denoise(data).data).all()
    for count in (None, min(2, shape[0] * shape[1], shape[2])):
        result = tvnmf.unmix(data, count)
        assert np.isfinite(result.endmembers).all()
        assert np.isfinite(result.brightness).all()
        np.testing.assert_allclose(result.abundances.sum(axis=-1), 1, atol=1e-5)


def test_noise_free_data_is_left_alone():
    assert rms(tvnmf.denoise(CLEAN).data - CLEAN) < 1e-4
    assert rms(tvnmf.unmix(CLEAN, 3).reconstruct() - CLEAN) < 1e-3
    assert tvnmf.unmix(CLEAN).suggested_count == 3


def test_thousands_of_bands():
    cube, endmembers, abundances = mixture((24, 28), n_bands=1500, noise=0.05)
    assert errors(tvnmf.unmix(cube), endmembers, abundances)[1] < 0.04
    assert rms(tvnmf.denoise(cube).data - abundances @ endmembers) < 0.007


def test_wide_gaps_in_some_pixels_are_predicted_from_the_rest():
    data = CUBE.copy()
    data[:, :10, 10:26] = np.nan
    result = tvnmf.unmix(data)
    angle, rmse = errors(result, ENDMEMBERS, ABUNDANCES)
    assert len(result.endmembers) == 3
    assert angle < 0.015
    assert rmse < 0.03


@pytest.mark.parametrize("fill", [-9999, 65535])
def test_unmarked_fill_values_are_no_data(fill):
    data = np.round(CUBE * 5000)
    data[:4] = data[15, 15] = fill
    result = tvnmf.unmix(data, 3)
    np.testing.assert_array_equal(np.isnan(result.brightness), data[..., 0] == fill)
    assert errors(result, ENDMEMBERS, ABUNDANCES)[1] < 0.02
    assert rms((tvnmf.denoise(data).data / 5000 - CLEAN)[16:]) < 0.004


def test_junk_and_stuck_bands_are_left_out_unasked():
    data = CUBE.copy()
    data[..., 5] = np.random.default_rng(0).normal(0, 100, (24, 28))
    data[..., 9] = 65535
    result = tvnmf.unmix(data, 3)
    assert np.flatnonzero(~result.good_bands).tolist() == [5, 9]
    assert paired(result.endmembers, ENDMEMBERS)[1] < 0.01
    assert result.variance_explained > 0.98


@pytest.mark.parametrize("shape", [(6, 6), (1, 20)])
def test_a_few_unrelated_spectra_are_not_taken_for_noise(shape):
    rng = np.random.default_rng(0)
    clean = rng.dirichlet(np.full(3, 0.3), shape) @ ENDMEMBERS
    assert rms(tvnmf.denoise(rng.normal(clean, 0.01)).data - clean) < 0.01


@pytest.mark.parametrize("per_pixel", [1, 10])
def test_sparse_counts(per_pixel):
    lines = 0.002 + np.exp(-0.5 * ((np.arange(256) - np.array([[40], [120], [200]])) / 3) ** 2)
    clean = per_pixel * mixture((48, 48))[2] @ (lines / lines.sum(axis=1, keepdims=True))
    counts = np.random.default_rng(0).poisson(clean)
    assert rms(tvnmf.denoise(counts).data - clean) < 0.2 * rms(counts - clean)
    assert paired(tvnmf.unmix(counts, 3).endmembers, lines)[1] < 0.3


def test_a_denoised_result_can_be_unmixed():
    clean = tvnmf.denoise(tvnmf.Cube(CUBE, np.arange(40) + 400, "nm"))
    result = tvnmf.unmix(clean, 3)
    assert result.band_unit == "nm"
    assert paired(result.endmembers, ENDMEMBERS)[1] < 0.02

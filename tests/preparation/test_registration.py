"""Drift of the image between bands: finding it, undoing it, and leaving still images alone."""

import dask.array
import numpy as np
import pytest
from scipy.ndimage import shift
from scipy.special import expit, softmax
from synthetic import field, mixture, rms

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.preparation.registration.detection import plain_drift
from napari_tvnmf.cli import main

AXIS = np.linspace(0, 1, 30)
EDGE = expit((AXIS - 0.5) / 0.03)
# The first material is the darkest before the edge, and the brightest after it.
SPECTRA = np.array([0.2 + EDGE, 1 - 0.6 * EDGE, 0.6 + np.exp(-(((AXIS - 0.3) / 0.06) ** 2))])
STEADY = np.outer(AXIS - 0.5, [3, -2])
JUMPING = np.random.default_rng(0).normal(0, 1, (30, 2)) + np.outer(AXIS > 0.6, [-5, 6])
JUMPING -= JUMPING.mean(axis=0)
INNER = np.s_[..., 8:-8, 8:-8, :]


def stack(shifts, noise=0.01, side=48):
    """The drifting cube, and the still one without noise."""
    rng = np.random.default_rng(1)
    still = softmax(3 * field(rng, (side + 20, side + 20), 3), axis=-1) @ SPECTRA
    moved = np.dstack([shift(still[..., band], by) for band, by in enumerate(shifts)])
    return rng.normal(moved, noise)[10:-10, 10:-10], still[10:-10, 10:-10]


@pytest.mark.parametrize("shifts", [STEADY, JUMPING])
def test_drift_is_undone_though_the_contrast_reverses(shifts):
    drifting, still = stack(shifts)
    assert rms((drifting - still)[INNER]) > 0.05
    assert rms((tvnmf.prepare(drifting, register=True).data - still)[INNER]) < 0.011


def test_a_registered_stack_has_the_right_materials():
    result = tvnmf.unmix(tvnmf.prepare(stack(STEADY)[0], register=True))
    assert result.details["preparation"] == [{"register": True}]
    assert len(result.endmembers) == 3
    found, true = (x / np.linalg.norm(x, axis=1)[:, None] for x in (result.endmembers, SPECTRA))
    assert np.arccos((found @ true.T).max(axis=0).clip(max=1)).max() < 0.08


def test_unmix_names_the_drift_and_the_step():
    result = tvnmf.unmix(stack(STEADY)[0], 3)
    assert result.details["advised_preparation"] == {"register": True}
    assert "drifts by 3.5 pixels" in result.warnings[0]
    assert result.warnings[0].endswith("prepare(cube, register=True), or --register.")


def test_a_jump_in_the_last_bands_is_noticed():
    shifts = np.zeros_like(STEADY)
    shifts[-4:] = 4, 3
    drift = plain_drift(stack(shifts)[0], np.ones(len(shifts), bool))
    assert drift.span == pytest.approx(5, abs=0.5)


def test_what_a_band_did_not_see_is_missing_and_a_gap_does_not_grow():
    drifting = stack(STEADY)[0]
    drifting[20, 20, 0] = np.nan
    missing = np.isnan(tvnmf.prepare(drifting, register=True).data[..., 0])
    # The first band lay 1.5 pixels too high, and one too far to the right.
    assert missing[:2].all()
    assert missing[:, -1].all()
    assert missing[2:, :-1].sum() == 1


@pytest.mark.parametrize("kind", ["mixture", "noise", "stray counts", "unrelated", "blank"])
def test_a_still_cube_is_left_as_it_is(kind):
    rng = np.random.default_rng(0)
    cube = {
        "mixture": mixture()[0],
        "noise": rng.normal(size=(40, 40, 20)),
        "stray counts": rng.poisson(0.003, (40, 40, 20)),
        "unrelated": np.maximum(field(rng, (64, 64), 4), 0),
        "blank": np.zeros((20, 20, 3)),
    }[kind]
    assert plain_drift(cube, np.ones(cube.shape[-1], bool)) is None
    np.testing.assert_array_equal(tvnmf.prepare(cube, register=True).data, cube)


def test_each_plane_has_its_own_drift_and_lazy_data_give_the_same_values():
    (first, still), (second, _) = stack(STEADY), stack(-STEADY)
    series = np.array([first, second])
    whole = tvnmf.prepare(series, register=True).data
    assert rms((whole - still)[INNER]) < 0.011
    lazy = tvnmf.prepare(dask.array.from_array(series, (1, 16, 20, 30)), register=True).data
    assert isinstance(lazy, dask.array.Array)
    np.testing.assert_allclose(lazy.compute(), whole, atol=1e-9)
    np.testing.assert_allclose(lazy[1, 5:30, :, 7].compute(), whole[1, 5:30, :, 7], atol=1e-9)


def test_bad_bands_and_the_other_steps_do_not_disturb_it():
    drifting, still = stack(STEADY)
    drifting[..., 10] = 1e9
    white = np.random.default_rng(0).uniform(50, 150, drifting.shape)
    cube = tvnmf.Cube(drifting * white, good_bands=np.arange(30) != 10)
    prepared = tvnmf.prepare(cube, white=white, register=True, bin_pixels=2).data
    error = prepared - tvnmf.prepare(still, white=1, bin_pixels=2).data
    assert rms(error[4:-4, 4:-4, cube.good_bands]) < 0.006


def test_one_particle_in_a_large_empty_image_is_enough():
    y, x = np.indices((200, 180))[..., None] - np.moveaxis(STEADY, -1, 0)[:, None, None]
    radius = np.hypot(y - 160, x - 30)
    particle = expit(8 - radius) * SPECTRA[0] + expit(4 - radius) * SPECTRA[2]
    cube = np.random.default_rng(0).normal(particle, 0.02)
    assert plain_drift(cube, np.ones(30, bool)).span == pytest.approx(np.hypot(3, 2), abs=0.3)


@pytest.mark.parametrize(
    ("shape", "message"), [((1, 50, 9), "at least 12 × 12"), ((20, 20, 1), "two good bands")]
)
def test_what_cannot_be_registered_is_refused(shape, message):
    with pytest.raises(tvnmf.InputError, match=message):
        tvnmf.prepare(np.ones(shape), register=True)


def test_the_command_takes_the_new_steps_and_its_result_records_them(tmp_path):
    tvnmf.save(tvnmf.Cube(stack(STEADY)[0]), source := tmp_path / "stack.hdr")
    flags = ["--register", "--baseline", "smooth", "--baseline-stiffness", "1", "-q"]
    assert main(["denoise", str(source), *flags, "-o", str(tmp_path / "out.zarr")]) == 0
    steps = {"register": True, "baseline": "smooth", "baseline_stiffness": 1}
    assert tvnmf.read_result(tmp_path / "out.zarr").details["preparation"] == [steps]

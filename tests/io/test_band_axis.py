"""Where an array's shape misleads about its band axis, its values decide."""

import numpy as np
import pytest
import tifffile

from napari_tvnmf.io.reading import open_cube
from napari_tvnmf.model.spectral_axis import AxisGuess, guess_spectral_axis
from napari_tvnmf.samples import shapes_scene

SCENE = shapes_scene(64, 64).cube.data


@pytest.mark.parametrize("write", [np.save, tifffile.imwrite])
@pytest.mark.parametrize("bands_first", [False, True])
def test_an_image_as_wide_as_it_has_bands(tmp_path, write, bands_first):
    data, path = SCENE[:48], tmp_path / ("a.npy" if write is np.save else "a.tif")
    stored = np.ascontiguousarray(np.moveaxis(data, 2, 0)) if bands_first else data
    write(path, stored)
    cube = open_cube(path)
    np.testing.assert_array_equal(cube.data, data)
    assert f"axis {0 if bands_first else 2} is taken" in cube.guesses[0]
    assert guess_spectral_axis(stored) == (0 if bands_first else 2)


@pytest.mark.parametrize("kind", ["noise", "layers", "zeros"])
def test_values_that_show_nothing_leave_it_to_the_shape(tmp_path, kind):
    noise = np.random.default_rng(0).normal(0, 0.01, (40, 64, 64))
    data = {"noise": noise, "layers": SCENE[30] + noise, "zeros": 0 * noise}[kind][:, :50]
    np.save(tmp_path / "a.npy", data)
    np.testing.assert_array_equal(open_cube(tmp_path / "a.npy").data, data)


def test_a_guess_of_the_axis_is_told_from_other_guesses(tmp_path):
    np.savez(tmp_path / "a.npz", axis_scan=SCENE[:20], gt=SCENE[:20])
    about_array, about_axis = open_cube(tmp_path / "a.npz").guesses
    assert "axis" in about_array and not isinstance(about_array, AxisGuess)
    assert isinstance(about_axis, AxisGuess)

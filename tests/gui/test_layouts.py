"""Layers from any reader: outputs line up with them, and Inspect reads the right pixel."""

import dask.array
import numpy as np
import pytest
import zarr

from napari_tvnmf.model.spectral_axis import guess_spectral_axis


def stack(data):
    """(t, z, y, x, band), each plane different."""
    planes = [np.roll(data, 5 * shift, axis=1)[::2, ::2] for shift in range(6)]
    return np.reshape(planes, (2, 3, *planes[0].shape))


# Each gives the layer's data, its arguments, and its spectral axis.
LAYOUTS = {
    "bands last, scaled": lambda data: (data, {"scale": (2, 3, 5), "translate": (7, -4, 400)}, 2),
    "rotated, zarr": lambda data: (
        zarr.array(np.moveaxis(data, -1, 0)),
        {"rotate": 30, "scale": (1, 2, 3), "affine": [[1, 0.2, 5], [0, 1, -3], [0, 0, 1]]},
        0,
    ),
    "multiscale, dask": lambda data: (
        [dask.array.from_array(np.moveaxis(data[::s, ::s], -1, 0), chunks=16) for s in (1, 2)],
        {"multiscale": True},
        0,
    ),
    "t, z, channel, y, x": lambda data: (
        np.moveaxis(stack(data), -1, 2),
        {"scale": (1, 4, 1, 0.5, 0.5), "translate": (0, 10, 0, 3, 3)},
        2,
    ),
    "rgb": lambda data: ((data[..., ::14] * 200).clip(0).astype(np.uint8), {"rgb": True}, 2),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_outputs_line_up_and_inspect_reads_the_pixel(user, cube, layout):
    data, arguments, axis = LAYOUTS[layout](cube.data)
    layer = user.viewer.add_image(data, **arguments)
    steps = user.viewer.dims.nsteps
    inspect, denoise = user.widget("Inspect"), user.widget("Denoise")
    assert denoise.spectral_axis.value == axis
    user.press(denoise, "Run")
    denoised = user.viewer.layers[-1]
    np.testing.assert_allclose(denoised.extent.world, layer.extent.world)
    unmix = user.unmix(2)
    assert user.viewer.dims.nsteps == steps
    # The image plane, but on its side.
    user.viewer.dims.transpose()

    spectra = np.moveaxis(np.asarray(data[0] if layer.multiscale else data), axis, -1)
    pixel = (1, 2, 13, 7)[-(spectra.ndim - 1) :]
    for band in (0, spectra.shape[-1] - 1):
        index = pixel if layer.rgb else (*pixel[:axis], band, *pixel[axis:])
        user.point_at(layer, *index)
        for material, shown in zip(unmix.output.materials, user.maps(unmix), strict=True):
            value = shown.get_value(layer.data_to_world(index), world=True)
            assert value == pytest.approx(unmix.output.result.maps[pixel][material.column])
    np.testing.assert_array_equal(inspect.plot.lines["measured"].yData, spectra[pixel])


def test_the_cursor_is_converted_between_units(user, layer, cube):
    user.viewer.add_image(np.ones((4, 4)), units="nm")
    inspect = user.widget("Inspect")
    assert str(user.viewer.dims.units[-1]) == "nanometer"
    user.viewer.cursor.position = (0, 20_000, 3_000)
    user.wait()
    np.testing.assert_array_equal(inspect.plot.lines["measured"].yData, cube.data[10, 6])


def test_the_spectral_axis_can_be_changed(user, cube):
    user.viewer.add_image(np.moveaxis(cube.data, -1, 1))
    unmix = user.widget("Unmix")
    unmix.spectral_axis.value = 1
    user.unmix(2)
    assert unmix.output.result.endmembers.shape == (2, 40)
    assert user.viewer.dims.displayed == (0, 2)


def test_a_closed_widget_leaves_new_layers_alone(user, layer, cube):
    closed = user.widget("Unmix")
    user.viewer.window.remove_dock_widget(closed.native)
    user.viewer.layers.clear()
    added = user.viewer.add_image(np.moveaxis(cube.data, -1, 1))
    unmix = user.widget("Unmix")
    unmix.spectral_axis.value = 1
    user.viewer.add_points()
    assert added.metadata["spectral_axis"] == 1
    assert added not in closed.layer.choices


def test_a_plain_picture_can_be_denoised(user):
    clean = np.zeros((40, 40))
    clean[10:30, 10:30] = 1
    noisy = user.viewer.add_image(np.random.default_rng(0).normal(clean, 0.1))
    user.press(user.widget("Denoise"), "Run")
    assert np.std(user.viewer.layers[-1].data - clean) < 0.6 * np.std(noisy.data - clean)


@pytest.mark.parametrize(
    ("shape", "labels", "axis"),
    [
        ((100, 100, 198), (), 2),
        ((28, 256, 256), (), 0),
        ((500, 400, 5), (), 2),
        ((5, 28, 256, 200), (), 1),
        ((5, 64, 64, 300), (), 3),
        ((50, 4, 64, 64), ("z", "C", "y", "x"), 1),
    ],
)
def test_the_spectral_axis_is_guessed_from_shape_and_labels(shape, labels, axis):
    assert guess_spectral_axis(dask.array.zeros(shape), labels) == axis


def test_the_data_settles_the_axis_where_the_shape_misleads(cube):
    strip = np.concatenate([cube.data, cube.data[::-1, ::-1], np.roll(cube.data, 9, axis=1)])
    assert guess_spectral_axis(strip) == 2
    assert guess_spectral_axis(strip.transpose(2, 1, 0).copy()) == 0


@pytest.mark.own_viewer
def test_everything_fits_a_small_screen_and_follows_the_theme(user, layer):
    # In this order, since napari shrinks a window as it shows it.
    user.viewer.window.show()
    user.viewer.window.resize(1366, 720)
    layer.name = "a long name " * 12
    user.widget("Denoise"), user.widget("Inspect")
    unmix = user.unmix(2)
    for page in unmix.tabs.pages:
        unmix.tabs.open(page)
        user.qtbot.wait(20)
        room = page.parent().size()
        assert page.width() <= room.width() and page.height() <= room.height()
    unmix.tabs.open(unmix.materials_tab)
    unmix.say("a long message " * 20)
    unmix.advice.show()
    user.qtbot.wait(20)
    assert unmix.native.width() < 400
    _, _, width, height = user.viewer.window.geometry()
    assert width <= 1366 and height <= 720
    assert unmix.plot.backgroundBrush().color().lightness() == 0
    user.viewer.theme = "light"
    assert unmix.plot.backgroundBrush().color().lightness() == 255

import threading

import dask.array
import numpy as np
import pytest


def legend(inspect):
    table = inspect.legend
    return {table.item(r, 0).text(): table.item(r, 1).text() for r in range(table.rowCount())}


def test_the_pixel_is_shown_with_its_fit(user, layer, cube):
    inspect, denoise = user.widget("Inspect"), user.widget("Denoise")
    user.press(denoise, "Run")
    user.point_at(layer, 0, 30, 11)
    lines, measured = inspect.plot.lines, cube.data[30, 11]
    clean = denoise.output.result.data[30, 11]
    np.testing.assert_array_equal(lines["measured"].yData, measured)
    np.testing.assert_array_equal(lines["denoised"].yData, clean)
    np.testing.assert_allclose(lines["removed"].yData, measured - clean, atol=1e-6)

    unmix = user.unmix(2)
    result = unmix.output.result
    fitted = result.reconstruct()[30, 11]
    np.testing.assert_allclose(lines["fitted"].yData, fitted, atol=1e-6)
    np.testing.assert_allclose(lines["residual"].yData, measured - fitted, atol=1e-6)
    for material in unmix.output.materials:
        fraction = result.abundances[30, 11, material.column]
        part = result.brightness[30, 11] * fraction * material.spectrum
        np.testing.assert_allclose(lines[f"material {material.slot}"].yData, part, atol=1e-6)
        shown = list(map(float, legend(inspect)[material.name].removesuffix(" %").split("±")))
        error = result.abundance_error[30, 11, material.column]
        assert shown == pytest.approx([100 * fraction, 100 * error], abs=0.5)

    user.tick(inspect.legend.item(0, 0), False)
    assert "measured" not in lines


def test_points_shapes_and_labels_are_pinned(user, layer, cube):
    inspect = user.widget("Inspect")
    lines = inspect.plot.lines

    def check(name, spectra):
        user.wait()
        np.testing.assert_allclose(lines[name].yData, spectra.mean(axis=0), atol=1e-6)
        low, high = (curve.yData for curve in inspect.plot.spreads[name].curves)
        np.testing.assert_allclose((high - low) / 2, spectra.std(axis=0), atol=1e-6)

    points = user.viewer.add_points([[20, 6 * 2, 9 * 0.5]], units=layer.units)
    points.add([3, 40 * 2, 2 * 0.5])
    user.wait()
    np.testing.assert_array_equal(lines["Point 1"].yData, cube.data[6, 9])
    np.testing.assert_array_equal(lines["Point 2"].yData, cube.data[40, 2])

    placed = {"scale": (2, 0.5), "units": "µm"}
    shapes = user.viewer.add_shapes([[[-3, 4.5], [9.5, 20.5]]], shape_type="rectangle", **placed)
    check("Shape 1", cube.data[:10, 5:21].reshape(-1, 40))
    shapes.add_ellipses([[[30, 20], [5.3, 8.3]]])
    y, x = np.indices((48, 44))
    check("Shape 2", cube.data[np.hypot((y - 30) / 5.3, (x - 20) / 8.3) < 1])

    # As napari's own button makes it: with the band axis, and painted at one band.
    labels = user.viewer.add_labels(
        np.zeros((40, 48, 44), int), scale=layer.scale, units=layer.units
    )
    labels.paint((17, 20, 20), 7)
    check("Label 7", cube.data[labels.data[17] == 7])
    assert list(lines) == ["Label 7"]


def test_the_band_line_and_the_slider_move_together(user, layer, cube):
    line = user.widget("Inspect").plot.band_line
    user.viewer.dims.set_current_step(0, 7)
    assert line.value() == pytest.approx(cube.band_centers[7])
    assert user.viewer.canvas.overlays.text.text == f"Band 7: {cube.band_centers[7]:.5g} nm"
    overlays = user.viewer.canvas.overlays
    assert overlays.text.position != overlays.scale_bar.position
    line.setValue(cube.band_centers[31] + 3)
    line.sigDragged.emit(line)
    assert user.viewer.dims.current_step[0] == 31


def test_bands_are_sorted_and_bad_ones_are_gaps(user, cube):
    good = np.arange(40) != 5
    metadata = {"band_centers": cube.band_centers[::-1], "good_bands": good, "spectral_axis": 0}
    layer = user.viewer.add_image(np.moveaxis(cube.data, -1, 0), metadata=metadata)
    inspect = user.widget("Inspect")
    user.point_at(layer, 0, 3, 4)
    line = inspect.plot.lines["measured"]
    np.testing.assert_array_equal(line.xData, cube.band_centers)
    np.testing.assert_array_equal(line.yData, np.where(good, cube.data[3, 4], np.nan)[::-1])
    assert line.opts["connect"] == "finite"


def test_lazy_data_is_read_off_the_main_thread(user, cube):
    threads = []

    def read(block):
        threads.append(threading.current_thread())
        return block

    lazy = dask.array.from_array(np.moveaxis(cube.data, -1, 0), chunks=(40, 16, 16))
    with dask.config.set(scheduler="synchronous"):
        layer = user.viewer.add_image(lazy.map_blocks(read), contrast_limits=(0, 1), cache=False)
        user.viewer.dims.set_point(0, 0)
        threads.clear()
        inspect = user.widget("Inspect")
        user.widget("Unmix")
        for x in range(40):
            user.viewer.cursor.position = layer.data_to_world((0, 5, x))
        user.wait()
    np.testing.assert_array_equal(inspect.plot.lines["measured"].yData, cube.data[5, 39])
    assert threading.main_thread() not in threads
    # The pixels that the cursor only passed over were skipped.
    assert 0 < len(threads) < 30

"""Judging a result, choosing the data, previewing, and repeating a run."""

from dataclasses import replace

import napari
import numpy as np
import pytest
from qtpy.QtCore import QPointF, Qt
from qtpy.QtWidgets import QApplication

from napari_tvnmf.analysis.preview import Preview
from napari_tvnmf.gui.unmix.materials_tab import LOCK, NAME
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import finish


def copied_result(user, widget):
    user.choose(widget, "Repeat", "Copy as Python")
    names = {}
    exec(QApplication.clipboard().text(), names)
    return names["result"]


def test_the_quality_tab_shows_the_diagnostics(user, layer):
    unmix = user.unmix(2)
    tab, result = unmix.quality_tab, unmix.output.result
    assert result.warnings and tab.warnings.text() == "\n".join(result.warnings)
    assert "See the Quality tab" in unmix.status.text()
    assert f"{100 * result.variance_explained:.2f} %" in tab.summary.text()
    np.testing.assert_array_equal(tab.components.line.yData[:8], result.count_curve[:8])
    assert tab.components.marker.value() == result.suggested_count

    for box in tab.boxes.values():
        box.click()
    user.wait()
    # They follow a re-run.
    result, layers = user.unmix(3).output.result, user.viewer.layers
    np.testing.assert_array_equal(layers["scène 1 residual"].data, result.residual)
    np.testing.assert_array_equal(layers["scène 1 brightness"].data, result.brightness)
    dominant = layers["scène 1 dominant material"]
    np.testing.assert_array_equal(dominant.data, result.abundances.argmax(axis=-1) + 1)
    color = layers[result.names[2]].colormap.colors[-1]
    np.testing.assert_allclose(dominant.get_color(3), color, atol=0.003)
    tab.boxes["dominant"].click()
    assert dominant not in layers


def test_the_cost_is_plotted_only_if_it_had_a_course(user, layer):
    unmix = user.unmix(2)
    tab, product = unmix.quality_tab, unmix.output.product
    course = {"converged": True, "iterations": 20, "objective_history": np.array([6, 4.4, 4])}
    product.result = replace(product.result, **course)
    tab.refresh()
    assert tab.convergence.isHidden()
    tab.fold.click()
    np.testing.assert_allclose(tab.convergence.line.getData(), [[0, 10, 20], [50, 10, 0]])
    assert not tab.convergence.isHidden() and "after 20 iterations" in tab.summary.text()
    product.result = replace(product.result, iterations=1, objective_history=np.array([4, 4.0]))
    tab.refresh()
    assert tab.convergence.isHidden() and "Converged at once" in tab.summary.text()


def test_what_denoising_removed_is_a_layer(user, layer):
    denoise = user.widget("Denoise")
    user.press(denoise, "Run")
    denoise.quality_tab.boxes["removed"].click()
    user.wait()
    _, denoised, removed = user.viewer.layers
    np.testing.assert_allclose(removed.data, layer.data - denoised.data)


def test_a_drawn_mask_limits_the_maps(user, layer):
    unmix = user.widget("Unmix")
    user.press(unmix, "Draw")
    user.press(unmix, "Draw")
    assert len(user.viewer.layers) == 2
    user.press(unmix, "Run in mask")
    assert "marks no pixel" in user.errors()[0]
    user.viewer.layers["Mask"].add_rectangles([[[3.5, 5.5], [30.5, 40.5]]])
    user.unmix(2)
    expected = np.zeros((48, 44), bool)
    expected[4:31, 6:41] = True
    np.testing.assert_array_equal(np.isfinite(user.maps(unmix)[0].data), expected)
    assert "The mask has 945 pixels." in unmix.status.text()
    user.viewer.layers["Mask"].data = [np.array([[3.5, 5.5], [3.5, 6.5], [4.5, 6.5], [4.5, 5.5]])]
    user.unmix(1)
    assert "1 pixel: too few to trust" in unmix.status.text()


@pytest.mark.own_viewer
def test_bands_are_excluded_by_dragging_on_the_plot(user, layer, cube):
    user.viewer.window.show()
    unmix = user.widget("Unmix")
    user.press(unmix, "Drag on plot")
    user.qtbot.wait(50)
    plot, centers = unmix.plot, cube.band_centers
    level = np.mean(plot.view.viewRange()[1])
    start, middle, end = (
        plot.mapFromScene(plot.view.mapViewToScene(QPointF(x, level)))
        for x in np.interp([4.5, 7, 9.5], range(40), centers)
    )
    user.qtbot.mousePress(plot.viewport(), Qt.MouseButton.LeftButton, pos=start)
    for point in (middle, end):
        user.qtbot.wait(30)
        user.qtbot.mouseMove(plot.viewport(), point)
    user.qtbot.mouseRelease(plot.viewport(), Qt.MouseButton.LeftButton, pos=end)
    user.unmix(2)
    assert np.flatnonzero(~unmix.output.result.good_bands).tolist() == [5, 6, 7, 8, 9]
    assert len(unmix.data_tab.exclusions.regions) == 1

    for text in ("-5 to 1,5; 7", "-5-1.5, 7"):
        unmix.controls["exclude_bands"].value = text
        assert unmix.controls.read("exclude_bands") == ((-5, 1.5), (7, 7))


def test_any_layer_gets_band_centres_and_false_colour(user, cube, tmp_path):
    layer = user.viewer.add_image(np.moveaxis(cube.data, -1, 0), metadata={"spectral_axis": 0})
    unmix = user.widget("Unmix")
    tab = unmix.data_tab
    tab.first.setText("400")
    tab.last.setText("790")
    user.press(unmix, "Set range")
    np.testing.assert_allclose(unmix.plot.lines["typical"].xData, np.arange(400, 800, 10))

    user.press(unmix, "Show")
    picture = user.viewer.layers[-1]
    assert picture.rgb
    for channel, band in enumerate((24, 15, 6)):
        assert np.corrcoef(picture.data[..., channel].flat, layer.data[band].flat)[0, 1] > 0.999

    np.savetxt(tmp_path / "centres.txt", cube.band_centers)
    user.will_pick(tmp_path / "centres.txt")
    user.press(unmix, "From file…")
    np.testing.assert_allclose(layer.metadata["band_centers"], cube.band_centers)


def test_the_slider_previews_the_visible_region(user, layer, cube):
    denoise = user.widget("Denoise")
    camera = user.viewer.scene.camera
    camera.center, camera.zoom = (40, 11), user.viewer.canvas.size[0] / 40
    for strength in (0.2, 1.5, 4):
        denoise.strength.value = strength
    user.wait()
    preview = user.viewer.layers["Preview"]
    top, left = np.round(layer.world_to_data(preview.data_to_world((0, 0, 0)))[1:]).astype(int)
    _, height, width = preview.data.shape
    assert top == 10 and height == 21

    window = slice(top, top + height), slice(left, left + width)
    newest = finish(Preview(cube, DenoiseSettings()).steps(window, 4))
    np.testing.assert_allclose(np.moveaxis(preview.data, 0, -1), newest, atol=1e-3)
    user.press(denoise, "Run")
    assert [item.name for item in user.viewer.layers] == ["scène 1", "scène 1 denoised"]


def test_the_unmixing_preview_looks_like_the_next_run(user, layer):
    unmix = user.unmix(3)

    def blended():
        pictures = [
            item.colormap.map(np.interp(item.data.ravel(), item.contrast_limits, (0, 1)))[:, :3]
            for item in user.maps(unmix)
        ]
        return np.minimum(sum(pictures), 1).reshape(48, 44, 3)

    before = blended()
    unmix.strength.value = 5
    user.wait()
    preview = user.viewer.layers["Preview"].data / 255
    user.press(unmix, "Run")
    assert np.abs(preview - blended()).mean() < 0.5 * np.abs(preview - before).mean()


def test_the_copied_script_reproduces_the_maps(user, layer):
    unmix = user.unmix(2)
    labels = np.zeros((48, 44), int)
    labels[2:40, 3:] = 1
    mask = user.viewer.add_labels(labels, scale=(2, 0.5), units="µm")
    unmix.data_tab.mask_chooser.choose(mask)
    unmix.materials_tab.table.item(1, NAME).setText('it\'s "known"')
    user.tick(unmix.materials_tab.table.item(1, LOCK))
    unmix.controls["exclude_bands"].value = "1300 to 1500"
    unmix.strength.value = 2
    user.press(unmix, "Run in mask")
    np.testing.assert_allclose(copied_result(user, unmix).maps, user.stacked_maps(unmix), atol=1e-5)
    assert "read_cube" in QApplication.clipboard().text()


def test_the_script_for_another_readers_layer_keeps_its_geometry(user, cube, monkeypatch):
    monkeypatch.setattr(napari, "current_viewer", lambda: user.viewer)
    stack = np.stack([cube.data[:20, :20], cube.data[2:22, :20], cube.data[4:24, :20]])
    layer = user.viewer.add_image(stack, scale=(3, 1, 1, 1), units=("µm", "µm", "µm", "pixel"))
    denoise = user.widget("Denoise")
    user.press(denoise, "Run")
    result = copied_result(user, denoise)
    assert result.geometry.scale == (3, 1, 1)
    np.testing.assert_allclose(result.data, user.viewer.layers[f"{layer.name} denoised"].data)


def test_settings_are_saved_and_loaded(user, layer, tmp_path):
    unmix = user.unmix(3)
    user.tick(unmix.materials_tab.table.item(0, LOCK))
    unmix.controls["tol"].value = "2e-5"
    unmix.controls["weights"][0].value = "0,25"
    settings, known = unmix.controls.settings(), unmix.output.known()
    assert settings.weights == (0.25, 0) and settings.tol == 2e-5
    user.will_pick(tmp_path / "mine.json")
    user.choose(unmix, "Repeat", "Save settings")

    unmix.controls.show(type(settings)())
    unmix.materials_tab.table.selectRow(0)
    user.press(unmix, "Remove")
    user.choose(unmix, "Repeat", "Load settings")
    assert unmix.controls.settings() == settings
    np.testing.assert_array_equal(unmix.output.known().values, known.values)
    user.choose(user.widget("Denoise"), "Repeat", "Load settings")
    assert "other widget" in user.errors()[0]


def test_materials_are_applied_to_another_cube(user, cube, cube_file):
    other = user.viewer.add_image(cube.data[::-1].transpose(2, 0, 1), name="next day")
    user.open(cube_file)
    unmix = user.unmix(3)
    unmix.materials_tab.table.item(0, NAME).setText("quartz")
    first = unmix.output.result
    user.choose(unmix, "Repeat", "Apply these materials to", "next day")
    # The layers say which cube they are of, and that must not reach the result.
    assert "quartz · scène 1" in user.viewer.layers
    user.viewer.layers["quartz · next day"].visible = False
    second = unmix.output.result
    assert unmix.layer.value is other
    assert (second.names, second.colors, second.n_known) == (first.names, first.colors, 3)
    assert np.abs(second.abundances[::-1] - first.abundances).mean() < 0.02

"""The second time round: another cube, another launch, another save under the same name."""

import numpy as np
import pytest
from napari._app_model import get_app_model
from napari.settings import get_settings
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QApplication

import napari_tvnmf as tvnmf
from napari_tvnmf.gui.controls.docking import open_widget
from napari_tvnmf.gui.layers.coordinates import visible_window
from napari_tvnmf.gui.layers.layer_cube import LayerCube


@pytest.fixture
def other_file(cube, tmp_path):
    """Makes a cube with fewer pixels and bands, and no band centres."""

    def make(step=1.0, unit=None):
        geometry = tvnmf.Geometry(("y", "x"), (step, step), (0.0, 0.0), (unit, unit))
        path = tmp_path / f"other {unit}.hdr"
        tvnmf.save(tvnmf.Cube(cube.data[:30, :30, :12], geometry=geometry), path)
        return path

    return make


@pytest.mark.own_viewer
def test_inspect_stays_under_the_canvas_when_napari_remembers_it_there(user, layer):
    get_settings().application.plugin_widget_positions["Inspect (TV-NMF)"] = "bottom"
    user.viewer.window.resize(1366, 720)
    user.viewer.window.show()
    unmix, inspect = open_widget(user.viewer, "Unmix"), open_widget(user.viewer, "Inspect")
    user.widgets += [unmix, inspect]
    user.qtbot.wait(100)
    assert inspect.native.parent().geometry().right() < unmix.native.parent().x()
    assert inspect.plot.height() > 140
    assert user.viewer.window.geometry()[3] <= 720


@pytest.mark.own_viewer
def test_the_menu_finds_the_dock_that_the_plugin_opened(user):
    user.widgets.append(open_widget(user.viewer, "Unmix"))
    get_app_model().commands.execute_command("napari-tvnmf.unmix").result()
    assert list(user.viewer.window.dock_widgets) == ["Unmix (TV-NMF)"]


@pytest.mark.parametrize("order", [1, -1])
def test_cubes_of_wildly_different_scale_share_the_window(user, other_file, order):
    sizes = [(30.0, "m"), (0.5, "nm")][::order]
    # Units count only once the layer without any has gone.
    plain = user.viewer.add_image(np.eye(3))
    _, second = (user.open(other_file(*size))[0] for size in sizes)
    user.viewer.layers.remove(plain)
    unmix = user.unmix(2)
    assert max(user.viewer.dims.nsteps) < 10_000
    np.testing.assert_allclose(user.maps(unmix)[0].extent.world, second.extent.world[:, 1:])
    assert unmix.output.result.geometry == tvnmf.read_cube(second.source.path).geometry


def test_a_second_cube_opens_in_view_at_its_clearest_band(user, layer, cube, other_file):
    user.viewer.dims.set_point(0, 39)
    (second,) = user.open(other_file(400.0, "nm"))
    spread = np.ptp(np.percentile(second.data, [5, 95], axis=(1, 2)), axis=0)
    assert user.viewer.dims.current_step[0] == spread.argmax()
    assert visible_window(user.viewer, LayerCube.of(second), 99) == (slice(0, 30),) * 2
    assert user.viewer.scene.camera.zoom * 30 * 400 > 0.9 * min(user.viewer.canvas.size)


def test_each_cube_has_its_own_mask_count_and_excluded_bands(user, layer, cube_file):
    unmix = user.widget("Unmix")
    user.press(unmix, "Draw")
    mask = user.viewer.layers["Mask"]
    mask.add_rectangles([[[3.5, 5.5], [30.5, 40.5]]])
    unmix.controls["exclude_bands"].value = "1300 to 1500"
    chosen = user.unmix(3).request().settings
    assert user.viewer.canvas.overlays.text.text.endswith("nm")

    user.open(cube_file)
    assert unmix.request().settings == type(chosen)()
    assert unmix.request().mask_layer is None and unmix.run_button.text == "Run"
    unmix.layer.value = layer
    assert unmix.request().settings == chosen and unmix.request().mask_layer is mask
    unmix.data_tab.mask_chooser.widget.native.setCurrentText("(none)")
    assert unmix.request().mask_layer is None


def test_a_library_that_does_not_fit_says_so_in_its_own_tab(user, scene, other_file):
    user.open(other_file())
    user.widget("Unmix").shared.set_library(tvnmf.Spectra(scene.endmembers))
    unmix = user.unmix(2)
    assert "40 bands" in unmix.library_tab.status.text()
    assert not user.errors()


def test_opening_the_saved_maps_keeps_the_users_place(user, layer, tmp_path):
    unmix = user.unmix(3)
    tvnmf.save(unmix.output.result, tmp_path / "maps.tif")
    user.open(tmp_path / "maps.tif")
    assert unmix.layer.value is layer and unmix.materials_tab.table.rowCount() == 3


@pytest.mark.parametrize("end", [0, -1])
def test_deleting_every_layer_empties_the_table(user, layer, end):
    unmix = user.unmix(2)
    while user.viewer.layers:
        user.viewer.layers.pop(end)
    assert unmix.materials_tab.table.rowCount() == 0
    assert not unmix.footer.save_button.isEnabled()


def test_a_saved_result_is_replaced_by_its_name(user, cube, tmp_path):
    tvnmf.save(cube, tmp_path / "cube.hdr")
    user.open(tmp_path / "cube.hdr")
    user.will_answer("may_replace", True)

    def accept_suggestion():
        dialog = QApplication.activeModalWidget()
        user.qtbot.keyClick(dialog.name_box, Qt.Key.Key_Return)
        if dialog.isVisible():
            dialog.reject()

    for count in (2, 3):
        unmix = user.unmix(count)
        QTimer.singleShot(0, accept_suggestion)
        user.choose(unmix, "Save", "Everything")
        assert len(tvnmf.read_result(tmp_path / "cube unmixed.zarr").names) == count

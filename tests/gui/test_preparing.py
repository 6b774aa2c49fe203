import numpy as np
import pytest
from qtpy.QtWidgets import QApplication
from synthetic import mixture

import napari_tvnmf as tvnmf
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.io.results.settings import read_settings
from napari_tvnmf.samples import raman_scene


@pytest.fixture(scope="module")
def tablet():
    return raman_scene(24).cube


@pytest.fixture
def raw(user, tablet, tmp_path):
    tvnmf.save(tablet, tmp_path / "tablet.hdr")
    return user.open(tmp_path / "tablet.hdr")[0]


def pick(box, text):
    box.native.setCurrentIndex(box.native.findText(text))


def added(user, widget):
    user.press(widget, "Add prepared layer")
    return user.viewer.layers[-1]


def test_the_preview_follows_the_cursor_and_the_layer_lies_on_the_raw_one(user, raw, tablet):
    widget = user.widget("Prepare")
    assert widget.absorbance.native.text() == "Absorbance"
    widget.baseline.value, widget.bin_pixels.value, widget.bin_bands.value = "smooth", 2, 3
    expected = tvnmf.prepare(tablet, baseline="smooth", bin_pixels=2, bin_bands=3)
    user.point_at(raw, 10, 5, 17)
    x, y = widget.plot.lines["prepared"].getData()
    np.testing.assert_allclose(x, expected.band_centers)
    np.testing.assert_allclose(y, expected.data[2, 8], atol=0.05)

    layer = added(user, widget)
    np.testing.assert_array_equal(np.moveaxis(layer.data, 0, -1), expected.data)
    np.testing.assert_allclose(layer.data_to_world((0, 0, 0)), raw.data_to_world((1, 0.5, 0.5)))
    assert LayerCube.of(layer).cube().geometry.scale == expected.geometry.scale
    assert widget.sources.source.layer is raw
    assert user.widget("Unmix").source.layer is layer


def test_a_range_is_dragged_in_the_plot_and_a_bad_one_is_explained(user, raw):
    widget = user.widget("Prepare")
    user.press(widget, "Add prepared layer")
    assert "No step is chosen" in user.errors()[0]
    widget.baseline.value = "linear"
    widget.range_buttons["baseline_range"].click()
    widget.plot.view.dragged.emit(500.0, 900.0, True)
    assert widget.settings().baseline_range == (500, 900)
    assert not widget.plot.view.selecting
    widget.baseline_range.value = "1 to 2"
    user.wait()
    assert "0 usable bands" in widget.status.text() and not widget.plot.lines


def test_references_come_from_beside_the_capture_a_region_a_layer_or_a_number(user, cube, tmp_path):
    counts = 10 + 90 * cube.data
    for prefix, data in {"": counts, "DARKREF_": 10 + 0 * counts[:2]}.items():
        tvnmf.save(tvnmf.Cube(data), tmp_path / f"{prefix}core.hdr")
    user.viewer.add_image(np.full((40, 3, 44), 55.0), name="lamp", metadata={"spectral_axis": 0})
    user.open(tmp_path / "core.hdr")
    tile = np.zeros((48, 44), int)
    tile[3:9, 5:8] = 1
    user.viewer.add_labels(tile, name="tile")
    widget = user.widget("Prepare")
    assert widget.dark.current_choice == "DARKREF_core.hdr"

    def prepared():
        return np.moveaxis(added(user, widget).data, 0, -1)

    pick(widget.white, "Region: tile")
    np.testing.assert_allclose(prepared(), cube.data / cube.data[tile > 0].mean(0), atol=1e-4)
    pick(widget.white, "Layer: lamp")
    np.testing.assert_allclose(prepared(), 2 * cube.data, atol=1e-4)
    user.will_answer("ask_text", "100")
    pick(widget.white, "A number…")
    np.testing.assert_allclose(prepared(), cube.data, atol=1e-4)


def test_a_lazy_layer_with_its_bands_last_stays_so(user, cube):
    import dask.array as da

    user.viewer.add_image(da.from_array(cube.data, 16), rgb=False, metadata={"spectral_axis": 2})
    widget = user.widget("Prepare")
    widget.bin_bands.value = 2
    layer = added(user, widget)
    assert isinstance(layer.data, da.Array)
    np.testing.assert_allclose(layer.data[..., 3], cube.data[..., 6:8].sum(axis=-1))


def test_unmix_offers_the_step_and_it_is_recorded_everywhere(user, raw, tablet, tmp_path):
    widget = user.unmix(3)
    assert "baseline" in widget.output.result.warnings[0] and not widget.advice.isHidden()
    user.press(widget, widget.advice.text())
    result = widget.output.result
    assert result.details["preparation"] == [{"baseline": "smooth"}]
    assert len(result.names) == 3 and widget.advice.isHidden()

    user.choose(widget, "Repeat", "Copy as Python")
    script, namespace = QApplication.clipboard().text(), {}
    exec(script, namespace)
    assert "tvnmf.prepare(cube, baseline='smooth')" in script
    np.testing.assert_allclose(namespace["result"].endmembers, result.endmembers, atol=0.01)

    user.will_pick(tmp_path / "settings.json")
    user.choose(widget, "Repeat", "Save settings")
    assert read_settings(tmp_path / "settings.json").preparation[0].baseline == "smooth"
    user.open(tmp_path / "tablet.hdr")
    user.choose(widget, "Repeat", "Load settings")
    assert widget.source.layer is user.viewer.layers[-1] and widget.n_endmembers.value == 3
    np.testing.assert_array_equal(
        widget.source.cube().data, tvnmf.prepare(tablet, baseline="smooth").data
    )


def test_a_script_carries_a_reference_that_was_drawn(user, layer):
    tile = np.zeros((48, 44), int)
    tile[:4] = 1
    user.viewer.add_labels(tile, name="tile", scale=layer.scale[1:], units=layer.units[1:])
    widget = user.widget("Prepare")
    pick(widget.white, "Region: tile")
    prepared = added(user, widget)
    denoise = user.widget("Denoise")
    user.press(denoise, "Run")
    user.choose(denoise, "Repeat", "Copy as Python")
    exec(QApplication.clipboard().text(), namespace := {})
    np.testing.assert_array_equal(namespace["cube"].data, np.moveaxis(prepared.data, 0, -1))


def test_the_stiffness_shows_the_automatic_choice_and_moves_the_drawn_baseline(user, raw, tablet):
    widget = user.widget("Prepare")
    assert not widget.baseline_stiffness.enabled
    widget.baseline.value = "smooth"
    user.point_at(raw, 10, 5, 17)
    assert widget.baseline_stiffness.value is None
    assert 0 < widget.baseline_stiffness.slider.value < 1
    widget.baseline_stiffness.slider.value = 1
    user.wait()
    line = tablet.data[5, 17] - tvnmf.prepare(tablet, baseline="linear").data[5, 17]
    np.testing.assert_allclose(widget.plot.lines["baseline"].getData()[1], line, atol=0.05)
    widget.baseline.value = "linear"
    assert widget.settings().baseline_stiffness is None


def test_unmix_offers_to_undo_a_drift_and_prepare_says_how_large_it_is(user):
    still = mixture(n_bands=24, noise=0.002)[0]
    bands = [np.roll(still[..., band], band // 8, axis=1) for band in range(24)]
    user.viewer.add_image(np.array(bands)[..., 2:], metadata={"spectral_axis": 0})
    unmix = user.widget("Unmix")
    user.press(unmix, "Run")
    user.press(unmix, "⚠ Undo the drift between bands, and run again")
    assert unmix.output.result.details["preparation"] == [{"register": True}]
    assert len(unmix.output.result.endmembers) == 3
    widget = user.widget("Prepare")
    widget.register.value = True
    user.wait()
    assert "drifted by 2.0 pixels" in widget.status.text()

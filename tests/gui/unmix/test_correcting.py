"""From a wrong result to the right one: marks, the band window, other readings and Undo."""

import numpy as np
import pytest
from qtpy.QtGui import QColor, QOpenGLContext

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.band_window import window_map, window_weights
from napari_tvnmf.analysis.spectra.marked import grown
from napari_tvnmf.analysis.spectra.matching import spectral_angles
from napari_tvnmf.analysis.spectra.regions import PixelSelection
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.unmix.materials import Material, to_hold_all, with_known
from napari_tvnmf.gui.unmix.materials_tab import LOCK, NAME
from napari_tvnmf.model.presentation.display import map_limits
from napari_tvnmf.model.provenance import Provenance
from napari_tvnmf.model.steps import finish

BANDS = np.arange(30.0)
SPECTRA = 0.1 + np.exp(-0.5 * ((BANDS - np.array([[5], [14], [23]])) / 1.5) ** 2)
GRAIN = np.s_[4:8, 5:9]


def grain_scene():
    """Two materials side by side, and one grain of a third."""
    labels = np.zeros((24, 24), int)
    labels[:, 12:], labels[GRAIN] = 1, 2
    return np.random.default_rng(0).normal(SPECTRA[labels], 0.02)


def add_cube(user, name="rock", first=400):
    metadata = {"spectral_axis": 0, "band_centers": first + BANDS, "band_unit": "nm"}
    return user.viewer.add_image(grain_scene().transpose(2, 0, 1), name=name, metadata=metadata)


def table(unmix):
    return [(item.name, item.locked) for item in unmix.output.materials]


def assert_all_found(unmix):
    result = unmix.output.result
    spectra = result.endmembers + (0 if result.background is None else result.background)
    assert len(spectra) == 3 and spectral_angles(SPECTRA, spectra).min(axis=1).max() < 0.1


def test_a_click_adds_the_missing_material_and_one_undo_takes_it_back(user):
    add_cube(user)
    unmix = user.unmix(2)
    before = unmix.output.result
    user.press(unmix, "Missing here")
    user.viewer.layers.selection.active.paint((5, 6), 1)
    user.qtbot.waitUntil(lambda: unmix.task.busy)
    user.wait()
    assert_all_found(unmix)
    assert len(user.viewer.layers) == 4 and not unmix.is_outdated()
    user.press(unmix, "Undo")
    np.testing.assert_array_equal(user.stacked_maps(unmix), before.maps)
    assert unmix.n_endmembers.value == 2 and not unmix.is_outdated()
    assert not unmix.footer.undo_button.isEnabled()


def test_a_mark_on_a_material_that_is_there_says_so(user):
    add_cube(user)
    unmix = user.unmix(3)
    user.press(unmix, "Missing here")
    user.viewer.layers.selection.active.paint((18, 18), 1)
    user.qtbot.waitUntil(lambda: unmix.task.busy)
    user.wait()
    assert_all_found(unmix)
    assert "That place matches Material" in unmix.status.text()


def test_the_others_are_locked_only_if_an_addition_evicts_one():
    rows = [Material(row, f"m{row}", "#ffffff", SPECTRA[row], locked=row == 2) for row in range(3)]
    assert to_hold_all(rows, SPECTRA[::-1]) == []
    assert to_hold_all(rows, SPECTRA[[2, 2, 0]]) == rows[:2]


@pytest.mark.own_viewer
def test_another_reading_is_pictured_and_one_click_shows_it(user):
    user.viewer.window.show()
    add_cube(user)
    unmix = user.unmix(2)
    user.qtbot.wait(50)
    user.wait()
    first, card = unmix.output.result, unmix.materials_tab.readings.cards[0]
    assert card.caption.text() == first.details["alternatives"][0]
    picture = card.picture.pixmap().toImage()
    card.click()
    user.wait()
    result = unmix.output.result
    assert first.alternatives[0].items() <= result.settings.items()
    assert_all_found(unmix)
    for row, column in ((6, 7), (18, 5), (18, 18)):
        shown = picture.pixelColor(picture.width() * column // 24, picture.height() * row // 24)
        color = QColor(result.colors[result.maps[row, column].argmax()])
        np.testing.assert_allclose(shown.getRgb(), color.getRgb(), atol=40)
    user.press(unmix, "Undo")
    assert unmix.output.result.settings == first.settings


def test_the_kind_of_data_is_the_files_or_else_the_last_one_chosen(user):
    add_cube(user)
    unmix = user.widget("Unmix")
    unmix.modality.value = "raman"
    unmix.modality.native.activated.emit(unmix.modality.native.currentIndex())
    cube = tvnmf.Cube(grain_scene())
    cube.provenance = Provenance(modality="x-ray")
    user.viewer.add_layer(specs.opened_cube(cube).layer())
    assert unmix.modality.value == "x-ray"
    add_cube(user, "plain")
    assert unmix.modality.value == "raman"
    user.viewer.window.remove_dock_widget(unmix.native)
    assert user.unmix(2).output.result.settings["modality"] == "raman"


def test_a_click_grows_to_its_grain_and_no_further():
    region = grown(grain_scene(), PixelSelection.of_pixel((4, 5)))
    chosen = np.zeros((24, 24), bool)
    chosen[region.window] = region.inside
    assert chosen.sum() == chosen[GRAIN].sum() >= 10


def test_a_band_window_shows_a_peak_and_starts_its_material(user):
    add_cube(user)
    unmix = user.unmix(2)
    user.press(unmix, "Band window")
    unmix.plot.view.dragged.emit(419.5, 426.5, True)
    user.wait()
    shown = user.viewer.layers[-1]
    assert shown.name == "rock 420 nm to 426 nm" and not unmix.controls.read("exclude_bands")
    assert (shown.data > 2).sum() == (shown.data[GRAIN] > 2).sum() == 16
    user.press(unmix, "Add this map's material")
    assert_all_found(unmix)
    assert shown not in user.viewer.layers and not unmix.plot.view.selecting


@pytest.mark.parametrize("sign", [1, -1])
def test_a_window_gives_the_area_of_a_peak_or_dip_on_any_slope(sign):
    positions, slopes = BANDS[::-1] ** 1.2, np.arange(6.0).reshape(2, 3, 1)
    data = 7 + slopes * positions
    data[1, 2, 10:12] += sign * 2.5
    weights = window_weights(positions, BANDS != 13, positions[12], positions[9])
    image = finish(window_map(tvnmf.Cube(data), weights))
    np.testing.assert_allclose(image, [[0, 0, 0], [0, 0, 5]], atol=1e-4)


def test_every_edit_is_undone_and_redone(user, tmp_path):
    add_cube(user)
    unmix = user.unmix(2)
    rows, states = unmix.materials_tab.table, [table(unmix)]
    tvnmf.save(tvnmf.Spectra(SPECTRA[2], ["gold"], 400 + BANDS, "nm"), tmp_path / "gold.csv")
    user.will_pick(tmp_path / "gold.csv")
    for edit in (
        lambda: rows.item(0, NAME).setText("quartz"),
        lambda: user.tick(rows.item(1, LOCK)),
        lambda: user.choose(unmix, "Add", "From a spectra file"),
        lambda: (rows.selectRow(0), user.press(unmix, "Remove")),
    ):
        edit()
        assert table(unmix) != states[-1]
        states.append(table(unmix))
    for button, expected in (("Undo", states[-2::-1]), ("Redo", states[1:])):
        for state in expected:
            user.press(unmix, button)
            assert table(unmix) == state and unmix.n_endmembers.value == len(state)
            drawn = [name for name, _ in state if name != "gold"]
            assert [layer.name for layer in user.viewer.layers[1:]] == drawn


def test_a_spectrum_that_is_only_nearest_replaces_nothing():
    spectra = 1 + 0.1 * np.eye(4)
    rows = [Material(row, f"m{row}", "#ffffff", spectra[row], column=row) for row in range(2)]
    near = tvnmf.Spectra(0.6 * spectra[:2] + 0.4 * spectra[2:], ["a", "b"])
    assert [item.name for item in with_known(rows, near)] == ["m0", "m1", "a", "b"]
    assert [item.locked for item in with_known(rows, tvnmf.Spectra(spectra[1]))] == [False, True]


def test_channels_are_named_and_limit_the_materials(user):
    for name, band in (("DAPI", 5), ("GFP", 14)):
        user.viewer.add_image(grain_scene()[..., band], name=f"cell :: {name}", blending="additive")
    unmix = user.unmix(2)
    assert ", Material" in (text := unmix.plot.read_at(1.1, 0)) and text.startswith("GFP")
    user.press(unmix, "Missing here")
    assert "2 bands can tell no more than 2 apart" in user.errors()[0]
    assert len(unmix.output.materials) == 2 and not unmix.materials_tab.more_button.isEnabled()


def test_two_cubes_keep_their_own_settings_names_and_caption(user):
    first, unmix = add_cube(user), user.widget("Unmix")
    unmix.update(separation=0.5, background="off")
    user.unmix(2)
    add_cube(user, "other", 900)
    assert (unmix.separation.value, unmix.background.value) == (None, "auto")
    user.unmix(2)
    assert {"Material 1 · rock", "Material 1 · other"} < {item.name for item in user.viewer.layers}
    caption = user.viewer.canvas.overlays.text
    assert caption.text.split()[-2].startswith("9")
    unmix.layer.value = first
    user.press(unmix, "Side by side")
    assert user.viewer.canvas.grid.actual_shape(user.viewer.layers) == (1, 2)
    unmix.layer.value = user.viewer.layers["other"]
    assert not user.viewer.canvas.grid.enabled
    unmix.layer.value = first
    user.press(unmix, "Maps")
    assert caption.text.split()[-2].startswith("4") and not user.viewer.canvas.grid.enabled


def test_a_small_fraction_on_a_large_one_gets_the_whole_contrast():
    cell = np.zeros((20, 20))
    cell[5:10, 5:10] = 0.3
    limits = map_limits(np.dstack([1 - cell, cell, 0 * cell]))
    np.testing.assert_allclose(limits, [(0.7, 1), (0, 0.3), (0, 0.2)])


@pytest.mark.own_viewer
def test_layers_are_freed_in_the_canvases_own_context(user):
    """In any other, software OpenGL crashes at a later repaint."""
    user.viewer.window.show()
    add_cube(user)
    unmix, contexts = user.unmix(3), []
    user.viewer.layers.events.removed.connect(
        lambda: contexts.append(QOpenGLContext.currentContext()), position="first"
    )
    for _ in range(2):
        user.qtbot.wait(100)
        unmix.materials_tab.table.selectRow(0)
        user.press(unmix, "Remove")
    assert contexts == [user.viewer.window._qt_viewer.canvas.native.context()] * 2

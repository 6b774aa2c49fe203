"""Picking work up again: settings that come back, earlier results, and one order for all."""

from unittest.mock import Mock

import numpy as np
import pytest
from magicgui.widgets import Widget
from qtpy.QtCore import QTimer

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.unmixing import denoised_input, pipeline
from napari_tvnmf.gui.unmix.materials import Material, to_hold, with_known
from napari_tvnmf.gui.unmix.materials_tab import COLOR, LOCK, NAME
from napari_tvnmf.model.steps import Progress


def names(unmix):
    table = unmix.materials_tab.table
    return [table.item(row, NAME).text() for row in range(table.rowCount())]


def steered_run(user):
    """Three materials in a mask, the second locked, at other settings."""
    unmix = user.unmix(3)
    inside = np.zeros((48, 44), int)
    inside[2:40, 3:] = 1
    unmix.mask.value = user.viewer.add_labels(inside, scale=(2, 0.5), units="µm")
    user.tick(unmix.materials_tab.table.item(1, LOCK))
    unmix.update(strength=2, exclude_bands=[(1300, 1500)], seed=7)
    return user.unmix(3), inside


def test_one_order_and_everything_comes_back(user, layer, cube_file, tmp_path):
    unmix, inside = steered_run(user)
    order, maps = names(unmix), unmix.output.result.maps
    assert order[0] == "Material 2"
    assert [item.name for item in user.viewer.layers if item.name in order] == order
    for entry, name in (("Everything", "all.zarr"), ("Spectra as CSV", "spectra.csv")):
        user.will_pick(tmp_path / name)
        user.choose(unmix, "Save", entry)
        assert tvnmf.read_spectra(tmp_path / name).names[:3] == order

    def check():
        unmix = user.widget("Unmix")
        values = unmix.asdict()
        assert (values["strength"], values["seed"], values["n_endmembers"]) == (2, 7, 3)
        assert values["exclude_bands"] == ((1300, 1500),)
        np.testing.assert_array_equal(values["mask"].data, inside)
        assert names(unmix) == order and unmix.output.known().names == ["Material 2"]
        assert not unmix.is_outdated() and not unmix.source.layer.visible
        return unmix

    user.viewer.window.remove_dock_widget(unmix.native)
    unmix = check()
    for paths in ((cube_file, tmp_path / "all.zarr"), (tmp_path / "all.zarr", cube_file)):
        user.viewer.layers.clear()
        for path in paths:
            user.open(path)
        check()
    user.press(unmix, "Run in mask")
    np.testing.assert_allclose(unmix.output.result.maps, maps, atol=0.02)
    assert len(user.viewer.layers) == 5


def test_a_saved_denoising_brings_back_its_settings(user, cube_file, tmp_path):
    tvnmf.save(tvnmf.denoise(tvnmf.read_cube(cube_file), strength=3), tmp_path / "clean.zarr")
    user.open(tmp_path / "clean.zarr")
    user.open(cube_file)
    assert user.widget("Denoise").strength.value == 3


def test_any_change_marks_the_result_as_out_of_date(user, layer):
    unmix, _ = steered_run(user)

    def outdated():
        assert ("out of date" in unmix.status.text()) == unmix.is_outdated()
        return unmix.is_outdated()

    unmix.materials_tab.table.item(0, NAME).setText("quartz")
    assert not outdated()
    unmix.seed.value = 8
    assert outdated()
    unmix.seed.value = 7
    assert not outdated()
    for locked in (True, False):
        user.tick(unmix.materials_tab.table.item(2, LOCK), locked)
        assert outdated() == locked
    unmix.mask.value.paint((45, 1), 1)
    assert outdated()
    user.unmix(3)
    assert not outdated()
    layer.data = layer.data * 2
    assert outdated()


def test_earlier_results_and_looks_survive_a_run(user, layer):
    unmix = user.unmix(3)
    first, shown = unmix.output.result, user.maps(unmix)[0]
    shown.contrast_limits, shown.colormap, shown.gamma = (0.1, 0.6), "viridis", 0.5
    second = user.unmix(4).output.result
    assert "New: Material 4" in unmix.status.text()
    for arrow, result in (("Undo", first), ("Redo", second)):
        user.press(unmix, arrow)
        np.testing.assert_array_equal(user.stacked_maps(unmix), result.maps)
        assert unmix.n_endmembers.value == len(result.names) == len(user.viewer.layers) - 1
        assert not unmix.is_outdated()
        look = list(shown.contrast_limits), shown.colormap.name, shown.gamma
        assert look == ([0.1, 0.6], "viridis", 0.5)
    user.will_answer("choose_color", "#123456")
    unmix.materials_tab.table.cellClicked.emit(names(unmix).index(shown.name), COLOR)
    assert shown.colormap.name == "#123456"

    denoise = user.widget("Denoise")
    user.press(denoise, "Run")
    shown = user.viewer.layers[-1]
    data, shown.contrast_limits = shown.data, (0.2, 0.4)
    denoise.update(strength=0)
    user.press(denoise, "Run")
    user.press(denoise, "Undo")
    assert shown.data is data and denoise.strength.value == 1
    assert list(shown.contrast_limits) == [0.2, 0.4]


def test_fewer_materials_keep_the_named_one(user, layer):
    unmix = user.unmix(6)
    smallest = min(unmix.output.materials, key=lambda material: material.share)
    unmix.materials_tab.table.item(smallest.column, NAME).setText("gold")
    result = user.unmix(2).output.result
    kept = result.endmembers[result.names.index("gold")]
    assert np.corrcoef(kept, smallest.spectrum)[0, 1] > 0.99


def table_of(*labels):
    spectra = np.eye(len(labels)) + 0.1
    return [
        Material(row, name, "#ffffff", spectra[row], column=row, share=0.5 / (row + 1))
        for row, name in enumerate(labels)
    ]


def test_materials_are_locked_only_if_one_that_should_stay_is_lost():
    table = table_of("Material 1", "resin", "gold")
    spectra = np.array([material.spectrum for material in table])
    assert to_hold(table, [], spectra[1:]) == []
    assert to_hold(table, [], spectra[:2]) == table[1:]
    assert to_hold(table, [], spectra[:1]) == [table[1]]
    # The removed one came back, in the place of another.
    assert set(to_hold(table[:2], table[2:], spectra[1:])) == set(table[:2])


def test_known_spectra_replace_only_what_they_match():
    table = table_of("Material 1", "mine", "Material 3", "Material 4")[:3]
    spectra = tvnmf.Spectra(np.eye(4)[[2, 1]] + 0.05, ["DAPI", "GFP"])
    assert [item.name for item in with_known(table, spectra)] == ["Material 1", "mine", "DAPI"]
    assert (
        len(
            with_known(with_known(table, spectra)[::2], tvnmf.Spectra(spectra.values[:1], ["DAPI"]))
        )
        == 2
    )
    assert len(with_known(table, tvnmf.Spectra(np.eye(4)[3:], ["new"]))) == 4


def test_a_library_after_a_blind_run_replaces_the_materials(user, layer, scene, tmp_path):
    unmix = user.unmix(6)
    before = list(unmix.output.materials)
    tvnmf.save(tvnmf.Spectra(scene.endmembers, list("abcdef")), tmp_path / "six.csv")
    user.will_pick(tmp_path / "six.csv")
    user.choose(unmix, "Add", "From a spectra file")
    user.press(unmix, "Run")
    assert sorted(names(unmix)) == list("abcdef") and unmix.output.result.n_known == 6
    for old, new in zip(before, unmix.output.materials, strict=True):
        assert new.color == old.color and np.corrcoef(old.spectrum, new.spectrum)[0, 1] > 0.9


def test_the_switch_and_the_eye_show_one_thing_at_a_time(user, layer):
    unmix = user.unmix(3)

    def in_sight():
        return [item.name for item in user.viewer.layers if item.visible]

    user.press(unmix, "Cube")
    assert in_sight() == ["scène 1", "scène 1 natural colour"] and user.viewer.layers[-1].rgb
    user.press(unmix, "Residual")
    assert in_sight()[-1] == "scène 1 residual" and unmix.quality_tab.boxes["residual"].isChecked()
    user.press(unmix, "Maps")
    assert in_sight() == names(unmix) and unmix.switch.maps.isChecked()
    layer.visible = True
    assert in_sight() == ["scène 1"] and unmix.switch.cube.isChecked()
    assert all(material.visible for material in unmix.output.materials)


def test_nothing_is_solved_but_what_is_asked_for(user, layer, monkeypatch):
    solve = Mock(wraps=pipeline.unmix_steps)
    monkeypatch.setattr(pipeline, "unmix_steps", solve)
    unmix = user.unmix(3)
    user.press(unmix, "More")
    assert len(user.maps(unmix)) == 4
    user.press(unmix, "Fewer")
    user.press(unmix, "Fewer")
    assert len(user.maps(unmix)) == 2 and "Gone: " in unmix.status.text()
    assert [call.args[1].n_endmembers for call in solve.call_args_list] == [3, 4, 3, 2]


def test_a_locked_material_is_given_to_the_next_run(user, layer, warmed_up):
    unmix = user.unmix(3)
    material = unmix.output.materials[1]
    unmix.output.edit(material.slot, locked=True)
    user.press(unmix, "Run")
    assert unmix.output.result.verdicts.count("given") == 1
    assert unmix.output.materials[0].identity == material.identity


def test_a_rerun_measures_the_cube_again_only_if_it_was_edited(user, cube, monkeypatch):
    data = np.moveaxis(cube.data, -1, 0).copy()
    user.viewer.add_image(data, metadata={"spectral_axis": 0})
    measure = Mock(wraps=denoised_input.measure)
    monkeypatch.setattr(denoised_input, "measure", measure)
    user.unmix(2).update(strength=2)
    user.unmix(3)
    assert measure.call_count == 1
    data[:, 7, 9] *= 1.1
    user.unmix(2)
    assert measure.call_count == 2


@pytest.mark.parametrize("name", ["Unmix", "Denoise"])
def test_every_option_is_a_child(user, layer, name):
    widget = user.widget(name)
    options = set(widget.controls.kind.options())
    assert all(isinstance(widget[option], Widget) for option in options)
    widget.update(weights=(1, 2), tol=0.01)
    assert not widget.solver.native.isHidden()
    values = widget.asdict()
    assert options <= set(values) and (values["weights"], values["tol"]) == ((1, 2), 0.01)
    widget.update(values)
    assert widget.asdict() == values


def test_errors_reach_the_status_line(user, layer):
    unmix = user.widget("Unmix")
    unmix.exclude_bands.value = "soon"
    for button in ("Run", "Set range"):
        unmix.data_tab.first.setText("")
        user.press(unmix, button)
        assert [unmix.status.text()] == user.errors()


@pytest.mark.own_viewer
@pytest.mark.parametrize("drawing", [False, True])
def test_removing_every_layer_mid_run_leaves_nothing(user, layer, drawing):
    unmix = user.unmix(2)
    unmix.n_endmembers.value = 6
    user.press(unmix, "Run", wait=False)
    if drawing:
        user.viewer.layers.events.inserted.connect(
            lambda: QTimer.singleShot(0, user.viewer.layers.clear)
        )
    else:
        user.viewer.layers.clear()
    user.wait()
    assert not user.viewer.layers and unmix.materials_tab.table.rowCount() == 0


def test_the_bar_is_never_left_full(user, layer):
    unmix = user.widget("Unmix")
    bar = unmix.progress_bar.native
    unmix.task.progressed.emit(Progress("Finishing", 1))
    assert bar.maximum() == 0
    user.unmix(2)
    assert (bar.value(), bar.maximum()) == (0, 1000)

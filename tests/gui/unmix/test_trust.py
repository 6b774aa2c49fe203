"""Verdicts, ranges and errors on screen; the plots' scales; tables and images to take away."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QPointF

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import spectral_angles
from napari_tvnmf.analysis.unmixing import pipeline
from napari_tvnmf.gui.unmix.materials_tab import NAME, VERDICT


@pytest.fixture
def judged(user, layer, monkeypatch):
    """Unmixes into three materials, of which the last is given this remedy."""
    real = pipeline.unmix_steps

    def run(action, alternatives=()):
        def steps(*arguments, **keywords):
            result = yield from real(*arguments, **keywords)
            monkeypatch.setattr(pipeline, "unmix_steps", real)
            remedies = [None, None, {"action": action, "other": 0}]
            return replace(
                result,
                verdicts=("solid", "solid", "doubtful"),
                reasons=("Found twice.", "Found twice.", "It repeats Material 1."),
                details={**result.details, "remedies": remedies, "residual": 1.234},
                warnings=(),
                alternatives=alternatives,
                endmember_range=np.multiply.outer([0.9, 1.2], result.endmembers),
                abundance_error=np.ones_like(result.abundances) * [0.02, 0.03, 0.004],
                background=np.full(40, 0.05),
                dark_background=False,
            )

        monkeypatch.setattr(pipeline, "unmix_steps", steps)
        return user.unmix(3)

    return run


def test_trust_is_shown_in_the_table_the_plot_and_inspect(user, layer, judged):
    unmix, inspect = judged("drop"), user.widget("Inspect")
    tab, result = unmix.materials_tab, unmix.output.result
    assert unmix.status.text() == "3 materials: 2 solid, 1 doubtful. Unexplained: 1.23 × the noise."
    assert tuple(tab.table.item(row, VERDICT).text() for row in range(3)) == result.verdicts
    tab.table.item(0, NAME).setText("quartz")
    assert tab.advice.reason.text() == "Material 3: It repeats quartz."
    tab.table.selectRow(1)
    assert tab.advice.reason.text() == "Material 2: Found twice." and tab.advice.button.isHidden()

    edges = [curve.yData for curve in unmix.plot.spreads["material 1"].curves]
    np.testing.assert_allclose(edges, result.endmember_range[:, 1])
    np.testing.assert_allclose(unmix.plot.lines["background"].yData, 0.05)
    unmix.quality_tab.boxes["error"].click()
    user.point_at(layer, 0, 5, 6)
    np.testing.assert_allclose(user.viewer.layers["scène 1 error"].data, 0.03)
    np.testing.assert_allclose(inspect.plot.lines["fitted"].yData, result.reconstruct()[5, 6], 1e-5)
    notes = {inspect.legend.item(row, 1).text() for row in range(inspect.legend.rowCount())}
    fractions = 100 * result.abundances[5, 6]
    assert {f"{fractions[0]:.0f} ± 2 %", f"{fractions[2]:.1f} ± 0.4 %"} <= notes


def test_drop_runs_again_without_the_material(user, judged):
    unmix = judged("drop")
    user.press(unmix, "Drop")
    assert sorted(unmix.output.result.names) == ["Material 1", "Material 2"]


def test_merge_leaves_one_material_for_two(user, judged):
    unmix = judged("merge")
    unmix.materials_tab.table.item(2, NAME).setText("resin")
    before = unmix.output.result
    user.press(unmix, "Merge", wait=False)
    mean = np.average(before.endmembers[::2], axis=0, weights=before.shares[::2])
    np.testing.assert_allclose(unmix.output.materials[0].spectrum, mean, 1e-5)
    user.wait()
    assert sorted(unmix.output.result.names) == ["Material 2", "resin"]


def test_spectra_are_scaled_and_read_at_the_cursor(user, cube, judged):
    unmix = judged("give")
    plot, spectra = unmix.plot, unmix.output.result.endmembers
    for scaling, lift in (("Normalised", 0), ("Stacked", 2.2)):
        user.choose(unmix, "Scale", scaling)
        shown = plot.lines["material 1"].yData
        np.testing.assert_allclose(shown, spectra[1] / spectra[1].max() + lift, 1e-5)
    position = plot.view.mapViewToScene(QPointF(cube.band_centers[9], shown[9]))
    plot.scene().sigMouseMoved.emit(position)
    assert plot.readout.toPlainText().endswith(f"nm, Material 2: {spectra[1, 9]:.4g}")
    user.choose(unmix, "Scale", "Logarithmic")
    np.testing.assert_allclose(plot.lines["material 1"].getData()[1], np.log10(spectra[1]), 1e-5)
    high = plot.spreads["material 1"].curves[1].yData
    np.testing.assert_allclose(high, np.log10(1.2 * spectra[1]), atol=1e-5)
    assert plot.getAxis("left").labelText == "Signal (log)"


def test_regions_are_measured_into_features_and_csv(user, layer, tmp_path):
    unmix = user.unmix(3)
    maps, placed = unmix.output.result.maps, {"scale": (2, 0.5), "units": "µm"}
    data = np.zeros((48, 44), int)
    data[:10, :5], data[20:, 30:] = 7, 2
    mine = {"index": [7, 2], "area": ["left", "right"]}
    labels = user.viewer.add_labels(data, name="cells", features=mine, **placed)
    for name in ("first", "second"):
        unmix.materials_tab.table.item(0, NAME).setText(name)
        user.choose(unmix, "Measure", "The regions of cells")
    row = labels.features.set_index("index").loc[7]
    assert (row["area"], row["area (TV-NMF)"], row["unit"]) == ("left", 50, "µm²")
    assert row["second mean"] == pytest.approx(maps[:10, :5, 0].mean(), abs=1e-5)
    assert "first mean" not in labels.features
    user.will_pick(tmp_path / "table.csv")
    user.press(unmix, "Save as CSV…")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        assert [line["pixels"] for line in csv.DictReader(file)] == ["392", "50"]

    boxes = [[[0.5, 0.5], [10.5, 10.5]], [[90, 90], [99, 99]], [[2.5, 2.5], [4.5, 4.5]]]
    shapes = user.viewer.add_shapes(boxes, shape_type="rectangle", name="boxes", **placed)
    user.choose(unmix, "Measure", "The regions of boxes")
    np.testing.assert_array_equal(shapes.features["pixels"], [100, np.nan, 4])

    user.choose(unmix, "Measure", "Each grain")
    grains = user.viewer.layers["scène 1 grains"]
    (main,) = np.unique(maps.argmax(axis=-1)[grains.data == 1])
    assert grains.features["material"][0] == unmix.output.result.names[main]
    assert list(grains.features["pixels"]) == list(np.bincount(grains.data.ravel())[1:])


def test_saved_images_reopen_as_what_they_are(user, layer, tmp_path):
    unmix = user.unmix(3)
    unmix.materials_tab.table.item(0, NAME).setText("520 nm")
    result, shown = unmix.output.result, user.maps(unmix)

    def saved(entry, name):
        user.will_pick(tmp_path / name)
        user.choose(unmix, "Save", entry)
        return tmp_path / name

    fiji = saved("Maps for Fiji", "fiji.tif")
    with tifffile.TiffFile(fiji) as file:
        assert file.imagej_metadata["mode"] == "composite"
    for path in (fiji, saved("Maps as ENVI", "maps.hdr")):
        for old, new in zip(shown, user.open(path), strict=True):
            assert new.name.startswith(old.name) and new.colormap.name == old.colormap.name
            np.testing.assert_array_equal(new.data, old.data)
            np.testing.assert_allclose(new.extent.world, old.extent.world)
    (residual,) = user.open(saved("Residual", "residual.tif"))
    np.testing.assert_array_equal(residual.data, result.residual)
    (dominant,) = user.open(saved("Dominant", "dominant.tif"))
    np.testing.assert_array_equal(dominant.data, result.maps.argmax(axis=-1) + 1)
    assert saved("Composite", "picture.png").read_bytes().startswith(b"\x89PNG")
    assert saved("Report", "report.pdf").read_bytes().startswith(b"%PDF")
    assert unmix.layer.choices == (layer,)


@pytest.mark.parametrize("name", ["Denoise", "Unmix"])
def test_repairs_are_said_and_shown(user, cube, name):
    data = np.moveaxis(cube.data, -1, 0).copy()
    data[17, 30, 9] += 5
    user.viewer.add_image(data, name="hit", metadata={"spectral_axis": 0})
    widget = user.widget(name)
    assert widget.repair.text == "Repair faults"
    user.press(widget, "Run")
    assert "Repaired 1 " in widget.status.text()
    widget.quality_tab.boxes["faults"].click()
    user.wait()
    shown = user.viewer.layers["hit repairs"]
    assert np.argwhere(shown.data).tolist() == [[30, 9]]
    assert "cosmic ray" in shown.features.set_index("index")["fault"][shown.data[30, 9]]
    widget.repair.value = False
    user.press(widget, "Run")
    assert shown not in user.viewer.layers and not widget.quality_tab.boxes["faults"].isEnabled()


def test_a_saved_result_is_measured_without_its_cube(user, cube, tmp_path):
    result = tvnmf.unmix(cube, 2)
    tvnmf.save(result, tmp_path / "all.zarr")
    unmix = user.widget("Unmix")
    user.open(tmp_path / "all.zarr")
    assert "Open “scène 1” to carry on." in unmix.status.text()
    labels = user.viewer.add_labels(np.ones((4, 5), int), scale=(2, 0.5), units="µm")
    user.press(unmix, "Keep layers")
    user.choose(unmix, "Measure", "The regions of")
    assert labels.features["Material 1 mean"][0] == pytest.approx(
        result.maps[:4, :5, 0].mean(), abs=1e-5
    )


def test_separation_is_previewed_and_then_applied(user):
    rng = np.random.default_rng(0)
    spectra = np.exp(-0.5 * ((np.arange(30) - np.array([[6], [15], [24]])) / 3) ** 2)
    never_pure = 0.2 + 0.4 * rng.dirichlet(np.full(3, 0.3), (8, 8)).repeat(4, 0).repeat(4, 1)
    data = rng.normal(never_pure @ spectra, 0.003).transpose(2, 0, 1)
    user.viewer.add_image(data, metadata={"spectral_axis": 0})
    unmix = user.widget("Unmix")
    assert unmix.separation.native.isHidden()
    unmix.update(separation=0, background="off")
    inner = user.unmix(3).output.result.endmembers
    unmix.separation.slider.value = 1
    user.wait()
    previewed = np.array([unmix.plot.lines[f"material {slot}"].yData for slot in range(3)])
    assert "Preview" in user.viewer.layers
    assert spectral_angles(inner, spectra).min() > 0.3
    assert spectral_angles(previewed, spectra).min(axis=1).max() < 0.1
    user.press(unmix, "Run")
    assert unmix.output.result.settings["separation"] == 1 and "Preview" not in user.viewer.layers
    assert spectral_angles(previewed, unmix.output.result.endmembers).min(axis=1).max() < 0.02


def test_separate_is_offered_only_for_emission_and_where_it_is_likely(user, judged):
    likely = ({"separation": 1.0},)
    for kind, alternatives, text in (
        ("absorbance", likely, "Add…"),
        ("fluorescence", (), "Add…"),
        ("fluorescence", likely, "Separate"),
    ):
        user.widget("Unmix").modality.value = kind
        unmix = judged("separate", alternatives)
        assert unmix.materials_tab.advice.button.text() == text
    user.press(unmix, "Separate")
    assert unmix.output.result.settings["separation"] == unmix.separation.value == 1


@pytest.mark.own_viewer
def test_surplus_materials_are_doubted_by_name_and_the_advice_is_in_sight(user, layer):
    # In this order, since napari shrinks a window as it shows it.
    user.viewer.window.show()
    user.viewer.window.resize(1366, 720)
    unmix = user.unmix(8)
    tab = unmix.materials_tab
    for row in range(8):
        tab.table.item(row, NAME).setText(f"rock {row}")
    result = unmix.output.result
    assert result.verdicts.count("doubtful") == 2
    assert not re.search(r"aterials? \d", " ".join([*result.reasons, *result.warnings]))
    user.qtbot.wait(50)
    assert tab.advice.button.isVisible() and tab.height() <= tab.parent().height()
    assert tab.table.viewport().height() >= 6 * tab.table.rowHeight(0)

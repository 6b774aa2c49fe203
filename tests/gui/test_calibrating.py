"""The manual's examples of controls and stains, and the dialogs' other ways."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest
from experiment import CELL, LABELS, TRUTH, image, write_experiment
from skimage import color, data

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import paired_angles
from napari_tvnmf.cli import main

OFFER = "Bright-field picture: separate its stains"


def open_controls(user, unmix):
    user.choose(unmix, "Calibrate", "Controls")
    return unmix.calibrate.controls_dialog, SimpleNamespace(native=unmix.calibrate.controls_dialog)


def apply(user, unmix, folder=None, wait=True):
    user.choose(unmix, "Calibrate", "Apply to")
    dialog = SimpleNamespace(native=unmix.calibrate.apply_dialog)
    if folder:
        user.will_answer("open_folder", folder)
        user.press(dialog, "Add a folder…")
    user.press(dialog, "Apply", wait)
    return dialog.native.results


def test_from_folders_of_controls_to_one_table(user, tmp_path):
    folder = write_experiment(tmp_path / "experiment")
    user.open(folder / "both" / "cell 1")
    unmix = user.widget("Unmix")
    dialog, buttons = open_controls(user, unmix)
    user.choose(buttons, "Add label", "No control", "Channel 0")
    dialog.table.item(0, 0).setText("GFP")
    for button, kind in (("Add label", "mCherry"), ("Add unlabelled", "unlabelled")):
        user.will_answer("open_folder", folder / kind)
        user.choose(buttons, button, "A folder")
    assert paired_angles(dialog.spectra.values, TRUTH).max() < 0.02
    user.press(buttons, "Unmix with these")
    result = unmix.output.result
    assert result.names == ("GFP", "mCherry", "Autofluorescence")
    np.testing.assert_array_equal(user.stacked_maps(unmix), result.signal)

    window = apply(user, unmix, folder)
    assert all(material.visible for material in unmix.output.materials)
    user.will_pick(tmp_path / "all.csv")
    user.press(SimpleNamespace(native=window), "Save as CSV…")
    with (tmp_path / "all.csv").open(encoding="utf-8-sig") as file:
        gfp = {row["file"]: float(row["GFP signal"]) for row in csv.DictReader(file)}
    true = LABELS[CELL, 0].mean()
    assert [gfp.pop(f"both/cell {x}") / true for x in (1, 2)] == pytest.approx([1, 2], rel=0.1)
    assert len(gfp) == 4 and max(gfp.values()) < 0.05 * true

    # The widget, the functions and the command agree.
    paths = [sorted((folder / kind).iterdir()) for kind in ("mCherry", "unlabelled", "both")]
    controls = tvnmf.control_spectra({"GFP": [1, 0, 0], "mCherry": paths[0]}, paths[1])
    user.will_pick(settings := tmp_path / "settings.json")
    user.choose(unmix, "Repeat", "Save settings")
    out = tmp_path / "out.zarr"
    assert main(["unmix", str(paths[2][1]), "--settings", str(settings), "-q", "-o", str(out)]) == 0
    shown = user.viewer.layers["GFP, all samples (counts)"].data[1]
    for other in (
        tvnmf.unmix(tvnmf.read_cube(paths[2][1]), known=controls),
        tvnmf.read_result(out),
    ):
        np.testing.assert_allclose(shown, other.signal[..., 0], atol=0.01)


def test_controls_from_layers_and_regions_and_a_sample_that_fails(user, tmp_path):
    for name, cube in {
        "blank": np.nan * image(),
        "plain": image(),
        "red": image(red=1, seed=1),
    }.items():
        tvnmf.save(tvnmf.Cube(cube.astype(np.float32)), tmp_path / f"{name}.hdr")
        user.open(tmp_path / f"{name}.hdr")
    user.viewer.add_labels((CELL & (LABELS[..., 1] > 100)).astype(int), name="spots")
    unmix = user.widget("Unmix")
    unmix.layer.value = user.viewer.layers["red"]
    dialog, buttons = open_controls(user, unmix)
    user.choose(buttons, "Add unlabelled", "An open layer", "plain")
    user.choose(buttons, "Add label", "The regions of", "spots")
    assert paired_angles(dialog.spectra.values, TRUTH[1:]).max() < 0.02
    user.choose(buttons, "Add label", "An open layer", "red")
    assert "spots and red can hardly be told apart" in dialog.message.text()
    dialog.table.selectRow(2)
    user.press(buttons, "Remove")
    user.press(buttons, "Unmix with these")

    apply(user, unmix, wait=False)
    unmix.cancel()
    user.wait()
    assert unmix.calibrate.apply_dialog.results is None
    window = apply(user, unmix)
    assert "blank is left out" in window.note.text()
    assert window.view.model().rowCount() == 2


def test_stains_in_two_clicks(user):
    picture = data.immunohistochemistry()
    user.viewer.add_image(picture, name="slide")
    unmix = user.widget("Unmix")
    user.wait()
    assert not user.button(unmix, f"{OFFER} ▾").isHidden()
    user.choose(unmix, OFFER, "H-DAB")
    result = unmix.output.result
    assert result.names == ("Haematoxylin", "DAB") and user.button(unmix, f"{OFFER} ▾").isHidden()
    for ours, theirs in zip(result.maps.T, color.rgb2hed(picture).T[[0, 2]], strict=True):
        valid = np.isfinite(ours)
        assert np.corrcoef(ours[valid], theirs[valid])[0, 1] > 0.98

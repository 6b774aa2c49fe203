"""The steps of docs/tutorial.md, on its samples, give the true maps."""

import numpy as np

import napari_tvnmf as tvnmf
from napari_tvnmf import samples


def assert_true_maps(widget, scene):
    result, count = widget.output.result, len(scene.endmembers)
    true, found = (
        (item.abundances * item.brightness[..., None]).reshape(-1, count)
        for item in (scene, result)
    )
    assert np.corrcoef(true.T, found.T)[:count, count:].max(axis=1).min() > 0.95


def test_the_first_unmixing(user, tmp_path):
    user.viewer.open_sample("napari-tvnmf", "shapes")
    widget = user.widget("Unmix")
    user.press(widget, "Run")
    first = widget.output.result
    assert_true_maps(widget, scene := samples.shapes_scene())
    assert len(first.names) == 6 and abs(first.details["residual"] - 1) < 0.05

    user.press(widget, "Fewer")
    residual = widget.output.result.residual
    by_mineral = [residual[part > 0.9].mean() for part in np.moveaxis(scene.abundances, -1, 0)]
    assert max(by_mineral) > 1.5 * np.median(residual)
    user.press(widget, "Undo")
    np.testing.assert_array_equal(widget.output.result.endmembers, first.endmembers)

    user.choose(widget, "Measure", "Each grain")
    assert set(user.viewer.layers[-1].features["material"].dropna()) == set(first.names)
    user.will_pick(tmp_path / "saved.zarr")
    user.choose(widget, "Save", "Everything")
    assert tvnmf.read_result(tmp_path / "saved.zarr").names == first.names


def test_fluorescence(user):
    user.viewer.open_sample("napari-tvnmf", "fluorescence")
    prepare = user.widget("Prepare")
    user.will_answer("ask_text", "100")
    prepare.dark.native.setCurrentText("A number…")
    user.press(prepare, "Add prepared layer")
    widget = user.unmix(4)
    assert widget.output.result.details["preparation"] == [{"dark": 100}]
    assert_true_maps(widget, samples.fluorescence_scene())


def test_raman(user):
    user.viewer.open_sample("napari-tvnmf", "raman")
    widget = user.unmix(3)
    user.press(widget, "⚠ Remove the changing baseline, and run again")
    assert_true_maps(widget, samples.raman_scene())


def test_eds(user):
    user.viewer.open_sample("napari-tvnmf", "eds")
    widget = user.unmix(5)
    assert widget.advice.isHidden()
    assert_true_maps(widget, samples.eds_scene())

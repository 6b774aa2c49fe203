"""The steps of docs/examples.md, on its samples, give the true maps."""

import numpy as np

from napari_tvnmf import samples


def assert_true_maps(widget, scene):
    result, count = widget.output.result, len(scene.endmembers)
    true, found = (
        (item.abundances * item.brightness[..., None]).reshape(-1, count)
        for item in (scene, result)
    )
    assert np.corrcoef(true.T, found.T)[:count, count:].max(axis=1).min() > 0.95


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

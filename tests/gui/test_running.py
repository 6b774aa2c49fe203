"""Run, Cancel, errors, and what happens to the layers."""

import gc
import threading
import time
import tracemalloc
import weakref

import dask.array
import numba
import numpy as np
import pytest
from napari.qt.threading import WorkerBase
from qtpy.QtCore import QThreadPool
from synthetic import mixture

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import spectral_angles
from napari_tvnmf.analysis.unmixing import pipeline as unmixing
from napari_tvnmf.gui import warm_up
from napari_tvnmf.gui.demo import start_demo
from napari_tvnmf.model.steps import Progress, Snapshot


@pytest.fixture
def endless(monkeypatch, cube):
    """Makes unmixing show one snapshot for ever. The event is set once it has been closed."""
    closed = threading.Event()

    def steps(*_, **__):
        snapshot = Snapshot(cube.data[0, [0, 40]], np.full((48, 44, 2), 0.5))
        try:
            while True:
                time.sleep(0.002)
                yield Progress("Fitting", 0.5, lambda: snapshot)
        finally:
            closed.set()

    def begin():
        monkeypatch.setattr(unmixing, "unmix_steps", steps)
        return closed

    return begin


def test_the_status_line_says_when_a_run_waits_for_the_compiler(user, layer, monkeypatch):
    may_compile, may_end = threading.Event(), threading.Event()

    def double(value):
        return 2 * value

    def steps(*_, **__):
        yield Progress("Fitting", 0.5)
        may_compile.wait(30)
        double.__module__ = unmixing.__name__
        numba.njit(double)(1)
        may_end.wait(30)
        yield Progress("Fitting", 0.6)

    monkeypatch.setattr(unmixing, "unmix_steps", steps)
    warm_up.watch_compiler()
    unmix = user.widget("Unmix")
    user.press(unmix, "Run", wait=False)
    user.qtbot.waitUntil(lambda: unmix.status.text().endswith("…"), timeout=30_000)
    may_compile.set()
    user.qtbot.waitUntil(lambda: "being compiled" in unmix.status.text(), timeout=30_000)
    user.press(unmix, "Cancel", wait=False)
    may_end.set()
    user.wait()
    assert unmix.status.text() == "Cancelled."


def test_a_file_is_denoised_and_unmixed(user, layer, cube, scene):
    denoise = user.widget("Denoise")
    user.press(denoise, "Run")
    denoised = user.viewer.layers["scène 1 denoised"]
    clean = np.moveaxis(scene.clean[:, :44], -1, 0)
    assert np.std(denoised.data - clean) < 0.6 * np.std(layer.data - clean)
    np.testing.assert_array_equal(denoised.extent.world, layer.extent.world)

    unmix = user.unmix()
    expected = tvnmf.unmix(cube, 6)
    np.testing.assert_allclose(user.stacked_maps(unmix), expected.maps, atol=1e-5)
    assert spectral_angles(scene.endmembers, expected.endmembers).min(axis=1).max() < 0.1
    for material, shown in zip(unmix.output.materials, user.maps(unmix), strict=True):
        line = unmix.plot.lines[f"material {material.slot}"]
        np.testing.assert_allclose(line.xData, cube.band_centers)
        np.testing.assert_allclose(line.yData, expected.endmembers[material.column], atol=1e-5)
        pen = line.opts["pen"].color().getRgbF()
        np.testing.assert_allclose(pen, shown.colormap.colors[-1], atol=0.003)
        assert shown.blending == "additive" and shown.visible
        np.testing.assert_array_equal(shown.extent.world, layer.extent.world[:, 1:])
    assert not layer.visible and not denoised.visible
    assert user.viewer.dims.nsteps == (40, 48, 44)


def test_maps_and_lines_show_during_a_run_and_cancel_removes_them(user, layer, cube, endless):
    closed, unmix = endless(), user.widget("Unmix")
    user.press(unmix, "Run", wait=False)
    user.qtbot.waitUntil(lambda: len(user.viewer.layers) == 3 and not layer.visible)
    np.testing.assert_allclose(unmix.plot.lines["material 1"].yData, cube.data[0, 40])
    assert not user.button(unmix, "Run").isEnabled()
    user.qtbot.waitUntil(lambda: unmix.progress_bar.value == 500)

    user.press(unmix, "Cancel")
    assert closed.is_set()
    assert list(user.viewer.layers) == [layer] and layer.visible
    assert user.button(unmix, "Run").isEnabled()


def test_cancel_brings_back_the_last_result(user, layer, endless):
    unmix = user.unmix(3)
    before = user.stacked_maps(unmix)
    endless()
    user.press(unmix, "Run", wait=False)
    user.qtbot.waitUntil(lambda: any((item.data == 0.5).all() for item in user.viewer.layers))
    user.press(unmix, "Cancel")
    np.testing.assert_array_equal(user.stacked_maps(unmix), before)
    assert len(user.viewer.layers) == 4


@pytest.mark.parametrize("what", ["widget", "layer"])
def test_closing_mid_run_stops_the_work(user, layer, endless, what):
    closed, unmix = endless(), user.widget("Unmix")
    user.press(unmix, "Run", wait=False)
    user.qtbot.waitUntil(lambda: len(user.viewer.layers) == 3)
    if what == "widget":
        user.viewer.window.remove_dock_widget(unmix.native)
    else:
        user.viewer.layers.remove(layer)
    user.wait()
    assert closed.is_set()
    assert list(user.viewer.layers) == ([layer] if what == "widget" else [])


def test_errors_are_notified_and_leave_the_widget_usable(user, cube_file, monkeypatch):
    unmix = user.widget("Unmix")

    def error_of_run():
        user.press(unmix, "Run")
        (message,) = user.errors()
        return message

    assert "Open a cube" in error_of_run()
    user.viewer.add_image(np.ones((8, 8)))
    assert "too few dimensions" in error_of_run()
    user.viewer.add_image(np.full((5, 8, 8), np.nan), contrast_limits=(0, 1))
    assert "NaN" in error_of_run()
    user.open(cube_file)
    unmix.n_endmembers.value = 41
    assert "41" in error_of_run()
    unmix.n_endmembers.value = 2
    unmix.controls["weights"][0].value = "-1"
    assert "non-negative" in error_of_run()
    unmix.controls["weights"][0].value = ""

    def broken(*_, **__):
        yield Progress("Fitting", 0)
        raise RuntimeError("the kernel broke")

    with monkeypatch.context() as patch:
        patch.setattr(unmixing, "unmix_steps", broken)
        assert error_of_run() == "the kernel broke"
    user.press(unmix, "Run")
    assert len(user.maps(unmix)) == 2


def test_a_rerun_replaces_only_its_own_layers(user, layer):
    namesake = user.viewer.add_image(np.ones((4, 4)), name="Material 3")
    unmix = user.unmix(2)
    copy = user.viewer.add_layer(type(layer).create(*user.maps(unmix)[0].as_layer_data_tuple()))
    copied = copy.data.copy()
    unmix.n_endmembers.value = 3
    user.press(unmix, "Run")
    assert len(user.viewer.layers) == 3 + 3
    assert namesake.name == "Material 3" and namesake.visible and (namesake.data == 1).all()
    np.testing.assert_array_equal(copy.data, copied)

    kept = user.viewer.layers["Material 1"]
    data = kept.data.copy()
    user.press(unmix, "Keep layers")
    unmix.n_endmembers.value = 2
    user.press(unmix, "Run")
    assert len(user.viewer.layers) == 3 + 3 + 2
    assert kept.name == "Material 1 (kept)"
    np.testing.assert_array_equal(kept.data, data)


def test_a_cube_too_large_for_memory_gives_lazy_layers(user, cube):
    data = np.tile(cube.data, (3, 3, 1))
    layer = user.viewer.add_image(dask.array.from_array(data.transpose(2, 0, 1), chunks=64))
    unmix, inspect = user.widget("Unmix"), user.widget("Inspect")
    unmix.controls["memory_limit"].value = "0.001"
    user.unmix(2)
    assert isinstance(user.maps(unmix)[0].data, dask.array.Array)
    np.testing.assert_allclose(user.stacked_maps(unmix), unmix.output.result.maps)
    unmix.quality_tab.boxes["dominant"].click()
    user.point_at(layer, 0, 5, 6)
    result = unmix.output.result
    np.testing.assert_allclose(inspect.plot.lines["fitted"].yData, result.reconstruct()[5, 6], 1e-5)
    assert user.viewer.layers[-1].data[5, 6] == np.argmax(np.asarray(result.maps[5, 6])) + 1


def test_the_comparators_are_offered(user, layer, cube):
    denoise, unmix = user.widget("Denoise"), user.widget("Unmix")
    denoise.controls["method"].value = "median"
    unmix.controls["method"].value = "spa"
    assert not denoise.strength.enabled
    user.press(denoise, "Run")
    shown = np.moveaxis(user.viewer.layers[-1].data, 0, -1)
    np.testing.assert_allclose(shown, tvnmf.denoise(cube, method="median").data)
    user.unmix(3)
    expected = tvnmf.unmix(cube, 3, method="spa").maps
    np.testing.assert_allclose(user.stacked_maps(unmix), expected, atol=1e-5)


def test_fifty_cycles_leave_no_worker_and_no_arrays(user):
    data = mixture((24, 24), count=2)[0].astype(np.float32)
    user.viewer.add_image(np.moveaxis(data, -1, 0))
    unmix, results = user.unmix(2), weakref.WeakSet()

    def cycles(count):
        for index in range(count):
            user.press(unmix, "Run", wait=False)
            user.qtbot.wait(index % 5 * 4)
            unmix.cancel_button.native.click()
            user.wait()
            user.press(unmix, "Run")
            results.add(unmix.output.result)

    def array_bytes():
        gc.collect()
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        return sum(item.size for item in tracemalloc.take_snapshot().filter_traces([arrays]).traces)

    cycles(46)
    threads = threading.active_count()
    tracemalloc.start()
    try:
        cycles(1)
        before = array_bytes()
        cycles(3)
        growth = array_bytes() - before
    finally:
        tracemalloc.stop()
    assert growth < data.nbytes / 4
    assert len(results) == 1
    assert QThreadPool.globalInstance().waitForDone(1000)
    user.qtbot.waitUntil(lambda: not WorkerBase._worker_set)
    assert threading.active_count() <= threads + 1
    assert len(user.viewer.layers) == 3


def test_the_demo_ends_with_a_sample_unmixed(user):
    start_demo(user.viewer)
    unmix = user.widget("Unmix")
    user.wait()
    assert len(user.maps(unmix)) >= 5
    np.testing.assert_allclose(user.stacked_maps(unmix).sum(axis=-1), 1, atol=1e-4)
    assert user.viewer.open_sample("napari-tvnmf", "paper")[0].data.shape == (224, 36, 36)


def test_labels_can_be_recoloured_during_a_run(user, layer):
    # napari colours Labels with parallel kernels, on the main thread.
    labels = user.viewer.add_labels(np.arange(48 * 44).reshape(48, 44), scale=(2, 0.5), units="µm")
    unmix = user.widget("Unmix")
    user.press(unmix, "Run", wait=False)
    user.qtbot.waitUntil(lambda: labels.refresh() or not unmix.task.busy, timeout=60_000)
    assert numba.threading_layer() == "workqueue"
    assert unmix.output.result is not None

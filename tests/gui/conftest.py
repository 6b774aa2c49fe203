import gc

import napari
import numba
import numpy as np
import pytest
from napari._qt.qt_main_window import _QtMainWindow
from napari._qt.qt_viewer import QtViewer
from napari._qt.threads.status_checker import StatusChecker
from napari.settings import get_settings
from napari.utils import triangulation_backend
from napari.utils._proxies import PublicOnlyProxy
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QEvent, QSettings, Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QPushButton

import napari_tvnmf as tvnmf
from napari_tvnmf.gui import warm_up
from napari_tvnmf.gui.controls import dialogs
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.samples import shapes_scene

# The fallback on macOS. It aborts the process if two threads run parallel kernels at once.
numba.config.THREADING_LAYER = "workqueue"

# The first run in a process compiles the kernels.
TIMEOUT_MS = 120_000


class User:
    """Works napari through its widgets, as a person would."""

    def __init__(self, proxy, qtbot, monkeypatch):
        self.proxy, self.viewer = proxy, proxy.__wrapped__
        self.qtbot, self.monkeypatch = qtbot, monkeypatch
        self.widgets = []
        self.notifications = []

    def open(self, path):
        return self.viewer.open(path, plugin="napari-tvnmf")

    def widget(self, name):
        widget = self.viewer.window.dock_widgets.get(f"{name} (TV-NMF)")
        if widget is None:
            _, widget = self.proxy.window.add_plugin_dock_widget("napari-tvnmf", name)
        self.widgets.append(getattr(widget, "__wrapped__", widget))
        return self.widgets[-1]

    def wait(self):
        self.qtbot.waitUntil(
            lambda: not any(widget.docking.busy for widget in self.widgets), timeout=TIMEOUT_MS
        )

    def button(self, widget, text):
        (found,) = [b for b in widget.native.findChildren(QPushButton) if b.text() == text]
        return found

    def press(self, widget, text, wait=True):
        button = self.button(widget, text)
        assert button.isEnabled()
        button.click()
        if wait:
            self.wait()

    def choose(self, widget, button, *entries):
        menu = self.button(widget, f"{button} ▾").menu()
        menu.aboutToShow.emit()
        for entry in entries:
            (action,) = [item for item in menu.actions() if item.text().startswith(entry)]
            assert action.isEnabled()
            menu = action.menu()
        action.trigger()
        self.wait()

    def unmix(self, count=6):
        widget = self.widget("Unmix")
        widget.n_endmembers.value = count
        self.press(widget, widget.run_button.text)
        assert widget.output.result is not None, self.notifications
        return widget

    def will_pick(self, *paths):
        """Answer the next file dialogs."""
        names = [str(path) for path in paths]
        for dialog in ("getOpenFileName", "getSaveFileName"):
            self.monkeypatch.setattr(QFileDialog, dialog, lambda *_, **__: (names[0], ""))
        self.monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (names, ""))
        self.monkeypatch.setattr(dialogs.ZarrDialog, "ask", lambda _: names[0])

    def will_answer(self, question, answer):
        self.monkeypatch.setattr(dialogs, "can_ask", lambda: True)
        self.monkeypatch.setattr(dialogs, question, lambda *_, **__: answer)

    def tick(self, item, checked=True):
        item.setCheckState(Qt.CheckState.Checked if checked else Qt.CheckState.Unchecked)

    def point_at(self, layer, *index):
        """Put the cursor, and the sliders, on an element of the layer's data."""
        position = layer.data_to_world(index)
        self.viewer.dims.point = position
        self.viewer.cursor.position = position
        self.wait()

    def maps(self, widget):
        return [widget.output.layers.get(material.slot) for material in widget.output.materials]

    def stacked_maps(self, widget):
        """The layers' data as (..., y, x, n), in the result's order."""
        materials = sorted(widget.output.materials, key=lambda material: material.column)
        return np.stack([widget.output.layers.get(item.slot).data for item in materials], axis=-1)

    def errors(self):
        """The errors shown since the last call."""
        shown = [item.message for item in self.notifications if item.severity == "error"]
        self.notifications.clear()
        return shown


@pytest.fixture(autouse=True)
def quick_collections():
    """napari collects garbage at each layer that it removes. Spare it what is already there."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True)
def own_preferences(tmp_path_factory):
    """What a test chooses is remembered neither for the next one nor for the developer."""
    folder = str(tmp_path_factory.mktemp("preferences"))
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, folder)


@pytest.fixture(autouse=True)
def no_warm_up(request, monkeypatch):
    """The warm-up would only slow the tests. One that needs it asks for `warmed_up`."""
    if "warmed_up" not in request.fixturenames:
        monkeypatch.setattr(warm_up, "start", lambda: None)


@pytest.fixture
def warmed_up():
    yield
    warm_up.start().join()


class Window:
    """The one viewer that is open. Making and closing one takes longer than most tests do."""

    def __init__(self):
        self.viewer = None

    def open(self):
        self.viewer = self.viewer or napari.Viewer(show=False, show_welcome_screen=False)
        return self.viewer

    def empty(self):
        """Leave nothing that the next test could see."""
        viewer = self.viewer
        viewer.window.remove_dock_widget("all")
        gc.freeze()  # as in `quick_collections`
        viewer.layers.clear()
        viewer.dims.ndisplay = 2
        viewer.canvas.grid.enabled = False
        viewer.dims.reset()
        viewer.reset_view()
        viewer.cursor.position = (1, 1)
        viewer.canvas.overlays.scale_bar.visible = False
        shared = ViewerState.of(viewer)
        shared.library = shared.save_folder = None
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def close(self):
        """Return whether the viewer could then be freed."""
        if self.viewer is not None:
            self.viewer.close()
            self.viewer = None
            gc.unfreeze()
            gc.collect()
        is_freed = not QtViewer._instances
        QtViewer._instances.clear()
        return is_freed


@pytest.fixture(scope="session")
def window(qapp):
    with pytest.MonkeyPatch.context() as patch:
        # As napari's own fixtures do: no status thread, no console, and no settings left behind.
        patch.setattr(StatusChecker, "start", lambda *_: None)
        patch.setattr(QtViewer, "_get_console", lambda _: None)
        patch.setattr(_QtMainWindow, "_save_current_window_settings", lambda _: None)
        patch.setenv("NAPARI_ENSURE_PLUGIN_MAIN_THREAD", "True")
        get_settings().reset()
        window = Window()
        yield window
        assert window.close(), "Something keeps the closed viewer alive."


@pytest.fixture
def user(window, request, qtbot, monkeypatch):
    is_own = request.node.get_closest_marker("own_viewer")
    if is_own:
        assert window.close(), "Something in an earlier test keeps the closed viewer alive."
    user = User(PublicOnlyProxy(window.open()), qtbot, monkeypatch)
    # napari would take many seconds to compile its own code for drawing a few shapes.
    triangulation_backend.set_backend(triangulation_backend.TriangulationBackend.pure_python)
    monkeypatch.setattr(notification_manager, "dispatch", user.notifications.append)
    failures = request.session.testsfailed
    yield user
    for widget in user.widgets:
        if hasattr(widget, "cancel"):
            widget.cancel()
    user.wait()
    errors, has_failed = user.errors(), request.session.testsfailed > failures
    widget = None
    vars(user).clear()
    get_settings().reset()
    if is_own or has_failed:
        # A failure's traceback holds on to the viewer.
        assert window.close() or has_failed, "Something keeps the closed viewer alive."
    else:
        window.empty()
    assert not errors


@pytest.fixture(scope="session")
def scene():
    return shapes_scene(size=48, n_bands=40, noise=0.01)


@pytest.fixture(scope="session")
def cube(scene):
    """48 × 44 pixels of 2 × 0.5 µm: unequal, so that swapped axes show."""
    geometry = tvnmf.Geometry(("y", "x"), (2.0, 0.5), (0.0, 0.0), ("µm", "µm"))
    data = np.ascontiguousarray(scene.cube.data[:, :44])
    return tvnmf.Cube(data, scene.cube.band_centers, "nm", geometry=geometry, name="scène 1")


@pytest.fixture(scope="session")
def cube_file(cube, tmp_path_factory):
    path = tmp_path_factory.mktemp("données") / "scène 1.hdr"
    tvnmf.save(cube, path)
    return path


@pytest.fixture
def layer(user, cube_file):
    """The cube, opened through the reader."""
    return user.open(cube_file)[0]

"""A widget's life in napari's window: where it opens, and how it lets go when it is closed."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import Container
from napari.viewer import Viewer
from npe2 import plugin_manager
from qtpy.QtCore import QEvent, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QDockWidget, QMainWindow

from napari_tvnmf.gui.layers.coordinates import shows_everything
from napari_tvnmf.gui.layers.events import connect
from napari_tvnmf.gui.tasks import Task

_RIGHT = Qt.DockWidgetArea.RightDockWidgetArea
_BOTTOM = Qt.DockWidgetArea.BottomDockWidgetArea
_SIDE_WIDTH = 375
_BOTTOM_HEIGHT = 220


class Docking(QObject):
    """Owns a widget's tasks and its connections to the viewer, and ends both when it is closed.

    Two tall widgets do not fit above one another on a laptop, so one at the side becomes a tab,
    and a wide one goes under the canvas.
    """

    closed = Signal()
    failed = Signal(str)
    """The message of an error in one of its tasks, bar the quiet ones."""

    def __init__(self, viewer: Viewer, container: Container, *, wide: bool = False) -> None:
        super().__init__(widget := container.native)
        self.viewer, self._widget, self._wide = viewer, widget, wide
        self._was_fitted = shows_everything(viewer)
        self._connections: list[tuple[Any, Callable[..., Any]]] = []
        self._tasks: list[Task] = []
        self._arranging = QTimer(self)
        self._arranging.setSingleShot(True)
        self._arranging.timeout.connect(self._arrange)
        widget.installEventFilter(self)
        # napari connects these itself, and would go on changing a closed widget's choices.
        for name in ("inserted", "removed", "reordered", "renamed"):
            self._connections.append((viewer.layers.events[name], container.reset_choices))

    def task(self, *, quiet: bool = False) -> Task:
        self._tasks.append(Task(self, quiet=quiet))
        if not quiet:
            self._tasks[-1].failed.connect(self.failed)
        return self._tasks[-1]

    @property
    def busy(self) -> bool:
        return any(task.busy for task in self._tasks)

    def listen(self, signal: Any, slot: Callable[..., Any]) -> None:
        connect(signal, slot)
        self._connections.append((signal, slot))

    def listen_only(self, signals: Sequence[Any], slot: Callable[..., Any]) -> None:
        """Connect `slot` to these signals instead of those that it had."""
        for connection in [pair for pair in self._connections if pair[1] == slot]:
            self._connections.remove(connection)
            connection[0].disconnect(slot)
        for signal in signals:
            self.listen(signal, slot)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.ParentChange:
            # napari closes a widget by taking it out of its dock, and cancels none of its workers.
            if watched.parent() is None:
                self._close()
            else:
                # Until it is arranged, its size must not stretch the window or the other docks.
                watched.setMinimumSize(1, 1)
                self._arranging.start(0)
        return False

    def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        while self._connections:
            signal, slot = self._connections.pop()
            signal.disconnect(slot)
        self.closed.emit()

    def _arrange(self) -> None:
        dock = self._widget.parent()
        window = dock.parent() if isinstance(dock, QDockWidget) else None
        if isinstance(window, QMainWindow):
            # napari opens a dock at the right, or else wherever it was when it was last open.
            area = window.dockWidgetArea(dock)
            if self._wide and area in (_RIGHT, _BOTTOM):
                _put_under_canvas(window, dock)
            elif area == _RIGHT:
                _make_tab(window, dock)
        self._widget.setMinimumSize(0 if self._wide else _SIDE_WIDTH, 0)
        if isinstance(window, QMainWindow) and self._was_fitted:
            # The dock has taken room from the canvas, which would crop the image.
            window.layout().activate()
            self.viewer.fit_to_view()
        self._was_fitted = False


def _put_under_canvas(window: QMainWindow, dock: QDockWidget) -> None:
    # The docks at both sides keep their full height.
    window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
    window.setCorner(Qt.Corner.BottomRightCorner, _RIGHT)
    window.addDockWidget(_BOTTOM, dock)
    window.resizeDocks([dock], [_BOTTOM_HEIGHT], Qt.Orientation.Vertical)


def _make_tab(window: QMainWindow, dock: QDockWidget) -> None:
    for other in window.findChildren(QDockWidget):
        beside = window.dockWidgetArea(other) == _RIGHT and not other.isFloating()
        if other is not dock and beside and other.isVisible():
            window.tabifyDockWidget(other, dock)
            dock.show()
            dock.raise_()
            break
    window.resizeDocks([dock], [_SIDE_WIDTH], Qt.Orientation.Horizontal)


def open_widget(viewer: Viewer, name: str) -> Any:
    """Bring one of the plugin's widgets forward, opening it if need be."""
    manifest, docked = plugin_manager.get_manifest("napari-tvnmf"), viewer.window.dock_widgets
    # The menu knows a dock only by the first title; `add_plugin_dock_widget` gives the second.
    titles = f"{name} ({manifest.display_name})", f"{name} ({manifest.name})"
    widget = next((docked[title] for title in titles if title in docked), None)
    if widget is None:
        entries = manifest.contributions.widgets or []
        (entry,) = [item for item in entries if item.display_name == name]
        widget = entry.get_callable()(viewer)
        viewer.window.add_dock_widget(widget, name=titles[0])
    dock = widget.native.parent()
    dock.show()
    dock.raise_()
    return widget

"""A widget's life in napari's window: where it opens, and how it lets go when it is closed."""

from collections.abc import Callable, Sequence
from typing import Any

from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

from napari_tvnmf.gui.layers.coordinates import shows_everything
from napari_tvnmf.gui.tasks import Task

_RIGHT = Qt.DockWidgetArea.RightDockWidgetArea
_SIDE_WIDTH = 375
_BOTTOM_HEIGHT = 220


class Docking(QObject):
    """Owns a widget's tasks and its connections to the viewer, and ends both when it is closed.

    Two tall widgets do not fit above one another on a laptop, so one at the side becomes a tab,
    and a wide one goes under the canvas.
    """

    closed = Signal()

    def __init__(self, viewer: Viewer, widget: QWidget, *, wide: bool = False) -> None:
        super().__init__(widget)
        self._viewer, self._widget, self._wide = viewer, widget, wide
        self._was_fitted = shows_everything(viewer)
        self._connections: list[tuple[Any, Callable[..., Any]]] = []
        self._tasks: list[Task] = []
        self._arranging = QTimer(self)
        self._arranging.setSingleShot(True)
        self._arranging.timeout.connect(self._arrange)
        widget.installEventFilter(self)

    def task(self) -> Task:
        self._tasks.append(Task(self))
        return self._tasks[-1]

    @property
    def busy(self) -> bool:
        return any(task.busy for task in self._tasks)

    def listen(self, signal: Any, slot: Callable[..., Any]) -> None:
        signal.connect(slot)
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
        if isinstance(window, QMainWindow) and window.dockWidgetArea(dock) == _RIGHT:
            if self._wide:
                # Only under the canvas: the docks at both sides keep their full height.
                window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
                window.setCorner(Qt.Corner.BottomRightCorner, _RIGHT)
                window.addDockWidget(Qt.DockWidgetArea.BottomDockWidgetArea, dock)
            else:
                _make_tab(window, dock)
        if isinstance(window, QMainWindow) and self._wide:
            window.resizeDocks([dock], [_BOTTOM_HEIGHT], Qt.Orientation.Vertical)
        self._widget.setMinimumSize(0 if self._wide else _SIDE_WIDTH, 0)
        if isinstance(window, QMainWindow) and self._was_fitted:
            # The dock has taken room from the canvas, which would crop the image.
            window.layout().activate()
            self._viewer.fit_to_view()
        self._was_fitted = False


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
    # napari titles a dock by the plugin's display name when it is opened from the menu.
    widget = viewer.window.dock_widgets.get(f"{name} (TV-NMF)")
    if widget is None:
        _, widget = viewer.window.add_plugin_dock_widget("napari-tvnmf", name)
    dock = widget.native.parent()
    dock.show()
    dock.raise_()
    return widget

"""A guard against a crash in napari 0.9 when layers are removed, by the plugin or by the user.

napari frees a layer's OpenGL objects at once, in whichever context is current. After a repaint
that is the one in which Qt composes the window, not the canvas's. Mesa's software renderer then
dies in a later `glDrawArrays`.
"""

from napari.qt import QtViewer
from napari.viewer import Viewer
from qtpy.QtWidgets import QApplication


def make_canvas_current(viewer: Viewer) -> None:
    """Call this before napari hears that a layer was removed."""
    for window in QApplication.topLevelWidgets():
        view = window.findChild(QtViewer) if window.inherits("QMainWindow") else None
        if view is not None and view.viewer is viewer:
            view.canvas.native.makeCurrent()

"""napari with a sample unmixed."""

import napari
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from napari_tvnmf.gui.controls.docking import open_widget


def run_demo() -> None:
    """Open napari, unmix a sample in it, and return when the window is closed."""
    viewer = napari.Viewer(title="napari-tvnmf demo")
    screen = QApplication.primaryScreen().availableSize()
    viewer.window.resize(min(screen.width(), 1500), min(screen.height() - 30, 900))
    start_demo(viewer)
    # Once the window and its docks have settled.
    QTimer.singleShot(200, viewer.reset_view)
    napari.run()


def start_demo(viewer: napari.Viewer) -> None:
    viewer.open_sample("napari-tvnmf", "shapes")
    unmix = open_widget(viewer, "Unmix")
    open_widget(viewer, "Inspect")
    unmix.run()

"""napari with a sample unmixed."""

import napari

from napari_tvnmf.gui.widgets.docking import open_widget


def run_demo() -> None:
    """Open napari, unmix a sample in it, and return when the window is closed."""
    start_demo(napari.Viewer(title="napari-tvnmf demo"))
    napari.run()


def start_demo(viewer: napari.Viewer) -> None:
    viewer.open_sample("napari-tvnmf", "shapes")
    unmix = open_widget(viewer, "Unmix")
    open_widget(viewer, "Inspect")
    unmix.run()

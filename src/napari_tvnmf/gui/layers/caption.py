"""The band on show: a clear one to start with, and its wavelength in a corner of the canvas."""

from napari.layers import Layer
from napari.utils.events import Event
from napari.viewer import Viewer

from napari_tvnmf.gui.layers.coordinates import current_band, frame, go_to_band, move_sliders_onto
from napari_tvnmf.gui.layers.events import connect
from napari_tvnmf.gui.layers.layer_cube import LayerCube, looks_like_cube
from napari_tvnmf.gui.layers.tags import Opened, tag_of


class BandCaption:
    """napari's slider counts bands. This names them, unless the text overlay is in other use."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._text = ""
        viewer.dims.events.point.connect(self.update)
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        viewer.layers.events.removed.connect(self.update)
        for layer in viewer.layers:
            self._watch(layer)

    def update(self) -> None:
        overlay = self._viewer.canvas.overlays.text
        if overlay.text == self._text and (text := self._caption()) != self._text:
            overlay.text = self._text = text
            overlay.visible = bool(text)
            # Away from the scale bar, whose length it would seem to be.
            overlay.position = "top_left"

    def _on_inserted(self, event: Event) -> None:
        layer, tag = event.value, tag_of(event.value.metadata)
        if isinstance(tag, Opened):
            # napari leaves the view as it was, or starts at the middle band, which is often empty.
            frame(self._viewer, layer)
            move_sliders_onto(self._viewer, layer)
            go_to_band(self._viewer, LayerCube.of(layer), tag.clearest_band)
        self._watch(layer)

    def _watch(self, layer: Layer) -> None:
        if looks_like_cube(layer):
            connect(layer.events.visible, self.update)
            self.update()

    def _caption(self) -> str:
        # The topmost cube in sight; or else a hidden one, whose slider is still there.
        for layer in sorted(self._viewer.layers, key=lambda layer: layer.visible)[::-1]:
            has_centers = layer.metadata.get("band_centers") is not None
            if has_centers and looks_like_cube(layer):
                if layer.ndim > self._viewer.dims.ndim:
                    break
                source = LayerCube.of(layer)
                band = current_band(self._viewer, source)
                return (
                    ""
                    if band is None or source.bands.centers is None
                    else f"Band {band}: {source.bands.label(band)}"
                )
        return ""

"""The wavelength of the band on show, in a corner of the canvas."""

from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.gui.layers.coordinates import current_band
from napari_tvnmf.gui.layers.source import Source, looks_like_cube


class BandCaption:
    """napari's slider counts bands. This names them, unless the text overlay is in other use."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._text = ""
        viewer.dims.events.point.connect(self.update)
        viewer.layers.events.inserted.connect(lambda event: self._watch(event.value))
        viewer.layers.events.removed.connect(self.update)
        for layer in viewer.layers:
            self._watch(layer)

    def update(self) -> None:
        overlay = self._viewer.canvas.overlays.text
        if overlay.text == self._text and (text := self._caption()) != self._text:
            overlay.text = self._text = text
            overlay.visible = bool(text)

    def _watch(self, layer: Layer) -> None:
        if looks_like_cube(layer):
            layer.events.visible.connect(self.update)
            self.update()

    def _caption(self) -> str:
        for layer in reversed(self._viewer.layers):
            has_centers = layer.metadata.get("band_centers") is not None
            if layer.visible and has_centers and looks_like_cube(layer):
                if layer.ndim > self._viewer.dims.ndim:
                    break
                source = Source.of(layer)
                band = current_band(self._viewer, source)
                return "" if band is None else source.bands.label(band)
        return ""

"""What the widgets of one viewer share: each cube's runs, the library and the band's caption."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakSet

from napari.layers import Layer
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_tvnmf.gui.layers import file_changes
from napari_tvnmf.gui.layers.coordinates import current_band, frame, go_to_band, move_sliders_onto
from napari_tvnmf.gui.layers.events import connect
from napari_tvnmf.gui.layers.layer_cube import LayerCube, can_be_source, looks_like_cube
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.layers.removal import make_canvas_current
from napari_tvnmf.gui.layers.tags import Opened, tag_of
from napari_tvnmf.gui.results.cube_runs import CubeRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra

Kind = TypeVar("Kind", bound=CubeRuns)
_STATES: "WeakSet[ViewerState]" = WeakSet()


class ViewerState:
    source_changed = Signal(object)
    """A layer's spectral axis or band centres were set."""
    output_changed = Signal(object)
    output_closed = Signal(object)
    """Its cube and all its layers were deleted."""
    run_started = Signal(object)
    result_opened = Signal(object)
    library_changed = Signal()

    @classmethod
    def of(cls, viewer: Viewer) -> "ViewerState":
        # Through napari's proxy, no layer would be identical to itself.
        viewer = getattr(viewer, "__wrapped__", viewer)
        return next((state for state in _STATES if state.viewer is viewer), None) or cls(viewer)

    def __init__(self, viewer: Viewer) -> None:
        self.viewer = viewer
        self.library: Spectra | None = None
        self.save_folder: Path | None = None
        self.false_colors = OwnedLayers(viewer)
        self.opened: CubeRuns | None = None
        """The saved unmixing that was opened last."""
        self._outputs: list[CubeRuns] = []
        self._caption = BandCaption(viewer, self.origin_of)
        _STATES.add(self)
        # napari holds a plain function strongly, so this lives as long as the viewer.
        viewer.layers.events.inserted.connect(lambda event: self._on_inserted(event.value))
        viewer.layers.events.removing.connect(self._on_removing, position="last")
        viewer.layers.events.removed.connect(self._on_removed)
        for layer in list(viewer.layers):
            self._on_inserted(layer)

    def output(self, kind: type[Kind], source: LayerCube) -> Kind:
        """The cube's denoising or unmixing: a saved one that is open beside it, or an empty one."""
        outputs = [output for output in self._outputs if isinstance(output, kind)]
        own = next((output for output in outputs if output.source == source), None)
        if own is not None and own.result is not None:
            return own
        for output in reversed(outputs):
            if output.source is None and _was_made_from(output.result, source):
                if own is not None:
                    self._outputs.remove(own)
                output.resume(source)
                return output
        return own or self.track(kind(self.viewer, source))

    def without_source(self, kind: type[Kind]) -> Kind:
        """The latest result whose cube is not open, or an empty one."""
        outputs = (item for item in reversed(self._outputs) if isinstance(item, kind))
        return next((item for item in outputs if item.source is None), kind(self.viewer, None))

    def origin_of(self, layer: Layer) -> Layer | None:
        """The layer from which one of our layers was made, if it is open."""
        makers = (item for item in self._outputs if item.layers.role_of(layer) is not None)
        return next((item.source.layer for item in makers if item.source), None)

    def describe(self, layers: Sequence[Layer], **metadata: Any) -> None:
        """Note the spectral axis or band centres of a cube's layers."""
        for layer in layers:
            layer.metadata.update(metadata)
        self._caption.update()
        self.source_changed.emit(layers)

    def set_centers(self, source: LayerCube, centers: Array, unit: str | None) -> None:
        for layer, center in zip(source.channels, centers, strict=False):
            layer.metadata["band_center"] = float(center)
        whole = {} if source.channels else {"band_centers": centers}
        self.describe(source.layers, band_unit=unit, **whole)

    def set_library(self, library: Spectra) -> None:
        self.library = library
        self.library_changed.emit()

    def track(self, output: Kind) -> Kind:
        self._outputs.append(output)
        output.changed.connect(self._caption.update)
        output.changed.connect(lambda: self.output_changed.emit(output))
        return output

    def _on_inserted(self, layer: Layer) -> None:
        tag = tag_of(layer.metadata)
        if can_be_source(layer):
            connect(layer.events.visible, self._on_cube_toggled)
            file_changes.watch(layer)
        if tag and tag.restore:
            tag.restore(self, layer)

    def finish_opening(self, saved: CubeRuns) -> None:
        """It takes the place of what was made from the same cube, whose layers the user keeps."""
        for old in [output for output in self._outputs if type(output) is type(saved)]:
            if old.source and old.result and _was_made_from(saved.result, old.source):
                old.keep()
                self._outputs.remove(old)
        self.result_opened.emit(saved)

    def _on_cube_toggled(self, event: Event) -> None:
        layer = event.source
        cube = self.origin_of(layer) or layer
        for output in self._outputs if layer.visible else ():
            if output.source and cube in output.source.layers:
                output.on_cube_shown()

    def _on_removing(self) -> None:
        make_canvas_current(self.viewer)

    def _on_removed(self, event: Event) -> None:
        remaining = list(self.viewer.layers)
        for output in list(self._outputs):
            if output.source is not None and event.value in output.source.layers:
                output.lose_source()
            if output.source is None and not any(_shows(layer, output) for layer in remaining):
                output.layers.close()
                self._outputs.remove(output)
                self.output_closed.emit(output)
        if self.opened not in self._outputs:
            self.opened = None


def _shows(layer: Layer, output: CubeRuns) -> bool:
    tag = tag_of(layer.metadata)
    is_its_file = isinstance(tag, Opened) and tag.result is not None and tag.result is output.result
    return is_its_file or output.layers.role_of(layer) is not None


def _was_made_from(result: UnmixResult | DenoiseResult | None, source: LayerCube) -> bool:
    """By its shape, and its name or else its files."""
    if result is None or len(result.good_bands) != source.n_bands:
        return False
    if isinstance(result, UnmixResult):
        shape = tuple(result.brightness.shape)
    else:
        shape = tuple(result.cube().data.shape[:-1])
    if shape != source.image_shape:
        return False
    if result.name == source.name:
        return True
    # A layer that was made from a file has its files too, and is another cube.
    derived = result.name.endswith(" denoised") or result.details.get("preparation")
    opened = source.opened
    if derived or opened is None or opened.result is not None:
        return False
    return bool(opened.cube.sources) and set(result.sources) >= set(opened.cube.sources)


class BandCaption:
    """napari's slider counts bands. This names them, unless the text overlay is in other use."""

    def __init__(self, viewer: Viewer, origin_of: Callable[[Layer], Layer | None]) -> None:
        self._viewer, self._origin_of = viewer, origin_of
        self._text = ""
        viewer.dims.events.point.connect(self.update)
        viewer.layers.events.inserted.connect(self._on_inserted, position="last")
        viewer.layers.events.removed.connect(self.update)
        viewer.layers.events.reordered.connect(self.update)
        viewer.canvas.grid.events.enabled.connect(self.update)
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
        layer = self._cube_in_sight()
        if layer is None or layer.metadata.get("band_centers") is None:
            return ""
        # Side by side, the corner has a map's name.
        if layer.ndim > self._viewer.dims.ndim or self._viewer.canvas.grid.enabled:
            return ""
        source = LayerCube.of(layer)
        band = current_band(self._viewer, source)
        if band is None or source.bands.centers is None:
            return ""
        return f"Band {band}: {source.bands.label(band)}"

    def _cube_in_sight(self) -> Layer | None:
        """The topmost that is visible, itself or by its maps; or else a hidden one."""
        for layer in sorted(self._viewer.layers, key=lambda layer: layer.visible)[::-1]:
            if (cube := layer if looks_like_cube(layer) else self._origin_of(layer)) is not None:
                return cube
        return None

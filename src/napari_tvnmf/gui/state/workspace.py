"""What the widgets of one viewer share: each layer's results, and the spectral library."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakSet

from napari.layers import Layer
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_tvnmf.gui.layers.caption import BandCaption
from napari_tvnmf.gui.layers.coordinates import frame
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.layers.tags import Made, tag_of
from napari_tvnmf.gui.state.output import Output
from napari_tvnmf.gui.state.unmixing import Unmixing
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.spectra import Spectra

Kind = TypeVar("Kind", bound=Output)

_WORKSPACES: "WeakSet[Workspace]" = WeakSet()


class Workspace:
    source_changed = Signal(object)
    """A layer's spectral axis or band centres were set."""
    output_changed = Signal(object)
    output_closed = Signal(object)
    """Its cube and all its layers were deleted."""
    run_started = Signal(object)
    result_opened = Signal(object)
    library_changed = Signal()

    @classmethod
    def of(cls, viewer: Viewer) -> "Workspace":
        # Through napari's proxy, no layer would be identical to itself.
        viewer = getattr(viewer, "__wrapped__", viewer)
        return next((space for space in _WORKSPACES if space.viewer is viewer), None) or cls(viewer)

    def __init__(self, viewer: Viewer) -> None:
        self.viewer = viewer
        self.library: Spectra | None = None
        self.save_folder: Path | None = None
        self.false_colors = OwnedLayers(viewer)
        self.opened: Unmixing | None = None
        self._outputs: list[Output] = []
        self._caption = BandCaption(viewer)
        _WORKSPACES.add(self)
        # napari holds a plain function strongly, so the workspace lives as long as the viewer.
        viewer.layers.events.inserted.connect(lambda event: self._adopt(event.value))
        viewer.layers.events.removed.connect(self._on_removed)
        for layer in list(viewer.layers):
            self._adopt(layer)

    def output(self, kind: type[Kind], source: LayerCube) -> Kind:
        """The layer's denoising or unmixing, which is empty until it has been run."""
        outputs = [output for output in self._outputs if isinstance(output, kind)]
        for output in outputs:
            if output.source == source:
                return output
        for output in reversed(outputs):
            if output.source is None and _was_made_from(output.result, source):
                output.source = source
                return output
        return self._track(kind(self.viewer, source))

    def without_source(self, kind: type[Kind]) -> Kind:
        """The latest result whose cube is not open, or an empty one."""
        outputs = (item for item in reversed(self._outputs) if isinstance(item, kind))
        return next((item for item in outputs if item.source is None), kind(self.viewer, None))

    def is_saved_maps(self, layer: Layer) -> bool:
        """Whether the layer looks like the maps of an open result, saved and opened as a cube."""
        source = LayerCube.of(layer)
        shape = (*source.image_shape, source.n_bands)
        results = (item.result for item in self._outputs if isinstance(item, Unmixing))
        return source.bands.centers is None and any(
            result and result.abundances.shape == shape and len(result.good_bands) != shape[-1]
            for result in results
        )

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

    def _track(self, output: Kind) -> Kind:
        self._outputs.append(output)
        output.changed.connect(lambda: self.output_changed.emit(output))
        return output

    def _adopt(self, layer: Layer) -> None:
        """Take charge of a map of a saved result that the reader has opened."""
        tag = tag_of(layer.metadata)
        if not (isinstance(tag, Made) and tag.product and isinstance(tag.role, int)) or tag.claimed:
            return
        tag.claimed = True
        if self.opened is None or self.opened.product is not tag.product:
            self.opened = Unmixing.restored(self.viewer, tag.product)
            self._track(self.opened)
        self.opened.adopt(tag.role, layer)
        frame(self.viewer, layer)
        self.result_opened.emit(self.opened)

    def _on_removed(self, event: Event) -> None:
        remaining = list(self.viewer.layers)
        for output in list(self._outputs):
            if output.source is not None and event.value in output.source.layers:
                output.source = output.request = None
            if output.source is None and all(output.layers.role_of(x) is None for x in remaining):
                self._outputs.remove(output)
                self.output_closed.emit(output)
        if self.opened not in self._outputs:
            self.opened = None


def _was_made_from(result: Any, source: LayerCube) -> bool:
    return (
        hasattr(result, "endmembers")
        and source.axis == 0
        and result.name == source.layer.name
        and tuple(result.brightness.shape) == source.image_shape
        and len(result.good_bands) == source.n_bands
    )

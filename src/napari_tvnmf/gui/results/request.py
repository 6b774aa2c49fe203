"""What a run is asked to do, and how to tell whether two runs were asked the same."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.gui.layers.events import revision
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.regions import mask_of
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.spectra import Spectra


class InputState(NamedTuple):
    """The state of a cube's layers and of its mask. Any edit to them gives another value."""

    cube: Hashable
    mask: Hashable

    @classmethod
    def of(cls, source: LayerCube, mask: Layer | None) -> "InputState":
        bands = source.bands
        cube = (
            source,
            tuple(map(revision, source.layers)),
            (bands.positions.tobytes(), bands.unit, bands.good.tobytes()),
            _place(source.layer),
        )
        return cls(cube, mask and (mask, revision(mask), _place(mask)))


def _place(layer: Layer) -> Hashable:
    return *layer.scale, *layer.translate, layer.affine.affine_matrix.tobytes()


@dataclass(frozen=True, eq=False)
class Request:
    """Everything that a run depends on, as it was when Run was pressed."""

    source: LayerCube
    cube: Cube
    placement: Placement
    settings: Any
    mask_layer: Layer | None
    mask: Callable[[], Array | None]
    pixels: InputState
    known: Spectra | None = None

    @classmethod
    def of(cls, viewer: Viewer, source: LayerCube, settings: Any, mask: Layer | None) -> "Request":
        rasterise, pixels = cache(mask_of(viewer, source, mask)), InputState.of(source, mask)
        return cls(source, source.cube(), source.placement, settings, mask, rasterise, pixels)

    @property
    def key(self) -> Hashable:
        """Equal for requests that give the same result."""
        return self.pixels, self.settings, self.known and self.known.values.tobytes()

    def with_mask_layer(self, layer: Layer) -> "Request":
        """With a layer that shows the same mask."""
        pixels = self.pixels._replace(mask=InputState.of(self.source, layer).mask)
        return replace(self, mask_layer=layer, pixels=pixels)

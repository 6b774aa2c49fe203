"""An unmixing on the canvas: a layer for each material, or one picture as a preview."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.tags import Product, tag_of
from napari_tvnmf.gui.results.cube_runs import Previewed, Previewer
from napari_tvnmf.gui.results.materials import Material
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.unmix.reruns import Reruns
from napari_tvnmf.model.presentation.display import blend
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Steps

NATURAL_COLOR = "natural colour"


class MapLayers:
    """Additive maps need black beneath them, so they and the cube are never shown together."""

    def __init__(self, viewer: Viewer, layers: OwnedLayers) -> None:
        self._viewer, self._layers = viewer, layers
        self.placement: Placement | None = None
        self._hidden: list[Layer] = []

    @property
    def any_visible(self) -> bool:
        return any(self._layers.is_visible(slot) for slot in self._slots())

    def draw_all(
        self, materials: Sequence[Material], request: Request | None, product: Product | None
    ) -> Iterator[None]:
        self._layers.remove(NATURAL_COLOR)
        if request is not None:
            self.placement = request.placement
            self.hide_backdrop([*request.source.layers, request.mask_layer])
            yield
        for slot in set(self._slots()) - {item.slot for item in materials if item.map}:
            self._layers.remove(slot)
            yield
        for material in materials:
            self.draw(material, product)
            yield
        self._layers.stack([material.slot for material in materials])

    def draw(self, material: Material, product: Product | None) -> None:
        if material.map and self.placement:
            data, limits = material.map
            spec = specs.abundance_map(self.placement, data, material.name, material.color, limits)
            spec.arguments["visible"] = material.visible
            self._layers.put(material.slot, spec.tagged(material.slot, product), material.identity)

    def hide(self) -> None:
        """Without unticking them in the table."""
        for slot in self._slots():
            self._layers.change(slot, visible=False)

    def hide_backdrop(self, inputs: Sequence[Layer | None]) -> None:
        """Hide the run's inputs, and our other cubes and maps."""
        for layer in list(self._viewer.layers):
            ours = tag_of(layer.metadata) is not None and self._layers.role_of(layer) is None
            if layer.visible and (ours or layer in inputs):
                layer.visible = False
                self._hidden.append(layer)

    def settle_backdrop(self, *, restore: bool) -> None:
        """After a run: bring back what was hidden for it, if it came to nothing."""
        hidden, self._hidden = self._hidden, []
        for layer in hidden if restore else ():
            layer.visible = True

    def _slots(self) -> list[int]:
        return [role for role in self._layers.roles() if isinstance(role, int)]


def map_previewer(
    last: Request,
    result: UnmixResult,
    materials: Callable[[], Sequence[Material]],
    layers: OwnedLayers,
    reruns: Reruns,
) -> Previewer:
    """It looks as the layers do: the visible materials, in their colours and contrast."""

    @lru_cache(maxsize=1)
    def engine(cache: UnmixCache) -> Any:
        from napari_tvnmf.analysis.preview import Preview

        return Preview(last.cube, last.settings, mask=last.mask(), result=result, cache=cache)

    def preview(
        window: tuple[slice, ...], settings: UnmixSettings, cache: UnmixCache
    ) -> Steps[Previewed]:
        maps = yield from engine(cache).steps(window, settings.strength, settings.separation)
        drawn = [(item, layers.get(item.slot)) for item in materials() if item.column is not None]
        shown = [(item, layer) for item, layer in drawn if item.visible and layer is not None]
        picture = blend(
            maps[..., [item.column for item, _ in shown]],
            [item.color for item, _ in shown],
            [layer.contrast_limits for _, layer in shown],
        )
        layer = specs.color_picture(last.placement.cropped(window), picture, "Preview")
        return Previewed(layer, engine(cache).endmembers)

    return lambda window, settings: reruns.with_cache(last, partial(preview, window, settings))

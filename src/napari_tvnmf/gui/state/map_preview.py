"""The maps of a window of the image at other settings, as one picture."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.state.materials import Material
from napari_tvnmf.gui.state.output import Previewed, Previewer
from napari_tvnmf.gui.state.request import Request
from napari_tvnmf.gui.state.reruns import Reruns
from napari_tvnmf.model.display import blend
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.steps import Steps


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

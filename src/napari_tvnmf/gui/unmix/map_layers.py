"""An unmixing on the canvas: a layer for each material, and the extra layers to judge it by."""

from collections.abc import Iterator, Sequence

from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product, tag_of
from napari_tvnmf.gui.results.cube_runs import FAULT_VIEW, View
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.unmix.materials import Material, UnmixRun
from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.presentation import display
from napari_tvnmf.model.results import as_maps

NATURAL_COLOR = "natural colour"
BAND_WINDOW = "band window"
_CUBE_KEY = "unmixed_from"


class MapLayers:
    """Additive maps need black beneath them, so they and the cube are never shown together."""

    def __init__(self, viewer: Viewer, layers: OwnedLayers) -> None:
        self._viewer, self._layers = viewer, layers
        self.placement: Placement | None = None
        self.cube_name = ""
        self._hidden: list[Layer] = []
        self._names_cube = self.is_side_by_side = False

    @property
    def any_visible(self) -> bool:
        return any(self._layers.is_visible(slot) for slot in self._slots())

    def draw_all(
        self, materials: Sequence[Material], request: Request | None, product: Product | None
    ) -> Iterator[None]:
        for role in (NATURAL_COLOR, BAND_WINDOW):
            self._layers.remove(role)
        if request is not None:
            self.placement, self.cube_name = request.placement, request.cube.name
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
            name = self._layer_name(material)
            spec = specs.abundance_map(self.placement, data, name, material.color, limits)
            spec.arguments.update(visible=material.visible, metadata={_CUBE_KEY: self.cube_name})
            self._layers.put(material.slot, spec.tagged(material.slot, product), material.identity)
            self._label_cells()

    def rename(self, material: Material) -> None:
        if self._layers.get(material.slot) is not None:
            name, metadata = self._layer_name(material), {_CUBE_KEY: self.cube_name}
            self._layers.change(material.slot, name=name, metadata=metadata)

    def material_name(self, layer: Layer) -> str:
        return str(layer.name).removesuffix(f" · {self.cube_name}")

    def _layer_name(self, material: Material) -> str:
        """With the cube's name, once another cube has maps too."""
        cubes = {layer.metadata.get(_CUBE_KEY) for layer in self._viewer.layers}
        self._names_cube |= bool(cubes - {None, self.cube_name})
        return f"{material.name} · {self.cube_name}" if self._names_cube else material.name

    def set_side_by_side(self, apart: bool) -> None:
        """Give each visible layer a cell of napari's grid, or lay them over one another again."""
        self.is_side_by_side = apart
        if self._viewer.canvas.grid.enabled != apart:
            self._viewer.canvas.grid.enabled = apart
            self._viewer.fit_to_view()
        self._label_cells()

    def _label_cells(self) -> None:
        for layer in filter(None, map(self._layers.get, self._slots())):
            layer.name_overlay.visible = self._viewer.canvas.grid.enabled

    def picture(self, maps: LazyArray, materials: Sequence[Material]) -> LazyArray:
        """(..., n) maps blended as the layers are: those visible, in their colour and contrast."""
        drawn = [(m, self._layers.get(m.slot)) for m in materials if m.column is not None]
        shown = [(item, layer) for item, layer in drawn if item.visible and layer is not None]
        columns, colors = [item.column for item, _ in shown], [item.color for item, _ in shown]
        limits = [layer.contrast_limits for _, layer in shown]
        return display.blend(maps[..., columns], colors, limits)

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


def _residual(run: UnmixRun, placement: Placement) -> LayerSpec:
    data, name = run.original.residual, f"{run.original.name} residual"
    limits = display.residual_limits(data)
    return specs.image(placement, data, name, colormap="magma", contrast_limits=limits)


def _dominant(run: UnmixRun, placement: Placement) -> LayerSpec:
    result = run.product.result
    name = f"{result.name} dominant material"
    return specs.labels(placement, display.dominant_labels(result), name, result.colors)


def _brightness(run: UnmixRun, placement: Placement) -> LayerSpec:
    data, name = run.original.brightness, f"{run.original.name} brightness"
    return specs.image(placement, data, name, contrast_limits=display.image_limits(data))


def _error(run: UnmixRun, placement: Placement) -> LayerSpec:
    result, errors = run.original, run.original.abundance_error
    assert errors is not None
    largest = as_maps(result, errors, result.brightness).max(axis=-1)
    name, limits = f"{result.name} error", display.image_limits(largest)
    return specs.image(placement, largest, name, colormap="viridis", contrast_limits=limits)


UNMIX_VIEWS = {
    "residual": View(
        "Residual",
        "The misfit in units of the noise. A good fit is even and near 1; "
        "a bright patch holds something that the materials miss.",
        _residual,
        colorbar=True,
    ),
    "dominant": View(
        "Dominant material",
        "Each pixel in the colour of its largest material.",
        _dominant,
    ),
    "brightness": View(
        "Brightness",
        "Each pixel's shading, thickness or concentration.",
        _brightness,
    ),
    "faults": FAULT_VIEW,
    "error": View(
        "Error of the maps",
        "The standard error of each pixel's least certain material, in the units of the maps. "
        "Inspect gives it for every material.",
        _error,
        exists=lambda run: run.original.abundance_error is not None,
        colorbar=True,
    ),
}

"""The Measure menu: how much of each material each region holds."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from napari.layers import Labels, Layer
from qtpy.QtWidgets import QMenu

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.regions import can_mask, marks_of
from napari_tvnmf.gui.state import measuring
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.widgets.common import dialogs, parts
from napari_tvnmf.gui.widgets.running.context import RunContext
from napari_tvnmf.gui.widgets.tabs.region_window import RegionWindow
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult


class MeasureMenu:
    def __init__(self, context: RunContext) -> None:
        self._context = context
        self.window: RegionWindow | None = None
        self.button = parts.menu_button(
            "Measure", "A table of each region's size and materials.", self._fill
        )
        context.docking.closed.connect(self._close_window)

    def _fill(self, menu: QMenu) -> None:
        for layer in filter(can_mask, self._context.viewer.layers):
            parts.add_action(menu, f"The regions of {layer.name}", partial(self._measure, layer))
        if menu.isEmpty():
            menu.addAction("Draw regions on a Labels or Shapes layer").setEnabled(False)
        menu.addSeparator()
        parts.add_action(
            menu,
            "Each grain",
            self._find_grains,
            "Label each connected patch in which one material is the largest, and measure those.",
        )

    def _find_grains(self) -> None:
        output = self._context.output
        result, placement = output.result, output.maps.placement

        def add(grains: Array) -> None:
            name, data = f"{result.name} grains", placement.as_image(grains)
            layer = self._context.viewer.add_labels(data, name=name, **placement.for_image())
            layer.contour = 1
            self._measure(layer, grains=True)

        self._context.start(in_one_step(measuring.grains, result), add)

    def _measure(self, layer: Layer, *, grains: bool = False) -> None:
        output = self._context.output
        source, result = output.source, output.result
        if source is None:
            # A picture that lies where the cube did. The maps' own layers may be gone.
            image = specs.image(output.maps.placement, result.brightness, "").layer()
            source = LayerCube(image, None, tuple(image.data.shape))
        marks = marks_of(self._context.viewer, source, layer)

        def show(table: Mapping[str, Array]) -> None:
            self._show(
                layer, result, measuring.with_main_material(table, result) if grains else table
            )

        self._context.start(measuring.measure(result, marks, layer.name), show)

    def _show(self, layer: Layer, result: UnmixResult, table: Mapping[str, Array]) -> None:
        count = len(np.unique(table["label"]))
        note = "Amounts" if result.dark_background else "Fractions"
        note += " of each material: the mean, its spread (std) and its standard error."
        # Features have one row for each region, and a time series has more.
        if count == len(table["label"]):
            measuring.write_features(layer, table)
            note += " They are in the layer's features too."
        self._close_window()
        save, pick = partial(self._save, layer.name, result, table), partial(_select, layer)
        self.window = RegionWindow(self.button, f"Regions of {layer.name}", table, note, save, pick)
        self._context.say(f"Measured {parts.counted(count, 'region')}.")

    def _save(self, name: str, result: UnmixResult, table: Mapping[str, Array]) -> None:
        from napari_tvnmf.io.region_csv import save_region_table

        path = self._context.ask_path(f"{name} table", ".csv")
        if path and (not path.exists() or dialogs.may_replace(self.window, [path])):
            save_region_table(table, path, overwrite=path.exists(), protected=result.sources)
            self._context.say(f"Saved {path.name}.")

    def _close_window(self) -> None:
        if self.window is not None:
            self.window.setParent(None)
            self.window.deleteLater()
            self.window = None


def _select(layer: Layer, label: int) -> None:
    if isinstance(layer, Labels):
        layer.selected_label = label
    elif label <= len(layer.data):
        layer.selected_data = {label - 1}

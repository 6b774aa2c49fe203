"""The Measure menu, and its window: how much of each material each region holds."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from napari.layers import Labels, Layer
from qtpy.QtWidgets import QMenu

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.controls.table_window import TableWindow
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.regions import Marks, can_mask, marks_of
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.display import dominant_labels
from napari_tvnmf.model.presentation.materials import map_quantity
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.steps import Progress, Steps, within

_COLUMNS_KEY = "tvnmf_columns"
# Below this many pixels, a patch is more often noise at an edge than a grain.
_SMALLEST_GRAIN = 10


class MeasureMenu:
    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        self._widget = widget
        self.window: TableWindow | None = None
        self.button = parts.menu_button(
            "Measure", "A table of each region's size and materials.", self._fill
        )
        widget.docking.closed.connect(self._close_window)

    def _fill(self, menu: QMenu) -> None:
        for layer in filter(can_mask, self._widget.viewer.layers):
            parts.add_action(menu, f"The regions of {layer.name}", partial(self._measure, layer))
        if menu.isEmpty():
            menu.addAction("Draw regions on a Labels or Shapes layer").setEnabled(False)
        menu.addSeparator()
        help = "Label each connected patch in which one material is the largest, and measure those."
        parts.add_action(menu, "Each grain", self._find_grains, help)

    def _find_grains(self) -> None:
        result, placement = self._widget.output.result, self._widget.output.maps.placement
        assert result and placement

        def add(grains: Array) -> None:
            name, data = f"{result.name} grains", placement.as_image(grains)
            layer = self._widget.viewer.add_labels(data, name=name, **placement.for_image())
            layer.contour = 1
            self._measure(layer, grains=True)

        self._widget.start(in_one_step(_grains, result), add)

    def _measure(self, layer: Layer, *, grains: bool = False) -> None:
        output = self._widget.output
        source, result, placement = output.source, output.result, output.maps.placement
        assert result and placement
        if source is None:
            # A picture that lies where the cube did. The maps' own layers may be gone.
            image = specs.image(placement, result.brightness, "").layer()
            source = LayerCube(image, None, tuple(image.data.shape))
        marks = marks_of(self._widget.viewer, source, layer)

        def show(table: Mapping[str, Array]) -> None:
            table = _with_main_material(table, result) if grains else table
            self._show(layer, result, table)

        self._widget.start(_measure(result, marks, layer.name), show)

    def _show(self, layer: Layer, result: UnmixResult, table: Mapping[str, Array]) -> None:
        count = len(np.unique(table["label"]))
        note = f"Mean, std and error are of each material's {map_quantity(result)}."
        note += " Compare images by the signal, which is a mean, or by its total."
        # Features have one row for each region, and a time series has more.
        if count == len(table["label"]):
            _write_features(layer, table)
            note += " They are in the layer's features too."
        self._close_window()
        save, pick = partial(self._save, layer.name, result, table), partial(_select, layer)
        self.window = TableWindow(self.button, f"Regions of {layer.name}", table, note, save, pick)
        self._widget.say(f"Measured {parts.counted(count, 'region')}.")

    def _save(self, name: str, result: UnmixResult, table: Mapping[str, Array]) -> None:
        from napari_tvnmf.io.results.region_csv import save_region_table

        path = self._widget.ask_path(f"{name} table", ".csv")
        if path and (not path.exists() or dialogs.may_replace(self.window, [path])):
            save_region_table(table, path, overwrite=path.exists(), protected=result.sources)
            self._widget.say(f"Saved {path.name}.")

    def _close_window(self) -> None:
        if self.window is not None:
            self.window.discard()
            self.window = None


def _select(layer: Layer, text: str) -> None:
    label = int(text)
    if isinstance(layer, Labels):
        layer.selected_label = label
    elif label <= len(layer.data):
        layer.selected_data = {label - 1}


def _measure(result: UnmixResult, marks: Marks, layer_name: str) -> Steps[dict[str, Array]]:
    """A row for each mark. Shapes that overlap each get all their pixels."""
    from napari_tvnmf.analysis.spectra.region_table import region_table_steps

    sheets: list[Array] = []
    for mark in marks():
        yield Progress("Finding the regions", 0)
        window, inside = mark.region.window, mark.region.inside
        sheet = next((sheet for sheet in sheets if not sheet[window][inside].any()), None)
        if sheet is None:
            sheets.append(sheet := np.zeros(result.brightness.shape, np.int64))
        sheet[window][inside] = mark.number
    if not sheets:
        raise InputError(
            f"“{layer_name}” marks nothing on the image. Draw the regions on it first."
        )
    tables = []
    for index, sheet in enumerate(sheets):
        part = index / len(sheets), (index + 1) / len(sheets)
        tables.append((yield from within(region_table_steps(result, sheet), *part)))
    joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    order = np.argsort(joined["label"], kind="stable")
    return {name: values[order] for name, values in joined.items()}


def _grains(result: UnmixResult) -> Array:
    """A label for each connected patch in which one material is the largest, the largest first."""
    from skimage.measure import label

    patches = label(np.asarray(dominant_labels(result)), connectivity=1)
    sizes = np.bincount(patches.ravel())
    sizes[0] = 0
    kept = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= _SMALLEST_GRAIN)]
    numbers = np.zeros(len(sizes), np.int32)
    numbers[kept] = np.arange(1, len(kept) + 1)
    return numbers[patches]


def _with_main_material(table: Mapping[str, Array], result: UnmixResult) -> dict[str, Array]:
    """The table with the name of each row's largest material, after its label."""
    means = np.column_stack([values for name, values in table.items() if name.endswith(" mean")])
    names = np.array(result.names)[np.nan_to_num(means).argmax(axis=1)]
    return {"label": table["label"], "material": names, **table}


def _write_features(layer: Layer, table: Mapping[str, Array]) -> None:
    """In the place of our earlier columns, beside the user's. It needs one row per region."""
    import pandas as pd

    own = layer.features.drop(columns=layer.metadata.get(_COLUMNS_KEY, []), errors="ignore")
    new = pd.DataFrame({name: table[name] for name in table if name != "index"}, table["index"])
    new = new.rename(columns=lambda name: f"{name} (TV-NMF)" if name in own else name)
    if isinstance(layer, Labels):
        # Without an "index" column, napari takes the rows to be those of the labels 0, 1, 2…
        own = own.set_index("index") if "index" in own else own
        features = own.join(new, how="outer") if len(own.columns) else new
        layer.features = features.rename_axis("index").reset_index()
    else:
        layer.features = own.join(new.set_axis(new.index - 1))
    layer.metadata[_COLUMNS_KEY] = list(new.columns)

"""The Measure menu, and its window: how much of each material each region holds."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QDialog, QMenu, QTableView, QWidget

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.regions import can_mask, marks_of
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.unmix import measuring
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult


class MeasureMenu:
    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        self._widget = widget
        self.window: RegionWindow | None = None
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
        parts.add_action(
            menu,
            "Each grain",
            self._find_grains,
            "Label each connected patch in which one material is the largest, and measure those.",
        )

    def _find_grains(self) -> None:
        result, placement = self._widget.output.result, self._widget.output.maps.placement
        assert result and placement

        def add(grains: Array) -> None:
            name, data = f"{result.name} grains", placement.as_image(grains)
            layer = self._widget.viewer.add_labels(data, name=name, **placement.for_image())
            layer.contour = 1
            self._measure(layer, grains=True)

        self._widget.start(in_one_step(measuring.grains, result), add)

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
            table = measuring.with_main_material(table, result) if grains else table
            self._show(layer, result, table)

        self._widget.start(measuring.measure(result, marks, layer.name), show)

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
        self._widget.say(f"Measured {parts.counted(count, 'region')}.")

    def _save(self, name: str, result: UnmixResult, table: Mapping[str, Array]) -> None:
        from napari_tvnmf.io.results.region_csv import save_region_table

        path = self._widget.ask_path(f"{name} table", ".csv")
        if path and (not path.exists() or dialogs.may_replace(self.window, [path])):
            save_region_table(table, path, overwrite=path.exists(), protected=result.sources)
            self._widget.say(f"Saved {path.name}.")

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


_ROLES = Qt.ItemDataRole


class _Columns(QAbstractTableModel):
    """It makes text only of the cells in sight, so that many thousands of regions cost nothing."""

    def __init__(self, table: Mapping[str, Array], parent: QWidget) -> None:
        super().__init__(parent)
        self._names = [name for name in table if name != "index"]
        self._columns = [table[name] for name in self._names]

    def rowCount(self, parent: Any = None) -> int:
        return len(self._columns[0])

    def columnCount(self, parent: Any = None) -> int:
        return len(self._columns)

    def headerData(self, section: int, orientation: Any, role: Any = _ROLES.DisplayRole) -> Any:
        is_title = role == _ROLES.DisplayRole and orientation == Qt.Orientation.Horizontal
        return "\n".join(self._names[section].rsplit(" ", 1)) if is_title else None

    def data(self, index: Any, role: Any = _ROLES.DisplayRole) -> Any:
        if role != _ROLES.DisplayRole:
            return None
        value = self._columns[index.column()][index.row()]
        if isinstance(value, np.floating):
            return (
                "" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 1e3 else f"{value:.3g}"
            )
        return str(value)

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        rows = np.argsort(self._columns[column], kind="stable")
        rows = rows if order == Qt.SortOrder.AscendingOrder else rows[::-1]
        self.beginResetModel()
        self._columns = [values[rows] for values in self._columns]
        self.endResetModel()


class RegionWindow(QDialog):
    """`on_pick` gets the label of each row that is clicked."""

    def __init__(
        self,
        parent: QWidget,
        title: str,
        table: Mapping[str, Array],
        note: str,
        on_save: Callable[[], None],
        on_pick: Callable[[int], None],
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.view = QTableView()
        self.view.setModel(_Columns(table, self))
        self.view.verticalHeader().hide()
        self.view.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 7)
        self.view.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.view.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.view.setSortingEnabled(True)
        self.view.clicked.connect(lambda index: on_pick(int(index.siblingAtColumn(0).data())))
        save = parts.button("Save as CSV…", "Save the table for a spreadsheet.", on_save)
        parts.column(self, self.view, parts.row(parts.label(note), save, stretch=0), margin=8)
        self.resize(820, 340)
        self.show()
        self.view.resizeColumnsToContents()

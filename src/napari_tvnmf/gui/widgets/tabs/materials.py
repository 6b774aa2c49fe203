"""The Materials tab: the endmember table, and the ways to add to it."""

from collections.abc import Sequence
from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QTableWidgetItem, QWidget

from napari_tvnmf.gui.state.materials import Material
from napari_tvnmf.gui.widgets.common import dialogs, parts
from napari_tvnmf.gui.widgets.running.context import RunContext
from napari_tvnmf.gui.widgets.tabs.adding import AddMenu

SHOW, COLOR, NAME, SHARE, LOCK = range(5)
_COLUMNS = {
    "Show": "Show its map and its spectrum.",
    "Colour": "Click to change the colour.",
    "Name": "Double-click to rename.",
    "Share": "Its mean share of the scene.",
    "Lock": "A locked spectrum stays as it is in the next run, which finds the others.",
}
_HINT = "The materials will be listed here.\nIf you know some of their spectra, add them first."


class MaterialsTab(QWidget):
    def __init__(self, context: RunContext) -> None:
        super().__init__()
        self._context = context
        self._rows: Sequence[Material] = ()
        self.table = parts.table(list(_COLUMNS), NAME)
        for column, help in enumerate(_COLUMNS.values()):
            self.table.horizontalHeaderItem(column).setToolTip(parts.tooltip(help))
        self.table.itemChanged.connect(self._on_edited)
        self.table.cellClicked.connect(self._on_clicked)
        self.table.itemSelectionChanged.connect(self._enable_remove)
        self.hint = parts.label(_HINT)
        self.hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.adding = AddMenu(context, self)
        self.add_button = parts.menu_button(
            "Add", "Add a spectrum that you know, as a locked material.", self.adding.fill
        )
        self.remove_button = parts.button("Remove", "Remove the selected materials.", self._remove)
        layout = parts.column(
            self, self.hint, self.table, parts.row(self.add_button, self.remove_button)
        )
        layout.setStretch(0, 1)

    def refresh(self) -> None:
        self.setEnabled(not self._context.task.busy)
        self._rows = list(self._context.output.shown)
        self.hint.setVisible(not self._rows)
        self.table.setVisible(bool(self._rows))
        self.table.blockSignals(True)
        self.table.setRowCount(len(self._rows))
        for row, material in enumerate(self._rows):
            item = partial(self._item, row)
            item(SHOW).setCheckState(parts.check_state(material.visible))
            item(COLOR).setIcon(parts.swatch(material.color))
            item(NAME).setText(material.name)
            item(NAME).setToolTip(parts.tooltip(material.name))
            item(SHARE).setText("" if material.share is None else f"{100 * material.share:.1f} %")
            item(LOCK).setCheckState(parts.check_state(material.locked))
        self.table.blockSignals(False)
        self._enable_remove()

    def _item(self, row: int, column: int) -> QTableWidgetItem:
        if (item := self.table.item(row, column)) is None:
            item = QTableWidgetItem()
            if column != NAME:
                item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
            if column == SHARE:
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            self.table.setItem(row, column, item)
        return item

    def _on_edited(self, item: QTableWidgetItem) -> None:
        material, output = self._rows[item.row()], self._context.output
        if item.column() == NAME:
            output.edit(material.slot, name=item.text().strip() or material.name)
        else:
            flag = "visible" if item.column() == SHOW else "locked"
            output.edit(material.slot, **{flag: item.checkState() == Qt.CheckState.Checked})

    def _on_clicked(self, row: int, column: int) -> None:
        material = self._rows[row]
        if column == COLOR and (color := dialogs.choose_color(self, material.color)):
            self._context.output.edit(material.slot, color=color)

    def _selected(self) -> list[int]:
        return [
            self._rows[index.row()].slot for index in self.table.selectionModel().selectedRows()
        ]

    def _enable_remove(self) -> None:
        self.remove_button.setEnabled(bool(self._selected()))

    def _remove(self) -> None:
        slots = self._selected()
        self.table.clearSelection()
        output = self._context.output
        output.remove(slots)
        if output.result:
            self._context.controls.write("n_endmembers", len(output.materials) or None)
            self._context.say("Press Run to share the pixels among the rest.")

"""A window with a table of measurements, to sort, to click on and to save."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QDialog, QTableView, QWidget

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.model.arrays import Array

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
        if not isinstance(value, np.floating):
            return str(value)
        return "" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 1e3 else f"{value:.3g}"

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        rows = np.argsort(self._columns[column], kind="stable")
        rows = rows if order == Qt.SortOrder.AscendingOrder else rows[::-1]
        self.beginResetModel()
        self._columns = [values[rows] for values in self._columns]
        self.endResetModel()


class TableWindow(QDialog):
    """`on_pick` gets the first cell of each row that is clicked."""

    def __init__(
        self,
        parent: QWidget,
        title: str,
        table: Mapping[str, Array],
        note: str,
        on_save: Callable[[], None],
        on_pick: Callable[[str], None],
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
        self.view.clicked.connect(lambda index: on_pick(index.siblingAtColumn(0).data()))
        self.note = parts.label(note)
        save = parts.button("Save as CSV…", "Save the table for a spreadsheet.", on_save)
        parts.column(self, self.view, parts.row(self.note, save, stretch=0), margin=8)
        self.resize(820, 340)
        self.show()
        self.view.resizeColumnsToContents()

    def discard(self) -> None:
        self.setParent(None)
        self.deleteLater()

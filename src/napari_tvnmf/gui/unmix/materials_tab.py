"""The Materials tab: the endmember table, its buttons, and the reasons for its verdicts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QTableWidgetItem, QWidget

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.unmix.add_menu import AddMenu
from napari_tvnmf.gui.unmix.marking import Marker
from napari_tvnmf.gui.unmix.materials import Material
from napari_tvnmf.gui.unmix.readings import ReadingsStrip
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.results import UnmixResult

SHOW, COLOR, NAME, SHARE, LOCK, VERDICT = range(6)
_COLUMNS = {
    "Show": "Show its map and its spectrum.",
    "Colour": "Click to change the colour.",
    "Name": "Double-click to rename.",
    "Share": "Its mean share of the scene.",
    "Lock": "A locked spectrum stays as it is in the next run, which finds the others.",
    "Verdict": "How far to trust it. Select a row for the reason.",
}
_HINT = "The materials will be listed here.\nIf you know some of their spectra, add them first."
VERDICT_COLORS = {"solid": "#2e9e6b", "ambiguous": "#d08c00", "doubtful": "#e8564f"}
_EMISSION = ("fluorescence", "raman", "x-ray")
_BUTTONS = {
    "merge": ("Merge", "Run again with one material in the place of these two."),
    "drop": ("Drop", "Run again without this material."),
    "separate": ("Separate", "Run again with the spectra as far apart as the data allow."),
    "give": ("Add…", "Take its spectrum from a pixel, a region, a file or a control."),
}


class MaterialsTab(QWidget):
    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        super().__init__()
        self._widget = widget
        self._rows: Sequence[Material] = ()
        self.table = parts.table(list(_COLUMNS), NAME)
        for column, help in enumerate(_COLUMNS.values()):
            self.table.horizontalHeaderItem(column).setToolTip(parts.tooltip(help))
        # The boxes and swatches explain themselves, and the names need the room.
        for column in (SHOW, COLOR):
            self.table.horizontalHeaderItem(column).setText("")
        self.table.horizontalHeader().moveSection(VERDICT, SHARE)
        self.table.itemChanged.connect(self._on_edited)
        self.table.cellClicked.connect(self._on_clicked)
        self.table.itemSelectionChanged.connect(self._on_selection)
        self.hint = parts.label(_HINT)
        self.hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.adding = AddMenu(widget, self)
        self.add_button = parts.menu_button(
            "Add", "Add a spectrum that you know, as a locked material.", self.adding.fill
        )
        self.remove_button = parts.button("Remove", "Remove the selected materials.", self._remove)
        self.fewer_button = parts.button(
            "Fewer", "One material fewer. Named ones stay.", partial(self._step, -1)
        )
        self.more_button = parts.button(
            "More", "One material more, to see what it adds.", partial(self._step, 1)
        )
        self.advice = VerdictPanel(widget, self.add_button.showMenu)
        self.marker = Marker(widget)
        buttons = (
            self.marker.button,
            self.add_button,
            self.remove_button,
            self.fewer_button,
            self.more_button,
        )
        self.readings = ReadingsStrip(widget)
        layout = parts.column(
            self, self.hint, self.table, self.advice, parts.row(*buttons), margin=1
        )
        layout.addWidget(self.readings)
        layout.setStretch(0, 1)
        layout.setStretch(1, 1)

    def sizeHint(self) -> QSize:
        """With room for every row. Where that is lacking, the table alone gives way."""
        others = self.heightForWidth(self.width())
        if others < 0:
            return super().sizeHint()
        # The layout counts nothing for the table, whose own wish it ignores.
        table = max(self.table.sizeHint().height(), self.table.minimumHeight())
        height = others + (0 if self.table.isHidden() else table)
        return QSize(self.width(), height)

    def refresh(self) -> None:
        self.setEnabled(not self._widget.task.busy)
        output = self._widget.output
        selected = {material.identity for material in self._selected()}
        self._rows = list(output.shown)
        result = output.result if output.shown is output.materials else None
        self.table.setColumnHidden(VERDICT, not (result and result.verdicts))
        for button in (self.fewer_button, self.more_button):
            button.setVisible(output.request is not None)
        self.fewer_button.setEnabled(len(self._rows) > max(len(output.known() or ()), 1))
        self.marker.refresh()
        self.readings.refresh()
        self.more_button.setEnabled(
            bool(output.bands and len(self._rows) < output.bands.good.sum())
        )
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
            verdict, reason = verdict_of(result, material)
            item(VERDICT).setText(verdict)
            item(VERDICT).setToolTip(reason and parts.tooltip(reason))
            color = VERDICT_COLORS.get(verdict)
            item(VERDICT).setData(Qt.ItemDataRole.ForegroundRole, color and QColor(color))
        if {material.identity for material in self._selected()} != selected:
            self.table.clearSelection()
        self.table.blockSignals(False)
        self.layout().invalidate()
        self._on_selection()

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
        material, output = self._rows[item.row()], self._widget.output
        if item.column() == NAME:
            output.edit(material.slot, name=item.text().strip() or material.name)
        else:
            flag = "visible" if item.column() == SHOW else "locked"
            output.edit(material.slot, **{flag: item.checkState() == Qt.CheckState.Checked})

    def _on_clicked(self, row: int, column: int) -> None:
        material = self._rows[row]
        if column == COLOR and (color := dialogs.choose_color(self, material.color)):
            self._widget.output.edit(material.slot, color=color)

    def _selected(self) -> list[Material]:
        return [self._rows[index.row()] for index in self.table.selectionModel().selectedRows()]

    def _on_selection(self) -> None:
        output, selected = self._widget.output, self._selected()
        self.remove_button.setEnabled(bool(selected))
        if output.shown is output.materials:
            self.advice.refresh(self._rows, selected)
        else:
            self.advice.hide()

    def _step(self, step: int) -> None:
        self._widget.controls.write("n_endmembers", len(self._rows) + step)
        self._widget.run()

    def _remove(self) -> None:
        slots = [material.slot for material in self._selected()]
        self.table.clearSelection()
        output = self._widget.output
        output.remove(slots)
        if output.result:
            self._widget.controls.write("n_endmembers", len(output.materials) or None)
            self._widget.say("Removed. Press Run to make the maps of the other materials again.")


def verdict_of(result: UnmixResult | None, material: Material) -> tuple[str, str]:
    """The verdict and its reason; empty for a material or a result that has none."""
    if result is None or material.column is None or not (result.verdicts and result.reasons):
        return "", ""
    return result.verdicts[material.column], result.reasons[material.column]


def _separation_helps(result: UnmixResult) -> bool:
    """Separate pushes every spectrum to zero in some band, and only emission is ever that dark."""
    is_likely = any(keywords.get("separation") == 1 for keywords in result.alternatives)
    return is_likely and result.settings.get("modality") in _EMISSION


class VerdictPanel(QWidget):
    """It is about the selected material, or else the one that most needs attention."""

    def __init__(self, widget: RunWidget[UnmixRuns], offer_spectra: Callable[[], None]) -> None:
        super().__init__()
        self._widget, self._offer_spectra = widget, offer_spectra
        self._material: Material | None = None
        self.reason = parts.label()
        self.button = parts.button("", "", self._apply)
        parts.column(self, parts.row(self.reason, self.button, stretch=0), margin=0)

    def refresh(self, rows: Sequence[Material], selected: Sequence[Material]) -> None:
        result = self._widget.output.result
        troubled = (
            material
            for verdict in ("doubtful", "ambiguous")
            for material in rows
            if verdict_of(result, material)[0] == verdict
        )
        material = self._material = selected[0] if selected else next(troubled, None)
        verdict, reason = verdict_of(result, material) if material else ("", "")
        self.setVisible(bool(reason))
        if material and reason:
            self.reason.setText(f"{material.name}: {reason}")
            color = VERDICT_COLORS.get(verdict, "gray")
            self.reason.setStyleSheet(
                f"border-left: 3px solid {color}; padding-left: 4px; font-size: 8pt;"
            )
            text, help = _BUTTONS.get(self._remedy().get("action", ""), ("", ""))
            self.button.setText(text)
            self.button.setToolTip(parts.tooltip(help))
            self.button.setVisible(bool(text))
            self.button.setEnabled(self._widget.output.source is not None)

    def _remedy(self) -> dict[str, Any]:
        result = self._widget.output.result
        remedies = result.details.get("remedies") if result else None
        remedy = (remedies and self._material and remedies[self._material.column]) or {}
        if result and remedy.get("action") == "separate" and not _separation_helps(result):
            return {"action": "give"}
        return remedy

    def _apply(self) -> None:
        widget, material, remedy = self._widget, self._material, self._remedy()
        output = widget.output
        if material is None or remedy["action"] == "give":
            self._offer_spectra()
            return
        if remedy["action"] == "separate":
            widget.controls.write("separation", 1.0)
        else:
            by_column = {item.column: item for item in output.materials}
            with output.one_change(with_next_run=True):
                if remedy["action"] == "merge" and (other := by_column.get(remedy["other"])):
                    output.merge(material, other)
                else:
                    output.remove([material.slot])
            widget.controls.write("n_endmembers", len(output.materials) or None)
        widget.run()

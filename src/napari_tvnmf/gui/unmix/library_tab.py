"""The Library tab: which spectra of a library each material is closest to."""

import math
from typing import Any

import numpy as np
from qtpy.QtWidgets import QAbstractItemView, QComboBox, QTableWidgetItem, QWidget

from napari_tvnmf.analysis.spectra.matching import Match, rank_library
from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.plots.curves import Curve
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.unmix.materials import Material
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.spectra import Spectra

_SHOWN_MATCHES = 20
Ranking = list[tuple[Match, str, Array]]


class LibraryTab(QWidget):
    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        super().__init__()
        self._widget = widget
        self._ranking = widget.docking.task(quiet=True)
        self._materials: list[Material] = []
        self._ranked: tuple[Any, ...] = (None, None)
        self._matches: Ranking = []
        self.status = parts.label()
        self.material = parts.narrow(QComboBox())
        self.material.currentIndexChanged.connect(self._rank)
        self.table = parts.table(["Closest spectra", "Angle"], 0)
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.load_button = parts.button("Load…", "Open a file of reference spectra.", self._load)
        self.adopt_button = parts.button(
            "Use this name", "Name the material after the selected spectrum.", self._adopt
        )
        loading = parts.row(self.status, self.load_button, stretch=0)
        naming = parts.row(self.material, self.adopt_button, stretch=0)
        parts.column(self, loading, naming, self.table)
        self._ranking.failed.connect(self.status.setText)
        widget.docking.listen(widget.shared.library_changed, self._rank)
        widget.docking.listen(widget.shared.source_changed, self._rank_again)

    def refresh(self) -> None:
        self.setEnabled(not self._widget.task.busy)
        self._materials = list(self._widget.output.materials)
        index = min(max(self.material.currentIndex(), 0), len(self._materials) - 1)
        self.material.blockSignals(True)
        self.material.clear()
        for material in self._materials:
            self.material.addItem(parts.swatch(material.color), material.name)
        self.material.setCurrentIndex(index)
        self.material.blockSignals(False)
        self._rank()

    def curves(self) -> list[Curve]:
        """The chosen material and its selected match, brought to the same level."""
        material, row = self._chosen(), self.table.currentRow()
        if material is None or not 0 <= row < len(self._matches):
            return []
        match, name, values = self._matches[row]
        key = f"material {material.slot}"
        return [
            Curve(key, material.name, material.spectrum, material.color, "broad"),
            Curve("match", name, match.scale * values, style="dashed"),
        ]

    def _chosen(self) -> Material | None:
        return self._materials[self.material.currentIndex()] if self._materials else None

    def _load(self) -> None:
        if library := dialogs.open_spectra(self, "Spectral library"):
            self._widget.shared.set_library(library)

    def _rank_again(self) -> None:
        self._ranked = (None, None)
        self._rank()

    def _rank(self) -> None:
        library, material = self._widget.shared.library, self._chosen()
        bands = self._widget.output.bands
        inputs = (library, material and material.spectrum)
        if self.status.text() and all(a is b for a, b in zip(inputs, self._ranked, strict=True)):
            return
        self._ranked = inputs
        self._ranking.cancel()
        self._show([])
        self.status.setText(
            f"{len(library)} spectra" if library else "Load a library to name materials."
        )
        if library and material and bands:
            work = in_one_step(_ranking, material.spectrum, library, bands)
            self._ranking.start(work, self._show)

    def _show(self, matches: Ranking) -> None:
        self._matches = matches
        self.table.setRowCount(len(matches))
        for row, (match, name, _) in enumerate(matches):
            self.table.setItem(row, 0, QTableWidgetItem(name))
            self.table.item(row, 0).setToolTip(parts.tooltip(name))
            self.table.setItem(row, 1, QTableWidgetItem(f"{math.degrees(match.angle):.1f}°"))
        self.table.selectRow(0)
        self.adopt_button.setEnabled(bool(matches))

    def _adopt(self) -> None:
        if material := self._chosen():
            self._widget.output.edit(material.slot, name=self._matches[self.table.currentRow()][1])


def _ranking(spectrum: Array, library: Spectra, bands: BandAxis) -> Ranking:
    values = bands.fit(library).values
    matches = rank_library(np.where(bands.good, spectrum, np.nan), values)[:_SHOWN_MATCHES]
    return [(match, library.names[match.row], values[match.row]) for match in matches]

"""A small plot of values by iteration or by component."""

from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.plots.themed import ThemedPlot, pg


class SeriesPlot(ThemedPlot):
    """Values at even steps, with a dashed line at one of them."""

    def __init__(self, docking: Docking, x_title: str, y_title: str, help: str) -> None:
        super().__init__(docking)
        self.setToolTip(parts.tooltip(help))
        self.setMinimumHeight(90)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.setLabel("bottom", x_title)
        self.setLabel("left", y_title)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.getAxis("left").setStyle(maxTextLevel=0)
        self.line = self.plot()
        self.marker = pg.InfiniteLine()
        self.addItem(self.marker)
        self.recolored.connect(self._redraw)
        self._redraw()

    def show_values(self, values: Any, first: int, last: int, marked: int | None = None) -> None:
        values = np.asarray(values, dtype=float)
        wide = len(values) and values.min() > 0 and values.max() > 30 * values.min()
        self.setLogMode(y=bool(wide))
        self.line.setData(np.linspace(first, last, len(values)), values)
        self.line.setSymbol("o" if len(values) <= 30 else None)
        self.marker.setVisible(marked is not None)
        self.marker.setValue(marked or 1)

    def _redraw(self) -> None:
        self.line.setPen(self.ink)
        self.line.setSymbolSize(4)
        self.line.setSymbolPen(None)
        self.line.setSymbolBrush(self.ink)
        self.marker.setPen(pg.mkPen(self.ink, style=Qt.PenStyle.DashLine))

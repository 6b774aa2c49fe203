"""A plot that follows napari's theme, and a small one for values by step."""

from typing import Any

from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Signal
from qtpy.QtGui import QColor

from napari_tvnmf.gui.controls.docking import Docking

# pyqtgraph takes whichever Qt binding is already imported, so it has to come after qtpy.
import pyqtgraph as pg  # isort: skip


import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_tvnmf.gui.controls import parts


class ThemedPlot(pg.PlotWidget):
    recolored = Signal()
    """The theme has changed, and with it `ink`, the colour of text and plain lines."""

    def __init__(self, docking: Docking, **arguments: Any) -> None:
        super().__init__(enableMenu=False, **arguments)
        self._viewer = docking.viewer
        self.ink = QColor()
        self.setMinimumHeight(110)
        self.setStyleSheet("padding: 0px; border: none;")
        self.plotItem.layout.setContentsMargins(2, 6, 8, 2)
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
            self.getAxis(side).setStyle(maxTickLevel=1)
        self._take_theme()
        docking.listen(docking.viewer.events.theme, self._take_theme)

    def sizeHint(self) -> QSize:
        return QSize(200, 130)

    def _take_theme(self) -> None:
        theme = get_theme(self._viewer.theme)
        self.ink = QColor(*theme.text.as_rgb_tuple()[:3])
        self.setBackground(theme.canvas.as_rgb_tuple()[:3])
        for side in ("left", "bottom"):
            self.getAxis(side).setPen(faded(self.ink, 0.5))
            self.getAxis(side).setTextPen(self.ink)
        self.recolored.emit()


def faded(color: QColor, opacity: float) -> QColor:
    color = QColor(color)
    color.setAlphaF(opacity)
    return color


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

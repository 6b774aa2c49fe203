"""A plot that follows napari's theme."""

from typing import Any

from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Signal
from qtpy.QtGui import QColor

from napari_tvnmf.gui.controls.docking import Docking

# pyqtgraph takes whichever Qt binding is already imported, so it has to come after qtpy.
import pyqtgraph as pg  # isort: skip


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

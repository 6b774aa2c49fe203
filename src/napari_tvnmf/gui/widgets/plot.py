"""Line plots that follow napari's theme."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.utils.theme import get_theme
from napari.viewer import Viewer
from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QColor, QIcon, QPainter, QPen, QPixmap, qGray
from qtpy.QtWidgets import QSizePolicy

from napari_tvnmf.gui.layers.bands import Bands
from napari_tvnmf.gui.layers.coordinates import current_band, go_to_band
from napari_tvnmf.gui.layers.source import Source
from napari_tvnmf.gui.state.readings import Curve
from napari_tvnmf.gui.widgets.docking import Docking

# pyqtgraph takes whichever Qt binding is already imported, so it has to come after qtpy.
import pyqtgraph as pg  # isort: skip

_SYMBOL_BANDS = 12
_LEAST_CONTRAST = 50
# A broad, pale line stays in sight under another one that matches it.
_WIDTHS = {"bold": 2, "broad": 7}
_OPACITIES = {"faint": 0.5, "broad": 0.55}


class ThemedPlot(pg.PlotWidget):
    recolored = Signal()
    """The theme has changed, and with it `ink`, the colour of text and plain lines."""

    def __init__(self, viewer: Viewer, docking: Docking, **arguments: Any) -> None:
        super().__init__(enableMenu=False, **arguments)
        self._viewer = viewer
        self.ink = QColor()
        self.setMinimumHeight(110)
        self.setStyleSheet("padding: 0px; border: none;")
        self.plotItem.layout.setContentsMargins(2, 6, 8, 2)
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
            self.getAxis(side).setStyle(maxTickLevel=1)
        self._take_theme()
        docking.listen(viewer.events.theme, self._take_theme)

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


class SeriesPlot(ThemedPlot):
    """Values at even steps, with a dashed line at one of them."""

    def __init__(self, viewer: Viewer, docking: Docking, title: str) -> None:
        super().__init__(viewer, docking)
        self.setMinimumHeight(90)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.setLabel("bottom", title)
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


class _DraggableView(pg.ViewBox):
    """While `selecting` is set, a drag marks a range instead of panning."""

    dragged = Signal(float, float, bool)
    selecting = False

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if not self.selecting or event.button() != Qt.MouseButton.LeftButton:
            super().mouseDragEvent(event, axis)
            return
        event.accept()
        ends = (event.buttonDownScenePos(), event.scenePos())
        self.dragged.emit(*sorted(self.mapSceneToView(end).x() for end in ends), event.isFinish())


class SpectrumPlot(ThemedPlot):
    """Spectra against the band centres, with a line that is tied to the band slider."""

    def __init__(self, viewer: Viewer, docking: Docking) -> None:
        view = _DraggableView()
        super().__init__(viewer, docking, viewBox=view)
        self.view = view
        self.bands: Bands | None = None
        self.lines: dict[str, pg.PlotDataItem] = {}
        self.spreads: dict[str, pg.FillBetweenItem] = {}
        self._source: Source | None = None
        self._curves: Sequence[Curve] = ()
        self.band_line = pg.InfiniteLine(movable=True)
        self.band_line.setCursor(Qt.CursorShape.SizeHorCursor)
        self.band_line.setToolTip("The band on show. Drag the line to move the slider.")
        self.band_line.setZValue(10)
        self.band_line.hide()
        self.band_line.sigDragged.connect(self._move_slider)
        self.band_line.sigPositionChangeFinished.connect(self._follow_slider)
        self.addItem(self.band_line, ignoreBounds=True)
        self.recolored.connect(self._redraw)
        docking.listen(viewer.dims.events.point, self._follow_slider)
        docking.listen(viewer.dims.events.order, self._follow_slider)

    def set_bands(self, bands: Bands | None, source: Source | None) -> None:
        if bands is None or self.bands is None or bands.title != self.bands.title:
            self.setLabel("bottom", html.escape(bands.title) if bands else "")
        if source != self._source:
            self.enableAutoRange()
        self.bands, self._source = bands, source
        if bands and not self.lines:
            ends = np.nanmin(bands.positions), np.nanmax(bands.positions)
            self.view.setRange(xRange=ends, disableAutoRange=False)
        self._follow_slider()

    def show_curves(self, curves: Sequence[Curve]) -> None:
        self._curves = curves
        self._redraw()

    def icon_of(self, curve: Curve) -> QIcon:
        """A piece of the curve's line, for a legend."""
        pixmap = QPixmap(16, 12)
        pixmap.fill(Qt.GlobalColor.transparent)
        with QPainter(pixmap) as painter:
            painter.setPen(self._pen(curve, 2 if curve.style == "dashed" else 4))
            painter.drawLine(0, 6, 16, 6)
        return QIcon(pixmap)

    def _pen(self, curve: Curve, width: float) -> QPen:
        color = QColor(curve.color) if curve.color else self.ink
        style = Qt.PenStyle.DashLine if curve.style == "dashed" else Qt.PenStyle.SolidLine
        return pg.mkPen(faded(color, _OPACITIES.get(curve.style, 1)), width=width, style=style)

    def _redraw(self) -> None:
        self.band_line.setPen(pg.mkPen(faded(self.ink, 0.6), style=Qt.PenStyle.DotLine))
        self.band_line.setHoverPen(pg.mkPen(self.ink, width=3))
        curves = {curve.key: curve for curve in self._curves}
        for key in set(self.lines) - set(curves):
            self.removeItem(self.lines.pop(key))
        while self.spreads:
            self.removeItem(self.spreads.popitem()[1])
        if self.bands is not None:
            for curve in curves.values():
                self._draw(self.bands, curve)

    def _draw(self, bands: Bands, curve: Curve) -> None:
        if curve.key not in self.lines:
            self.lines[curve.key] = self.plot()
        pen = self._pen(curve, _WIDTHS.get(curve.style, 1))
        color, outline = pen.color(), None
        if abs(qGray(color.rgb()) - qGray(self.backgroundBrush().color().rgb())) < _LEAST_CONTRAST:
            # Yellow on white, say, is lost without one.
            outline = pg.mkPen(faded(self.ink, 0.4), width=pen.width() + 1.5, style=pen.style())
        x, y = bands.curve(curve.values)
        self.lines[curve.key].setData(
            x,
            y,
            name=html.escape(curve.name),
            pen=pen,
            shadowPen=outline,
            connect="finite",
            antialias=True,
            symbol="o" if len(x) <= _SYMBOL_BANDS else None,
            symbolSize=5,
            symbolPen=None,
            symbolBrush=color,
        )
        if curve.spread is not None and np.nan_to_num(curve.spread).any():
            edges = (bands.curve(curve.values + sign * curve.spread) for sign in (-1, 1))
            low, high = (pg.PlotCurveItem(*edge, connect="finite") for edge in edges)
            self.spreads[curve.key] = pg.FillBetweenItem(low, high, faded(color, 0.25))
            self.addItem(self.spreads[curve.key])

    def _follow_slider(self) -> None:
        shown = self._source and self._source.layer in self._viewer.layers
        band = current_band(self._viewer, self._source) if self._source and shown else None
        self.band_line.setVisible(band is not None)
        if band is not None and self.bands and not self.band_line.moving:
            self.band_line.setValue(self.bands.positions[band])

    def _move_slider(self) -> None:
        if self._source and self.bands:
            go_to_band(self._viewer, self._source, self.bands.nearest(self.band_line.value()))


def faded(color: QColor, opacity: float) -> QColor:
    color = QColor(color)
    color.setAlphaF(opacity)
    return color

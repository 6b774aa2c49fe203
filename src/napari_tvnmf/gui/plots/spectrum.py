"""The plot of spectra."""

import html
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QIcon, QPainter, QPen, QPixmap, qGray
from qtpy.QtWidgets import QMenu, QPushButton

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.coordinates import current_band, go_to_band
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.plots.curves import Curve
from napari_tvnmf.gui.plots.themed import ThemedPlot, faded, pg
from napari_tvnmf.model.arrays import Array

_SYMBOL_BANDS = 12
_NAMED_BANDS, _AXIS_LETTERS = 16, 48
_SMALL_BUTTON = """
QPushButton { padding: 1px 4px; min-height: 0px; font-size: 8pt; }
QPushButton::menu-indicator { width: 0px; }
"""
_LEAST_CONTRAST = 50
# A broad, pale line stays in sight under another one that matches it.
_WIDTHS = {"bold": 2, "broad": 7}
_OPACITIES = {"faint": 0.5, "broad": 0.55}
AS_MEASURED, NORMALISED = "As measured", "Normalised"
STACKED, LOGARITHMIC = "Stacked", "Logarithmic"
Y_TITLES = {
    AS_MEASURED: "Signal",
    NORMALISED: "Signal / peak",
    STACKED: "Stacked",
    LOGARITHMIC: "Signal (log)",
}
_STACK_STEP = 1.1
_LOG_RANGE = 1e-4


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

    def __init__(self, docking: Docking) -> None:
        view = _DraggableView()
        super().__init__(docking, viewBox=view)
        self.view = view
        self.bands: BandAxis | None = None
        self.lines: dict[str, pg.PlotDataItem] = {}
        self.spreads: dict[str, pg.FillBetweenItem] = {}
        self._source: LayerCube | None = None
        self._curves: Sequence[Curve] = ()
        self._names: list[str] = []
        self.band_line = pg.InfiniteLine(movable=True)
        self.band_line.setCursor(Qt.CursorShape.SizeHorCursor)
        self.band_line.setToolTip("The band on show. Drag the line to move the slider.")
        self.band_line.setZValue(10)
        self.band_line.hide()
        self.band_line.sigDragged.connect(self._move_slider)
        self.band_line.sigPositionChangeFinished.connect(self._follow_slider)
        self.addItem(self.band_line, ignoreBounds=True)
        self.scaling = AS_MEASURED
        self._drawn: Sequence[Curve] = ()
        help = "Draw the spectra normalised, stacked or on a logarithmic axis."
        self.scale_button = parts.menu_button("Scale", help, self._fill_menu)
        self.scale_button.setParent(self)
        self.scale_button.setStyleSheet(_SMALL_BUTTON)
        self.readout = pg.TextItem(anchor=(0, 0))
        self.readout.setParentItem(view)
        self.readout.setZValue(20)
        self.scene().sigMouseMoved.connect(self._on_mouse_moved)
        self.setLabel("left", Y_TITLES[self.scaling])
        self.getAxis("left").setStyle(maxTextLevel=0)
        self.recolored.connect(self._redraw)
        docking.listen(docking.viewer.dims.events.point, self._follow_slider)
        docking.listen(docking.viewer.dims.events.order, self._follow_slider)

    def set_bands(self, bands: BandAxis | None, source: LayerCube | None) -> None:
        names = _channel_names(bands, source)
        title = "Channel" if names else html.escape(bands.title) if bands else ""
        if (title, names) != (self.getAxis("bottom").labelText, self._names):
            self._names = names
            self.setLabel("bottom", title)
            self.getAxis("bottom").setTicks([list(enumerate(names))] if names else None)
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

    def set_selecting(self, selecting: bool) -> None:
        """Whether a drag marks a range, which `view.dragged` reports, instead of panning."""
        self.view.selecting = selecting
        self.view.setCursor(Qt.CursorShape.CrossCursor if selecting else Qt.CursorShape.ArrowCursor)

    def add_corner_button(self, button: QPushButton) -> None:
        """Put a small button beside the axis's title, opposite Scale."""
        button.setParent(self)
        button.setStyleSheet(_SMALL_BUTTON + parts.PRESSED)
        self._corner_button = button

    def set_scaling(self, scaling: str) -> None:
        self.scaling = scaling
        self.setLabel("left", Y_TITLES[scaling])
        self.getAxis("left").setStyle(showValues=scaling != STACKED)
        self.setLogMode(y=scaling == LOGARITHMIC)
        self._redraw()
        self.enableAutoRange()

    def read_at(self, x: float, y: float) -> str:
        """The band at `x`, and the value there of the curve that is drawn nearest to `y`."""
        if self.bands is None or not self._drawn:
            return ""
        band = self.bands.nearest(x)
        where = self._names[band] if self._names else self.bands.label(band)
        heights = self._on_axis(np.array([curve.values[band] for curve in self._drawn], float))
        if not (self.bands.good[band] and np.isfinite(heights).any()):
            return where
        curve = self._curves[int(np.nanargmin(np.abs(heights - y)))]
        return f"{where}, {curve.name}: {curve.values[band]:.4g}"

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        # pyqtgraph calls this while it is still being built.
        if button := vars(self).get("scale_button"):
            button.adjustSize()
            button.move(self.width() - button.width() - 2, self.height() - button.height() - 2)
        if button := vars(self).get("_corner_button"):
            button.adjustSize()
            button.move(2, self.height() - button.height() - 2)

    def leaveEvent(self, event: Any) -> None:
        self.readout.setText("")
        super().leaveEvent(event)

    def icon_of(self, curve: Curve) -> QIcon:
        """A piece of the curve's line, for a legend."""
        pixmap = QPixmap(16, 12)
        pixmap.fill(Qt.GlobalColor.transparent)
        with QPainter(pixmap) as painter:
            painter.setPen(self._pen(curve, 2 if curve.style == "dashed" else 4))
            painter.drawLine(0, 6, 16, 6)
        return QIcon(pixmap)

    def _fill_menu(self, menu: QMenu) -> None:
        for scaling in Y_TITLES:
            parts.add_action(menu, scaling, partial(self.set_scaling, scaling))
            menu.actions()[-1].setCheckable(True)
            menu.actions()[-1].setChecked(scaling == self.scaling)

    def _on_mouse_moved(self, position: Any) -> None:
        point = self.view.mapSceneToView(position)
        self.readout.fill = pg.mkBrush(faded(self.backgroundBrush().color(), 0.75))
        self.readout.setText(self.read_at(point.x(), point.y()), self.ink)

    def _on_axis(self, values: Array) -> Array:
        return np.log10(values) if self.scaling == LOGARITHMIC else values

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
        self._drawn = ()
        if self.bands is not None:
            self._drawn = scaled(self._curves, self.scaling, self.bands.good)
            for curve in self._drawn:
                self._draw(self.bands, curve)

    def _draw(self, bands: BandAxis, curve: Curve) -> None:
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
        if curve.bounds is not None and np.nan_to_num(np.ptp(curve.bounds, axis=0)).any():
            edges = (bands.curve(self._on_axis(edge)) for edge in curve.bounds)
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


def _channel_names(bands: BandAxis | None, source: LayerCube | None) -> list[str]:
    """For a few bands without centres, what to call each on the axis."""
    if bands is None or bands.centers is not None or len(bands.good) > _NAMED_BANDS:
        return []
    if source and source.layer.rgb:
        return ["red", "green", "blue", "alpha"][: len(bands.good)]
    if source and source.channels:
        # Readers put the file's name before or after each channel's.
        words = [re.split(r"[\s:_\[\]]+", layer.name) for layer in source.channels]
        common = set.intersection(*map(set, words))
        names = [" ".join(word for word in name if word and word not in common) for name in words]
        if all(names):
            return [name[: _AXIS_LETTERS // len(names)] for name in names]
    return [str(band) for band in range(len(bands.good))]


def scaled(curves: Sequence[Curve], scaling: str, good: Array) -> list[Curve]:
    """The curves as they are drawn. For a logarithmic axis, they are only kept above zero."""
    if scaling == AS_MEASURED:
        return list(curves)
    heights = (np.nan_to_num(np.abs(curve.values[good])) for curve in curves)
    peaks = [float(values.max(initial=0)) or 1 for values in heights]
    floor = _LOG_RANGE * max(peaks, default=1)

    def place(values: Array, row: int) -> Array:
        if scaling == LOGARITHMIC:
            return np.maximum(values, floor)
        # The first curve is at the top, as in the table.
        lift = _STACK_STEP * (len(curves) - 1 - row) if scaling == STACKED else 0
        return values / peaks[row] + lift

    return [
        curve._replace(
            values=place(curve.values, row),
            bounds=None if curve.bounds is None else place(curve.bounds, row),
        )
        for row, curve in enumerate(curves)
    ]

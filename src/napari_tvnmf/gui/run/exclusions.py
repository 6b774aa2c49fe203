"""Excluded band ranges, shaded on the plot and kept in step with their text box."""

import math
from contextlib import suppress
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.options import OptionControls
from napari_tvnmf.gui.plots.spectrum import SpectrumPlot
from napari_tvnmf.gui.plots.themed import faded, pg
from napari_tvnmf.model.errors import InputError

_OPTION = "exclude_bands"
_SHADE = QColor("#888888")


class Exclusions:
    def __init__(self, plot: SpectrumPlot, options: OptionControls) -> None:
        self._plot, self._options = plot, options
        self.regions: list[Any] = []
        self._dragged = self._shade((0, 0))
        self._dragged.hide()
        self.drag_button = parts.button(
            "Drag on plot", "Then drag across the plot, over each range of bands to leave out."
        )
        self.drag_button.setCheckable(True)
        self.drag_button.toggled.connect(self._set_selecting)
        self.clear_button = parts.button("Clear", "Use all the bands again.", self.clear)
        plot.view.dragged.connect(self._on_drag)
        options[_OPTION].changed.connect(self._redraw)

    def clear(self) -> None:
        self._options.write(_OPTION, ())

    def _ranges(self) -> tuple[tuple[float, float], ...]:
        # Half-typed text shades nothing; Run says what is wrong with it.
        with suppress(InputError):
            return tuple(self._options.read(_OPTION))
        return ()

    def _set_selecting(self, selecting: bool) -> None:
        self._plot.view.selecting = selecting
        cursor = Qt.CursorShape.CrossCursor if selecting else Qt.CursorShape.ArrowCursor
        self._plot.view.setCursor(cursor)

    def _on_drag(self, low: float, high: float, finished: bool) -> None:
        self._dragged.setRegion((low, high))
        self._dragged.setVisible(not finished)
        if finished and self._plot.bands and high > low:
            # As many digits as a drag across the plot can mean.
            left, right = self._plot.view.viewRange()[0]
            digits = 3 - math.ceil(math.log10(right - left))
            added = round(low, digits), round(high, digits)
            self._options.write(_OPTION, sorted([*self._ranges(), added]))

    def _redraw(self) -> None:
        for region in self.regions:
            self._plot.removeItem(region)
        self.regions = [self._shade(ends) for ends in self._ranges()]

    def _shade(self, ends: tuple[float, float]) -> Any:
        region = pg.LinearRegionItem(ends, brush=faded(_SHADE, 0.35), pen=_SHADE, movable=False)
        region.setZValue(-10)
        self._plot.addItem(region, ignoreBounds=True)
        return region

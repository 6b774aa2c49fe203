"""The band window: a range that is dragged on the plot, and its map on the canvas."""

from functools import partial

import numpy as np
from qtpy.QtGui import QColor

from napari_tvnmf.analysis.spectra.band_window import is_noisy, smoothed, window_map, window_weights
from napari_tvnmf.analysis.spectra.regions import worst_fitted_region
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.coordinates import go_to_band
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.plots.themed import faded, pg
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.unmix.map_layers import BAND_WINDOW
from napari_tvnmf.gui.unmix.marking import Marker
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.presentation.display import contrast_limits
from napari_tvnmf.model.steps import Steps

_SHADE = QColor("#6882e0")


class BandWindow:
    def __init__(self, widget: RunWidget[UnmixRuns], marker: Marker) -> None:
        self._widget, self._marker, self._task = widget, marker, widget.docking.task()
        self._image: Array | None = None
        self._shown_on = widget.output
        self.button = parts.button(
            "Band window", "Then drag across a peak, to see its map. Press again to leave."
        )
        self.button.setCheckable(True)
        self.button.toggled.connect(self._on_toggled)
        widget.plot.add_corner_button(self.button)
        help = "Add the material at the brightest spot of this map, and run."
        self.add_button = parts.button("Add this map's material", help, self._add)
        self.region = pg.LinearRegionItem(brush=faded(_SHADE, 0.3), pen=_SHADE, movable=False)
        self.region.hide()
        widget.plot.addItem(self.region, ignoreBounds=True)
        widget.plot.view.dragged.connect(self._on_drag)
        # Both take the plot's drags.
        widget.data_tab.exclusions.drag_button.pressed.connect(self._stop)
        widget.sources.changed.connect(self._stop)
        widget.docking.listen(widget.shared.run_started, self._stop)
        widget.docking.closed.connect(self._stop)

    def refresh(self) -> None:
        widget = self._widget
        is_shown = widget.output.layers.get(BAND_WINDOW) is not None
        self.button.setEnabled(widget.source is not None and not widget.task.busy)
        self.add_button.setVisible(is_shown and not widget.task.busy)
        self.region.setVisible(is_shown or self._task.busy)

    def _stop(self) -> None:
        self.button.setChecked(False)

    def _on_toggled(self, on: bool) -> None:
        widget = self._widget
        if on:
            widget.data_tab.exclusions.drag_button.setChecked(False)
            widget.say("Drag across a peak in the plot, to see where in the image it is.")
        else:
            self._task.cancel()
            self._shown_on.layers.remove(BAND_WINDOW)
            self._image = None
            self.refresh()
            widget.say_state()
        widget.plot.set_selecting(on)

    def _on_drag(self, low: float, high: float, finished: bool) -> None:
        if self.button.isChecked():
            self.region.setRegion((low, high))
            self.region.show()
            if finished:
                parts.guarded(partial(self._request, low, high), self.button)()

    def _request(self, low: float, high: float) -> None:
        source = self._widget.require_source()
        self._widget.show_own_output()
        weights = window_weights(source.bands.positions, source.bands.good, low, high)
        inside = np.flatnonzero(weights > 0)
        ends = inside[np.argsort(source.bands.positions[inside])[[0, -1]]]
        span = " to ".join(dict.fromkeys(map(source.bands.label, ends)))
        less = ", less the baseline beside it" if (weights < 0).any() else ""
        work = _map_layer(source.cube(), weights, source.placement, f"{source.name} {span}")
        go_to_band(self._widget.viewer, source, int(inside[len(inside) // 2]))
        self._task.start(work, partial(self._show, f"This map sums {span}{less}."))
        self.refresh()

    def _show(self, sentence: str, outcome: tuple[Array, LayerSpec]) -> None:
        self._image, spec = outcome
        output = self._shown_on = self._widget.output
        output.maps.set_side_by_side(False)
        output.layers.put(BAND_WINDOW, spec)
        output.layers.bring_forward(BAND_WINDOW)
        self.refresh()
        self._widget.say(sentence)

    def _add(self) -> None:
        assert self._image is not None
        self._marker.add_material(worst_fitted_region(self._image))


def _map_layer(
    cube: Cube, weights: Array, placement: Placement, name: str
) -> Steps[tuple[Array, LayerSpec]]:
    image = yield from window_map(cube, weights)
    if is_noisy(image):
        image, name = smoothed(image), f"{name}, smoothed"
    low, high = contrast_limits(image)
    limits = (max(low, 0) if high > 0 else low), high
    return image, specs.image(placement, image, name, colormap="inferno", contrast_limits=limits)

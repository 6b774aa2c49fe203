"""The Data tab: which pixels and bands to use, where the bands lie, and a false-colour view."""

import math
import re
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Shapes
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QComboBox, QLineEdit, QWidget

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.controls.options import OptionControls
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import TAG_KEY, Made, tag_of
from napari_tvnmf.gui.plots.spectrum import SpectrumPlot
from napari_tvnmf.gui.plots.themed import faded, pg
from napari_tvnmf.gui.tasks import in_one_step, wait_for
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import parse_number
from napari_tvnmf.model.units import known_unit, normalize_unit

if TYPE_CHECKING:
    from napari_tvnmf.gui.run.widget import RunWidget

_UNITS = ("nm", "µm", "1/cm", "eV", "keV")
_OPTION = "exclude_bands"
_SHADE = QColor("#888888")


class DataTab(QWidget):
    def __init__(self, widget: "RunWidget") -> None:
        super().__init__()
        self._widget = widget
        self._bands: BandAxis | None = None
        self._task = widget.docking.task()
        self.mask_chooser = widget.mask_chooser
        self.exclusions = Exclusions(widget.plot, widget.controls)
        self.first, self.last, self.unit = QLineEdit(), QLineEdit(), QComboBox()
        self.first.setPlaceholderText("first")
        self.last.setPlaceholderText("last")
        self.unit.setEditable(True)
        self.unit.addItems(_UNITS)
        self.unit.setMinimumContentsLength(5)
        self.channels = [parts.narrow(QComboBox()) for _ in range(3)]
        for channel, color in zip(self.channels, ("red", "green", "blue"), strict=True):
            channel.setToolTip(f"The band shown as {color}")
            channel.activated.connect(parts.guarded(self.show_false_color, channel))
        self._lay_out()

    def _lay_out(self) -> None:
        button = parts.button
        draw = button("Draw", "Start a mask, and draw around the pixels to use.", self.draw_mask)
        spread = button("Set range", "Space the bands evenly from first to last.", self.set_range)
        load = button("From file…", "Read one centre per band from a file.", self.load_centers)
        typed = button("Type…", "Type or paste one centre per band.", self.type_centers)
        show = button("Show", "Show these bands as red, green and blue.", self.show_false_color)
        excluded, exclusions = self._widget.controls[_OPTION], self.exclusions
        self.axis_row = parts.form([])
        parts.column(
            self,
            self.axis_row,
            parts.row("Mask ", self.mask_chooser.widget.native, draw, stretch=1),
            parts.row(excluded.label, exclusions.drag_button, exclusions.clear_button, stretch=0),
            excluded.native,
            parts.row("Band centres", spread, typed, load, stretch=0),
            parts.row(self.first, "to", self.last, self.unit),
            parts.row("False colour (red, green, blue)", show, stretch=0),
            parts.row(*self.channels),
        ).addStretch()

    def show_bands(self, bands: BandAxis | None) -> None:
        if bands and self._bands and not np.array_equal(bands.positions, self._bands.positions):
            # The ranges were in the units of other bands.
            self.exclusions.clear()
        self._bands = bands or self._bands
        centers = bands.centers if bands else None
        self.first.setText("" if centers is None else f"{centers[0]:.6g}")
        self.last.setText("" if centers is None else f"{centers[-1]:.6g}")
        if bands and bands.unit:
            self.unit.setCurrentText(bands.unit)
        for channel in self.channels:
            channel.clear()
        if bands:
            titles = map(bands.label, range(len(bands.good)))
            labels = [title.removeprefix("band ").split()[0] for title in titles]
            for channel, band in zip(self.channels, bands.false_color(), strict=True):
                channel.addItems(labels)
                channel.setCurrentIndex(band)

    def draw_mask(self) -> None:
        source, chosen = self._widget.require_source(), self.mask_chooser.layer
        if isinstance(chosen, Shapes) and tag_of(chosen.metadata) and not chosen.data:
            self._start_drawing(chosen)
        else:
            work = in_one_step(_empty_mask, source.placement.for_image(), source.image_shape)
            self._widget.start(work, self._start_drawing)

    def _start_drawing(self, shapes: Shapes) -> None:
        viewer, last = self._widget.viewer, self._widget.output.request
        # Maps of the whole image are enough to draw on, and the cube would wash them out.
        if last is None or last.mask_layer is not None:
            for layer in self._widget.require_source().layers:
                layer.visible = True
        shapes.visible = True
        if shapes not in viewer.layers:
            viewer.add_layer(shapes)
        viewer.layers.selection.active = shapes
        shapes.mode = "add_polygon_lasso"
        self.mask_chooser.choose(shapes)
        self._widget.say("Drag around the pixels to use, then press Run.")

    def set_range(self) -> None:
        first, last = parse_number(self.first.text()), parse_number(self.last.text())
        if first is None or last is None or not 0 < abs(last - first) < np.inf:
            raise InputError(
                "Type the centres of the first and last bands as two different numbers."
            )
        self._set_centers(np.linspace(first, last, self._widget.require_source().n_bands), None)

    def type_centers(self) -> None:
        source = self._widget.require_source()
        centers = source.bands.centers
        present = "" if centers is None else ", ".join(f"{value:.10g}" for value in centers)
        question = f"The centres of the {source.n_bands} bands, such as 450, 480.5, 520 nm"
        if text := dialogs.ask_text(self, question, present):
            self._set_centers(*_parse_centers(text))

    def load_centers(self) -> None:
        from napari_tvnmf.io.reading import read_band_centers

        self._widget.require_source()
        if path := dialogs.open_file(self, "Band centres"):
            self._set_centers(*wait_for(partial(read_band_centers, path)))

    def show_false_color(self) -> None:
        source = self._widget.require_source()
        bands = [channel.currentIndex() for channel in self.channels]
        layers, role = self._widget.shared.false_colors, source.layer.unique_id

        def show(spec: LayerSpec) -> None:
            if source.layer in self._widget.viewer.layers:
                layers.put(role, spec)
                layers.bring_forward(role)

        work = in_one_step(specs.false_color, source.placement, source.cube(), bands)
        self._task.start(work, show)

    def _set_centers(self, centers: Array, unit: str | None) -> None:
        source = self._widget.require_source()
        if len(centers) != source.n_bands:
            raise InputError(
                f"That is {len(centers)} band centres, but the cube has {source.n_bands} bands. "
                "Give one for each band, or check the spectral axis."
            )
        unit = unit or normalize_unit(self.unit.currentText())
        self._widget.shared.set_centers(source, centers, unit)


def _parse_centers(text: str) -> tuple[Array, str | None]:
    """Numbers, and perhaps a unit. Where anything else parts them, a comma is a decimal one."""
    words = re.split(r",?[;\s]+", text.strip(" ,;\n"))
    unit = known_unit(words[-1])
    words = words[:-1] if unit else words
    words = words[0].split(",") if len(words) == 1 else words
    numbers = list(map(parse_number, words))
    for word, number in zip(words, numbers, strict=True):
        if number is None or not np.isfinite(number):
            raise InputError(
                f"Cannot read {word!r} as a band centre. "
                "Type numbers with spaces between them, such as 450 480.5 520."
            )
    return np.array(numbers), unit


def _empty_mask(placement: dict[str, Any], image_shape: tuple[int, ...]) -> Shapes:
    """Call it in a worker: napari compiles code for its first Shapes layer and first polygon."""
    Shapes([np.array([[0, 0], [0, 4], [2, 2], [4, 4], [4, 0]])], shape_type="polygon")
    return Shapes(
        ndim=len(placement["scale"]),
        name="Mask",
        metadata={TAG_KEY: Made("mask")},
        face_color="transparent",
        edge_color="yellow",
        edge_width=max(image_shape[-2:]) / 200,
        **placement,
    )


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
        self._plot.set_selecting(selecting)

    def _on_drag(self, low: float, high: float, finished: bool) -> None:
        if not self.drag_button.isChecked():
            return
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

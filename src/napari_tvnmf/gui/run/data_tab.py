"""The Data tab: which pixels and bands to use, where the bands lie, and a false-colour view."""

import re
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Shapes
from qtpy.QtWidgets import QComboBox, QLineEdit, QWidget

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.controls.options import number_or_text
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import TAG_KEY, Made, tag_of
from napari_tvnmf.gui.run.exclusions import Exclusions
from napari_tvnmf.gui.tasks import in_one_step, wait_for
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.units import known_unit, normalize_unit

if TYPE_CHECKING:
    from napari_tvnmf.gui.run.widget import RunWidget

_UNITS = ("nm", "µm", "1/cm", "eV", "keV")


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
        draw = parts.button(
            "Draw", "Start a mask, and draw around the pixels to use.", self.draw_mask
        )
        spread = parts.button(
            "Set range", "Space the bands evenly from first to last.", self.set_range
        )
        load = parts.button(
            "From file…", "Read one centre per band from a file.", self.load_centers
        )
        typed = parts.button("Type…", "Type or paste one centre per band.", self.type_centers)
        show = parts.button(
            "Show", "Show these bands as red, green and blue.", self.show_false_color
        )
        excluded = self._widget.controls["exclude_bands"]
        exclusions = self.exclusions
        parts.column(
            self,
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
            labels = [
                bands.label(band).removeprefix("band ").split()[0]
                for band in range(len(bands.good))
            ]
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
        first, last = number_or_text(self.first.text()), number_or_text(self.last.text())
        if not (
            isinstance(first, float) and isinstance(last, float) and 0 < abs(last - first) < np.inf
        ):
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

        self._task.start(
            in_one_step(specs.false_color, source.placement, source.cube(), bands), show
        )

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
    numbers = list(map(number_or_text, words[0].split(",") if len(words) == 1 else words))
    for number in numbers:
        if not isinstance(number, float) or not np.isfinite(number):
            raise InputError(
                f"Cannot read {number or ''!r} as a band centre. "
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

"""The Inspect widget."""

from collections.abc import Sequence

import numpy as np
from magicgui.widgets import Container
from napari.layers import Labels, Layer
from napari.viewer import Viewer
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QTableWidgetItem

from napari_tvnmf.analysis.spectra.regions import MeanSpectrum
from napari_tvnmf.gui import warm_up
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.choosers import LayerChooser, SourceChooser
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.denoise.runs import DenoiseRuns
from napari_tvnmf.gui.layers.coordinates import pixels_under_cursor
from napari_tvnmf.gui.layers.events import edits_of
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.regions import Mark, can_mark, marks_of
from napari_tvnmf.gui.layers.tags import tag_of
from napari_tvnmf.gui.plots.curves import Curve, background_curve, brightest, marked_spectra
from napari_tvnmf.gui.plots.spectrum import SpectrumPlot
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.unmix.materials import Material
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.presentation.materials import signal_unit
from napari_tvnmf.model.presentation.palette import default_color
from napari_tvnmf.model.results import DenoiseResult, UnmixResult, shows_signal

_MOST_PINS = 20
_MISFIT_COLOR = "#e8564f"
_LEGEND_WIDTH = 235


class Inspect(Container):
    """The spectrum under the cursor with its fit, beside the spectra of pinned regions."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(labels=False)
        self.shared = ViewerState.of(napari_viewer)
        self.viewer = self.shared.viewer
        self.docking = Docking(self.viewer, self, wide=True)
        self._reading, self._pinning = self.docking.task(), self.docking.task()
        self.sources = SourceChooser(self.shared, self.docking)
        self.pins = LayerChooser(
            self.docking,
            accepts=can_mark,
            prefers=lambda layer: tag_of(layer.metadata) is None,
            optional=True,
            help="Pin the spectrum of each point, or the mean and spread of each shape or label.",
            name="pins",
        )
        self.plot = SpectrumPlot(self.docking)
        self.position = parts.label()
        self.legend = parts.table(["Curve", "Value"], 0)
        self._pixels: Array | None = None
        self._pixel_curves: Sequence[Curve] = []
        self._pin_curves: Sequence[Curve] = []
        self._hidden: set[str] = set()
        self._lay_out()
        self._connect()
        self._on_source()
        warm_up.start()

    def _lay_out(self) -> None:
        self.legend.horizontalHeader().hide()
        self.legend.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        self.legend.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.legend.setFixedWidth(_LEGEND_WIDTH)
        self.legend.verticalHeader().setDefaultSectionSize(self.legend.fontMetrics().height() + 4)
        self.extend([self.sources.layers.widget, self.pins.widget])
        layer, pins = self.sources.layers.widget.native, self.pins.widget.native
        self.position.setFixedWidth(_LEGEND_WIDTH)
        layout = self.native.layout()
        layout.setSpacing(4)
        layout.addLayout(parts.row("Layer", layer, " Pin", pins, self.position))
        layout.addLayout(parts.row(self.plot, self.legend, stretch=0), 1)
        self.native.setSizePolicy(self.plot.sizePolicy())
        self.margins = (4, 4, 4, 2)

    def _connect(self) -> None:
        self.docking.failed.connect(self.position.setText)
        self.sources.changed.connect(self._on_source)
        self.pins.picked.connect(self._watch_pins)
        self.legend.itemChanged.connect(self._on_ticked)
        for emitter in (self.viewer.cursor.events.position, self.viewer.dims.events.point):
            self.docking.listen(emitter, self._follow_cursor)
        self.plot.recolored.connect(self._draw)
        self.docking.listen(self.shared.output_changed, self._read_pixel)
        self.docking.listen(self.shared.run_started, self._follow_run)

    def _follow_run(self, source: LayerCube) -> None:
        self.sources.layers.choose(source.layer)

    def _on_source(self) -> None:
        source = self.sources.source
        self._reading.cancel()
        self._pixels, self._pixel_curves, self._pin_curves = None, [], []
        self.position.setText("Point at the image." if source else "Open a cube.")
        self._draw()
        self.plot.set_bands(source.bands if source else None, source)
        self._watch_pins()

    def _follow_cursor(self) -> None:
        source = self.sources.source
        if source is None or source.layer not in self.viewer.layers:
            return
        pixels = pixels_under_cursor(self.viewer, source)
        if len(pixels) and (self._pixels is None or not np.array_equal(pixels, self._pixels)):
            self._pixels = pixels
            self._read_pixel()

    def _read_pixel(self) -> None:
        source, pixels = self.sources.source, self._pixels
        if source is None or pixels is None or source.layer not in self.viewer.layers:
            return
        denoised = self.shared.output(DenoiseRuns, source).result
        unmixing, cube = self.shared.output(UnmixRuns, source), source.cube()
        unmixed, materials = unmixing.result, list(unmixing.materials)

        def read() -> tuple[tuple[int, ...], list[Curve]]:
            pixel = brightest(cube.data, pixels)
            return pixel, _pixel_curves(cube.data, pixel, denoised, unmixed, materials)

        def show(reading: tuple[tuple[int, ...], list[Curve]]) -> None:
            pixel, self._pixel_curves = reading
            where = ", ".join(map("{} {}".format, cube.geometry.axes, pixel))
            self.position.setText(f"Pixel at {where}")
            self._draw()

        # A read is left to finish, so that a moving cursor on slow data still sees spectra.
        self._reading.start(in_one_step(read), show, interrupt=False)

    def _watch_pins(self) -> None:
        layer = self.pins.layer
        self.docking.listen_only([] if layer is None else edits_of(layer), self._read_pins)
        self._read_pins()

    def _read_pins(self) -> None:
        source, layer = self.sources.source, self.pins.layer
        if source is None or any(item not in self.viewer.layers for item in (layer, source.layer)):
            self._pinning.cancel()
            self._show_pins([])
            return
        work = marked_spectra(source.cube().data, marks_of(self.viewer, source, layer), _MOST_PINS)
        self._pinning.start(work, self._show_pins)

    def _show_pins(self, found: list[tuple[Mark, MeanSpectrum]]) -> None:
        self._pin_curves = [_pin_curve(self.pins.layer, *pair) for pair in found]
        self._draw()

    def _draw(self) -> None:
        self._draw_plot()
        curves = self._all_curves()
        self.legend.blockSignals(True)
        self.legend.setRowCount(len(curves))
        for row, curve in enumerate(curves):
            name = QTableWidgetItem(self.plot.icon_of(curve), curve.name)
            name.setToolTip(parts.tooltip(curve.name))
            name.setCheckState(parts.check_state(curve.key not in self._hidden))
            note = QTableWidgetItem(curve.note)
            note.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            self.legend.setItem(row, 0, name)
            self.legend.setItem(row, 1, note)
        self.legend.blockSignals(False)

    def _draw_plot(self) -> None:
        self.plot.show_curves([item for item in self._all_curves() if item.key not in self._hidden])

    def _all_curves(self) -> list[Curve]:
        return [*self._pixel_curves, *self._pin_curves]

    def _on_ticked(self, item: QTableWidgetItem) -> None:
        self._hidden ^= {self._all_curves()[item.row()].key}
        self._draw_plot()


def _pin_curve(layer: Layer, mark: Mark, statistics: MeanSpectrum) -> Curve:
    # Counted from the palette's far end, to stand apart from the materials.
    color = default_color(-mark.number)
    if isinstance(layer, Labels):
        color = QColor.fromRgbF(*map(float, layer.get_color(mark.number)[:3])).name()
    size = int(mark.region.inside.sum())
    note = f"{size} px" if size > 1 else ", ".join(str(part.start) for part in mark.region.window)
    bounds = statistics.mean + np.outer([-1, 1], statistics.spread)
    return Curve(mark.name, mark.name, statistics.mean, color, "dashed", note, bounds)


def _pixel_curves(
    data: LazyArray,
    pixel: tuple[int, ...],
    denoised: DenoiseResult | None,
    unmixed: UnmixResult | None,
    materials: Sequence[Material],
) -> list[Curve]:
    measured = np.asarray(data[pixel], dtype=float)
    has_model = bool(denoised or unmixed)
    curves = [Curve("measured", "Measured", measured, style="faint" if has_model else "thin")]
    if denoised:
        clean = np.where(denoised.good_bands, np.asarray(denoised.data[pixel], float), np.nan)
        curves.append(Curve("denoised", "Denoised", clean, style="dashed" if unmixed else "bold"))
        if not unmixed:
            curves.append(Curve("removed", "Removed", measured - clean, _MISFIT_COLOR, "thin"))
    if unmixed:
        curves += _fit_curves(measured, pixel, unmixed, materials)
    return curves


def _fit_curves(
    measured: Array, pixel: tuple[int, ...], result: UnmixResult, materials: Sequence[Material]
) -> list[Curve]:
    fractions = np.asarray(result.abundances[pixel], dtype=float)
    if not np.isfinite(fractions).all():
        return []
    parts = float(result.brightness[pixel]) * fractions[:, None] * result.endmembers
    parts = np.where(result.good_bands, parts, np.nan)
    fitted = parts.sum(axis=0) + (0 if result.background is None else result.background)
    errors = None if result.abundance_error is None else np.asarray(result.abundance_error[pixel])
    misfit = f"{float(result.residual[pixel]):.1f} σ"
    curves = [
        Curve("fitted", "Fitted", fitted),
        Curve("residual", "Residual", measured - fitted, _MISFIT_COLOR, "thin", misfit),
    ]
    for material in materials:
        if (column := material.column) is not None:
            key, note = f"material {material.slot}", f"{100 * fractions[column]:.0f} %"
            if shows_signal(result):
                signal = float(np.nansum(parts[column]))
                note = f"{signal:,.0f}" if signal >= 100 else f"{signal:.3g}"
                note += f" {signal_unit(result)}"
            elif errors is not None and np.isfinite(errors[column]):
                error = 100 * errors[column]
                digits = int(error < 0.95)
                note = f"{100 * fractions[column]:.{digits}f} ± {error:.{digits}f} %"
            curves.append(Curve(key, material.name, parts[column], material.color, "thin", note))
    return curves + background_curve(result)

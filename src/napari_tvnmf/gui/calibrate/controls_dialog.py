"""The Controls dialog: which images show which label, and the spectra that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QMenu, QTableWidgetItem

from napari_tvnmf.gui.calibrate.known import run_with
from napari_tvnmf.gui.calibrate.samples import Sample, open_cubes, raw_band_count, samples_in
from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.layers.regions import can_mask, mask_of
from napari_tvnmf.gui.plots.curves import Curve
from napari_tvnmf.gui.plots.spectrum import SpectrumPlot
from napari_tvnmf.gui.run.preparing import preparation_of
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.presentation.palette import label_colors
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import AUTOFLUORESCENCE, Spectra
from napari_tvnmf.model.steps import Steps

NAME, ORIGIN = range(2)
_HINT = (
    "Add a control for each label, and unlabelled samples if you have some. Double-click a name to "
    "change it. Rows with the same name are replicates, and are pooled."
)


@dataclass(frozen=True)
class _Row:
    """A control: a `sample`, or the `region` of one, or else a label that only one `band` sees."""

    name: str
    origin: str
    sample: Sample | None = None
    region: Callable[[], Array | None] | None = None
    band: int = 0
    group: object = field(default_factory=object)
    """The rows from one folder share this, and are renamed together."""


class ControlsDialog(QDialog):
    """It is not modal, so that regions can be drawn while it is open."""

    def __init__(self, widget: RunWidget[Any]) -> None:
        super().__init__(widget.native)
        self.setWindowTitle("Controls")
        self._widget = widget
        self._rows: list[_Row] = []
        self.spectra: Spectra | None = None
        self._measuring, self._finding = (widget.docking.task(quiet=True) for _ in range(2))
        self.table = parts.table(["Label", "Taken from"], ORIGIN)
        self.table.setMinimumHeight(130)
        self.table.horizontalHeader().setMinimumSectionSize(150)
        self.table.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.plot = SpectrumPlot(widget.docking)
        self.plot.setMinimumHeight(170)
        self.message = parts.label()
        self.message.setMinimumHeight(4 * self.fontMetrics().lineSpacing())
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        label = parts.menu_button("Add label", "A sample with just one label.", self._fill)
        help = "A sample without labels. Its autofluorescence is taken out of the other controls."
        plain = parts.menu_button(
            "Add unlabelled", help, partial(self._fill, name=AUTOFLUORESCENCE)
        )
        remove = parts.button("Remove", "Remove the selected rows.", self._remove)
        help = "Put these spectra in the place of the materials, and map their signal."
        self.use_button = parts.button("Unmix with these", help, self._use)
        close = parts.button("Close", "The rows are kept.", self.hide)
        for button in (label, plain, remove, self.use_button, close):
            button.setAutoDefault(False)
        rows = (
            parts.row(label, plain, remove, "", stretch=3),
            parts.row("", self.use_button, close, stretch=0),
        )
        layout = parts.column(
            self,
            parts.label(_HINT),
            rows[0],
            self.table,
            self.plot,
            self.message,
            rows[1],
            margin=10,
        )
        layout.setStretchFactor(self.table, 2)
        layout.setStretchFactor(self.plot, 3)
        self.resize(580, 560)
        self.table.itemChanged.connect(self._rename)
        for task in (self._measuring, self._finding):
            task.failed.connect(partial(self._say, marked=True))
        widget.sources.changed.connect(self._on_source)

    def open_again(self) -> None:
        self.show()
        self.raise_()
        self._measure()

    def _on_source(self) -> None:
        if self.isVisible():
            self._measure()

    def _fill(self, menu: QMenu, name: str | None = None) -> None:
        add, source = partial(parts.add_action, menu), self._widget.source
        add("Files…", partial(self._add_files, name), "Each file is a cube.")
        help = "A folder with a file for each channel, or one that holds several replicates."
        add("A folder…", partial(self._add_folder, name), help)
        layers, regions = menu.addMenu("An open layer"), menu.addMenu("The regions of")
        for cube in open_cubes(self._widget):
            row = _Row(name or cube.name, f"Layer {cube.name}", Sample.of_layer(cube))
            parts.add_action(layers, cube.name, partial(self._add, [row]))
        for layer in filter(can_mask, self._widget.viewer.layers):
            parts.add_action(regions, layer.name, partial(self._add_region, name, layer))
        if regions.isEmpty():
            regions.addAction("Draw on a Shapes or Labels layer first").setEnabled(False)
        if name is None and source:
            single = menu.addMenu("No control: it is seen only in")
            for band in range(source.n_bands):
                where = (
                    f"channel {band}" if source.bands.centers is None else source.bands.label(band)
                )
                row = _Row(f"Label in {where}", f"Seen only in {where}", band=band)
                # Bands count from 0, as on the slider, but files of channels often count from 1.
                text = where.capitalize() + {
                    0: " (the first)",
                    source.n_bands - 1: " (the last)",
                }.get(band, "")
                parts.add_action(single, text, partial(self._add, [row]))

    def _add_files(self, name: str | None) -> None:
        paths = dialogs.open_files(self, "Control images")
        self._add([_Row(name or x.stem, x.name, Sample.of_path(x, x.name)) for x in paths])

    def _add_folder(self, name: str | None) -> None:
        n_bands = raw_band_count(self._widget)
        if not (folder := dialogs.open_folder(self, "Folder of a control")):
            return

        def add(found: tuple[list[Sample], Any]) -> None:
            origins = [
                x.name if x.name == folder.name else f"{folder.name}/{x.name}" for x in found[0]
            ]
            self._add(
                list(map(partial(_Row, name or folder.name, group=object()), origins, found[0]))
            )

        self._finding.start(samples_in(folder, n_bands), add)

    def _add_region(self, name: str | None, layer: Layer) -> None:
        source = self._widget.require_source()
        region, origin = (
            mask_of(self._widget.viewer, source, layer),
            f"{layer.name} on {source.name}",
        )
        self._add([_Row(name or layer.name, origin, Sample.of_layer(source), region)])

    def _add(self, rows: Sequence[_Row]) -> None:
        self._rows += rows
        self._measure()

    def _remove(self) -> None:
        selected = {index.row() for index in self.table.selectedIndexes()}
        self._rows = [row for at, row in enumerate(self._rows) if at not in selected]
        self.table.clearSelection()
        self._measure()

    def _rename(self, item: QTableWidgetItem) -> None:
        edited = self._rows[item.row()]
        name = item.text().strip() or edited.name
        self._rows = [replace(x, name=name) if x.group is edited.group else x for x in self._rows]
        self._measure()

    def _measure(self) -> None:
        self._show_rows()
        self._measuring.cancel()
        self.spectra, source = None, self._widget.source
        self.use_button.setEnabled(False)
        self.plot.show_curves([])
        self._say("Measuring…" if self._rows and source else "")
        if self._rows and source:
            self.plot.set_bands(source.bands, None)
            work = _spectra_of(list(self._rows), source.cube(), preparation_of(self._widget))
            self._measuring.start(work, self._show_spectra)

    def _show_rows(self) -> None:
        names = sorted(dict.fromkeys(row.name for row in self._rows), key=AUTOFLUORESCENCE.__eq__)
        colors = dict(zip(names, label_colors(names), strict=True))
        self.table.blockSignals(True)
        self.table.setRowCount(len(self._rows))
        for at, row in enumerate(self._rows):
            # An item may be the one that is being edited, so it is changed and not replaced.
            for column, text in ((NAME, row.name), (ORIGIN, row.origin)):
                if self.table.item(at, column) is None:
                    self.table.setItem(at, column, QTableWidgetItem())
                self.table.item(at, column).setText(text)
            self.table.item(at, NAME).setIcon(parts.swatch(colors[row.name]))
            self.table.item(at, ORIGIN).setFlags(
                Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable
            )
        self.table.blockSignals(False)

    def _show_spectra(self, spectra: Spectra) -> None:
        self.spectra = spectra
        self.use_button.setEnabled(True)
        names, colors = spectra.names, spectra.holding.colors
        self.plot.show_curves(list(map(Curve, names, names, spectra.values, colors)))
        warnings = [f"⚠ {warning}" for warning in spectra.holding.warnings]
        self._say("\n".join([*warnings, *spectra.holding.notes]), marked=bool(warnings))

    def _say(self, text: str, *, marked: bool = False) -> None:
        self.message.setText(text)
        self.message.setStyleSheet(parts.MARKED if marked else "")

    def _use(self) -> None:
        assert self.spectra is not None
        self._widget.cancel()
        run_with(self._widget, self.spectra)
        self.hide()


def _spectra_of(rows: list[_Row], cube: Cube, calls: Sequence[PrepareSettings]) -> Steps[Spectra]:
    """The controls' spectra, on the bands of `cube`, which was prepared by these `calls`."""
    from napari_tvnmf.analysis.spectra.controls import DrawnControl, control_steps
    from napari_tvnmf.analysis.spectra.known import on_bands_of
    from napari_tvnmf.io.reading import open_cube

    groups: dict[str, list[Any]] = {}
    for row in rows:
        control: Any = Spectra(
            np.arange(len(cube.good_bands)) == row.band, None, cube.band_centers, cube.band_unit
        )
        if row.sample:
            control = yield from row.sample.prepared(calls)
        if row.region and (region := row.region()) is not None:
            control = DrawnControl(control, region)
        groups.setdefault(row.name, []).append(control)
    unlabelled = groups.pop(AUTOFLUORESCENCE, None)
    measured = yield from control_steps(groups, unlabelled, open_cube)
    spectra = on_bands_of(cube, measured)
    spectra.holding = measured.holding
    return spectra

"""The Apply to dialog: the samples and the regions to measure, and then the table of them all."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QDialog, QListWidget, QListWidgetItem

from napari_tvnmf.gui.calibrate.comparison import ROLE, Comparison, Regions, compare
from napari_tvnmf.gui.calibrate.samples import Sample, open_cubes, raw_band_count, samples_in
from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.controls.table_window import TableWindow
from napari_tvnmf.gui.layers.regions import Marks, can_mask, marks_of
from napari_tvnmf.gui.layers.tags import Made, tag_of
from napari_tvnmf.gui.prepare.request import prepared_tag
from napari_tvnmf.gui.run.preparing import preparation_of
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import UnmixResult

_HINT = (
    "Each sample is prepared like this cube, and mapped with its spectra on the same scale. "
    "You get one table, and a layer for each material with a slider over the samples."
)
_OBJECTS, _WHOLE = "Each bright object", "The whole image"
_MOST_PROBLEMS = 3


class ApplyDialog(QDialog):
    def __init__(self, widget: RunWidget[Any]) -> None:
        super().__init__(widget.native)
        self.setWindowTitle("Apply to")
        self._widget, self._finding = widget, widget.docking.task(quiet=True)
        self._samples: list[Sample] = []
        self.results: TableWindow | None = None
        self.list, self.regions, self.message = QListWidget(), QComboBox(), parts.label()
        self.list.setStyleSheet(parts.CHECK_BOXES)
        help = "Add every cube in a folder and in the folders below it."
        folder = parts.button("Add a folder…", help, self._add_folder)
        apply = parts.button("Apply", "Unmix and measure the ticked samples.", self._apply)
        close = parts.button("Close", "Close without applying.", self.hide)
        for button in (folder, apply, close):
            button.setAutoDefault(False)
        measuring = parts.row("Measure", parts.narrow(self.regions), stretch=1)
        buttons = parts.row(folder, "", apply, close, stretch=1)
        parts.column(
            self, parts.label(_HINT), self.list, measuring, self.message, buttons, margin=10
        )
        self.resize(460, 380)
        self._finding.failed.connect(self.message.setText)

    def open_again(self) -> None:
        widget, self._samples = self._widget, []
        self.list.clear()
        self.message.clear()
        cubes, counts = (
            open_cubes(widget),
            (raw_band_count(widget), widget.require_source().n_bands),
        )
        raw = [tag.source for cube in cubes if (tag := prepared_tag(cube))]
        self._add([Sample.of_layer(x) for x in cubes if x.n_bands in counts and x not in raw])
        self.regions.clear()
        self.regions.addItems([_OBJECTS, _WHOLE])
        for layer in filter(can_mask, widget.viewer.layers):
            self.regions.addItem(f"The regions of {layer.name}, in every sample", layer.name)
        self.show()
        self.raise_()

    def _add(self, samples: list[Sample]) -> None:
        for sample in samples:
            name, taken = sample.name, {other.name for other in self._samples}
            while name in taken:
                name += " (again)"
            self._samples.append(sample._replace(name=name))
            self.list.addItem(item := QListWidgetItem(name))
            item.setCheckState(Qt.CheckState.Checked)

    def _add_folder(self) -> None:
        if folder := dialogs.open_folder(self, "Folder of samples"):
            self.message.setText("Looking…")
            self._finding.start(
                samples_in(folder, raw_band_count(self._widget)), partial(self._found, folder)
            )

    def _found(self, folder: Path, found: tuple[list[Sample], list[Path]]) -> None:
        samples, others = found
        # A layer that was opened from this folder would be measured twice.
        for row, sample in enumerate(self._samples):
            files = sample.read().sources if sample.source else ()
            if files and files[0].resolve().is_relative_to(folder.resolve()):
                self.list.item(row).setCheckState(Qt.CheckState.Unchecked)
        self._add(samples)
        text = f"Found {parts.counted(len(samples), 'sample')}."
        if others:
            names = ", ".join(path.name for path in others[:_MOST_PROBLEMS])
            text += f" Passed over {parts.counted(len(others), 'file')} with no such cube: {names}"
            text += "…" if others[_MOST_PROBLEMS:] else "."
        self.message.setText(text)

    def _apply(self) -> None:
        widget, output = self._widget, self._widget.output
        states = [self.list.item(row).checkState() for row in range(self.list.count())]
        pairs = zip(self._samples, states, strict=True)
        samples = [sample for sample, state in pairs if state == Qt.CheckState.Checked]
        if not samples or output.result is None:
            raise InputError("There is nothing to apply. Run once, and tick at least one sample.")
        settings = replace(output.settings, n_endmembers=len(output.result.names))
        work = compare(output.result, settings, preparation_of(widget), samples, self._regions())
        self.hide()
        widget.start(work, self._show)

    def _regions(self) -> Regions:
        from napari_tvnmf.analysis.spectra.sample_table import objects_of

        viewer, name = self._widget.viewer, self.regions.currentData()
        if name is None:
            return objects_of if self.regions.currentText() == _OBJECTS else _whole_image
        if name not in viewer.layers:
            raise InputError(f"The layer “{name}” is gone. Choose other regions.")
        source = self._widget.require_source()
        labels = cache(
            partial(_labels, marks_of(viewer, source, viewer.layers[name]), source.image_shape)
        )
        return lambda _: labels()

    def _show(self, comparison: Comparison) -> Iterator[None]:
        viewer = self._widget.viewer
        earlier = {}
        self._widget.output.maps.hide()
        for layer in viewer.layers:
            if isinstance(tag := tag_of(layer.metadata), Made) and tag.role == ROLE:
                earlier[layer.name] = layer
            if isinstance(layer, Image) and layer.visible:
                layer.visible = False
        for spec in comparison.layers:
            layer = earlier.get(spec.arguments["name"])
            if layer is None or layer.ndim != spec.data.ndim:
                layer = viewer.add_layer(spec.layer())
            layer.data, layer.visible = spec.data, True
            layer.contrast_limits = layer.contrast_limits_range = spec.arguments["contrast_limits"]
            yield
        problems = [f"⚠ {problem}" for problem in comparison.problems]
        lines = ["Signal is each region's mean, and total its sum. Click a row to see its sample."]
        lines += problems[:_MOST_PROBLEMS] + ["… Point here for the rest."] * (
            len(problems) > _MOST_PROBLEMS
        )
        self.close_results()
        save, pick = partial(self._save, comparison), partial(self._go_to, comparison)
        self.results = TableWindow(
            self._widget.native, "All samples", comparison.table, "\n".join(lines), save, pick
        )
        self.results.note.setToolTip(parts.tooltip(" ".join(problems)) if problems else "")
        count = len(np.unique(comparison.table["file"]))
        self._widget.say(f"Measured {parts.counted(count, 'sample')}.")

    def close_results(self) -> None:
        if self.results is not None:
            self.results.discard()
            self.results = None

    def _go_to(self, comparison: Comparison, name: str) -> None:
        if name in comparison.shown:
            dims = self._widget.viewer.dims
            axis = dims.ndim - comparison.layers[0].data.ndim
            if axis >= 0:
                dims.set_point(axis, comparison.shown.index(name))

    def _save(self, comparison: Comparison) -> None:
        from napari_tvnmf.io.results.region_csv import save_region_table

        path = self._widget.ask_path("all samples", ".csv")
        if path and (not path.exists() or dialogs.may_replace(self.results, [path])):
            save_region_table(
                comparison.table, path, overwrite=path.exists(), protected=comparison.sources
            )
            self._widget.say(f"Saved {path.name}.")


def _whole_image(result: UnmixResult) -> Array:
    return np.ones(result.brightness.shape[-2:], np.uint8)


def _labels(marks: Marks, shape: tuple[int, ...]) -> Array:
    labels = np.zeros(shape, np.int64)
    for mark in marks():
        labels[mark.region.window][mark.region.inside] = mark.number
    return labels

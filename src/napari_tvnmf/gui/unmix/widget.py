"""The Unmix widget."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from napari.viewer import Viewer
from qtpy.QtCore import QSettings
from qtpy.QtWidgets import QMenu, QWidget

from napari_tvnmf.gui.calibrate.menu import CalibrateMenu
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.options import AutoSlider
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.plots.curves import Curve, background_curve
from napari_tvnmf.gui.run.preparing import AdviceButton
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.unmix.add_menu import as_in
from napari_tvnmf.gui.unmix.band_window import BandWindow
from napari_tvnmf.gui.unmix.library_tab import LibraryTab
from napari_tvnmf.gui.unmix.materials import Material
from napari_tvnmf.gui.unmix.materials_tab import MaterialsTab
from napari_tvnmf.gui.unmix.measure_menu import MeasureMenu
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.gui.unmix.view_switch import ViewSwitch
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import Settings, UnmixSettings
from napari_tvnmf.model.spectra import Spectra

_COUNT_WIDTH = 84


class Unmix(RunWidget[UnmixRuns]):
    """Finds a cube's materials: a map for each, and its spectrum in the plot."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, UnmixRuns)
        self._kind_was_stated = False
        self.materials_tab = MaterialsTab(self)
        self.library_tab = LibraryTab(self)
        self.advice = AdviceButton(self)
        layout = self.native.layout()
        layout.insertWidget(layout.indexOf(self.status) + 1, self.advice)
        self.band_window = BandWindow(self, self.materials_tab.marker)
        layout.insertWidget(layout.indexOf(self.status) + 1, self.band_window.add_button)
        help = "Show the sliders for smoothing and separation."
        self.slider_fold = parts.Fold("Adjust", help, self._sliders)
        self.calibrate = CalibrateMenu(self)
        layout.insertWidget(layout.indexOf(self.status) + 1, self.calibrate.stains.offer)
        self._run_row.addWidget(self.slider_fold)
        self.switch = ViewSwitch(self)
        self.measure = MeasureMenu(self)
        self._result_row = QWidget()
        row = parts.row(self.switch, self.measure.button, stretch=0)
        row.setSpacing(8)
        parts.column(self._result_row, row, margin=0)
        layout.insertWidget(layout.indexOf(self.tabs), self._result_row)
        self.tabs.insert(0, self.materials_tab, "Materials")
        self.tabs.insert(1, self.quality_tab, "Quality", with_plot=False)
        self.tabs.insert(2, self.library_tab, "Library")
        self.tabs.open(self.materials_tab)
        self.tabs.changed.connect(self.draw)
        self.library_tab.table.itemSelectionChanged.connect(self.draw)
        self.docking.listen(self.shared.library_changed, self._open_library_tab)
        self.docking.listen(self.shared.result_opened, self._show_opened)
        self.controls.changed.connect(self._show_solver_options)
        self.controls["strength"].changed.connect(self._unfold_sliders)
        self._show_solver_options()
        self._share_rows()
        self.controls["modality"].native.activated.connect(self._remember_kind)
        self._suggest_kind()
        self._on_source()
        if self.source is None:
            self._recall_choices()
        if isinstance(self.shared.opened, UnmixRuns) and self.output.result is None:
            self._show_opened(self.shared.opened)

    def refresh(self) -> None:
        self.materials_tab.refresh()
        self.library_tab.refresh()
        self.advice.refresh()
        self.band_window.refresh()
        self._place_axis()
        result, busy = self.output.result, self.task.busy
        # What works on a result stays out of the way until there is one.
        self._result_row.setVisible(result is not None)
        self._result_row.setEnabled(not busy)
        self.slider_fold.setVisible(not busy)
        self.switch.refresh()
        for slider in self.controls.sliders():
            if isinstance(slider, AutoSlider):
                slider.show_chosen(result.settings.get(slider.name) if result else None)
                shown = result is not None or slider.value is not None
                parts.show_row(self._slider_form, slider, shown)
        super().refresh()

    def _share_rows(self) -> None:
        """Calibrate goes beside the kind of data, and Run beside the count, to save height."""
        kind, count = self.controls["modality"].native, self.controls["n_endmembers"].native
        kind_label, label = map(self._form.labelForField, (kind, count))
        for field in (kind, count):
            self._form.takeRow(field)
        self._form.addRow(kind_label, parts.row(kind, self.calibrate.button, stretch=0))
        count.setFixedWidth(_COUNT_WIDTH)
        self.native.layout().removeItem(self._run_row)
        self._run_row.setParent(None)
        self._run_row.insertWidget(0, count)
        self._form.addRow(label, self._run_row)

    def _on_source(self) -> None:
        before, maps = self._shown_source, self.output.maps
        super()._on_source()
        if maps is not self.output.maps and maps.is_side_by_side:
            maps.set_side_by_side(False)
        is_new = self.source and (before is None or self.source.layer is not before.layer)
        if is_new and self.output.result is None:
            self._suggest_kind()

    def _suggest_kind(self) -> None:
        """What the file says, or else what the user chose last, also on another day."""
        stated = self.source.cube().provenance.modality if self.source else None
        kind = stated or _preferences().value("modality")
        if kind in UnmixSettings.options()["modality"].choices:
            self.controls.write("modality", kind)
        elif self._kind_was_stated:
            self.controls.write("modality", UnmixSettings.modality)
        self._kind_was_stated = stated is not None

    def _remember_kind(self) -> None:
        _preferences().setValue("modality", self.controls.read("modality"))

    def _unfold_sliders(self) -> None:
        if self.controls.read("strength") != UnmixSettings.strength:
            self.slider_fold.setChecked(True)

    def _place_axis(self) -> None:
        """Once there is a result, an axis that is certain gives its room to the table."""
        is_settled = self.output.result is not None and not self.sources.is_guess
        old, new = (self._form, self.data_tab.axis_row)[:: 1 if is_settled else -1]
        axis = self.sources.axis.native
        if (label := old.labelForField(axis)) is not None:
            old.takeRow(axis)
            new.insertRow(0 if is_settled else 1, label, axis)

    def _after_step(self) -> None:
        super()._after_step()
        output, count = self.output, self.controls.read("n_endmembers")
        listed = len(output.materials)
        if listed != len(output.result.names) if output.result else count and count < listed:
            self.controls.write("n_endmembers", listed or None)

    def _show_solver_options(self) -> None:
        """Only given weights use them, and a small screen needs the room."""
        controls = self.controls
        typed = any(box.value.strip() for box in (*controls["weights"], controls["rho"]))
        wanted = typed or controls["solver"].value != UnmixSettings.solver
        for name in ("solver", "rho"):
            parts.show_row(self._solver_form, controls[name], wanted)

    def load(self, settings: Settings, known: Spectra | None) -> None:
        if known is not None:
            source = self.require_source()
            known = as_in(source.cube(), known)
            self.show_output(self.shared.output(UnmixRuns, source))
            with self.output.one_change():
                self.output.remove([item.slot for item in self.output.materials if item.locked])
                self.output.add(known)
        super().load(settings, known)

    def extend_repeat_menu(self, menu: QMenu) -> None:
        own = self.output.source.layer if self.output.source else None
        sources = (LayerCube.of(layer, self.viewer.layers) for layer in self.layer.choices)
        cubes = [item for item in sources if item.n_bands > 1 and item.layer is not own]
        submenu = menu.addMenu("Apply these materials to")
        submenu.setEnabled(bool(cubes and self.output.materials))
        for source in cubes:
            parts.add_action(submenu, source.name, partial(self._apply_to, source))

    def _open_library_tab(self) -> None:
        self.tabs.open(self.library_tab)

    def _apply_to(self, source: LayerCube) -> None:
        materials, settings = self.output.materials, self.controls.settings()
        spectra = source.bands.fit(self.output.spectra(materials))
        target = self.shared.output(UnmixRuns, source)
        with target.one_change(with_next_run=True):
            target.remove([material.slot for material in target.materials])
            target.add(spectra, [material.color for material in materials])
        self.sources.layers.choose(source.layer)
        excluded = self.controls.read("exclude_bands")
        self.load(replace(settings, n_endmembers=len(materials), exclude_bands=excluded), None)
        self.run()

    def _show_opened(self, output: UnmixRuns) -> None:
        """Show a saved result, on the cube that it was made from if that is open."""
        if self.task.busy:
            return
        for layer in reversed(self.layer.choices):
            source = LayerCube.of(layer, self.viewer.layers)
            if output.source is None and self.shared.output(UnmixRuns, source) is output:
                self.sources.layers.choose(layer)
        self.show_output(output)
        self._recall_choices()

    def _curves(self) -> list[Curve]:
        output = self.output
        if not output.shown:
            return super()._curves()
        if self.tabs.current is self.library_tab and (pair := self.library_tab.curves()):
            return pair
        result = output.result if output.shown is output.materials else None
        return _material_curves(output.shown, result, self.preview.endmembers)


def _preferences() -> QSettings:
    return QSettings(
        QSettings.Format.IniFormat, QSettings.Scope.UserScope, "napari-tvnmf", "widgets"
    )


def _material_curves(
    materials: Sequence[Material], result: UnmixResult | None, previewed: Array | None = None
) -> list[Curve]:
    """The visible materials with their ranges, or as `previewed`, and the background."""
    curves = []
    for material in materials:
        values, bounds, column = material.spectrum, None, material.column
        if result is not None and column is not None:
            if previewed is not None:
                values = np.where(result.good_bands, previewed[column], np.nan)
            if result.endmember_range is not None:
                bounds = np.where(result.good_bands, result.endmember_range[:, column], np.nan)
        if material.visible:
            key = f"material {material.slot}"
            curves.append(Curve(key, material.name, values, material.color, bounds=bounds))
    return curves + (background_curve(result) if result else [])

"""The Unmix widget."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from napari.viewer import Viewer
from qtpy.QtWidgets import QMenu, QWidget

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.options import AutoSlider
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.plots.curves import Curve, material_curves
from napari_tvnmf.gui.results import wording
from napari_tvnmf.gui.results.cube_runs import Output
from napari_tvnmf.gui.run.preparing import AdviceButton
from napari_tvnmf.gui.run.widget import Runner
from napari_tvnmf.gui.unmix.library_tab import LibraryTab
from napari_tvnmf.gui.unmix.materials_tab import MaterialsTab
from napari_tvnmf.gui.unmix.measure_menu import MeasureMenu
from napari_tvnmf.gui.unmix.reruns import worth_holding
from napari_tvnmf.gui.unmix.runs import Unmixing
from napari_tvnmf.gui.unmix.view_switch import ViewSwitch
from napari_tvnmf.model.settings.options import Settings, UnmixSettings
from napari_tvnmf.model.spectra import Spectra


class Unmix(Runner):
    """Finds a cube's materials: a map for each, and its spectrum in the plot."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, UnmixSettings, Unmixing)
        self.materials_tab = MaterialsTab(self.context)
        self.library_tab = LibraryTab(self.context)
        self.advice = AdviceButton(self.context, self.load, self.run)
        layout = self.native.layout()
        layout.insertWidget(layout.indexOf(self.status) + 1, self.advice)
        self.switch = ViewSwitch(self.context)
        self.measure = MeasureMenu(self.context)
        self._result_row = QWidget()
        row = parts.row(self.switch, self.measure.button, stretch=0)
        row.setSpacing(12)
        parts.column(self._result_row, row, margin=0)
        layout.insertWidget(layout.indexOf(self.tabs), self._result_row)
        self._ahead = self.docking.task(quiet=True)
        self._just_ran = False
        self._locks: list[object] = []
        self.task.ended.connect(self._after_task)
        # The neighbours of other settings are of no use, and the preview must not wait for them.
        for slider in self.controls.sliders():
            slider.changed.connect(self._stop_working_ahead)
        self.tabs.insert(0, self.materials_tab, "Materials")
        self.tabs.insert(1, self.quality_tab, "Quality", with_plot=False)
        self.tabs.insert(2, self.library_tab, "Library")
        self.tabs.open(self.materials_tab)
        self.tabs.changed.connect(self.draw)
        self.library_tab.table.itemSelectionChanged.connect(self.draw)
        self.docking.listen(self.workspace.library_changed, self._open_library_tab)
        self.docking.listen(self.workspace.result_opened, self._show_opened)
        self.controls.changed.connect(self._show_solver_options)
        self._show_solver_options()
        self._on_source()
        if self.source is None:
            self._recall_choices()
        if self.workspace.opened and self.output.result is None:
            self._show_opened(self.workspace.opened)

    def refresh(self) -> None:
        self.materials_tab.refresh()
        self.library_tab.refresh()
        self.advice.refresh()
        result, busy = self.output.result, self.task.busy
        # What works on a result stays out of the way until there is one.
        self._result_row.setVisible(result is not None)
        self._result_row.setEnabled(not busy)
        self.switch.refresh()
        for slider in self.controls.sliders():
            if isinstance(slider, AutoSlider):
                slider.show_chosen(result and result.settings.get(slider.name))
                parts.show_row(self._form, slider, result is not None or slider.value is not None)
        before, self._locks = self._locks, [m.identity for m in self.output.materials if m.locked]
        if busy:
            self._ahead.cancel()
        elif self._locks != before:
            self._work_ahead()
        super().refresh()

    def _show_solver_options(self) -> None:
        """Only given weights use them, and a small screen needs the room."""
        controls = self.controls
        typed = any(box.value.strip() for box in (*controls["weights"], controls["rho"]))
        wanted = typed or controls["solver"].value != UnmixSettings.solver
        for name in ("solver", "rho"):
            parts.show_row(self._advanced_form, controls[name], wanted)

    def _show_result(self, output: Output, outcome: Any) -> Iterator[None]:
        yield from super()._show_result(output, outcome)
        self._just_ran = True

    def _after_task(self) -> None:
        ran, self._just_ran = self._just_ran, False
        if ran:
            self._work_ahead()

    def _work_ahead(self) -> None:
        if (output := self.output).request and worth_holding(output.result):
            self._ahead.start(output.work_ahead(output.request), lambda _: None)

    def _stop_working_ahead(self) -> None:
        self._ahead.cancel()

    def _on_source(self) -> None:
        self._ahead.cancel()
        super()._on_source()

    def load(self, settings: Settings, known: Spectra | None) -> None:
        if known is not None:
            source = self.context.require_source()
            known = source.bands.fit(known)
            self.context.show_output(self.workspace.output(Unmixing, source))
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
        target = self.workspace.output(Unmixing, source)
        target.remove([material.slot for material in target.materials])
        target.add(spectra, [material.color for material in materials])
        self.sources.layers.choose(source.layer)
        excluded = self.controls.read("exclude_bands")
        self.load(replace(settings, n_endmembers=len(materials), exclude_bands=excluded), None)
        self.run()

    def _show_opened(self, output: Unmixing) -> None:
        """Show a saved result, on the cube that it was made from if that is open."""
        if self.task.busy:
            return
        for layer in reversed(self.layer.choices):
            source = LayerCube.of(layer, self.viewer.layers)
            if output.source is None and self.workspace.output(Unmixing, source) is output:
                self.sources.layers.choose(layer)
        self.context.show_output(output)
        self._recall_choices()

    def _curves(self) -> list[Curve]:
        output = self.output
        if not output.shown:
            return super()._curves()
        if self.tabs.current is self.library_tab and (pair := self.library_tab.curves()):
            return pair
        result = output.result if output.shown is output.materials else None
        return material_curves(output.shown, result, self.preview.endmembers)

    def _describe(self, result: Any) -> str:
        # The line has room for one or the other, and the repairs were told after the first run.
        repairs = "" if self.output.note else wording.repairs(result)
        return f"{wording.summary(result)} {repairs}".strip()

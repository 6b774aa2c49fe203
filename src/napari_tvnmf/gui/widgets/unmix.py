"""The Unmix widget."""

from functools import partial
from typing import Any

from napari.viewer import Viewer
from qtpy.QtWidgets import QMenu

from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.state.readings import Curve
from napari_tvnmf.gui.state.unmixing import Unmixing
from napari_tvnmf.gui.widgets.common import parts
from napari_tvnmf.gui.widgets.runner import Runner
from napari_tvnmf.gui.widgets.running.preparing import AdviceButton
from napari_tvnmf.gui.widgets.tabs.library import LibraryTab
from napari_tvnmf.gui.widgets.tabs.materials import MaterialsTab
from napari_tvnmf.model.options import Settings, UnmixSettings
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
        self.tabs.insert(0, self.materials_tab, "Materials")
        self.tabs.insert(1, self.quality_tab, "Quality", with_plot=False)
        self.tabs.insert(2, self.library_tab, "Library")
        self.tabs.open(self.materials_tab)
        self.tabs.changed.connect(self.draw)
        self.library_tab.table.itemSelectionChanged.connect(self.draw)
        self.docking.listen(self.workspace.library_changed, self._open_library_tab)
        self.docking.listen(self.workspace.result_opened, self._show_opened)
        self._on_source()
        if self.workspace.opened and self.output.result is None:
            self._show_opened(self.workspace.opened)

    def refresh(self) -> None:
        self.materials_tab.refresh()
        self.library_tab.refresh()
        self.advice.refresh()
        super().refresh()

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
        materials = self.output.materials
        spectra = source.bands.fit(self.output.spectra(materials))
        target = self.workspace.output(Unmixing, source)
        target.remove([material.slot for material in target.materials])
        target.add(spectra, [material.color for material in materials])
        self.sources.layers.choose(source.layer)
        self.controls.write("n_endmembers", len(materials))
        self.run()

    def _show_opened(self, output: Unmixing) -> None:
        if self.source:
            # This ties the saved result to the cube, if that is what it was made from.
            self.workspace.output(Unmixing, self.source)
        if not self.task.busy:
            self.context.show_output(output)
            self.say_state()

    def _curves(self) -> list[Curve]:
        if not self.output.shown:
            return super()._curves()
        if self.tabs.current is self.library_tab and (pair := self.library_tab.curves()):
            return pair
        shown = [material for material in self.output.shown if material.visible]
        return [
            Curve(f"material {item.slot}", item.name, item.spectrum, item.color) for item in shown
        ]

    def _describe(self, result: Any) -> str:
        count = len(result.endmembers)
        found = "One material" if count == 1 else f"{count} materials"
        return f"{found}, {100 * result.variance_explained:.1f} % explained."

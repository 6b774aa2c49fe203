"""The Calibrate menu, which is all that the Unmix widget needs of this package."""

from functools import cached_property
from typing import Any

from qtpy.QtWidgets import QMenu

from napari_tvnmf.gui.calibrate.apply_dialog import ApplyDialog
from napari_tvnmf.gui.calibrate.controls_dialog import ControlsDialog
from napari_tvnmf.gui.calibrate.stains import Stains
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.run.widget import RunWidget


class CalibrateMenu:
    def __init__(self, widget: RunWidget[Any]) -> None:
        self._widget, self.stains = widget, Stains(widget)
        help = "Get numbers that can be compared between samples, from controls or known stains."
        self.button = parts.menu_button("Calibrate", help, self._fill)

    @cached_property
    def controls_dialog(self) -> ControlsDialog:
        dialog = ControlsDialog(self._widget)
        self._widget.docking.closed.connect(dialog.hide)
        return dialog

    @cached_property
    def apply_dialog(self) -> ApplyDialog:
        dialog = ApplyDialog(self._widget)
        self._widget.docking.closed.connect(dialog.hide)
        self._widget.docking.closed.connect(dialog.close_results)
        return dialog

    def _fill(self, menu: QMenu) -> None:
        widget = self._widget
        is_ready = widget.source is not None and not widget.task.busy
        help = "Measure each label's spectrum in samples that have only that label."
        parts.add_action(
            menu, "Controls…", lambda: self.controls_dialog.open_again(), help, enabled=is_ready
        )
        self.stains.fill(stains := menu.addMenu("Stains"))
        stains.setEnabled(is_ready)
        menu.addSeparator()
        parts.add_action(
            menu,
            "Apply to layers or a folder…",
            lambda: self.apply_dialog.open_again(),
            "Map other samples with this result's spectra and scale, and get one table.",
            enabled=is_ready and widget.output.result is not None,
        )

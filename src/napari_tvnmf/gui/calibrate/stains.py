"""The stains of a bright-field picture, and the offer to separate them."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QMenu

from napari_tvnmf.analysis.spectra.stains import PRESETS, is_bright_field, stain_spectra, white_of
from napari_tvnmf.gui.calibrate.known import run_with
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.run.preparing import preparation_of, with_preparation
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.preparation import PrepareSettings

_HELP = "Turn the picture into absorbance, with its own white, and map each stain."


class Stains:
    """`offer` is a button that is in sight while the chosen layer looks like a stained slide."""

    def __init__(self, widget: RunWidget[Any]) -> None:
        self._widget, self._looking = widget, widget.docking.task(quiet=True)
        self.offer = parts.menu_button(
            "Bright-field picture: separate its stains", _HELP, self.fill
        )
        self.offer.hide()
        widget.sources.changed.connect(self._look)
        self._look()

    def fill(self, menu: QMenu) -> None:
        for preset, names in PRESETS.items():
            text = f"{preset}: {names[0].lower()} and {names[1]}".replace("Eosin", "eosin")
            parts.add_action(menu, text, partial(self._separate, preset), _HELP)
        help = "Turn the picture into absorbance, and let Run find the stains."
        parts.add_action(menu, "Other stains", partial(self._separate, None), help)

    def _look(self) -> None:
        self.offer.hide()
        self._looking.cancel()
        source = self._widget.source
        if source and source.n_bands == 3 and (source.layer.rgb or source.layer.dtype == np.uint8):
            self._looking.start(
                in_one_step(is_bright_field, source.cube().data), self.offer.setVisible
            )

    def _separate(self, preset: str | None) -> None:
        widget, source = self._widget, self._widget.require_source()
        if widget.task.busy:
            return
        if preset and source.n_bands != 3:
            raise InputError(
                f"{preset} is for pictures in red, green and blue, but “{source.name}” has "
                f"{source.n_bands} bands. Use controls or a spectra file instead."
            )
        run = partial(self._run, preset)
        if any(call.absorbance for call in preparation_of(widget)):
            run()
            return

        def prepare(white: Array) -> None:
            source.layer.visible = False  # It would wash the maps out.
            with_preparation(widget, [PrepareSettings(white=white, absorbance=True)], run)

        self._looking.start(in_one_step(white_of, source.cube().data), prepare)

    def _run(self, preset: str | None) -> None:
        if preset:
            run_with(self._widget, stain_spectra(preset))
        else:
            self._widget.controls.write("modality", "absorbance")
            self._widget.run()

"""The buttons under the tabs: going back to a result, saving, keeping and repeating it."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from qtpy.QtWidgets import QApplication, QMenu, QWidget

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.run.preparing import preparation_of, with_preparation
from napari_tvnmf.gui.run.script import script_for
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import Result, UnmixResult

if TYPE_CHECKING:
    from napari_tvnmf.gui.run.widget import RunWidget

_SETTINGS_PATTERNS = "Settings (*.json);;All files (*)"


class SaveFormat(NamedTuple):
    """`word` is added to the file's name. `part` is one of `io.saving.PARTS`."""

    label: str
    word: str
    suffix: str
    part: str | None = None


class Footer(QWidget):
    def __init__(self, widget: "RunWidget") -> None:
        super().__init__()
        self._widget = widget
        self.save_button = parts.menu_button("Save", "Save the result.", self._fill_save_menu)
        self.keep_button = parts.button(
            "Keep layers", "The next run adds new layers instead of replacing these.", self._keep
        )
        help = "Do the same again: in Python, on another day or on another cube."
        self.repeat_button = parts.menu_button("Repeat", help, self._fill_repeat_menu)
        help = "Take back the last run or change, with its settings."
        self.undo_button = parts.button("Undo", help, partial(widget.step, -1))
        self.redo_button = parts.button("Redo", "Take back an Undo.", partial(widget.step, 1))
        steps = self.undo_button, self.redo_button
        buttons = parts.row(*steps, self.save_button, self.keep_button, self.repeat_button)
        parts.column(self, buttons, margin=0)

    def refresh(self) -> None:
        output = self._widget.output
        self.setEnabled(not self._widget.task.busy)
        self.save_button.setEnabled(output.result is not None)
        self.keep_button.setEnabled(bool(output.layers.roles()))
        self.undo_button.setEnabled(output.beside(-1) is not None)
        self.redo_button.setEnabled(output.beside(1) is not None)

    def _fill_save_menu(self, menu: QMenu) -> None:
        for group in formats_for(self._widget.output.result):
            for entry in group:
                parts.add_action(menu, f"{entry.label}…", partial(self._save, entry))
            menu.addSeparator()

    def _fill_repeat_menu(self, menu: QMenu) -> None:
        add, has_run = partial(parts.add_action, menu), self._widget.output.request is not None
        help = "Copy a script that reproduces the last result."
        add("Copy as Python", self._copy_script, help, enabled=has_run)
        add("Save settings…", self._save_settings, "The command line reads them too.")
        add("Load settings…", self._load_settings)
        self._widget.extend_repeat_menu(menu)

    def _keep(self) -> None:
        self._widget.output.keep()
        self._widget.say("These layers are yours now. The next run adds new ones.")

    def _save(self, entry: SaveFormat) -> None:
        from napari_tvnmf.io.saving import output_paths, save_steps

        result = self._widget.output.result
        path = self._widget.ask_path(f"{result.name} {entry.word}", entry.suffix)
        if path is None:
            return
        existing = [file for file in output_paths(result, path, entry.part) if file.exists()]
        if not existing or dialogs.may_replace(self, existing):
            work = save_steps(result, path, overwrite=bool(existing), part=entry.part)
            self._widget.start(work, lambda _: self._widget.say(f"Saved {path.name}."))

    def _copy_script(self) -> None:
        def copy(script: str) -> None:
            QApplication.clipboard().setText(script)
            self._widget.say("The script is on the clipboard.")

        self._widget.start(in_one_step(script_for, self._widget.output.request), copy)

    def _save_settings(self) -> None:
        from napari_tvnmf.io.results.settings import write_settings

        settings, known = self._widget.controls.settings(), self._widget.output.known()
        path = self._widget.ask_path("settings", ".json")
        if path and (not path.exists() or dialogs.may_replace(self, [path])):
            calls = preparation_of(self._widget)
            write_settings(settings, path, overwrite=path.exists(), known=known, preparation=calls)
            self._widget.say(f"Saved {path.name}.")

    def _load_settings(self) -> None:
        from napari_tvnmf.io.results.settings import read_settings

        if path := dialogs.open_file(self, "Load settings", _SETTINGS_PATTERNS):
            saved = read_settings(path)
            if not isinstance(saved.settings, self._widget.controls.kind):
                raise InputError(
                    f"{path.name} holds the settings of the other widget. Load it there instead."
                )

            def load() -> None:
                self._widget.load(saved.settings, saved.known)
                self._widget.say(f"Loaded {path.name}.")

            with_preparation(self._widget, saved.preparation, load)


_REPORT = SaveFormat("Report (PDF)", "report", ".pdf")
_FIJI = SaveFormat("Maps for Fiji (TIFF)", "maps", ".tif", "fiji")
_SIGNAL = SaveFormat("Signal, in the data's units (TIFF)", "signal", ".tif", "signal")
_GIS = SaveFormat("Maps as TIFF, for GIS", "maps", ".tif", "gis")


def formats_for(result: Result) -> list[list[SaveFormat]]:
    """In groups. The maps start with the form that suits them."""
    if not isinstance(result, UnmixResult):
        whole = SaveFormat("Cube and settings (Zarr)", "denoised", ".zarr")
        tiff = SaveFormat("Cube as TIFF", "denoised", ".tif")
        return [[whole, _REPORT, tiff, SaveFormat("Cube as ENVI", "denoised", ".hdr")]]
    tiffs = (_GIS, _FIJI) if result.geometry.georeference else (_FIJI, _GIS)
    return [
        [SaveFormat("Everything, to open again (Zarr)", "unmixed", ".zarr"), _REPORT],
        [*tiffs, SaveFormat("Maps as ENVI", "maps", ".hdr"), _SIGNAL],
        [
            SaveFormat("Composite picture (PNG)", "composite", ".png", "composite"),
            SaveFormat("Dominant material (TIFF)", "dominant", ".tif", "dominant"),
            SaveFormat("Residual (TIFF)", "residual", ".tif", "residual"),
        ],
        [
            SaveFormat("Spectra as CSV", "spectra", ".csv"),
            SaveFormat("Spectra as ENVI library", "spectra", ".sli"),
            SaveFormat("Plot as SVG", "spectra", ".svg"),
            SaveFormat("Plot as PNG", "spectra", ".png"),
        ],
    ]

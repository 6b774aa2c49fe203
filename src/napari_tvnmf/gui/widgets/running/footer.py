"""The buttons under the tabs: saving a result, keeping it, and repeating it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QApplication, QMenu, QWidget

from napari_tvnmf.gui.state.script import script_for
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.widgets.common import dialogs, parts
from napari_tvnmf.gui.widgets.running.context import RunContext
from napari_tvnmf.gui.widgets.running.preparing import preparation_of, with_preparation
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.options import Settings
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra

# What is saved, the word added to the file's name, and the suffix.
_UNMIX_FORMATS = (
    ("Everything, to open again (Zarr)", "unmixed", ".zarr"),
    ("Maps as TIFF", "maps", ".tif"),
    ("Maps as ENVI", "maps", ".hdr"),
    ("Spectra as CSV", "spectra", ".csv"),
    ("Spectra as ENVI library", "spectra", ".sli"),
    ("Plot as SVG", "spectra", ".svg"),
    ("Plot as PNG", "spectra", ".png"),
)
_DENOISE_FORMATS = (
    ("Cube and settings (Zarr)", "denoised", ".zarr"),
    ("Cube as TIFF", "denoised", ".tif"),
    ("Cube as ENVI", "denoised", ".hdr"),
)
_SETTINGS_PATTERNS = "Settings (*.json);;All files (*)"


class Footer(QWidget):
    def __init__(
        self,
        context: RunContext,
        load: Callable[[Settings, Spectra | None], None],
        extend_repeat_menu: Callable[[QMenu], None],
    ) -> None:
        super().__init__()
        self._context, self._load, self._extend_repeat_menu = context, load, extend_repeat_menu
        self.save_button = parts.menu_button("Save", "Save the result.", self._fill_save_menu)
        self.keep_button = parts.button(
            "Keep layers", "The next run adds new layers instead of replacing these.", self._keep
        )
        self.repeat_button = parts.menu_button(
            "Repeat",
            "Do the same again: in Python, on another day or on another cube.",
            self._fill_repeat_menu,
        )
        parts.column(
            self, parts.row(self.save_button, self.keep_button, self.repeat_button), margin=0
        )

    def refresh(self) -> None:
        output = self._context.output
        self.setEnabled(not self._context.task.busy)
        self.save_button.setEnabled(output.result is not None)
        self.keep_button.setEnabled(bool(output.layers.roles()))

    def _fill_save_menu(self, menu: QMenu) -> None:
        is_unmixing = isinstance(self._context.output.result, UnmixResult)
        for kind, word, suffix in _UNMIX_FORMATS if is_unmixing else _DENOISE_FORMATS:
            parts.add_action(menu, f"{kind}…", partial(self._save, word, suffix))

    def _fill_repeat_menu(self, menu: QMenu) -> None:
        parts.add_action(
            menu,
            "Copy as Python",
            self._copy_script,
            "Copy a script that reproduces the last result.",
            enabled=self._context.output.request is not None,
        )
        parts.add_action(
            menu, "Save settings…", self._save_settings, "The command line reads them too."
        )
        parts.add_action(menu, "Load settings…", self._load_settings)
        self._extend_repeat_menu(menu)

    def _keep(self) -> None:
        self._context.output.keep()
        self._context.say("These layers are yours now. The next run adds new ones.")

    def _ask_path(self, stem: str, suffix: str) -> Path | None:
        """Starting where the last file was saved, or else beside the data."""
        workspace, source = self._context.workspace, self._context.source
        data = self._context.output.result or (source and source.cube())
        beside = data.sources[0].parent if data and data.sources else None
        if path := dialogs.save_file(self, workspace.save_folder or beside, stem, suffix):
            workspace.save_folder = path.parent
        return path

    def _save(self, word: str, suffix: str) -> None:
        from napari_tvnmf.io.saving import output_paths, save_steps

        result = self._context.output.result
        path = self._ask_path(f"{result.name} {word}", suffix)
        if path is None:
            return
        existing = [file for file in output_paths(result, path) if file.exists()]
        if not existing or dialogs.may_replace(self, existing):
            work = save_steps(result, path, overwrite=bool(existing))
            self._context.start(work, lambda _: self._context.say(f"Saved {path.name}."))

    def _copy_script(self) -> None:
        def copy(script: str) -> None:
            QApplication.clipboard().setText(script)
            self._context.say("The script is on the clipboard.")

        self._context.start(in_one_step(script_for, self._context.output.request), copy)

    def _save_settings(self) -> None:
        from napari_tvnmf.io.settings import write_settings

        settings, known = self._context.controls.settings(), self._context.output.known()
        path = self._ask_path("settings", ".json")
        if path and (not path.exists() or dialogs.may_replace(self, [path])):
            calls = preparation_of(self._context)
            write_settings(settings, path, overwrite=path.exists(), known=known, preparation=calls)
            self._context.say(f"Saved {path.name}.")

    def _load_settings(self) -> None:
        from napari_tvnmf.io.settings import read_settings

        if path := dialogs.open_file(self, "Load settings", _SETTINGS_PATTERNS):
            saved = read_settings(path)
            if not isinstance(saved.settings, self._context.controls.kind):
                raise InputError(
                    f"{path.name} holds the settings of the other widget. Load it there instead."
                )

            def load() -> None:
                self._load(saved.settings, saved.known)
                self._context.say(f"Loaded {path.name}.")

            with_preparation(self._context, saved.preparation, load)

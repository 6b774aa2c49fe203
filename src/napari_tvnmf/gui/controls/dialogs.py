"""The questions that the plugin asks. Each gives None, or nothing, if the user declines."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from napari.utils.history import get_open_history, get_save_history, update_save_history
from napari.utils.notifications import show_info
from qtpy.QtCore import Qt, QThread, QTimer
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QAbstractItemView,
    QApplication,
    QColorDialog,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QInputDialog,
    QLineEdit,
    QListWidget,
    QMessageBox,
    QWidget,
)

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.tasks import as_notification, wait_for
from napari_tvnmf.model.errors import AmbiguousFileError
from napari_tvnmf.model.spectra import Spectra

T = TypeVar("T")

_ZARR = ".zarr"
_OPTIONS = QFileDialog.Option
_SAVE_TITLE = "Save as"


def can_ask() -> bool:
    """Whether someone is at the window. A script that opens or saves a file gets an error."""
    return QApplication.instance() is not None and QThread.currentThread().loopLevel() > 0


def read_asking(path: Path, read: Callable[[str | None], T]) -> T | None:
    """`read(variable)` in a worker, asking which variable if the file has several."""
    try:
        return wait_for(partial(read, None))
    except AmbiguousFileError as error:
        if not can_ask():
            raise
        candidates = error.candidates
    chosen = choose(None, f"{path.name} holds several arrays. Which one do you want?", candidates)
    return wait_for(partial(read, candidates[chosen[0]])) if chosen else None


def open_file(parent: QWidget, title: str, patterns: str = "") -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, get_open_history()[0], patterns)
    return Path(name) if name else None


def open_spectra(parent: QWidget, title: str) -> Spectra | None:
    return read_library(path) if (path := open_file(parent, title)) else None


def read_library(path: Path) -> Spectra | None:
    from napari_tvnmf.io import reading

    spectra = read_asking(path, partial(reading.open_spectra, path))
    if spectra:
        tell_guesses(path.name, spectra.guesses)
    return spectra


def tell_guesses(name: str, guesses: Sequence[str]) -> None:
    """Say what a file left open, and its reader had to guess."""
    if guesses:
        show_info(as_notification(f"{name}: {' '.join(guesses)}"))


def open_files(parent: QWidget, title: str) -> list[Path]:
    names, _ = QFileDialog.getOpenFileNames(parent, title, get_open_history()[0])
    return [Path(name) for name in names]


def open_folder(parent: QWidget, title: str) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title, get_open_history()[0])
    return Path(name) if name else None


def save_file(parent: QWidget, folder: Path | None, stem: str, suffix: str) -> Path | None:
    """A path that ends in `suffix`. The caller asks before replacing anything."""
    stem = "".join("_" if character in '<>:"/\\|?*' else character for character in stem)
    if folder is None or not folder.is_dir():
        folder = Path(get_save_history()[0])
    suggestion = folder / (stem + suffix)
    if suffix == _ZARR:
        name = ZarrDialog(parent, suggestion).ask()
    else:
        shown = parent, _SAVE_TITLE, str(suggestion), f"*{suffix}"
        name, _ = QFileDialog.getSaveFileName(*shown, options=_OPTIONS.DontConfirmOverwrite)
    if not name:
        return None
    update_save_history(name)
    return Path(name if name.lower().endswith(suffix) else name + suffix)


class ZarrDialog(QFileDialog):
    """A Save dialog that takes a .zarr folder for a file. The usual one would go into it."""

    def __init__(self, parent: QWidget, suggestion: Path) -> None:
        super().__init__(parent, _SAVE_TITLE, str(suggestion.parent), f"*{_ZARR}")
        self.setOptions(_OPTIONS.DontUseNativeDialog | _OPTIONS.DontConfirmOverwrite)
        self.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        self.name_box = self.findChild(QLineEdit, "fileNameEdit")
        self.name_box.textChanged.connect(self._label_button)
        self.name_box.setText(suggestion.name)
        self.name_box.selectAll()
        self.directoryEntered.connect(self._stay_outside)

    def ask(self) -> str:
        name = self.selectedFiles()[0] if self.exec() else ""
        self.deleteLater()
        return name

    def accept(self) -> None:
        if _is_zarr_folder(self._typed()):
            QDialog.accept(self)
        else:
            super().accept()

    def _typed(self) -> Path:
        return Path(self.directory().absolutePath(), self.name_box.text()).absolute()

    def _label_button(self) -> None:
        if _is_zarr_folder(self._typed()):
            self.setLabelText(QFileDialog.DialogLabel.Accept, "&Save")

    def _stay_outside(self, folder: str) -> None:
        if _is_zarr_folder(path := Path(folder)):
            self.setDirectory(str(path.parent))
            # Qt empties the box after it has entered a folder.
            QTimer.singleShot(0, partial(self.name_box.setText, path.name))


def _is_zarr_folder(path: Path) -> bool:
    return path.suffix.lower() == _ZARR and path.is_dir()


def may_replace(parent: QWidget | None, paths: Sequence[Path]) -> bool:
    answers = QMessageBox.StandardButton
    text = "Replace what is already there?\n\n" + "\n".join(path.name for path in paths)
    box = QMessageBox(QMessageBox.Icon.Question, "Replace?", text, answers.Yes | answers.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(answers.No)
    return bool(box.exec() == answers.Yes)


def ask_text(parent: QWidget, question: str, text: str) -> str | None:
    answer, accepted = QInputDialog.getText(parent, "TV-NMF", question, text=text)
    return answer if accepted else None


def choose_color(parent: QWidget, color: str) -> str | None:
    chosen = QColorDialog.getColor(QColor(color), parent, "Colour")
    return chosen.name() if chosen.isValid() else None


def choose(
    parent: QWidget | None, question: str, names: Sequence[str], *, several: bool = False
) -> list[int]:
    """The indices of the names that the user picks from a list that can be searched."""
    dialog = QDialog(parent or QApplication.activeWindow())
    dialog.setWindowTitle("TV-NMF")
    dialog.setMinimumWidth(380)
    items = QListWidget()
    items.addItems(list(names))
    if several:
        items.setSelectionMode(QAbstractItemView.SelectionMode.MultiSelection)
    else:
        items.setCurrentRow(0)
        items.itemDoubleClicked.connect(dialog.accept)

    def narrow_down(text: str) -> None:
        for index, name in enumerate(names):
            items.setRowHidden(index, text.casefold() not in name.casefold())

    search = QLineEdit()
    search.setPlaceholderText("Search")
    search.textChanged.connect(narrow_down)
    answers = QDialogButtonBox.StandardButton
    buttons = QDialogButtonBox(answers.Ok | answers.Cancel)
    buttons.accepted.connect(dialog.accept)
    buttons.rejected.connect(dialog.reject)
    parts.column(dialog, parts.label(question), search, items, buttons, margin=10)
    accepted = dialog.exec()
    dialog.deleteLater()
    return [index for index in range(len(names)) if accepted and items.item(index).isSelected()]

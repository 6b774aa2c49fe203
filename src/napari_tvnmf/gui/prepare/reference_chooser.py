"""A drop-down list of where a dark or white reference can come from."""

from enum import Enum
from pathlib import Path
from typing import Any

from napari.layers import Layer
from psygnal import Signal

from napari_tvnmf.analysis.preparation.references import BESIDE, reference_beside
from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.controls.options import number_or_text
from napari_tvnmf.gui.layers.events import edits_of
from napari_tvnmf.gui.layers.layer_cube import LayerCube, looks_like_cube
from napari_tvnmf.gui.layers.regions import can_mask
from napari_tvnmf.gui.prepare.request import prepared_tag
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.preparation import PrepareSettings

_PURPOSES = {
    "dark": "What the detector reads without light, to subtract.",
    "white": "What it reads from a white standard or the empty beam, to divide by.",
}


class _Ask(Enum):
    FILE = "A file…"
    NUMBER = "A number…"


class ReferenceChooser:
    """`value` is None, `BESIDE`, a layer, a path or a number."""

    changed = Signal()

    def __init__(self, docking: Docking, role: str) -> None:
        self._viewer, self._docking, self._role = docking.viewer, docking, role
        self._source: LayerCube | None = None
        self._beside: Path | None = None
        self._given: Path | float | None = None
        self.value: Any = None
        help = f"{_PURPOSES[role]} It may be a file, a layer, or a region drawn on the image."
        label = PrepareSettings.options()[role].label
        self.widget = parts.combo_box(self._choices, help, nullable=True, name=role, label=label)
        self.widget.null_string = "(none)"
        self._refresh()
        self.widget.changed.connect(parts.guarded(self._on_picked))
        events = docking.viewer.layers.events
        for emitter in (events.inserted, events.removed, events.renamed):
            docking.listen(emitter, self._refresh)

    def set_source(self, source: LayerCube | None) -> None:
        """Take the reference that lies beside a capture, if one does."""
        self._source = source
        self._beside = reference_beside(source.cube(), self._role) if source else None
        if self._beside:
            self.value = BESIDE
        self._refresh()

    def _choices(self, _: Any) -> list[tuple[str, Any]]:
        choices: list[tuple[str, Any]] = [(self._beside.name, BESIDE)] if self._beside else []
        for layer in self._viewer.layers:
            if can_mask(layer):
                choices.append((f"Region: {layer.name}", layer))
            elif looks_like_cube(layer) and not prepared_tag(LayerCube.of(layer)):
                choices.append((f"Layer: {layer.name}", layer))
        own = self._source.layers if self._source else ()
        choices = [choice for choice in choices if choice[1] not in own]
        if isinstance(self._given, Path):
            choices.append((f"File: {self._given.name}", self._given))
        elif self._given is not None:
            choices.append((f"{self._given:g}", self._given))
        return [*choices, *((ask.value, ask) for ask in _Ask)]

    def _refresh(self) -> None:
        before = self.value
        with self.widget.changed.blocked():
            self.widget.reset_choices()
            self.value = self.widget.value = before if before in self.widget.choices else None
        edits = edits_of(self.value) if isinstance(self.value, Layer) else []
        self._docking.listen_only(edits, self._on_edited)
        if self.value != before:
            self.changed.emit()

    def _on_edited(self) -> None:
        self.changed.emit()

    def _on_picked(self) -> None:
        picked = self.widget.value
        try:
            if not isinstance(picked, _Ask):
                self.value = picked
            elif (answer := self._ask(picked)) is not None:
                self.value = self._given = answer
        finally:
            self._refresh()
        self.changed.emit()

    def _ask(self, what: _Ask) -> Path | float | None:
        if what is _Ask.FILE:
            return dialogs.open_file(self.widget.native, self.widget.label)
        text = dialogs.ask_text(self.widget.native, f"The {self._role} level, in all bands:", "")
        number = number_or_text(text or "")
        if isinstance(number, str):
            raise InputError(f"{self.widget.label}: {number!r} is not a number. Write one, as 100.")
        return number

"""Preparing a widget's cube on the way to a run: as advised, or as a settings file says."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QPushButton

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.prepare.request import PrepareRequest, prepared_tag
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Spectra

if TYPE_CHECKING:
    from napari_tvnmf.gui.run.widget import RunWidget

_BUTTON_TEXTS = {
    "smooth": "⚠ Remove the changing baseline, and run again",
    "power-law": "⚠ Remove the power law, and run again",
    "register": "⚠ Undo the drift between bands, and run again",
    "white": "⚠ Apply the white reference, and run again",
}


def preparation_of(widget: "RunWidget") -> list[PrepareSettings]:
    """The steps that the chosen cube has been through."""
    records = widget.source.cube().provenance.preparation if widget.source else ()
    return [record.settings for record in records]


def with_preparation(
    widget: "RunWidget", calls: Sequence[PrepareSettings], then: Callable[[], None]
) -> None:
    """Call `then` once the chosen layer is one that has been through just these steps."""
    wanted = [call.summary() for call in calls]
    if not calls or wanted == [call.summary() for call in preparation_of(widget)]:
        then()
        return
    source = widget.require_source()
    while tag := prepared_tag(source):
        source = tag.source
    made: list[LayerSpec] = []

    def go_on() -> None:
        # Only once the task has ended, since a change of layer cancels whatever is running.
        widget.task.ended.disconnect(slot)
        for spec in made:
            mask = widget.mask_chooser.layer
            widget.sources.layers.choose(widget.viewer.add_layer(spec.layer()))
            widget.mask_chooser.choose(mask)
            then()

    slot = parts.guarded(go_on)
    work = PrepareRequest(widget.viewer, source, calls).layer_steps()
    widget.task.ended.connect(slot)
    widget.start(work, made.append)


class AdviceButton(QPushButton):
    """Shown when the result says that its cube needs a step. It takes it, and runs again."""

    def __init__(self, widget: "RunWidget") -> None:
        super().__init__()
        self._widget = widget
        self.clicked.connect(parts.guarded(self._apply))
        self.hide()

    def refresh(self) -> None:
        steps = self._advised()
        self.setVisible(bool(steps) and not self._widget.task.busy)
        if steps:
            # A baseline goes by its kind, and any other step by its keyword.
            self.setText(_BUTTON_TEXTS[steps.get("baseline", list(steps)[-1])])
            self.setToolTip(parts.tooltip("This adds a prepared layer, and unmixes that."))

    def _advised(self) -> dict[str, str]:
        output = self._widget.output
        is_open = output.result and output.source and output.source == self._widget.source
        return dict(output.result.details.get("advised_preparation", {})) if is_open else {}

    def _apply(self) -> None:
        widget = self._widget
        *calls, last = preparation_of(widget) or [PrepareSettings()]
        calls.append(PrepareSettings.from_dict(last.chosen() | self._advised()))
        again = partial(self._run_again, widget.controls.settings(), widget.output.known())
        with_preparation(widget, calls, again)

    def _run_again(self, settings: Settings, known: Spectra | None) -> None:
        self._widget.load(settings, known)
        self._widget.run()

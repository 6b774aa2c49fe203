"""Preparing a widget's cube on the way to a run: as advised, or as a settings file says."""

from collections.abc import Callable, Sequence
from functools import partial

from qtpy.QtWidgets import QPushButton

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.prepare.layer import prepared_tag
from napari_tvnmf.gui.prepare.request import PrepareRequest, add_prepared
from napari_tvnmf.gui.run.context import RunContext
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Spectra

_BUTTON_TEXTS = {
    "smooth": "⚠ Remove the changing baseline, and run again",
    "power-law": "⚠ Remove the power law, and run again",
    None: "⚠ Apply the white reference, and run again",
}


def preparation_of(context: RunContext) -> list[PrepareSettings]:
    """The steps that the chosen cube has been through."""
    records = context.source.cube().provenance.preparation if context.source else ()
    return [record.settings for record in records]


def with_preparation(
    context: RunContext, calls: Sequence[PrepareSettings], then: Callable[[], None]
) -> None:
    """Call `then` once the chosen layer is one that has been through just these steps."""
    wanted = [call.summary() for call in calls]
    if not calls or wanted == [call.summary() for call in preparation_of(context)]:
        then()
        return
    source = context.require_source()
    while tag := prepared_tag(source):
        source = tag.source
    made: list[LayerSpec] = []

    def go_on() -> None:
        # Only once the task has ended, since a change of layer cancels whatever is running.
        context.task.ended.disconnect(slot)
        for spec in made:
            mask = context.mask_chooser.layer
            context.sources.layers.choose(add_prepared(context.viewer, spec))
            context.mask_chooser.choose(mask)
            then()

    slot = parts.guarded(go_on)
    work = PrepareRequest(context.viewer, source, calls).layer_steps()
    context.task.ended.connect(slot)
    context.start(work, made.append)


class AdviceButton(QPushButton):
    """Shown when the result says that its cube needs a step. It takes it, and runs again."""

    def __init__(
        self,
        context: RunContext,
        load: Callable[[Settings, Spectra | None], None],
        run: Callable[[], None],
    ) -> None:
        super().__init__()
        self._context, self._load, self._run = context, load, run
        self.clicked.connect(parts.guarded(self._apply))
        self.hide()

    def refresh(self) -> None:
        steps = self._advised()
        self.setVisible(bool(steps) and not self._context.task.busy)
        if steps:
            self.setText(_BUTTON_TEXTS[steps.get("baseline")])
            self.setToolTip(parts.tooltip("This adds a prepared layer, and unmixes that."))

    def _advised(self) -> dict[str, str]:
        output = self._context.output
        is_open = output.result and output.source and output.source == self._context.source
        return dict(output.result.details.get("advised_preparation", {})) if is_open else {}

    def _apply(self) -> None:
        context = self._context
        *calls, last = preparation_of(context) or [PrepareSettings()]
        calls.append(PrepareSettings.from_dict(last.chosen() | self._advised()))
        again = partial(self._run_again, context.controls.settings(), context.output.known())
        with_preparation(context, calls, again)

    def _run_again(self, settings: Settings, known: Spectra | None) -> None:
        self._load(settings, known)
        self._run()

"""What the Denoise and Unmix widgets share: choosing a layer, Run and Cancel, a plot and tabs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from magicgui.widgets import Container, PushButton
from napari.viewer import Viewer
from qtpy.QtWidgets import QMenu, QWidget

from napari_tvnmf.gui import warm_up
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.pages import Pages
from napari_tvnmf.gui.controls.progress import RunProgress
from napari_tvnmf.gui.layers.coordinates import move_sliders_onto, put_bands_on_slider
from napari_tvnmf.gui.layers.events import edits_of
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.plots.curves import Curve, typical_spectrum
from napari_tvnmf.gui.plots.spectrum import SpectrumPlot
from napari_tvnmf.gui.results.cube_runs import Output
from napari_tvnmf.gui.run.context import RunContext
from napari_tvnmf.gui.run.data_tab import DataTab
from napari_tvnmf.gui.run.footer import Footer
from napari_tvnmf.gui.run.preview import LivePreview
from napari_tvnmf.gui.run.quality_tab import QualityTab
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress

_OUTDATED = "The result is out of date: something has changed since it was made. Press Run."
_READY = "The plot shows the mean spectrum. Press Run."
_GUESSED = "The spectral axis is a guess. If the plot looks like your mean spectrum, press Run."
_FEW_PIXELS = 50
# What suits one cube is no guide to the next.
_PER_CUBE_OPTIONS = ("n_endmembers", "exclude_bands")


class Runner(Container):
    """A subclass adds its own tabs, then calls `_on_source`."""

    def __init__(self, viewer: Viewer, settings: type[Settings], kind: type[Output]) -> None:
        super().__init__(labels=False)
        self.context = context = RunContext(viewer, self.native, settings, kind)
        self.workspace, self.viewer, self.docking = (
            context.workspace,
            context.viewer,
            context.docking,
        )
        self.sources, self.controls = context.sources, context.controls
        self.task, self.status = context.task, context.status
        self._kind = kind
        self._sampling = self.docking.task()
        self.plot = SpectrumPlot(self.viewer, self.docking)
        self.preview = LivePreview(context)
        self.quality_tab = QualityTab(context)
        self.footer = Footer(context, self.load, self.extend_repeat_menu)
        self.run_button = PushButton(text="Run", tooltip="Work on the whole cube, or its mask.")
        self.cancel_button = PushButton(text="Cancel", tooltip="Stop, and keep the last result.")
        self.progress_bar = RunProgress()
        self.tabs = Pages(self.plot)
        self._typical: list[Curve] = []
        self._shown_source: LayerCube | None = None
        self._outdated = self._settings_from_file = False
        self._lay_out()
        self._connect()
        warm_up.start()

    @property
    def source(self) -> LayerCube | None:
        return self.context.source

    @property
    def output(self) -> Any:
        return self.context.output

    def run(self) -> None:
        request = self.context.request()
        self.context.show_own_output()
        output = self.output
        request = output.complete(request)
        self.preview.stop()
        put_bands_on_slider(self.viewer, request.source)
        move_sliders_onto(self.viewer, request.source.layer)
        self.workspace.run_started.emit(request.source)
        self.context.start(
            output.run(request),
            partial(self._show_result, output),
            on_partial=partial(output.show_draft, request),
            on_end=output.drop_draft,
        )

    def asdict(self) -> dict[str, Any]:
        """Every control's value. The options are as `denoise` and `unmix` take them."""
        settings = self.controls.settings().to_dict()
        del settings["spectral_axis"]
        return {**super().asdict(), **settings}

    def update(self, mapping: Any = (), **values: Any) -> None:
        """The reverse of `asdict`."""
        values = dict(mapping, **values)
        options = {widget.name for widget in self.controls}
        # The layer goes first, since choosing it brings back the settings of its last run.
        for name in sorted(values, key=lambda name: name != "layer"):
            if name in options:
                with self.preview.paused():
                    self.controls.write(name, values[name])
            else:
                super().update({name: values[name]})

    def cancel(self) -> None:
        if self.task.busy:
            self.task.cancel()
            self.say("Cancelled.")

    def say(self, text: str) -> None:
        self.status.say(text)

    def say_state(self) -> None:
        """Say what the result is, or else what to do next."""
        result, request = self.output.result, self.output.request
        if result is None:
            ready = _GUESSED if self.sources.is_guess else _READY
            self.say(ready if self.source else "Open a cube, or try File > Open Sample > TV-NMF.")
            return
        if self.context.is_outdated():
            self.say(_OUTDATED)
            return
        sentences = [self._describe(result), self.output.note]
        if request is None:
            sentences.append(f"Open “{result.name}” to carry on.")
        elif (mask := request.mask()) is not None:
            size = int(mask.sum())
            doubt = ": too few to trust" if size < _FEW_PIXELS else ""
            sentences.append(f"The mask has {parts.counted(size, 'pixel')}{doubt}.")
        self.say(" ".join(filter(None, [*sentences, "See Quality ⚠" * bool(result.warnings)])))

    def load(self, settings: Settings, known: Spectra | None) -> None:
        with self.preview.paused():
            self.controls.show(settings)

    def extend_repeat_menu(self, menu: QMenu) -> None:
        """Add what only this widget can repeat."""

    def refresh(self) -> None:
        busy = self.task.busy
        self.run_button.enabled = not busy
        self.cancel_button.enabled = busy
        if not busy:
            self.progress_bar.show_fraction(0)
        self.sources.set_enabled(not busy)
        self.data_tab.setEnabled(not busy)
        self.footer.refresh()
        self.quality_tab.refresh()
        result = self.output.result
        self.tabs.set_title(
            self.quality_tab, "Quality ⚠" if result and result.warnings else "Quality"
        )
        self._check_outdated()
        self.draw()

    def draw(self) -> None:
        self.plot.set_bands(self.output.bands, self.output.source)
        self.plot.show_curves(self._curves())

    def _curves(self) -> list[Curve]:
        return self._typical if self.output.source == self.source else []

    def _describe(self, result: Any) -> str:
        """The status line for a result."""
        raise NotImplementedError

    def _lay_out(self) -> None:
        fields = [self.sources.layers.widget, self.sources.axis, *self.controls.everyday()]
        buttons = [self.run_button, self.cancel_button, self.preview.enabled]
        others = [widget for widget in self.controls if widget not in fields]
        # All are children of this container, wherever they are then put.
        self.extend([*fields, *buttons, *others, self.context.mask_chooser.widget])
        self.data_tab = DataTab(self.context, self.plot)
        advanced = QWidget()
        self._advanced_form = parts.form(self.controls.advanced())
        parts.column(advanced, self._advanced_form).addStretch()
        self.tabs.insert(0, self.data_tab, "Data")
        self.tabs.insert(1, advanced, "Advanced", with_plot=False)
        layout = self.native.layout()
        layout.setSpacing(4)
        self._form = parts.form(fields)
        layout.addLayout(self._form)
        layout.addLayout(parts.row(*(button.native for button in buttons), stretch=0))
        layout.addWidget(self.progress_bar.native)
        layout.addWidget(self.status)
        layout.addWidget(self.tabs, 1)
        layout.addWidget(self.footer)
        self.margins = (6, 4, 6, 4)
        self.native.setSizePolicy(self.plot.sizePolicy())

    def _connect(self) -> None:
        self.run_button.clicked.connect(parts.guarded(self.run, self.status))
        self.context.run_requested.connect(parts.guarded(self.run, self.status))
        self.context.run_recalled.connect(self._recall_choices)
        self.controls.changed.connect(self._check_outdated)
        self.preview.changed.connect(self.draw)
        self.cancel_button.clicked.connect(self.cancel)
        self.context.changed.connect(self.refresh)
        self.context.status_cleared.connect(self.say_state)
        self.sources.changed.connect(self._on_source)
        self.context.mask_chooser.picked.connect(self._on_mask)
        self.controls["method"].changed.connect(self._enable_sliders)
        self.controls["weights"].changed.connect(self._enable_sliders)
        self.task.progressed.connect(self._on_progress)
        self.task.ended.connect(self.refresh)
        self.docking.listen(self.workspace.output_changed, self._on_output_changed)
        self.docking.listen(self.workspace.output_closed, self._on_output_closed)
        self.docking.closed.connect(self._on_closed)

    def _enable_sliders(self) -> None:
        """They steer the automatic mode, so they are idle under any other method."""
        automatic = self.controls["method"].value == self.controls.kind.options()["method"].default
        given = any(box.value.strip() for box in self.controls["weights"])
        for slider in self.controls.sliders():
            slider.enabled = automatic and not given

    def _on_source(self) -> None:
        source, before, output = self.source, self._shown_source, self.output
        self._shown_source, self._typical = source, []
        self.preview.stop()
        if source != before:
            self.cancel()
        self.data_tab.show_bands(source.bands if source else None)
        if source is None:
            self._sampling.cancel()
            self.context.show_output(self.workspace.without_source(self._kind))
        else:
            self._sampling.start(in_one_step(typical_spectrum, source.cube()), self._show_typical)
            self.context.show_output(self.workspace.output(self._kind, source))
        other_layer = before and (source is None or source.layer is not before.layer)
        if other_layer or (self.output.result and (source != before or self.output is not output)):
            self._recall_choices()
        self.say_state()

    def _recall_choices(self) -> None:
        """Take up the settings and mask that made the result. A new cube starts without any."""
        output, defaults = self.output, self._kind.settings_kind()
        run = output.history.current
        # A saved result has the automatic choices filled in, and those were for its own cube.
        if run or self._settings_from_file:
            Runner.load(self, output.settings or defaults, None)
        else:
            for name in set(_PER_CUBE_OPTIONS) & set(defaults.options()):
                self.controls.write(name, getattr(defaults, name))
        self._settings_from_file = bool(run and run.from_file)
        self.context.mask_chooser.choose(output.mask_layer())
        self._check_outdated()
        self.say_state()

    def _check_outdated(self) -> None:
        """The mark follows at any time; the words must not replace those of work or of an error."""
        if self._outdated != (outdated := self.context.is_outdated()):
            self._outdated = outdated
            self.status.set_marked(outdated)
            if not self.task.busy:
                self.say_state()

    def _on_mask(self) -> None:
        mask = self.context.mask_chooser.layer
        self.run_button.text = "Run" if mask is None else "Run in mask"
        self.docking.listen_only([] if mask is None else edits_of(mask), self._check_outdated)
        self._check_outdated()

    def _show_typical(self, curve: Curve) -> None:
        self._typical = [curve]
        self.refresh()

    def _show_result(self, output: Output, outcome: Any) -> Iterator[None]:
        self.progress_bar.show_fraction(1)
        self.say("Drawing…")
        yield from output.show(outcome)
        self.say_state()

    def _on_progress(self, progress: Progress) -> None:
        self.progress_bar.show_fraction(progress.fraction)
        self.say(f"{progress.stage}…")

    def _on_closed(self) -> None:
        # At once: a closed widget may be gone before its task has ended.
        if self.task.busy:
            list(self.output.drop_draft())

    def _on_output_closed(self, output: Output) -> None:
        # If the source is the layer that is going, its chooser is about to say so.
        if output is self.output and (not self.source or self.source.layer in self.viewer.layers):
            self._on_source()

    def _on_output_changed(self, output: Output) -> None:
        if output is self.output:
            self.refresh()
            self.preview.update()

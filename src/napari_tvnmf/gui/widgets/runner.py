"""What the Denoise and Unmix widgets share: choosing a layer, Run and Cancel, a plot and tabs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from magicgui.widgets import Container, ProgressBar, PushButton
from napari.viewer import Viewer
from qtpy.QtWidgets import QMenu, QWidget

from napari_tvnmf.gui.layers.coordinates import move_sliders_onto, put_bands_on_slider
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.state.output import Output, Request
from napari_tvnmf.gui.state.readings import Curve, typical_spectrum
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.widgets.common import parts
from napari_tvnmf.gui.widgets.common.pages import Pages
from napari_tvnmf.gui.widgets.plots.spectrum import SpectrumPlot
from napari_tvnmf.gui.widgets.running.context import RunContext
from napari_tvnmf.gui.widgets.running.footer import Footer
from napari_tvnmf.gui.widgets.running.preview import LivePreview
from napari_tvnmf.gui.widgets.tabs.data import DataTab
from napari_tvnmf.gui.widgets.tabs.quality import QualityTab
from napari_tvnmf.model.options import Settings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress

_PROGRESS_STEPS = 1000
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
        self.data_tab = DataTab(context, self.plot)
        self.quality_tab = QualityTab(context, kind.views)
        self.footer = Footer(context, self.load, self.extend_repeat_menu)
        self.run_button = PushButton(text="Run", tooltip="Work on the whole cube, or its mask.")
        self.cancel_button = PushButton(text="Cancel", tooltip="Stop, and keep the last result.")
        self.progress_bar = ProgressBar(max=_PROGRESS_STEPS)
        self.tabs = Pages(self.plot)
        self._typical: list[Curve] = []
        self._shown_source: LayerCube | None = None
        self._lay_out()
        self._connect()

    @property
    def source(self) -> LayerCube | None:
        return self.context.source

    @property
    def output(self) -> Any:
        return self.context.output

    def run(self) -> None:
        request = self.context.request()
        self.context.show_output(self.workspace.output(self._kind, request.source))
        output = self.output
        request = output.complete(request)
        self.preview.stop()
        put_bands_on_slider(self.viewer, request.source)
        move_sliders_onto(self.viewer, request.source.layer)
        self.workspace.run_started.emit(request.source)
        work = output.run(request, output.open_views())
        draft = partial(output.show_draft, request)
        self.context.start(
            work,
            partial(self._show_result, output, request),
            on_partial=draft,
            on_end=output.drop_draft,
        )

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
        sentences = [self._describe(result)]
        if request and (mask := request.mask()) is not None:
            size = int(mask.sum())
            doubt = ": too few to trust" if size < _FEW_PIXELS else ""
            sentences.append(f"The mask has {parts.counted(size, 'pixel')}{doubt}.")
        self.say(" ".join([*sentences, "See Quality ⚠"] if result.warnings else sentences))

    def load(self, settings: Settings, known: Spectra | None) -> None:
        with self.controls["strength"].changed.blocked():
            self.controls.show(settings)

    def extend_repeat_menu(self, menu: QMenu) -> None:
        """Add what only this widget can repeat."""

    def refresh(self) -> None:
        busy = self.task.busy
        self.run_button.enabled = not busy
        self.cancel_button.enabled = busy
        if not busy:
            self.progress_bar.value = 0
        self.sources.set_enabled(not busy)
        self.data_tab.setEnabled(not busy)
        self.footer.refresh()
        self.quality_tab.refresh()
        result = self.output.result
        self.tabs.set_title(
            self.quality_tab, "Quality ⚠" if result and result.warnings else "Quality"
        )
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
        self.extend([*fields, *buttons])
        self.progress_bar.native.setTextVisible(False)
        self.progress_bar.native.setFixedHeight(6)
        advanced = QWidget()
        parts.column(advanced, parts.form(self.controls.advanced())).addStretch()
        self.tabs.insert(0, self.data_tab, "Data")
        self.tabs.insert(1, advanced, "Advanced", with_plot=False)
        layout = self.native.layout()
        layout.setSpacing(4)
        layout.addLayout(parts.form(fields))
        layout.addLayout(parts.row(*(button.native for button in buttons), stretch=0))
        layout.addWidget(self.progress_bar.native)
        layout.addWidget(self.status)
        layout.addWidget(self.tabs, 1)
        layout.addWidget(self.footer)
        self.margins = (6, 4, 6, 4)
        self.native.setSizePolicy(self.plot.sizePolicy())

    def _connect(self) -> None:
        self.run_button.clicked.connect(parts.guarded(self.run))
        self.cancel_button.clicked.connect(self.cancel)
        self.context.changed.connect(self.refresh)
        self.context.status_cleared.connect(self.say_state)
        self.sources.changed.connect(self._on_source)
        self.context.mask_chooser.picked.connect(self._on_mask)
        self.controls["method"].changed.connect(self._enable_strength)
        self.controls["weights"].changed.connect(self._enable_strength)
        self.task.progressed.connect(self._on_progress)
        self.task.failed.connect(self.say)
        self.task.ended.connect(self.refresh)
        self.docking.listen(self.workspace.output_changed, self._on_output_changed)
        self.docking.listen(self.workspace.output_closed, self._on_output_closed)
        self.docking.closed.connect(self._on_closed)

    def _enable_strength(self) -> None:
        """The slider scales the automatic choice, so it is idle under any other method."""
        automatic = self.controls["method"].value == self.controls.kind.options()["method"].default
        given = any(box.value.strip() for box in self.controls["weights"])
        self.controls["strength"].enabled = automatic and not given

    def _on_source(self) -> None:
        source, before = self.source, self._shown_source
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
        if before and (source is None or source.layer is not before.layer):
            self._recall_choices()
        self.say_state()

    def _recall_choices(self) -> None:
        """Take up the mask, count and excluded bands of this cube's last run, or else none."""
        last = self.output.request
        settings = last.settings if last else self.controls.kind()
        for name in _PER_CUBE_OPTIONS:
            if hasattr(settings, name):
                self.controls.write(name, getattr(settings, name))
        mask = last.mask_layer if last else None
        self.context.mask_chooser.choose(mask if mask in list(self.viewer.layers) else None)

    def _on_mask(self) -> None:
        self.run_button.text = "Run" if self.context.mask_chooser.layer is None else "Run in mask"

    def _show_typical(self, curve: Curve) -> None:
        self._typical = [curve]
        self.refresh()

    def _show_result(self, output: Output, request: Request, outcome: Any) -> Iterator[None]:
        yield from output.show(request, outcome)
        self.say_state()

    def _on_progress(self, progress: Progress) -> None:
        self.progress_bar.value = round(min(max(progress.fraction, 0), 1) * _PROGRESS_STEPS)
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

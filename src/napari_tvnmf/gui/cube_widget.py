"""What the Prepare, Denoise and Unmix widgets share: a cube to work on, Run and Cancel, a plot."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import Container, ProgressBar, PushButton
from napari.viewer import Viewer
from qtpy.QtCore import QTimer

from napari_tvnmf.gui import warm_up
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.choosers import SourceChooser
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.plots.spectrum import SpectrumPlot
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Progress

NO_CUBE = "Open a cube, or try File > Open Sample > TV-NMF."
_PROGRESS_STEPS = 1000
_NEARLY_DONE = 0.99
_STAGE_MILLISECONDS = 250


class CubeWidget(Container):
    """A subclass defines `run` and lays these parts out. The progress bar follows `task`."""

    def __init__(self, viewer: Viewer, *, takes_denoised: bool) -> None:
        super().__init__(labels=False)
        self.shared = ViewerState.of(viewer)
        self.viewer = self.shared.viewer
        self.docking = Docking(self.viewer, self)
        self.task = task = self.docking.task()
        self.sources = SourceChooser(
            self.shared, self.docking, lambda: not task.busy, takes_denoised=takes_denoised
        )
        self.plot = SpectrumPlot(self.docking)
        self.status = parts.StatusLine()
        self.run_button = PushButton(text="Run", tooltip="Work on the whole cube, or its mask.")
        self.cancel_button = PushButton(
            text="Cancel", tooltip="Stop, and keep the last result.", enabled=False
        )
        self.progress_bar = ProgressBar(max=_PROGRESS_STEPS)
        self.progress_bar.native.setTextVisible(False)
        self.progress_bar.native.setFixedHeight(6)
        # Its room is kept, so that nothing jumps when work starts.
        policy = self.progress_bar.native.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.progress_bar.native.setSizePolicy(policy)
        self.native.layout().setSpacing(4)
        self.native.setSizePolicy(self.plot.sizePolicy())
        self.margins = (6, 4, 6, 4)
        self.run_button.clicked.connect(parts.guarded(self.run, self.status))
        self.cancel_button.clicked.connect(self.cancel)
        self.docking.failed.connect(self.status.say)
        task.progressed.connect(self._on_progress)
        task.ended.connect(self.refresh)
        self._stage = ""
        # The work reports no progress while it waits for the compiler.
        self._stage_timer = QTimer(self.native)
        self._stage_timer.timeout.connect(self._repeat_stage)
        warm_up.start()

    @property
    def source(self) -> LayerCube | None:
        return self.sources.source

    def require_source(self) -> LayerCube:
        if self.source is None:
            raise InputError("There is no image to work on. Open a cube, or File > Open Sample.")
        return self.source

    def run(self) -> None:
        raise NotImplementedError

    def start(self, work: Work, on_result: Callable[[Any], Any], **arguments: Any) -> None:
        """Run `work` with the progress bar and Cancel. The arguments are those of `Task.start`."""
        self.task.start(work, on_result, **arguments)
        self._say_stage("Starting…")
        self.refresh()

    def cancel(self) -> None:
        if self.task.busy:
            self.task.cancel()
            self.say("Cancelled.")

    def say(self, text: str) -> None:
        self.status.say(text)

    def refresh(self) -> None:
        """Bring every part up to date."""
        busy = self.task.busy
        self.run_button.enabled, self.cancel_button.enabled = not busy, busy
        self.cancel_button.native.setVisible(busy)
        self.progress_bar.native.setVisible(busy)
        self.sources.set_enabled(not busy)
        if not busy:
            self.show_progress(0)

    def show_progress(self, fraction: float) -> None:
        """Where the bar would stand full while work goes on, it moves to and fro instead."""
        bar, steps = self.progress_bar.native, 0 if fraction >= _NEARLY_DONE else _PROGRESS_STEPS
        bar.setMaximum(steps)
        bar.setValue(round(max(fraction, 0) * steps))

    def _on_progress(self, progress: Progress) -> None:
        self.show_progress(progress.fraction)
        self._say_stage(f"{progress.stage}…")

    def _say_stage(self, stage: str) -> None:
        self._stage = stage
        self.say(f"{stage} {warm_up.NOTE}" if warm_up.is_compiling() else stage)
        self._stage_timer.start(_STAGE_MILLISECONDS)

    def _repeat_stage(self) -> None:
        if self.task.busy and self.status.text().startswith(self._stage):
            self._say_stage(self._stage)
        else:
            self._stage_timer.stop()

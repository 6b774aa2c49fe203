"""What the parts of a Denoise or Unmix widget share, so that none needs the widget itself."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtWidgets import QWidget

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.controls.layer_chooser import LayerChooser
from napari_tvnmf.gui.controls.options import OptionControls
from napari_tvnmf.gui.controls.source_chooser import SourceChooser
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.regions import can_mask
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.results import wording
from napari_tvnmf.gui.results.cube_runs import Output
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.options import Settings


class RunContext:
    """The choices that make a request, the output on show, the main task and the status line."""

    changed = Signal()
    """Another output is on show, or the main task has started."""
    status_cleared = Signal()
    """A passing message no longer holds."""
    run_requested = Signal()
    run_recalled = Signal()
    """An earlier or later result is on show, and the controls should follow it."""

    def __init__(
        self, viewer: Viewer, widget: QWidget, settings: type[Settings], kind: type[Output]
    ) -> None:
        self.workspace = ViewerState.of(viewer)
        self.viewer = self.workspace.viewer
        self.kind = kind
        self.output: Any = self.workspace.without_source(kind)
        self.docking = Docking(self.viewer, widget)
        self.task = self.docking.task()
        self.sources = SourceChooser(
            self.workspace,
            self.docking,
            may_switch=self._is_idle,
            takes_denoised=kind.takes_denoised,
        )
        self.controls = OptionControls(settings)
        self.mask_chooser = LayerChooser(
            self.viewer,
            self.docking,
            accepts=can_mask,
            optional=True,
            help="Use only the pixels that a Labels or Shapes layer marks.",
            name="mask",
        )
        self.status = parts.StatusLine()
        self.docking.failed.connect(self.status.say)

    @property
    def source(self) -> LayerCube | None:
        return self.sources.source

    def require_source(self) -> LayerCube:
        if self.source is None:
            raise InputError("There is no image to work on. Open a cube, or File > Open Sample.")
        return self.source

    def request(self) -> Request:
        source, settings = self.require_source(), self.controls.settings()
        return Request.of(self.viewer, source, settings, self.mask_chooser.layer)

    def is_outdated(self) -> bool:
        """Whether the controls no longer match the result on show."""
        try:
            return bool(self.output.is_outdated(self.controls.settings(), self.mask_chooser.layer))
        except InputError:
            return self.output.request is not None

    def step(self, direction: int) -> None:
        """Show the previous (-1) or next (1) result."""
        output, history = self.output, self.output.history
        before, run = history.current, history.beside(direction)

        def show(views: dict[str, LayerSpec]) -> Iterator[None]:
            yield from output.show_run(run, views, wording.change(before, run))
            self.run_recalled.emit()

        self.start(output.views_of(run, output.open_views()), show)

    def view_work(self, role: str) -> tuple[Work, Callable[[Any], None]]:
        """The arguments for a task that shows one of the result's extra layers."""
        output = self.output
        run = output.history.current

        def show(views: dict[str, LayerSpec]) -> None:
            if role in views and output.history.current is run:
                output.show_view(role, views[role])

        return output.views_of(run, [role]), show

    def start(self, work: Work, on_result: Callable[[Any], Any], **arguments: Any) -> None:
        """Run `work` with the progress bar and Cancel."""
        self.task.start(work, on_result, **arguments)
        self.say("Starting…")
        self.changed.emit()

    def ask_path(self, stem: str, suffix: str) -> Path | None:
        """Starting where the last file was saved, or else beside the data."""
        workspace, source = self.workspace, self.source
        data = self.output.result or (source and source.cube())
        beside = data.sources[0].parent if data and data.sources else None
        if path := dialogs.save_file(self.status, workspace.save_folder or beside, stem, suffix):
            workspace.save_folder = path.parent
        return path

    def say(self, text: str) -> None:
        self.status.say(text)

    def show_output(self, output: Output) -> None:
        self.output = output
        self.changed.emit()

    def show_own_output(self) -> None:
        """Leave a saved result of another cube for the output of the chosen layer."""
        self.show_output(self.workspace.output(self.kind, self.require_source()))

    def _is_idle(self) -> bool:
        return not self.task.busy

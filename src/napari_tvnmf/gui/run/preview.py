"""The live preview: the visible region at the sliders' values, in a layer of its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.layers.coordinates import visible_window
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.results.cube_runs import Previewed, Previewer
from napari_tvnmf.model.arrays import Array

if TYPE_CHECKING:
    from napari_tvnmf.gui.run.widget import RunWidget

_ROLE = "preview"
_HELP = parts.tooltip(
    "Moving a slider shows its effect on the visible region. Run applies it to the whole cube. "
    "Unmix previews the materials of its last run."
)
_MAX_VALUES = 2**25
_SETTLE_MILLISECONDS = 150


class LivePreview:
    changed = Signal()
    """`endmembers` has changed."""

    def __init__(self, widget: "RunWidget") -> None:
        self._widget = widget
        self.task = widget.docking.task()
        self.layers = OwnedLayers(widget.viewer)
        self.enabled = CheckBox(value=True, text="Preview", name="live_preview", tooltip=_HELP)
        self._previewer: Previewer | None = None
        self.endmembers: Array | None = None
        self._paused = False
        self._inputs: Any = None
        self._window: tuple[slice, ...] | None = None
        self._settling = QTimer(widget.docking)
        self._settling.setSingleShot(True)
        self._settling.timeout.connect(self._follow_view)
        self.enabled.changed.connect(self.stop)
        for slider in widget.controls.sliders():
            slider.changed.connect(self._on_slider)
        camera, dims = widget.viewer.scene.camera.events, widget.viewer.dims.events
        for emitter in (camera.center, camera.zoom, dims.point):
            widget.docking.listen(emitter, self._on_view_moved)
        widget.docking.closed.connect(self.stop)

    def stop(self) -> None:
        self.task.cancel()
        self._previewer = self._inputs = self._window = None
        self.layers.remove(_ROLE)
        self._set_endmembers(None)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For setting the sliders without a preview."""
        self.stop()
        self._paused = True
        try:
            yield
        finally:
            self._paused = False

    def update(self) -> None:
        """Draw the preview again, if there is one."""
        if self.layers.get(_ROLE) is not None:
            self._start(self._redraw)

    def _on_slider(self) -> None:
        if self.enabled.value and not self._paused:
            self._start(self._show)

    def _start(self, show: Callable[[Previewed], Any]) -> None:
        if self._widget.source and not self._widget.task.busy:
            parts.guarded(partial(self._request, show), self._widget.status)()

    def _on_view_moved(self) -> None:
        if self.layers.get(_ROLE) is not None:
            self._settling.start(_SETTLE_MILLISECONDS)

    def _follow_view(self) -> None:
        if self.layers.get(_ROLE) is not None and self._visible_window() != self._window:
            self.update()

    def _visible_window(self) -> tuple[slice, ...] | None:
        source = self._widget.require_source()
        side = int((_MAX_VALUES / source.n_bands) ** 0.5)
        return visible_window(self._widget.viewer, source, min(side, 1024))

    def _request(self, show: Callable[[Previewed], Any]) -> None:
        request = self._widget.request()
        options, controls = request.settings.options(), self._widget.controls
        sliders = {item.name: options[item.name].default for item in controls.sliders()}
        inputs = (replace(request.settings, **sliders), request.pixels)
        # The previewer is kept while only a slider moves, because it starts warm.
        if inputs != self._inputs or self._previewer is None:
            self._inputs, self._previewer = inputs, self._widget.output.previewer(request)
        self._window = self._visible_window()
        if self._previewer and self._window:
            self.task.start(self._previewer(self._window, request.settings), show)

    def _redraw(self, previewed: Previewed) -> None:
        self.layers.put(_ROLE, previewed.layer, self._widget.source)
        self._set_endmembers(previewed.endmembers)

    def _set_endmembers(self, endmembers: Array | None) -> None:
        if endmembers is not self.endmembers:
            self.endmembers = endmembers
            self.changed.emit()

    def _show(self, previewed: Previewed) -> None:
        self._redraw(previewed)
        self.layers.bring_forward(_ROLE)
        self._widget.say("This is a preview. Press Run to apply it.")

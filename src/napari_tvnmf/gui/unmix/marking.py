"""Missing here: the user clicks or paints a place, and its material is added to the result."""

from functools import partial

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import QTimer

from napari_tvnmf.analysis.spectra.marked import grown, selection_of
from napari_tvnmf.analysis.spectra.regions import PixelSelection, region_statistics
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.coordinates import data_to_world
from napari_tvnmf.gui.layers.events import connect
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps

_ROLE = "mark"
_BRUSH_ON_SCREEN = 8
_HELP = (
    "A material is missing here: click on it in the image, or paint over it, "
    "and it is added to the others."
)


class Marker:
    """The brush is napari's own, on a Labels layer that lasts for one stroke."""

    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        self._widget = widget
        self._layers = OwnedLayers(widget.viewer)
        self.button = parts.button("Missing here", _HELP, self._toggle)
        self.button.setCheckable(True)
        self.button.setStyleSheet(parts.PRESSED)
        self._layers.edited.connect(self.refresh)
        widget.sources.changed.connect(self._stop)
        widget.docking.listen(widget.shared.run_started, self._stop)
        widget.docking.closed.connect(self._stop)

    def refresh(self) -> None:
        self.button.setVisible(self._widget.output.request is not None)
        self.button.setChecked(self._layers.get(_ROLE) is not None)

    def add_material(self, place: PixelSelection) -> None:
        """Add the material at `place`, and run again."""
        widget = self._widget
        widget.show_own_output()
        added: list[Spectra] = []

        def go_on() -> None:
            # Only once the task has ended, so that the run does not wait behind it.
            widget.task.ended.disconnect(slot)
            self._stop()
            if added:
                self._run_with(added[0])

        slot = parts.guarded(go_on, widget.status)
        widget.task.ended.connect(slot)
        widget.start(_spectrum_at(widget.require_source().cube(), place), added.append)

    def _run_with(self, spectra: Spectra) -> None:
        widget, output = self._widget, self._widget.output
        output.add_missing(spectra.values[0])
        if output.result:
            widget.controls.write("n_endmembers", len(output.materials))
        widget.run()

    def _toggle(self) -> None:
        widget = self._widget
        if self._layers.get(_ROLE) is not None:
            self._stop()
            widget.say_state()
            return
        self.button.setChecked(False)
        source, viewer = widget.require_source(), widget.viewer
        widget.output.require_room(len(widget.output.materials) + 1)
        widget.output.maps.set_side_by_side(False)
        viewer.dims.ndisplay = 2
        marks = np.zeros(source.image_shape, np.uint8)
        spec = specs.labels(source.placement, marks, "Missing material", ["white"])
        layer = self._layers.put(_ROLE, spec)
        assert isinstance(layer, Labels)
        pixel = np.linalg.norm(data_to_world(viewer, layer)[:-1, -2]) * viewer.scene.camera.zoom
        layer.brush_size, layer.mode = max(round(_BRUSH_ON_SCREEN / pixel), 1), "paint"
        viewer.layers.selection.active = layer
        connect(layer.events.paint, partial(self._on_painted, marks))
        self.refresh()
        widget.say("Click on the missing material in the image, or paint over it.")

    def _on_painted(self, marks: Array, _: object) -> None:
        # napari may tell of a stroke before it has written it.
        QTimer.singleShot(0, parts.guarded(partial(self._take_stroke, marks), self.button))

    def _take_stroke(self, marks: Array) -> None:
        if self._layers.get(_ROLE) is not None and marks.any() and not self._widget.task.busy:
            self.add_material(selection_of(marks))

    def _stop(self) -> None:
        self._layers.remove(_ROLE)
        self.refresh()


def _spectrum_at(cube: Cube, place: PixelSelection) -> Steps[Spectra]:
    yield Progress("Reading spectra", 0)
    statistics = yield from region_statistics(cube.data, grown(cube.data, place))
    if not (np.nan_to_num(statistics.mean) > 0).any():
        raise InputError("That place holds no signal. Mark one where the material is seen.")
    return Spectra(statistics.mean)

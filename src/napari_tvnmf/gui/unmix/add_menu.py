"""The Add menu: the places that a known spectrum can come from."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtWidgets import QMenu, QWidget

from napari_tvnmf.analysis.spectra.regions import (
    PixelSelection,
    region_statistics,
    worst_fitted_region,
)
from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.coordinates import pixels_under_cursor
from napari_tvnmf.gui.layers.regions import Marks, can_mark, marks_of
from napari_tvnmf.gui.plots.curves import brightest, marked_spectra
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.unmix import wording
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.provenance import steps_of
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Holding, Spectra
from napari_tvnmf.model.steps import Progress, Steps

_TAKEN_WITHOUT_ASKING = 8
_CLICK_PIXELS = 4
_MOST_MARKS = 30


class AddMenu:
    def __init__(self, widget: RunWidget[UnmixRuns], parent: QWidget) -> None:
        self._widget, self._parent = widget, parent
        widget.docking.closed.connect(self._stop_picking)

    def fill(self, menu: QMenu) -> None:
        parts.add_action(menu, "From a pixel", self._start_picking, "Then click on the image.")
        regions = menu.addMenu("From the regions of")
        for layer in filter(can_mark, self._widget.viewer.layers):
            parts.add_action(regions, layer.name, partial(self._from_marks, layer))
        if regions.isEmpty():
            regions.addAction("Draw on a Points, Shapes or Labels layer first").setEnabled(False)
        add, output = partial(parts.add_action, menu), self._widget.output
        help = "Where the residual is largest, a material is often missing."
        has_fit = bool(output.result and output.source)
        add("From the worst-fitted region", self._from_worst_fit, help, enabled=has_fit)
        add("From a spectra file…", self._from_file)
        if (source := self._widget.source) and source.cube().provenance.preparation:
            help = "The spectra are taken as they are, without the steps that prepared the cube."
            add(
                "From a spectra file, already prepared…",
                partial(self._from_file, is_prepared=True),
                help,
            )
        add(
            "From control images…",
            self._from_controls,
            "One file for each dye. Calibrate > Controls can do more.",
        )

    def _start(self, work: Steps[Spectra], *, named: bool = True, whole_set: bool = False) -> None:
        self._widget.show_own_output()
        self._widget.start(work, partial(self._add, named=named, whole_set=whole_set))

    def _add(self, spectra: Spectra, *, named: bool, whole_set: bool) -> None:
        output, controls, replaced = self._widget.output, self._widget.controls, []
        if named:
            replaced = output.add_or_replace(spectra, whole_set=whole_set)
        else:
            output.add(spectra, named=False)
        count = controls.read("n_endmembers")
        if output.result or (count and count < len(output.materials)):
            controls.write("n_endmembers", len(output.materials))
        added = "a locked spectrum" if len(spectra) == 1 else f"{len(spectra)} locked spectra"
        if replaced:
            added += f", and replaced {wording.listed(replaced)}, which matched"
        if maps := spectra.holding.defaults.get("maps"):
            controls.write("maps", maps)
        self._widget.say(" ".join([f"Added {added}. Press Run.", *spectra.holding.warnings]))

    def _start_picking(self) -> None:
        self._widget.require_source()
        self._stop_picking()
        self._widget.viewer.mouse_drag_callbacks.append(self._on_mouse)
        self._widget.say("Click on a pixel of the material.")

    def _stop_picking(self) -> None:
        callbacks = self._widget.viewer.mouse_drag_callbacks
        if self._on_mouse in callbacks:
            callbacks.remove(self._on_mouse)

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        """A click picks; a drag still pans."""
        pressed_at = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        source = self._widget.source
        if np.abs(event.pos - pressed_at).max() > _CLICK_PIXELS or self._widget.task.busy:
            return
        self._stop_picking()
        if source and len(pixels := pixels_under_cursor(self._widget.viewer, source)):
            self._start(_spectra_from_pixel(source.cube(), pixels))
        else:
            self._widget.say("That click was off the image, so nothing was added.")

    def _from_marks(self, layer: Layer) -> None:
        source = self._widget.require_source()
        marks = marks_of(self._widget.viewer, source, layer)
        self._start(_spectra_from_marks(source.cube(), marks, layer.name))

    def _from_worst_fit(self) -> None:
        output = self._widget.output
        assert output.source and output.result
        self._start(_spectra_from_worst_fit(output.source.cube(), output.result), named=False)

    def _from_controls(self) -> None:
        cube = self._widget.require_source().cube()
        if paths := dialogs.open_files(self._parent, "Images of single dyes"):
            self._start(_spectra_from_controls(cube, paths), whole_set=True)

    def _from_file(self, *, is_prepared: bool = False) -> None:
        cube = self._widget.require_source().cube()
        spectra = dialogs.open_spectra(self._parent, "Known spectra")
        if spectra is None:
            return
        rows = list(range(len(spectra)))
        if len(rows) > _TAKEN_WITHOUT_ASKING:
            question = "Click each spectrum that you want to add."
            rows = dialogs.choose(self._parent, question, spectra.names, several=True)
        if rows:
            names = [spectra.names[row] for row in rows]
            bands = spectra.band_centers, spectra.band_unit
            chosen = Spectra(spectra.values[rows], names, *bands, sources=spectra.sources)
            if is_prepared:
                chosen.holding = Holding(preparation=steps_of(cube.provenance))
            self._start(in_one_step(as_in, cube, chosen))


def _spectra_from_pixel(cube: Cube, under_cursor: Array) -> Steps[Spectra]:
    pixel = brightest(cube.data, under_cursor)
    statistics = yield from region_statistics(cube.data, PixelSelection.of_pixel(pixel))
    return _usable(Spectra(statistics.mean, [f"Pixel {', '.join(map(str, pixel))}"]))


def _spectra_from_marks(cube: Cube, marks: Marks, layer_name: str) -> Steps[Spectra]:
    found = yield from marked_spectra(cube.data, marks, _MOST_MARKS + 1)
    if not 0 < len(found) <= _MOST_MARKS:
        raise InputError(
            f"“{layer_name}” marks {f'over {_MOST_MARKS} regions' if found else 'nothing'} on the "
            "image. Draw one point, shape or label on each material that you want to add."
        )
    return _usable(Spectra([stats.mean for _, stats in found], [mark.name for mark, _ in found]))


def _spectra_from_worst_fit(cube: Cube, result: UnmixResult) -> Steps[Spectra]:
    yield Progress("Finding the worst fit", 0)
    statistics = yield from region_statistics(cube.data, worst_fitted_region(result.residual))
    return _usable(Spectra(statistics.mean, ["Worst fit"]))


def as_in(cube: Cube, spectra: Spectra) -> Spectra:
    """Spectra from elsewhere, prepared as the cube was, and on its bands."""
    from napari_tvnmf.analysis.spectra.known import known_spectra

    if not cube.provenance.preparation:
        BandAxis.of(cube).fit(spectra)  # Its refusal names the tab in which to mend the bands.
    known = known_spectra(spectra, cube)
    fitted = Spectra(known.values, known.names, sources=spectra.sources)
    fitted.holding = known.holding
    return fitted


def _spectra_from_controls(cube: Cube, paths: Sequence[Path]) -> Steps[Spectra]:
    from napari_tvnmf.analysis.spectra.controls import control_steps
    from napari_tvnmf.io.reading import open_cube

    controls = {path.stem: [x for x in paths if x.stem == path.stem] for path in paths}
    return as_in(cube, (yield from control_steps(controls, None, open_cube)))


def _usable(spectra: Spectra) -> Spectra:
    for name, values in zip(spectra.names, spectra.values, strict=True):
        if not (np.nan_to_num(values) > 0).any():
            raise InputError(f"{name} holds no signal. Pick a place where the material is seen.")
    return spectra

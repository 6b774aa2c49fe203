"""The Prepare widget."""

from functools import partial

from magicgui.widgets import Widget
from napari.viewer import Viewer
from qtpy.QtWidgets import QPushButton

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.options import OptionControls
from napari_tvnmf.gui.cube_widget import NO_CUBE, CubeWidget
from napari_tvnmf.gui.layers.coordinates import pixel_under_cursor
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.prepare.reference_chooser import ReferenceChooser
from napari_tvnmf.gui.prepare.request import PixelPreview, PrepareRequest, prepared_tag
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.preparation import PrepareSettings

_ROLES = ("dark", "white")
_RANGES = {"align": "off, or such as -5 to 5", "baseline_range": "auto"}


class Prepare(CubeWidget):
    """Previews the steps on the spectrum under the cursor, and adds the prepared cube."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, takes_denoised=True)
        self._previewing = self.docking.task(quiet=True)
        self.references = {role: ReferenceChooser(self.docking, role) for role in _ROLES}
        self.controls = OptionControls(PrepareSettings, without=_ROLES)
        self.range_buttons = {name: self._range_button(name) for name in _RANGES}
        self.run_button.text = "Add prepared layer"
        self.run_button.tooltip = "Prepare the whole cube."
        self._request: PrepareRequest | None = None
        self._pixel: tuple[int, ...] = ()
        self._lay_out()
        self._connect()
        self._on_source()

    def settings(self) -> PrepareSettings:
        values = {name: self.controls.read(name) for name in self.controls.names}
        if values["baseline"] is None:
            del values["baseline_range"]
        if values["baseline"] != "smooth":
            del values["baseline_stiffness"]
        return PrepareSettings(**values, **{role: self.references[role].value for role in _ROLES})

    def run(self) -> None:
        source, settings = self.require_source(), self.settings()
        if not settings.chosen():
            raise InputError("No step is chosen. Choose one of those above first.")
        request = PrepareRequest(self.viewer, source, [settings])
        self.start(request.layer_steps(), partial(self._add, request))

    def _range_button(self, name: str) -> QPushButton:
        self.controls[name].native.setPlaceholderText(_RANGES[name])
        help = "Press this, then drag across the range in the plot."
        button = parts.button("Pick", help, partial(self._pick_range, name))
        button.setCheckable(True)
        return button

    def _lay_out(self) -> None:
        fields: list[Widget] = [self.sources.layers.widget, self.sources.axis]
        fields += [chooser.widget for chooser in self.references.values()]
        fields += self.controls
        self.extend([*fields, self.run_button, self.cancel_button])
        form = parts.form(fields)
        for name, button in self.range_buttons.items():
            box = self.controls[name].native
            row, role = form.getWidgetPosition(box)
            form.removeWidget(box)
            form.setLayout(row, role, parts.row(box, button, stretch=0))
        layout = self.native.layout()
        layout.addLayout(form)
        layout.addWidget(self.plot, 1)
        layout.addWidget(self.status)
        layout.addWidget(self.progress_bar.native)
        layout.addLayout(parts.row(self.run_button.native, self.cancel_button.native, stretch=0))

    def _connect(self) -> None:
        self.sources.changed.connect(self._on_source)
        self.controls.changed.connect(self._on_settings)
        for chooser in self.references.values():
            chooser.changed.connect(self._on_settings)
        self.plot.view.dragged.connect(self._on_dragged)
        self._previewing.failed.connect(self._show_problem)
        for emitter in (self.viewer.cursor.events.position, self.viewer.dims.events.point):
            self.docking.listen(emitter, self._follow_cursor)

    def _on_source(self) -> None:
        source = self.source
        tag = prepared_tag(source) if source else None
        if tag and tag.source.layer in self.viewer.layers:
            # Other steps start from the raw cube again.
            self.sources.layers.choose(tag.source.layer)
            return
        self._pixel = tuple(length // 2 for length in source.image_shape) if source else ()
        for chooser in self.references.values():
            chooser.set_source(source)
        self._on_settings()

    def _on_settings(self) -> None:
        source, self._request = self.source, None
        has_baseline = self.controls.read("baseline") is not None
        self.controls["baseline_range"].native.setEnabled(has_baseline)
        self.range_buttons["baseline_range"].setEnabled(has_baseline)
        self.controls["baseline_stiffness"].enabled = self.controls.read("baseline") == "smooth"
        self._previewing.cancel()
        if source is None:
            self._show_problem(NO_CUBE)
            return
        try:
            self._request = PrepareRequest(self.viewer, source, [self.settings()])
        except InputError as error:
            self._show_problem(str(error))
        self._preview()

    def _follow_cursor(self) -> None:
        source = self.source
        if source and source.layer in self.viewer.layers:
            pixel = pixel_under_cursor(self.viewer, source)
            if pixel is not None and pixel != self._pixel:
                self._pixel = pixel
                self._preview()

    def _preview(self) -> None:
        if request := self._request:
            show = partial(self._show_preview, request.source, self._pixel)
            self._previewing.start(in_one_step(request.preview, self._pixel), show, interrupt=False)

    def _show_preview(self, source: LayerCube, pixel: tuple[int, ...], found: PixelPreview) -> None:
        same_bands = len(found.bands.good) == source.n_bands
        self.plot.show_curves([])
        self.plot.set_bands(found.bands, source if same_bands else None)
        self.plot.show_curves(found.curves)
        self.controls["baseline_stiffness"].show_chosen(found.stiffness)
        if not self.task.busy:
            key = " Orange is its baseline." if len(found.curves) > 1 else ""
            where = ", ".join(map(str, pixel))
            self.say(f"{found.note}Blue is pixel {where}, prepared.{key} Point at any other.")

    def _show_problem(self, text: str) -> None:
        self._request = None
        self.plot.show_curves([])
        self.say(text)

    def _pick_range(self, name: str) -> None:
        for other, button in self.range_buttons.items():
            button.setChecked(other == name and button.isChecked())
        self.plot.view.selecting = self.range_buttons[name].isChecked()

    def _on_dragged(self, low: float, high: float, finished: bool) -> None:
        self.say(f"{low:.5g} to {high:.5g}")
        for name, button in self.range_buttons.items():
            if finished and button.isChecked():
                button.click()
                self.controls.write(name, (float(f"{low:.5g}"), float(f"{high:.5g}")))

    def _add(self, request: PrepareRequest, spec: LayerSpec) -> None:
        layer = self.viewer.add_layer(spec.layer())
        self._previewing.cancel()
        self.say(f"Added “{layer.name}”. {request.drift_note()}Unmix and Denoise take it up.")

"""What the Denoise and Unmix widgets share: a request, a run, and the tabs around its result."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from napari.viewer import Viewer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QMenu, QWidget

from napari_tvnmf.gui.controls import dialogs, parts
from napari_tvnmf.gui.controls.choosers import LayerChooser
from napari_tvnmf.gui.controls.options import OptionControls
from napari_tvnmf.gui.cube_widget import NO_CUBE, CubeWidget
from napari_tvnmf.gui.layers.coordinates import move_sliders_onto, put_bands_on_slider
from napari_tvnmf.gui.layers.events import edits_of
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.regions import can_mask
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.plots.curves import Curve, typical_spectrum
from napari_tvnmf.gui.results.cube_runs import CubeRuns
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.run.data_tab import DataTab
from napari_tvnmf.gui.run.footer import Footer
from napari_tvnmf.gui.run.preview import LivePreview
from napari_tvnmf.gui.run.quality_tab import QualityTab
from napari_tvnmf.gui.tasks import Work, in_one_step
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.spectra import Spectra

_OUTDATED = "The result is out of date: something has changed since it was made. Press Run."
_READY = "The plot shows the mean spectrum. Press Run."
_GUESSED = "The spectral axis is a guess. If the plot looks like your mean spectrum, press Run."
_FEW_PIXELS = 50
_LOOK_MS = 1500
# What suits one cube is no guide to the next.
_PER_CUBE_OPTIONS = (
    "n_endmembers",
    "exclude_bands",
    "separation",
    "background",
    "brightness",
    "maps",
)
_SOLVER_OPTIONS = {
    "method",
    "weights",
    "isotropic",
    "solver",
    "rho",
    "tol",
    "max_iterations",
    "seed",
    "memory_limit",
}
Runs = TypeVar("Runs", bound=CubeRuns)


class RunWidget(CubeWidget, Generic[Runs]):
    """Run makes a `Request` of the controls, and `output`, the cube's runs, works it out in a task.

    Every tab and menu is given this widget. A subclass adds its own, then calls `_on_source`.
    """

    def __init__(self, viewer: Viewer, kind: type[Runs]) -> None:
        super().__init__(viewer, takes_denoised=kind.takes_denoised)
        self.kind = kind
        self.output: Runs = self.shared.without_source(kind)
        self.controls = OptionControls(kind.settings_kind)
        self.mask_chooser = LayerChooser(
            self.docking,
            accepts=can_mask,
            optional=True,
            help="Use only the pixels that a Labels or Shapes layer marks.",
            name="mask",
        )
        self.preview = LivePreview(self)
        self.quality_tab = QualityTab(self)
        self.footer = Footer(self)
        self.tabs = parts.Pages(self.plot)
        self._sampling = self.docking.task()
        self._typical: list[Curve] = []
        self._shown_source: LayerCube | None = None
        self._outdated = self._settings_from_file = False
        self._told_change: str | None = None
        self._lay_out()
        self._connect()

    def run(self) -> None:
        self.require_source().check_files()
        request = self.request()
        self.show_own_output()
        output = self.output
        request = output.complete(request)
        self.preview.stop()
        put_bands_on_slider(self.viewer, request.source)
        move_sliders_onto(self.viewer, request.source.layer)
        self.shared.run_started.emit(request.source)
        self.start(
            output.run(request),
            partial(self._show_result, output),
            on_partial=partial(output.show_draft, request),
            on_end=output.drop_draft,
        )

    def step(self, direction: int) -> None:
        """Undo (-1) or redo (1)."""
        output, moment = self.output, self.output.beside(direction)
        assert moment is not None

        def show(views: dict[str, LayerSpec]) -> Iterator[None]:
            yield from output.go(direction, views)
            self._after_step()

        self.start(output.views_of(moment.run, output.open_views()), show)

    def _after_step(self) -> None:
        if self.output.current:
            self._recall_choices()
        self.say_state()

    def request(self) -> Request:
        source, settings = self.require_source(), self.controls.settings()
        return Request.of(self.viewer, source, settings, self.mask_chooser.layer)

    def is_outdated(self) -> bool:
        """Whether the controls or the cube's files no longer match the result on show."""
        if self.output.result is not None and self._file_change():
            return True
        try:
            return bool(self.output.is_outdated(self.controls.settings(), self.mask_chooser.layer))
        except InputError:
            return self.output.request is not None

    def view_work(self, role: str) -> tuple[Work, Callable[[Any], None]]:
        """The arguments for a task that shows one of the result's extra layers."""
        output, run = self.output, self.output.current
        assert run is not None

        def show(views: dict[str, LayerSpec]) -> None:
            if role in views and output.current is run:
                output.show_view(role, views[role])

        return output.views_of(run, [role]), show

    def ask_path(self, stem: str, suffix: str) -> Path | None:
        """Ask where to save, starting where the last file went, or else beside the data."""
        shared, source = self.shared, self.source
        data = self.output.result or (source and source.cube())
        beside = data.sources[0].parent if data and data.sources else None
        if path := dialogs.save_file(self.status, shared.save_folder or beside, stem, suffix):
            shared.save_folder = path.parent
        return path

    def show_output(self, output: Runs) -> None:
        self.output = output
        self.refresh()

    def show_own_output(self) -> None:
        """Leave a saved result of another cube for the output of the chosen layer."""
        self.show_output(self.shared.output(self.kind, self.require_source()))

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

    def say_state(self) -> None:
        """Say what the result is, or else what to do next."""
        result, request = self.output.result, self.output.request
        if change := self._file_change():
            doubt = "" if result is None else "The result is out of date. "
            self.say(f"{doubt}{change} Open it again.")
            return
        if result is None:
            ready = _GUESSED if self.sources.is_guess else _READY
            self.say(ready if self.source else NO_CUBE)
            return
        if self.is_outdated():
            self.say(_OUTDATED)
            return
        sentences = [self.output.summary(result), self.output.note]
        if request is None:
            sentences.append(f"Open “{result.name}” to carry on.")
        elif (mask := request.mask()) is not None:
            size = int(mask.sum())
            doubt = ": too few to trust" if size < _FEW_PIXELS else ""
            sentences.append(f"The mask has {parts.counted(size, 'pixel')}{doubt}.")
        sentences.append("See the Quality tab." * bool(result.warnings))
        self.say(" ".join(filter(None, sentences)))

    def load(self, settings: Settings, known: Spectra | None) -> None:
        with self.preview.paused():
            self.controls.show(settings)

    def extend_repeat_menu(self, menu: QMenu) -> None:
        """Add what only this widget can repeat."""

    def refresh(self) -> None:
        super().refresh()
        self.data_tab.setEnabled(not self.task.busy)
        self.footer.refresh()
        self.quality_tab.refresh()
        has_warnings = self.output.result and self.output.result.warnings
        self.tabs.set_title(self.quality_tab, "Quality ⚠" if has_warnings else "Quality")
        self._check_outdated()
        self.draw()

    def draw(self) -> None:
        self.plot.set_bands(self.output.bands, self.output.source)
        self.plot.show_curves(self._curves())

    def _curves(self) -> list[Curve]:
        return self._typical if self.output.source == self.source else []

    def _lay_out(self) -> None:
        everyday, sliders = self.controls.everyday(), self.controls.sliders()
        fields = [self.sources.layers.widget, self.sources.axis, *everyday]
        buttons = [self.run_button, self.cancel_button, self.preview.enabled]
        others = [widget for widget in self.controls if widget not in fields]
        # All are children of this container, wherever they are then put.
        self.extend([*fields, *buttons, *others, self.mask_chooser.widget])
        self.data_tab = DataTab(self)
        self.tabs.insert(0, self.data_tab, "Data")
        self.tabs.insert(1, self._advanced_page(), "Advanced", with_plot=False)
        self._form = parts.form([widget for widget in fields if widget not in sliders])
        self._slider_form = parts.form([*sliders, self.preview.enabled])
        self._sliders = QWidget()
        parts.column(self._sliders, self._slider_form, margin=0)
        self._run_row = parts.row(self.run_button.native, self.cancel_button.native, stretch=0)
        layout = self.native.layout()
        layout.addLayout(self._form)
        layout.addWidget(self._sliders)
        layout.addLayout(self._run_row)
        layout.addWidget(self.progress_bar.native)
        layout.addWidget(self.status)
        layout.addWidget(self.tabs, 1)
        layout.addWidget(self.footer)

    def _advanced_page(self) -> QWidget:
        page, solver, controls = QWidget(), QWidget(), self.controls.advanced()
        self._solver_form = parts.form([item for item in controls if item.name in _SOLVER_OPTIONS])
        parts.column(solver, self._solver_form, margin=0)
        self.solver_fold = parts.Fold("Method and solver", "These seldom need a change.", solver)
        plain = parts.form([item for item in controls if item.name not in _SOLVER_OPTIONS])
        parts.column(page, plain, self.solver_fold, solver).addStretch()
        return page

    def _unfold_solver(self) -> None:
        """A setting that was changed, by a file for one, must not act unseen."""
        options = self.controls.kind.options()
        with suppress(InputError):
            names = _SOLVER_OPTIONS & set(options)
            if any(self.controls.read(name) != options[name].default for name in names):
                self.solver_fold.setChecked(True)

    def _connect(self) -> None:
        self.controls.changed.connect(self._check_outdated)
        self.controls.changed.connect(self._unfold_solver)
        self.preview.changed.connect(self.draw)
        self.sources.changed.connect(self._on_source)
        self.mask_chooser.picked.connect(self._on_mask)
        self.controls["method"].changed.connect(self._enable_sliders)
        self.controls["weights"].changed.connect(self._enable_sliders)
        self.docking.listen(self.shared.output_changed, self._on_output_changed)
        self.docking.listen(self.shared.output_closed, self._on_output_closed)
        self.docking.closed.connect(self._on_closed)
        # Network drives send no word of a change, so the files are looked at now and then.
        looking = QTimer(self.docking)
        self.docking.listen(looking.timeout, self._check_outdated)
        looking.start(_LOOK_MS)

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
            self.show_output(self.shared.without_source(self.kind))
        else:
            self._sampling.start(in_one_step(typical_spectrum, source.cube()), self._show_typical)
            self.show_output(self.shared.output(self.kind, source))
        other_layer = before and (source is None or source.layer is not before.layer)
        if other_layer or (self.output.result and (source != before or self.output is not output)):
            self._recall_choices()
        self.say_state()

    def _recall_choices(self) -> None:
        """Take up the settings and mask that made the result. A new cube starts without any."""
        output, run, defaults = self.output, self.output.current, self.kind.settings_kind()
        # A saved result has the automatic choices filled in, and those were for its own cube.
        if run or self._settings_from_file:
            RunWidget.load(self, output.settings or defaults, None)
        else:
            with self.preview.paused():
                for name in set(_PER_CUBE_OPTIONS) & set(defaults.options()):
                    self.controls.write(name, getattr(defaults, name))
        self._settings_from_file = bool(run and run.from_file)
        self.mask_chooser.choose(output.mask_layer())
        self._check_outdated()
        self.say_state()

    def _check_outdated(self) -> None:
        """The mark follows at any time; the words must not replace those of work or of an error."""
        outdated, change = self.is_outdated(), self._file_change()
        if (self._outdated, self._told_change) != (outdated, change):
            self._outdated, self._told_change = outdated, change
            self.status.set_marked(outdated)
            if not self.task.busy:
                self.say_state()

    def _file_change(self) -> str | None:
        return self.output.source.file_change() if self.output.source else None

    def _on_mask(self) -> None:
        mask = self.mask_chooser.layer
        self.run_button.text = "Run" if mask is None else "Run in mask"
        self.docking.listen_only([] if mask is None else edits_of(mask), self._check_outdated)
        self._check_outdated()

    def _show_typical(self, curve: Curve) -> None:
        self._typical = [curve]
        self.refresh()

    def _show_result(self, output: CubeRuns, outcome: Any) -> Iterator[None]:
        self.show_progress(1)
        self.say("Drawing…")
        yield from output.show(outcome)
        self.say_state()

    def _on_closed(self) -> None:
        # At once: a closed widget may be gone before its task has ended.
        if self.task.busy:
            list(self.output.drop_draft())

    def _on_output_closed(self, output: CubeRuns) -> None:
        # If the source is the layer that is going, its chooser is about to say so.
        if output is self.output and (not self.source or self.source.layer in self.viewer.layers):
            self._on_source()

    def _on_output_changed(self, output: CubeRuns) -> None:
        if output is self.output:
            self.refresh()
            self.preview.update()

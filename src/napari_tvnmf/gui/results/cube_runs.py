"""What denoising and unmixing have in common: one cube's results, and the layers of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer
from psygnal import Signal

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product, R
from napari_tvnmf.gui.results.request import InputState, Request
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.presentation.repairs import FAULT_NAMES
from napari_tvnmf.model.results import Result, UnmixResult
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps

Part = TypeVar("Part")
_MOST_RUNS, _MOST_BYTES = 10, 2**30
_FAULT_COLORS = {
    "spikes": "red",
    "stuck_pixels": "magenta",
    "saturated": "yellow",
    "stuck_elements": "lime",
    "stripes": "cyan",
}


@dataclass(eq=False)
class Run(Generic[R, Part]):
    """A result and the `parts` that show it: materials if unmixed, or layers if denoised.

    It has no `request` while its cube is not open. `original` is the result before any renaming.
    """

    original: R
    request: Request | None = None
    parts: Sequence[Part] = ()
    from_file: bool = False

    def __post_init__(self) -> None:
        self.product = Product(self.original)

    @property
    def nbytes(self) -> int:
        arrays = vars(self.original).values()
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


class Moment(NamedTuple):
    """What Undo goes back to: the run on show, and its parts as the user had edited them."""

    run: Run | None
    parts: Sequence[Any]


class View(NamedTuple):
    """An extra layer by which to judge a result. `make` gives it, or the work that does."""

    label: str
    help: str
    make: Callable[[Run, Placement], LayerSpec | Steps[LayerSpec]]
    exists: Callable[[Run], bool] = lambda _: True
    colorbar: bool = False


class Previewed(NamedTuple):
    """A window of the image at other settings, and the endmembers that go with it."""

    layer: LayerSpec
    endmembers: Array | None = None


Previewer: TypeAlias = Callable[[tuple[slice, ...], Any], Steps[Previewed]]


class CubeRuns(ABC, Generic[R, Part]):
    """The runs of one cube, of which one is on show. It can outlive the widgets and the cube."""

    changed = Signal()
    settings_kind: ClassVar[type[Settings]]
    views: ClassVar[dict[str, View]]
    """The extra layers on offer, by role."""
    takes_denoised: ClassVar[bool] = False
    """Whether a denoised layer is a sensible input."""

    def __init__(self, viewer: Viewer, source: LayerCube | None) -> None:
        self.viewer = viewer
        self.source = source
        self._undone: list[Moment] = []
        self._earlier: list[Moment] = []
        self._is_one_change = self._run_completes_change = False
        self.current: Run[R, Part] | None = None
        self.layers = OwnedLayers(viewer)
        self.layers.edited.connect(self._on_layer_edited)
        self.note = ""
        """What sets the result on show apart from the one before, for the status line."""

    @property
    def request(self) -> Request | None:
        return self.current.request if self.current else None

    @property
    def product(self) -> Product[R] | None:
        return self.current.product if self.current else None

    @property
    def result(self) -> R | None:
        return self.product.result if self.product else None

    @property
    def settings(self) -> Settings | None:
        """Those that made the result. A saved one has them as they were resolved."""
        return self._settings_of(self.current) if self.current else None

    def _settings_of(self, run: Run) -> Settings:
        if run.request:
            return run.request.settings
        names = set(self.settings_kind.options()) - {"spectral_axis"}
        saved = run.product.result.settings
        return self.settings_kind(**{name: saved[name] for name in names if name in saved})

    @property
    def bands(self) -> BandAxis | None:
        if self.source is not None:
            return self.source.bands
        return BandAxis.of(self.result) if self.result else None

    @property
    def history(self) -> list[Run[R, Part]]:
        """The run on show, and those that Undo and Redo can reach."""
        moments = [*self._earlier, self._now(), *self._undone]
        return list(dict.fromkeys(run for run, _ in moments if run))

    def _now(self) -> Moment:
        return Moment(self.current, self.current.parts if self.current else ())

    def checkpoint(self) -> None:
        """Call before a change, so that it can be undone."""
        if not self._is_one_change:
            self._earlier.append(self._now())
            self._undone, self._run_completes_change = [], False

    @contextmanager
    def one_change(self, *, with_next_run: bool = False) -> Iterator[None]:
        """Make one step for Undo of the edits within, and perhaps of the run that follows."""
        self.checkpoint()
        before, self._is_one_change = self._is_one_change, True
        try:
            yield
        finally:
            self._is_one_change, self._run_completes_change = before, with_next_run

    def remember(self, run: Run[R, Part]) -> None:
        """The oldest runs go when there are too many or they are too large, bar the last two."""
        is_repeat = run.request and self.request and run.request.key == self.request.key
        if any(self._now()) and not (is_repeat or self._run_completes_change):
            self.checkpoint()
        self.current, self._run_completes_change = run, False
        while self._earlier and len(runs := self.history) > 2:
            if len(runs) <= _MOST_RUNS and sum(old.nbytes for old in runs) <= _MOST_BYTES:
                break
            del self._earlier[0]

    def beside(self, step: int) -> Moment | None:
        """What Undo (-1) or Redo (1) would show."""
        moments = self._earlier if step < 0 else self._undone
        return moments[-1] if moments else None

    def go(self, step: int, views: dict[str, LayerSpec]) -> Iterator[None]:
        """Undo (-1) or redo (1), with the `views_of` the run that is `beside`."""
        source, target = (self._earlier, self._undone)[::-step]
        target.append(self._now())
        moment, before = source.pop(), self.current
        self._take_parts(moment.parts)
        note = self.difference(before, moment.run) if moment.run else ""
        yield from self.show_run(moment.run, views, note)

    def _take_parts(self, parts: Sequence[Part]) -> None:
        """Bring back the user's edits, where there can be any."""
        return

    def known(self) -> Spectra | None:
        """The spectra that the next run is given."""
        return None

    def complete(self, request: Request) -> Request:
        """The request with what this output adds to it, checked as far as is quick."""
        return request

    def is_outdated(self, settings: Any, mask: Layer | None) -> bool:
        """Whether a run with these choices would differ from the one on show."""
        if (last := self.request) is None:
            return False
        return bool(settings != last.settings or InputState.of(last.source, mask) != last.pixels)

    @abstractmethod
    def run(self, request: Request) -> Work:
        """The work for a `Task`; what it yields is for `show_draft` and its outcome for `show`."""

    @abstractmethod
    def show(self, outcome: Any) -> Iterator[None]: ...

    @abstractmethod
    def summary(self, result: R) -> str:
        """The status line for a result."""

    def difference(self, before: Run[R, Part] | None, after: Run[R, Part]) -> str:
        """What sets one run apart from another, for the status line."""
        return ""

    def on_cube_shown(self) -> None:
        """The user has made the cube visible."""
        return

    def show_draft(self, request: Request, draft: Any) -> Iterator[None]:
        """Show a run that is under way."""
        yield from ()

    def drop_draft(self) -> Iterator[None]:
        """Go back to the last result, after a run that was cancelled or failed."""
        self._run_completes_change = False
        yield from ()

    def show_run(
        self, run: Run | None, views: dict[str, LayerSpec], note: str = ""
    ) -> Iterator[None]:
        """Show one of the history's runs, with `views` from `views_of`."""
        self.current, self.note = run, note
        yield from self._draw()
        for role in set(self.open_views()) - set(views):
            self.layers.remove(role)
        for role, spec in views.items():
            self.show_view(role, spec)
            yield
        self.changed.emit()

    @abstractmethod
    def _draw(self) -> Iterator[None]: ...

    @abstractmethod
    def previewer(self, request: Request) -> Previewer | None:
        """What shows a window of the image at other settings, if anything can yet."""

    def open_views(self) -> list[str]:
        return [role for role in self.views if self.layers.get(role) is not None]

    def views_of(self, run: Run | None, roles: Sequence[str]) -> Steps[dict[str, LayerSpec]]:
        """Those of the extra layers that the run has."""
        if run is None:
            return {}
        placement = run.request.placement if run.request else self._placement_without_cube(run)
        made = {}
        for role in roles:
            if self.views[role].exists(run):
                yield Progress("Working", 0)
                spec = self.views[role].make(run, placement)
                made[role] = spec if isinstance(spec, LayerSpec) else (yield from spec)
        return made

    def _placement_without_cube(self, run: Run) -> Placement:
        result = run.product.result
        return Placement.of_geometry(result.geometry, len(result.good_bands))

    def show_view(self, role: str, spec: LayerSpec) -> None:
        layer = self.layers.put(role, spec.tagged(role))
        self.layers.bring_forward(role)
        if layer is not None and self.views[role].colorbar:
            layer.colorbar.visible = True
        self.changed.emit()

    def resume(self, source: LayerCube) -> None:
        """Take up the cube that the results were made from, which is open again."""
        self.source = source
        for run in self.history:
            request = Request.of(self.viewer, source, self._settings_of(run), None)
            mask = _mask_of(run.product.result, source.image_shape)
            run.request = (
                replace(request, mask=partial(np.copy, mask)) if mask is not None else request
            )

    def lose_source(self) -> None:
        self.source = None
        for run in self.history:
            run.request = None

    def mask_layer(self) -> Layer | None:
        """The result's mask as a layer, which is made again if it is gone or was drawn on since."""
        request = self.request
        if request is None or (mask := request.mask()) is None:
            return None
        layer = request.mask_layer
        same = InputState.of(request.source, layer).mask == request.pixels.mask
        if layer is None or layer not in self.viewer.layers or not same:
            layer = specs.mask(request.placement, mask).layer()
            for other in self.history:
                if other.request and np.array_equal(other.request.mask(), mask):  # type: ignore[arg-type]
                    other.request = other.request.with_mask_layer(layer)
            # Last, since another widget may ask for the mask as soon as it sees a new layer.
            self.viewer.add_layer(layer)
        return layer

    def keep(self) -> None:
        """Leave the present layers to the user. Later edits no longer reach their result."""
        self.layers.keep()
        if run := self.current:
            run.product = Product(run.product.result)
        self.changed.emit()

    def _on_layer_edited(self, role: Hashable, change: str) -> None:
        self.changed.emit()


def _mask_of(result: Result, shape: tuple[int, ...]) -> Array | None:
    """The mask of a result whose request is lost. Files of version 1 show it only by their NaN."""
    if result.mask is not None:
        return np.broadcast_to(np.asarray(result.mask, bool), shape)
    if result.version.startswith("0.1.") and isinstance(result, UnmixResult):
        fitted = np.isfinite(np.asarray(result.abundances[..., 0]))
        return None if fitted.all() else fitted
    return None


def _faults(run: Run, placement: Placement) -> Steps[LayerSpec]:
    from napari_tvnmf.analysis.fault_map import FAULT_LABELS, fault_map_steps

    request = run.request
    assert request is not None
    found = yield from fault_map_steps(request.cube, request.settings, mask=request.mask())
    colors = [_FAULT_COLORS[kind] for kind in FAULT_LABELS]
    spec = specs.labels(placement, found, f"{request.cube.name} repairs", colors)
    # napari names the feature under the cursor in its status bar.
    spec.arguments["features"] = {
        "index": list(FAULT_LABELS.values()),
        "fault": [FAULT_NAMES[kind][0] for kind in FAULT_LABELS],
    }
    return spec


def _was_repaired(run: Run) -> bool:
    repaired = run.original.details.get("repaired") or {}
    return run.request is not None and any(repaired.values())


FAULT_VIEW = View(
    "Repairs",
    "Where detector faults were repaired: "
    + ", ".join(f"{FAULT_NAMES[kind][1]} in {color}" for kind, color in _FAULT_COLORS.items())
    + ".",
    _faults,
    exists=_was_repaired,
)

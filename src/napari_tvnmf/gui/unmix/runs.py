"""A cube's unmixing: its materials, kept in step with their layers, across edits and runs."""

import threading
import time
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.analysis.spectra.regions import sample_pixels
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.coordinates import frame
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import TAG_KEY
from napari_tvnmf.gui.results.cube_runs import CubeRuns, Moment, Previewed, Previewer, Run
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.gui.unmix import wording
from napari_tvnmf.gui.unmix.map_layers import NATURAL_COLOR, UNMIX_VIEWS, MapLayers
from napari_tvnmf.gui.unmix.materials import (
    Found,
    Map,
    Material,
    UnmixRun,
    fitted_spectra,
    new_material,
    saved_materials,
    successors,
    to_hold,
    to_hold_all,
    unique_name,
    with_known,
    with_names,
)
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import given_indices
from napari_tvnmf.model.provenance import steps_of
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.spectra import Holding, Spectra
from napari_tvnmf.model.steps import Progress, Steps

T = TypeVar("T")
_DRAFT_SECONDS = 0.5
_LARGEST_SUMMED_BYTES = 2**27


class _Unmixed(NamedTuple):
    """`held` are the materials that had to be locked so that they would stay."""

    run: UnmixRun
    found: Found
    held: Sequence[Material]
    views: dict[str, LayerSpec]


class _Intent(NamedTuple):
    """What the button that starts a run wants of it: which materials must stay, and what to say."""

    keeps: Literal["none", "named", "all"] = "named"
    note: str = ""


class UnmixRuns(CubeRuns[UnmixResult, Material]):
    """`materials` are in the order of the result, its layers and its files."""

    settings_kind = UnmixSettings
    views: ClassVar = UNMIX_VIEWS
    takes_denoised = True

    def __init__(self, viewer: Viewer, source: LayerCube | None) -> None:
        super().__init__(viewer, source)
        self.materials: list[Material] = []
        self.maps = MapLayers(viewer, self.layers)
        viewer.layers.events.inserted.connect(self._on_inserted)
        self._intent = _Intent()
        self._draft: list[Material] | None = None
        self._spectra_files: dict[Path, None] = {}
        self._cache_lock = threading.Lock()
        self._cache: tuple[Hashable, UnmixCache] = None, UnmixCache()

    @classmethod
    def restore(cls, shared: ViewerState, layer: Layer) -> None:
        """Take up a map of a saved result. The reader's layers arrive one by one."""
        tag, runs = layer.metadata[TAG_KEY], shared.opened
        tag.restore = None  # a duplicate of the layer is the user's
        slot, result = tag.role, tag.product.result
        if not isinstance(runs, cls) or runs.product is not tag.product:
            runs = shared.opened = shared.track(cls(shared.viewer, None))
            runs.remember(Run(result, from_file=True))
            runs.history[0].product, runs.materials = tag.product, saved_materials(result)
            runs.maps.cube_name = result.name
        runs.layers.adopt(slot, layer, runs.materials[slot].identity)
        runs.maps.placement = Placement.of_layer(layer, None, len(result.good_bands))
        runs._update(slot, map=Map(layer.data, tuple(layer.contrast_limits)))
        runs.history[0].parts = list(runs.materials)
        runs.maps.hide_backdrop([])
        runs.maps.rename(runs.materials[slot])
        frame(shared.viewer, layer)
        if slot == len(runs.materials) - 1:
            shared.finish_opening(runs)

    def resume(self, source: LayerCube) -> None:
        super().resume(source)
        for run in self.history:
            locked = [material for material in run.parts if material.locked]
            run.request = run.request and _with_locked(run.request, locked)
        # The cube would cover the maps, or turn them white.
        list(self.show_maps())

    def lose_source(self) -> None:
        super().lose_source()
        self._cache = None, UnmixCache()

    @property
    def shown(self) -> list[Material]:
        """The materials, or those of the run that is under way."""
        return self.materials if self._draft is None else self._draft

    def known(self) -> Spectra | None:
        return self.spectra(self._locked()) if self._locked() else None

    def spectra(self, materials: Sequence[Material]) -> Spectra:
        values, names = [item.spectrum for item in materials], [item.name for item in materials]
        centers, unit = self.bands[:2] if self.bands else (None, None)
        return Spectra(values, names, centers, unit)

    def add(self, spectra: Spectra, colors: Sequence[str] = (), *, named: bool = True) -> None:
        """Add locked materials, on the cube's bands, for the next run."""
        self._spectra_files |= dict.fromkeys(spectra.sources)
        materials = list(self.materials)
        for index, (values, name) in enumerate(zip(spectra.values, spectra.names, strict=True)):
            material = replace(
                new_material(materials, values, name if named else None),
                locked=True,
                notes=spectra.holding.remarks,
            )
            materials.append(replace(material, color=colors[index]) if colors else material)
        self._set_table(materials)

    def add_or_replace(self, spectra: Spectra, *, whole_set: bool = False) -> list[Material]:
        """`add`, but as `with_known` does it. Return the materials that gave up their place."""
        self._spectra_files |= dict.fromkeys(spectra.sources)
        before = self.materials
        self._set_table(with_known(before, spectra, whole_set=whole_set))
        return [material for material in before if material not in self.materials]

    def remove(self, slots: Sequence[int]) -> None:
        if slots:
            self._set_table([material for material in self.materials if material.slot not in slots])

    def add_missing(self, spectrum: Array) -> None:
        """Add a material that the result lacks, for a run that follows at once."""
        before, name = self.materials, new_material(self.materials, spectrum).name
        table = with_known(before, Spectra(spectrum, [name]))
        self.require_room(len(table))
        note = ""
        if matched := next((old for old in before if old not in table), None):
            index = before.index(matched)
            table[index] = replace(table[index], name=matched.name)
            note = f"That place matches {matched.name}, and has replaced its spectrum."
        with self.one_change(with_next_run=True):
            self._set_table(table)
        self._intent = _Intent("all", note)

    def take_reading(self) -> None:
        """Have the next run give one of the result's alternatives, whatever was edited since."""
        assert self.current is not None and self.result is not None
        given = given_indices(self.result)
        with self.one_change(with_next_run=True):
            parts = self.current.parts
            self.materials = [replace(m, locked=m.column in given) for m in parts]
        self._intent = _Intent(keeps="none")

    def require_room(self, count: int) -> None:
        n_bands = int(self.bands.good.sum()) if self.bands else count
        if count > max(n_bands, len(self.materials)):
            raise InputError(
                f"That would make {count} materials, and {n_bands} bands can tell no more than "
                f"{n_bands} apart. Remove a material first."
            )

    def _set_table(self, materials: list[Material]) -> None:
        self.require_room(len(materials))
        self.checkpoint()
        gone = {item.slot for item in self.materials} - {item.slot for item in materials}
        self.materials = materials
        for slot in gone:
            self.layers.remove(slot)
        for material in materials:
            self.maps.rename(material)
        self.changed.emit()

    def merge(self, material: Material, other: Material) -> None:
        """Leave `other` to stand for both: with their mean spectrum, unless it is locked."""
        self.remove([material.slot])
        if material.is_named and not other.is_named:
            self.edit(other.slot, name=material.name)
        if not other.locked and (shares := (material.share or 0, other.share or 0)) != (0, 0):
            spectrum = np.average([material.spectrum, other.spectrum], axis=0, weights=shares)
            self._update(other.slot, spectrum=spectrum)

    def edit(self, slot: int, **changes: Any) -> None:
        """Change a material's name, color, visible or locked, here and in its layer."""
        if "name" in changes:
            others = (material for material in self.materials if material.slot != slot)
            changes["name"] = unique_name(changes["name"], others)
        present = next(material for material in self.materials if material.slot == slot)
        if any(key != "visible" and getattr(present, key) != new for key, new in changes.items()):
            self.checkpoint()
        material = self._update(slot, **changes)
        self.maps.rename(material)
        if changes.get("visible"):
            self.maps.draw(material, self.product)
        look: dict[str, Any] = {"visible": changes["visible"]} if "visible" in changes else {}
        if "color" in changes:
            self.layers.forget_colormap(material.identity)
            look["colormap"] = specs.material_colormap(material.color)
        self.layers.change(slot, **look)

    def complete(self, request: Request) -> Request:
        if request.source.axis is None and not request.source.channels:
            raise InputError(
                f"“{request.cube.name}” has too few dimensions: it is a single picture, and "
                "unmixing needs a spectrum at each pixel. Choose a layer with a spectral axis."
            )
        return _with_locked(request, self._locked())

    def is_outdated(self, settings: Any, mask: Layer | None) -> bool:
        if (last := self.request) is None or (result := self.result) is None:
            return False
        count, given = len(result.endmembers), given_indices(result)
        if settings.n_endmembers == count:
            settings = replace(settings, n_endmembers=last.settings.n_endmembers)
        as_run = [(column, column in given) for column in range(count)]
        edited = [(item.column, item.locked) for item in self.materials] != as_run
        return edited or super().is_outdated(settings, mask)

    def run(self, request: Request) -> Work:
        yield Progress("Starting", 0)
        table, last = list(self.materials), self.current
        present = {material.identity for material in table}
        removed = [item for item in (last.parts if last else ()) if item.identity not in present]
        again = bool(self.request and self.request.key == request.key)
        steps = self.with_cache(request, partial(_unmix, request), afresh=again)
        result = yield from _with_drafts(steps)
        held: list[Material] = []
        if self._intent.keeps == "all":
            held = to_hold_all(table, fitted_spectra(result))
        elif self._intent.keeps == "named" and request.settings.n_endmembers is not None:
            held = to_hold(table, removed, fitted_spectra(result))
        if held:
            request = _with_locked(request, [item for item in table if item.locked or item in held])
            result = yield from self.with_cache(request, partial(_unmix, request))
        # The files of the known spectra are inputs too, which saving must not replace.
        result = replace(result, sources=(*result.sources, *self._spectra_files))
        run: UnmixRun = Run(result, request)
        found = Found.of(fitted_spectra(result), result.maps, result.shares)
        return _Unmixed(run, found, held, (yield from self.views_of(run, self.open_views())))

    def with_cache(
        self, request: Request, work: Callable[[UnmixCache], Steps[T]], *, afresh: bool = False
    ) -> Steps[T]:
        """`work`, once it has to itself what earlier runs worked out on the request's pixels."""
        # A run that was cancelled may still be on its last step.
        while not self._cache_lock.acquire(timeout=0.05):
            yield Progress("Starting", 0)
        try:
            if (pixels := (request.pixels, _checksum(request))) != self._cache[0] or afresh:
                self._cache = pixels, UnmixCache()
            return (yield from work(self._cache[1]))
        finally:
            self._cache_lock.release()

    def summary(self, result: UnmixResult) -> str:
        # The line has little room, and the Quality tab lists the repairs too.
        repairs = "" if self.note or result.warnings else wording.repairs(result)
        return f"{wording.summary(result)} {repairs}".strip()

    def difference(self, before: UnmixRun | None, after: UnmixRun) -> str:
        return wording.change(before, after)

    def show_draft(self, request: Request, draft: Found) -> Iterator[None]:
        self._draft = successors(self.materials, draft)
        self.changed.emit()
        if draft.maps is not None:
            yield from self.maps.draw_all(self._draft, request, self.product)

    def drop_draft(self) -> Iterator[None]:
        yield from super().drop_draft()
        self._intent = _Intent()
        if self._draft is not None:
            self._draft = None
            yield from self.show_maps()
        self.maps.settle_backdrop(restore=self.product is None)
        self.changed.emit()

    def show(self, outcome: _Unmixed) -> Iterator[None]:
        run, found, held, views = outcome
        holding = {material.identity for material in held}
        table = [replace(m, locked=m.locked or m.identity in holding) for m in self.materials]
        run.parts = successors(table, found)
        note = self._intent.note or wording.change(self.current, run, held)
        self.remember(run)
        self.materials = list(run.parts)
        yield from self.show_run(run, views, note)
        self._publish()

    def show_maps(self) -> Iterator[None]:
        """Draw the maps, and hide the cube."""
        if not any(material.visible for material in self.materials):
            self.materials = [replace(material, visible=True) for material in self.materials]
        yield from self.maps.draw_all(self.materials, self.request, self.product)
        self.changed.emit()

    def on_cube_shown(self) -> None:
        """Take away all that would cover the cube, or turn it white."""
        if self._draft is None and self.product:
            self.maps.hide()
            for role in (*self.open_views(), NATURAL_COLOR):
                self.layers.remove(role)
            self.changed.emit()

    def previewer(self, request: Request) -> Previewer | None:
        if (last := self.request) is None or (result := self.result) is None:
            return None

        @lru_cache(maxsize=1)
        def engine(cache: UnmixCache) -> Any:
            from napari_tvnmf.analysis.preview import Preview

            return Preview(last.cube, last.settings, mask=last.mask(), result=result, cache=cache)

        def preview(window: tuple[slice, ...], chosen: Any, cache: UnmixCache) -> Steps[Previewed]:
            maps = yield from engine(cache).steps(window, chosen.strength, chosen.separation)
            picture = self.maps.picture(maps, self.materials)
            layer = specs.color_picture(last.placement.cropped(window), picture, "Preview")
            return Previewed(layer, engine(cache).endmembers)

        return lambda window, settings: self.with_cache(last, partial(preview, window, settings))

    def _now(self) -> Moment:
        return Moment(self.current, list(self.materials))

    def _take_parts(self, parts: Sequence[Material]) -> None:
        colors = {material.identity: material.color for material in self.materials}
        for material in parts:
            if colors.get(material.identity, material.color) != material.color:
                self.layers.forget_colormap(material.identity)
        self.materials = list(parts)

    def _draw(self) -> Iterator[None]:
        self._draft = None
        self._publish()
        yield from self.show_maps()
        for layer in self.source.layers if self.source and not self.current else ():
            layer.visible = True

    def _on_inserted(self) -> None:
        for material in self.shown:
            self.maps.rename(material)

    def _placement_without_cube(self, run: UnmixRun) -> Placement:
        return self.maps.placement or super()._placement_without_cube(run)

    def _locked(self) -> list[Material]:
        return [material for material in self.materials if material.locked]

    def _on_layer_edited(self, role: Hashable, change: str) -> None:
        layer = self.layers.get(role)
        if self._draft is not None or all(item.slot != role for item in self.materials):
            self.changed.emit()
        elif layer is None:
            self._update(role, visible=False)
        elif change == "colormap":
            self.checkpoint()
            self._update(role, color=specs.color_of(layer.colormap))
        elif change == "name":
            self.checkpoint()
            self._update(role, name=self.maps.material_name(layer))
        else:
            self._update(role, visible=layer.visible)

    def _update(self, slot: Hashable, **changes: Any) -> Material:
        index = [material.slot == slot for material in self.materials].index(True)
        material = self.materials[index] = replace(self.materials[index], **changes)
        if run := self.current:
            restyled = partial(replace, name=material.name, color=material.color)
            run.parts = [restyled(m) if m.identity is material.identity else m for m in run.parts]
        self._publish()
        return material

    def _publish(self) -> None:
        """Put the names and colours into the result that is saved, and tell the widgets."""
        if run := self.current:
            result = run.product.result = with_names(run.original, [*run.parts, *self.materials])
            self.layers.change("dominant", colormap=specs.label_colormap(result.colors))
        self.changed.emit()


def _unmix(request: Request, cache: UnmixCache) -> Steps[UnmixResult]:
    from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps

    cube, mask = request.cube, request.mask()
    return unmix_steps(cube, request.settings, mask=mask, known=request.known, cache=cache)


def _with_locked(request: Request, materials: Sequence[Material]) -> Request:
    """The request with these materials as known spectra, which are on the cube's bands."""
    if not materials:
        return replace(request, known=None)
    known = Spectra([item.spectrum for item in materials], [item.name for item in materials])
    notes = tuple(dict.fromkeys(note for item in materials for note in item.notes))
    known.holding = Holding(preparation=steps_of(request.cube.provenance), notes=notes)
    return replace(request, known=known)


def _checksum(request: Request) -> tuple[int, ...]:
    """For edits in place, of which napari sends no word. A large cube is only sampled."""
    data, arrays = request.cube.data, [request.mask()]
    if isinstance(data, np.ndarray):
        arrays.append(sample_pixels(data))
        if data.nbytes <= _LARGEST_SUMMED_BYTES:
            with np.errstate(all="ignore"):
                arrays.append(data.sum(axis=-1))
    return tuple(zlib.crc32(array.tobytes()) for array in arrays if array is not None)


def _with_drafts(steps: Steps[UnmixResult]) -> Work:
    """`steps`, with a `Found` now and then: seldom enough that drawing does not slow the run."""
    due = time.monotonic() + _DRAFT_SECONDS
    with closing(steps):
        while True:
            try:
                progress = next(steps)
            except StopIteration as stop:
                return stop.value
            if progress.snapshot and (started := time.monotonic()) >= due:
                yield Found.of(*progress.snapshot())
                due = time.monotonic() + max(_DRAFT_SECONDS, 6 * (time.monotonic() - started))
            yield progress

"""A cube's unmixing: its materials, kept in step with their layers, across edits and runs."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product
from napari_tvnmf.gui.results import wording
from napari_tvnmf.gui.results.cube_runs import Output, Previewer
from napari_tvnmf.gui.results.history import Run
from napari_tvnmf.gui.results.materials import (
    Found,
    Map,
    Material,
    fitted_spectra,
    new_material,
    saved_materials,
    unique_name,
    with_names,
)
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.results.views import UNMIX_VIEWS
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.gui.unmix.map_layers import NATURAL_COLOR, MapLayers, map_previewer
from napari_tvnmf.gui.unmix.reruns import Reruns, with_locked
from napari_tvnmf.gui.unmix.succession import successors, with_known
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import given_indices
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress


class _Unmixed(NamedTuple):
    run: Run
    found: Found
    held: Sequence[Material]
    views: dict[str, LayerSpec]


class Unmixing(Output):
    """`materials` are in the order of the result, its layers and its files."""

    settings_kind = UnmixSettings
    views: ClassVar = UNMIX_VIEWS
    takes_denoised = True

    def __init__(self, viewer: Viewer, source: LayerCube | None) -> None:
        super().__init__(viewer, source)
        self.materials: list[Material] = []
        self.maps = MapLayers(viewer, self.layers)
        self._draft: list[Material] | None = None
        self._reruns = Reruns()

    @classmethod
    def restored(cls, viewer: Viewer, product: Product) -> "Unmixing":
        """For a saved result, whose layers arrive one by one through `adopt`."""
        unmixing = cls(viewer, None)
        unmixing.history.add(run := Run(product, from_file=True))
        unmixing.materials = saved_materials(run.original)
        return unmixing

    def adopt(self, slot: int, layer: Layer) -> None:
        self.layers.adopt(slot, layer, self.materials[slot].identity)
        self.maps.placement = Placement.of_layer(layer, None, len(self.result.good_bands))
        self._update(slot, map=Map(layer.data, tuple(layer.contrast_limits)))
        self.history.runs[0].materials = list(self.materials)
        self.maps.hide_backdrop([])

    def resume(self, source: LayerCube) -> None:
        super().resume(source)
        for run in self.history.runs:
            locked = [material for material in run.materials if material.locked]
            run.request = run.request and with_locked(run.request, locked)
        # The cube would cover the maps, or turn them white.
        list(self.show_maps())

    def lose_source(self) -> None:
        super().lose_source()
        self._reruns = Reruns()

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
        for index, (values, name) in enumerate(zip(spectra.values, spectra.names, strict=True)):
            material = new_material(self.materials, values, name if named else None)
            material = replace(material, locked=True)
            self.materials.append(replace(material, color=colors[index]) if colors else material)
        self.changed.emit()

    def add_or_replace(self, spectra: Spectra) -> None:
        """`add`, but each spectrum takes the place of a material that it matches."""
        self.materials = with_known(self.materials, spectra)
        for material in self.materials:
            self.layers.change(material.slot, name=material.name)
        self.changed.emit()

    def remove(self, slots: Sequence[int]) -> None:
        self.materials = [material for material in self.materials if material.slot not in slots]
        for slot in slots:
            self.layers.remove(slot)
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
        material = self._update(slot, **changes)
        if changes.get("visible"):
            self.maps.draw(material, self.product)
        look: dict[str, Any] = {key: changes[key] for key in ("name", "visible") if key in changes}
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
        return with_locked(request, self._locked())

    def is_outdated(self, settings: Any, mask: Layer | None) -> bool:
        if (last := self.request) is None:
            return False
        count, given = len(self.result.endmembers), given_indices(self.result)
        if settings.n_endmembers == count:
            settings = replace(settings, n_endmembers=last.settings.n_endmembers)
        as_run = [(column, column in given) for column in range(count)]
        edited = [(item.column, item.locked) for item in self.materials] != as_run
        return edited or super().is_outdated(settings, mask)

    def run(self, request: Request) -> Work:
        yield Progress("Starting", 0)
        table, last = list(self.materials), self.history.current
        present = {material.identity for material in table}
        removed = [
            item for item in (last.materials if last else ()) if item.identity not in present
        ]
        again = bool(self.request and self.request.key == request.key)
        solved = yield from self._reruns.solve(request, table, removed, afresh=again)
        result = solved.result
        run = Run(Product(result), solved.request)
        found = Found.of(fitted_spectra(result), result.maps, result.shares)
        return _Unmixed(run, found, solved.held, (yield from self.views_of(run, self.open_views())))

    def work_ahead(self, request: Request) -> Work:
        """Solve with the locks as they now are, also for one material more and one fewer."""
        table, request = list(self.materials), self.complete(request)
        for count in (request.settings.n_endmembers, len(table) + 1, len(table) - 1):
            with suppress(InputError):
                other = replace(request, settings=replace(request.settings, n_endmembers=count))
                with closing(self._reruns.solve(other, table)) as steps:
                    yield from (item for item in steps if isinstance(item, Progress))

    def show_draft(self, request: Request, draft: Found) -> Iterator[None]:
        self._draft = successors(self.materials, draft)
        self.changed.emit()
        if draft.maps is not None:
            yield from self.maps.draw_all(self._draft, request, self.product)

    def drop_draft(self) -> Iterator[None]:
        if self._draft is not None:
            self._draft = None
            yield from self.show_maps()
        self.maps.settle_backdrop(restore=self.product is None)
        self.changed.emit()

    def show(self, outcome: _Unmixed) -> Iterator[None]:
        run, found, held, views = outcome
        holding = {material.identity for material in held}
        table = [replace(m, locked=m.locked or m.identity in holding) for m in self.materials]
        run.materials = successors(table, found)
        note = wording.change(self.history.current, run, held)
        self.history.add(run)
        yield from self.show_run(run, views, note)
        self._publish()

    def show_maps(self) -> Iterator[None]:
        """Draw the maps, and hide the cube."""
        if not any(material.visible for material in self.materials):
            self.materials = [replace(material, visible=True) for material in self.materials]
        yield from self.maps.draw_all(self.materials, self.request, self.product)
        self.changed.emit()

    def hide_maps(self) -> None:
        """Take away all that would cover the cube, or turn it white."""
        if self._draft is None and self.product:
            self.maps.hide()
            for role in (*self.open_views(), NATURAL_COLOR):
                self.layers.remove(role)
            self.changed.emit()

    def previewer(self, request: Request) -> Previewer | None:
        if self.request is None:
            return None
        return map_previewer(
            self.request, self.result, lambda: self.materials, self.layers, self._reruns
        )

    def _draw(self, run: Run) -> Iterator[None]:
        self.materials, self._draft = list(run.materials), None
        self._publish()
        yield from self.show_maps()

    def _placement_without_cube(self, run: Run) -> Placement:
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
            self._update(role, color=specs.color_of(layer.colormap))
        else:
            self._update(role, **{change: getattr(layer, change)})

    def _update(self, slot: Hashable, **changes: Any) -> Material:
        index = [material.slot == slot for material in self.materials].index(True)
        material = self.materials[index] = replace(self.materials[index], **changes)
        self.history.restyle(material)
        self._publish()
        return material

    def _publish(self) -> None:
        """Put the names and colours into the result that is saved, and tell the widgets."""
        if run := self.history.current:
            run.product.result = result = with_names(
                run.original, [*run.materials, *self.materials]
            )
            self.layers.change("dominant", colormap=specs.label_colormap(result.colors))
        self.changed.emit()

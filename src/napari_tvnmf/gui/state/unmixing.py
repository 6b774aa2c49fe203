"""A layer's unmixing: its materials, kept in step with their layers, across edits and runs."""

import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product, tag_of
from napari_tvnmf.gui.state.materials import (
    Found,
    Map,
    Material,
    new_material,
    successors,
    unique_name,
)
from napari_tvnmf.gui.state.output import Output, Previewer, Request
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.display import blend
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps

_DRAFT_SECONDS = 0.5
_VIEWS = {"residual": specs.residual, "dominant": specs.dominant, "brightness": specs.brightness}


class _Unmixed(NamedTuple):
    result: UnmixResult
    found: Found
    views: dict[str, LayerSpec]


class Unmixing(Output):
    takes_denoised = True
    views: ClassVar = {
        "residual": (
            "Residual",
            "The misfit in units of the noise. A good fit is even and near 1; "
            "a bright patch holds something that the materials miss.",
        ),
        "dominant": ("Dominant material", "Each pixel in the colour of its largest material."),
        "brightness": ("Brightness", "Each pixel's shading, thickness or concentration."),
    }

    def __init__(self, viewer: Viewer, source: LayerCube | None) -> None:
        super().__init__(viewer, source)
        self.materials: list[Material] = []
        self._draft: list[Material] | None = None
        self._placement: Placement | None = None
        self._hidden: list[Layer] = []

    @classmethod
    def restored(cls, viewer: Viewer, product: Product) -> "Unmixing":
        """For a saved result, whose layers arrive one by one through `adopt`."""
        unmixing = cls(viewer, None)
        unmixing.product = product
        result = unmixing.result
        unmixing.materials = [
            Material(slot, name, color, spectrum, slot < result.n_known, True, slot, float(share))
            for slot, (name, color, spectrum, share) in enumerate(
                zip(
                    result.names, result.colors, _fitted_spectra(result), result.shares, strict=True
                )
            )
        ]
        return unmixing

    def adopt(self, slot: int, layer: Layer) -> None:
        self.layers.adopt(slot, layer)
        self._placement = Placement.of_layer(layer, None, len(self.result.good_bands))
        self._update(slot, map=Map(layer.data, tuple(layer.contrast_limits)))
        self._hide_backdrop([])

    @property
    def shown(self) -> list[Material]:
        """The materials, or those of the run that is under way."""
        return self.materials if self._draft is None else self._draft

    def known(self) -> Spectra | None:
        locked = [material for material in self.materials if material.locked]
        return self.spectra(locked) if locked else None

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
        self.materials.sort(key=lambda material: material.slot)
        self.changed.emit()

    def remove(self, slots: Sequence[int]) -> None:
        self.materials = [material for material in self.materials if material.slot not in slots]
        for slot in slots:
            self.layers.remove(slot)
        self.changed.emit()

    def edit(self, slot: int, **changes: Any) -> None:
        """Change a material's name, color, visible or locked, here and in its layer."""
        if "name" in changes:
            others = (material for material in self.materials if material.slot != slot)
            changes["name"] = unique_name(changes["name"], others)
        material = self._update(slot, **changes)
        if changes.get("visible") and self.layers.get(slot) is None:
            self._draw(material)
        look: dict[str, Any] = {key: changes[key] for key in ("name", "visible") if key in changes}
        if "color" in changes:
            look["colormap"] = specs.material_colormap(material.color)
        self.layers.change(slot, **look)

    def complete(self, request: Request) -> Request:
        if request.source.axis is None and not request.source.channels:
            raise InputError(
                f"“{request.cube.name}” has too few dimensions: it is a single picture, and "
                "unmixing needs a spectrum at each pixel. Choose a layer with a spectral axis."
            )
        known = self.known()
        # They are on the cube's bands already, and need no resampling.
        return replace(request, known=known and Spectra(known.values, known.names))

    def run(self, request: Request, views: Sequence[str]) -> Work:
        yield Progress("Starting", 0)
        from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps

        steps = unmix_steps(
            request.cube, request.settings, mask=request.mask(), known=request.known
        )
        result = yield from _with_drafts(steps)
        found = Found.of(_fitted_spectra(result), result.maps, result.shares)
        return _Unmixed(result, found, {r: _VIEWS[r](request.placement, result) for r in views})

    def show_draft(self, request: Request, draft: Found) -> Iterator[None]:
        self._draft = successors(self.materials, draft)
        self.changed.emit()
        if draft.maps is not None:
            yield from self._draw_all(request)

    def drop_draft(self) -> Iterator[None]:
        if self._draft is not None:
            self._draft = None
            yield from self._draw_all(self.request)
        if self.product is None:
            for layer in self._hidden:
                layer.visible = True
        self._hidden = []
        self.changed.emit()

    def show(self, request: Request, outcome: _Unmixed) -> Iterator[None]:
        self.request, self.product = request, Product(outcome.result)
        self.materials, self._draft = successors(self.materials, outcome.found), None
        self._publish()
        yield from self._draw_all(request)
        for role, spec in outcome.views.items():
            self.show_view(role, spec)
            yield
        self._publish()

    def view(self, role: str) -> LayerSpec:
        assert self._placement is not None
        return _VIEWS[role](self._placement, self.result)

    def show_view(self, role: str, spec: LayerSpec) -> None:
        super().show_view(role, spec)
        if role == "residual" and (layer := self.layers.get(role)) is not None:
            layer.colorbar.visible = True

    def previewer(self, request: Request) -> Previewer | None:
        result, last = self.result, self.request
        if last is None:
            return None

        @cache
        def engine() -> Any:
            from napari_tvnmf.analysis.preview import Preview

            return Preview(last.cube, last.settings, mask=last.mask(), result=result)

        def preview(window: tuple[slice, ...], strength: float) -> Steps[LayerSpec]:
            maps = yield from engine().steps(window, strength)
            shown = [(item, item.map) for item in self.materials if item.visible and item.map]
            picture = blend(
                maps[..., [item.column for item, _ in shown]],
                [item.color for item, _ in shown],
                [found.limits for _, found in shown],
            )
            return specs.color_picture(last.placement.cropped(window), picture, "Preview")

        return preview

    def _draw_all(self, request: Request | None) -> Iterator[None]:
        if request is not None:
            self._placement = request.placement
            self._hide_backdrop([*request.source.layers, request.mask_layer])
            yield
        drawn = {material.slot for material in self.shown if material.map}
        for role in self.layers.roles():
            if role not in drawn and role not in self.views:
                self.layers.remove(role)
                yield
        for material in self.shown:
            self._draw(material)
            yield

    def _draw(self, material: Material) -> None:
        if material.map and self._placement:
            data, limits = material.map
            spec = specs.abundance_map(self._placement, data, material.name, material.color, limits)
            spec.arguments["visible"] = material.visible
            self.layers.put(material.slot, spec.tagged(material.slot, self.product))

    def _hide_backdrop(self, inputs: Sequence[Layer | None]) -> None:
        """Additive maps need black beneath: hide the run's inputs, and our other cubes and maps."""
        for layer in list(self.viewer.layers):
            ours = tag_of(layer.metadata) is not None and self.layers.role_of(layer) is None
            if layer.visible and (ours or layer in inputs):
                layer.visible = False
                self._hidden.append(layer)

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
        self._publish()
        return material

    def _publish(self) -> None:
        """Put the names and colours into the result that is saved, and tell the widgets."""
        if self.product is not None:
            names, colors = list(self.result.names), list(self.result.colors)
            for material in self.materials:
                if material.column is not None:
                    names[material.column], colors[material.column] = material.name, material.color
            self.product.result = replace(self.result, names=tuple(names), colors=tuple(colors))
            self.layers.change("dominant", colormap=specs.label_colormap(colors))
        self.changed.emit()


def _fitted_spectra(result: UnmixResult) -> Array:
    """The endmembers, with gaps at the bands that were left out."""
    return np.where(result.good_bands, result.endmembers, np.nan)


def _with_drafts(steps: Steps[UnmixResult]) -> Work:
    """`steps`, with a `Found` now and then: seldom enough that drawing does not slow the run."""
    due = 0.0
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

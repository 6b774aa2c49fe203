"""Preparing a layer: the work, the layer that it gives, and the curves that preview it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.regions import can_mask, mask_of
from napari_tvnmf.gui.layers.specs import LayerSpec, band_metadata, opened_cube
from napari_tvnmf.gui.layers.tags import TAG_KEY, Opened, tag_of
from napari_tvnmf.gui.plots.curves import Curve
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.free_memory import free_bytes
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.steps import Progress, Steps

if TYPE_CHECKING:
    from napari_tvnmf.analysis.preparation.pipeline import Preparation

_MEMORY_SHARE = 0.25
_BASELINE_COLOR, _PREPARED_COLOR = "#e69f00", "#56b4e9"


class PixelPreview(NamedTuple):
    """`stiffness` is that of a smooth baseline, and `note` says what drift was found."""

    bands: BandAxis
    curves: list[Curve]
    stiffness: float | None
    note: str


class PrepareRequest:
    """A layer and the steps for it, as they were when it was made. Its methods are for a worker.

    A reference among `calls` may be a layer: an image, or a drawing of where the reference lies.
    """

    def __init__(self, viewer: Viewer, source: LayerCube, calls: Sequence[PrepareSettings]) -> None:
        self.source, self._placement, self._raw = source, source.placement, source.cube()
        self._calls = calls
        self._references = {
            value: _reference_of(viewer, source, value)
            for call in calls
            for value in (call.dark, call.white)
            if isinstance(value, Layer)
        }
        self._first = cache(lambda: self._preparation(self._raw, calls[0]))

    def layer_steps(self) -> Steps[LayerSpec]:
        from napari_tvnmf.io.arrays.opening import lazy_array

        yield Progress("Preparing the spectra", 0)
        cube = self._raw
        for index, call in enumerate(self._calls):
            preparation = self._preparation(cube, call) if index else self._first()
            computed = preparation.computed
            # Otherwise every move of the band slider would prepare the whole cube again.
            size = math.prod(computed.shape) * computed.dtype.itemsize
            fits = size < _MEMORY_SHARE * free_bytes()
            slow = preparation.needs_whole_spectra
            cube = yield from preparation.cube_steps(lazy_array, in_memory=slow and fits)
        return prepared_layer(self.source, self._placement, self._raw, cube)

    def preview(self, pixel: tuple[int, ...]) -> PixelPreview:
        """The prepared spectrum at a raw pixel, with the baseline that it lost."""
        preparation = self._first()
        bins = zip(pixel, preparation.binning.factors, preparation.computed.shape, strict=False)
        places = [min(index // size, length - 1) for index, size, length in bins]
        region = tuple(slice(place, place + 1) for place in places)
        after = preparation.region(region).ravel()
        curves = [Curve("prepared", "Prepared", after, _PREPARED_COLOR, "thin")]
        if preparation.settings.baseline:
            before = preparation.before_baseline(region).ravel()
            baseline = Curve("baseline", "Baseline", before - after, _BASELINE_COLOR)
            curves = [Curve("before", "With baseline", before, style="faint"), baseline, *curves]
        bands = BandAxis.of(preparation.described)
        return PixelPreview(bands, curves, preparation.baseline_stiffness, self.drift_note())

    def drift_note(self) -> str:
        """A sentence on the drift that has been measured, with a space after it; or nothing."""
        registration = self._first().registration
        if registration is None:
            return ""
        if not registration.span:
            return "No drift was found, so the bands stay as they are. "
        return f"The image drifted by {registration.span:.1f} pixels. "

    def _preparation(self, cube: Cube, call: PrepareSettings) -> "Preparation":
        from napari_tvnmf.analysis.preparation.pipeline import Preparation
        from napari_tvnmf.io.reading import open_cube

        layers = {name: value for name, value in call.chosen().items() if isinstance(value, Layer)}
        references = {name: self._references[layer]() for name, layer in layers.items()}
        return Preparation(cube, replace(call, **references), open_cube)


def _reference_of(viewer: Viewer, source: LayerCube, layer: Layer) -> Callable[[], Any]:
    """A call that gives what `prepare` takes. A file goes by its name, which can be recorded."""
    if can_mask(layer):
        return mask_of(viewer, source, layer)
    reference = LayerCube.of(layer, viewer.layers)
    opened, cube = reference.opened, reference.cube()
    path = opened.path if opened and not opened.variable else None
    return lambda: cube if path is None or isinstance(path, tuple) else path


@dataclass(eq=False, kw_only=True)
class Prepared(Opened):
    """The layer shows what Prepare made of `raw`, the cube of `source`."""

    source: LayerCube
    raw: Cube


def prepared_tag(source: LayerCube) -> Prepared | None:
    """The tag of a layer that still shows just what Prepare made."""
    tag = tag_of(source.layer.metadata)
    return tag if isinstance(tag, Prepared) and tag.data is source.layer.data else None


def prepared_layer(source: LayerCube, placement: Placement, raw: Cube, cube: Cube) -> LayerSpec:
    """The layer of `cube`, which was made from `raw`. It reads data."""
    plain = opened_cube(cube)
    if placement.band_dim is None:
        placement = placement.with_bands_first()
    axis = placement.band_dim or 0
    sizes = np.ones(len(cube.data.shape))
    for record in cube.provenance.preparation[len(raw.provenance.preparation) :]:
        sizes[-3:-1] *= np.where(np.array(raw.data.shape[-3:-1]) > 1, record.settings.bin_pixels, 1)
        sizes[-1] *= record.settings.bin_bands
    sizes = np.insert(sizes[:-1], axis, sizes[-1])
    placement = replace(placement.binned(sizes), n_bands=len(cube.good_bands))
    data = np.moveaxis(cube.data, -1, axis)
    clearest = plain.arguments["metadata"][TAG_KEY].clearest_band
    tag = Prepared(cube, data, clearest, source=source, raw=raw)
    own = {"name": f"{raw.name} prepared", "metadata": {**band_metadata(cube, axis), TAG_KEY: tag}}
    return LayerSpec(data, plain.arguments | own | placement.for_cube())

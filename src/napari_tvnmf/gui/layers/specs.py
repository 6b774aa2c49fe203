"""How cubes, maps and diagnostic views look as layers. These may read data: call in a worker."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Layer
from napari.utils.colormaps import Colormap, DirectLabelColormap
from numpy.lib.stride_tricks import sliding_window_view

from napari_tvnmf.analysis.spectra.regions import sample_pixels
from napari_tvnmf.gui.layers.channels import ACROSS_LAYERS
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.tags import TAG_KEY, Made, Opened, Product
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.presentation.display import Limits, blend, contrast_limits
from napari_tvnmf.model.results import Result


class LayerSpec(NamedTuple):
    """napari's layer-data tuple."""

    data: LazyArray
    arguments: dict[str, Any]
    kind: str = "image"

    def layer(self) -> Layer:
        return Layer.create(self.data, self.arguments, self.kind)

    def tagged(
        self, role: Hashable, product: Product | None = None, channel: int | None = None
    ) -> "LayerSpec":
        metadata = self.arguments.get("metadata", {}) | {TAG_KEY: Made(role, product, channel)}
        return self._replace(arguments={**self.arguments, "metadata": metadata})


def band_metadata(bands: Cube | Result, axis: int | None) -> dict[str, Any]:
    return {
        "band_centers": bands.band_centers,
        "band_unit": bands.band_unit,
        "good_bands": bands.good_bands,
        "spectral_axis": axis,
    }


def opened_cube(
    cube: Cube, path: Path | tuple[Path, ...] | None = None, variable: str | None = None
) -> LayerSpec:
    data = np.moveaxis(cube.data, -1, 0)
    # A sample at full size would touch many of a pyramid's chunks.
    sample = sample_pixels(cube.overviews[-1] if cube.overviews else cube.data)
    limits = contrast_limits(sample[:, cube.good_bands])
    opened = Opened(cube, data, _clearest_band(sample, cube.good_bands), path, variable)
    look = {"name": cube.name, "rgb": False, "contrast_limits": limits}
    look["metadata"] = {**band_metadata(cube, 0), TAG_KEY: opened}
    look |= Placement.of_geometry(cube.geometry, len(data)).for_cube()
    if levels := [np.moveaxis(level, -1, 0) for level in cube.overviews]:
        return LayerSpec([data, *levels], look | {"multiscale": True})
    return LayerSpec(data, look)


def _clearest_band(sample: Array, good: Array) -> int:
    """Where the pixels differ most over a run of bands: a lone wild band is usually an artefact."""
    low, high = np.percentile(np.where(np.isfinite(sample), sample, 0.0), [5, 95], axis=0)
    reach = len(good) // 64
    runs = sliding_window_view(np.pad((high - low) * good, reach), 2 * reach + 1)
    return int(runs.min(axis=1).argmax())


def like_source(
    source: LayerCube, placement: Placement, cube: Cube, data: LazyArray, name: str
) -> LayerSpec:
    """(..., y, x, band) with the source layer's axes and look."""
    layer = source.layer
    if layer.rgb and np.dtype(layer.dtype).kind == "u":
        # napari reads the colours of a float picture from 0 to 1.
        data = data.round().clip(0, np.iinfo(layer.dtype).max).astype(layer.dtype)
    return cube_layer(source, placement, cube, data, _look_of(layer, name))


def _look_of(layer: Layer, name: str) -> dict[str, Any]:
    look = {"contrast_limits": tuple(layer.contrast_limits), "gamma": layer.gamma}
    return {"name": name, "rgb": layer.rgb, "colormap": layer.colormap, **look}


def like_channels(
    source: LayerCube, placement: Placement, cube: Cube, data: LazyArray, word: str
) -> list[LayerSpec]:
    """(..., y, x, channel) as views in a layer each, with the looks of the source's layers."""
    layers = []
    for index, layer in enumerate(source.channels):
        metadata: dict[str, Any] = {"spectral_axis": ACROSS_LAYERS, "band_unit": cube.band_unit}
        if cube.band_centers is not None:
            metadata["band_center"] = float(cube.band_centers[index])
        arguments = _look_of(layer, f"{layer.name} {word}") | placement.for_cube()
        # The first covers the original channels, which would otherwise shine through.
        blending = layer.blending if index else "translucent_no_depth"
        arguments |= {"blending": blending, "metadata": metadata}
        layers.append(LayerSpec(data[..., index], arguments))
    return layers


def composite(source: LayerCube, placement: Placement, data: Array, name: str) -> LayerSpec:
    """(..., y, x, channel) as the one picture that the source's layers would make of it."""
    shown = [layer for layer in source.channels if layer.visible] or list(source.channels)
    covering = [index for index, layer in enumerate(shown) if layer.blending != "additive"]
    shown = shown[max(covering, default=0) :]
    picture = blend(
        data[..., [source.channels.index(layer) for layer in shown]],
        [color_of(layer.colormap) for layer in shown],
        [layer.contrast_limits for layer in shown],
    )
    return color_picture(placement, picture, name)


def cube_layer(
    source: LayerCube, placement: Placement, cube: Cube, data: LazyArray, arguments: dict[str, Any]
) -> LayerSpec:
    if source.channels:
        place = {"metadata": band_metadata(cube, 0), **placement.with_bands_first().for_cube()}
        return LayerSpec(np.moveaxis(data, -1, 0), arguments | place)
    place = {"metadata": band_metadata(cube, source.axis), **placement.for_cube()}
    return LayerSpec(source.layout(data), arguments | place)


def material_colormap(color: str) -> Colormap:
    return Colormap(["black", color], name=color)


def color_of(colormap: Colormap) -> str:
    """The colour that stands for a colormap: that of its largest values."""
    return "#" + "".join(f"{round(float(part) * 255):02x}" for part in colormap.colors[-1][:3])


def image(placement: Placement, data: LazyArray, name: str, **arguments: Any) -> LayerSpec:
    arguments = {"name": name, "rgb": False, **placement.for_image(), **arguments}
    return LayerSpec(placement.as_image(data), arguments)


def abundance_map(
    placement: Placement, data: LazyArray, name: str, color: str, limits: Limits
) -> LayerSpec:
    colormap = material_colormap(color)
    return image(
        placement, data, name, colormap=colormap, blending="additive", contrast_limits=limits
    )


def color_picture(placement: Placement, channels: Array, name: str) -> LayerSpec:
    """(..., y, x, 3) from 0 to 1, with NaN as black."""
    pixels = (np.clip(np.nan_to_num(channels), 0, 1) * 255).round().astype(np.uint8)
    return image(placement, pixels, name, rgb=True, contrast_limits=(0, 255))


def false_color(placement: Placement, cube: Cube, bands: Sequence[int]) -> LayerSpec:
    """Three bands as red, green and blue, each stretched by itself."""
    channels = np.asarray(cube.data[..., list(bands)], dtype=np.float32)
    low, high = np.transpose([contrast_limits(channels[..., index]) for index in range(3)])
    return color_picture(placement, (channels - low) / (high - low), f"{cube.name} false colour")


def mask(placement: Placement, inside: Array) -> LayerSpec:
    arguments = {"name": "Mask", "visible": False, **placement.for_image()}
    data = placement.as_image(inside.astype(np.uint8))
    return LayerSpec(data, arguments, "labels").tagged("mask")


def labels(placement: Placement, data: LazyArray, name: str, colors: Sequence[str]) -> LayerSpec:
    """Labels from 1, in the materials' colours."""
    look = {"name": name, "colormap": label_colormap(colors), "opacity": 1.0}
    return LayerSpec(placement.as_image(data), look | placement.for_image(), "labels")


def label_colormap(colors: Sequence[str]) -> DirectLabelColormap:
    by_label: dict[int | None, str] = dict(enumerate(colors, 1))
    return DirectLabelColormap(color_dict={None: "transparent", **by_label})

"""An image layer from any reader, seen as a cube."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os.path import commonprefix
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_tvnmf.gui.layers import file_changes
from napari_tvnmf.gui.layers.axis_guess import axis_of, full_resolution
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.channels import (
    Channels,
    channel_centers,
    sibling_groups,
    stacked,
    taken_as_channels,
)
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.tags import TAG_KEY, Made, Opened, tag_of
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.provenance import Provenance
from napari_tvnmf.model.results import DenoiseResult, Result

_CUBE_ROLES = ("denoised", "removed")


def can_be_source(layer: Layer) -> bool:
    """Whether the layer is an image, other than one of the plugin's maps and views."""
    tag = tag_of(layer.metadata)
    return isinstance(layer, Image) and (not isinstance(tag, Made) or tag.role in _CUBE_ROLES)


def looks_like_cube(layer: Layer) -> bool:
    """Whether the widgets should pick the layer up by themselves."""
    return can_be_source(layer) and layer.ndim >= 3


def _unit_name(unit: Any) -> str | None:
    return None if unit.dimensionless or str(unit) == "pixel" else f"{unit:~}"


@dataclass(frozen=True)
class LayerCube:
    """A layer and its spectral axis. Making one, or its cube, reads no lazy data.

    Where each band is a layer, those are `channels`, `layer` is the first, and `axis` is None.
    """

    layer: Image
    axis: int | None
    shape: tuple[int, ...]
    channels: Channels = ()

    @classmethod
    def of(cls, layer: Image, among: Iterable[Layer] = ()) -> "LayerCube":
        """The cube that the layer is, or that it makes with its sibling channels `among` others."""
        shape = tuple(full_resolution(layer).shape)
        for group in sibling_groups(among):
            if layer in group and taken_as_channels(group):
                return cls(group[0], None, shape, group)
        return cls(layer, axis_of(layer), shape)

    @property
    def layers(self) -> Channels:
        return self.channels or (self.layer,)

    @property
    def name(self) -> str:
        if not self.channels:
            return str(self.layer.name)
        if isinstance(tag := tag_of(self.layer.metadata), Made) and tag.product:
            return f"{tag.product.result.name} denoised"
        paths = {layer.source.path for layer in self.channels}
        if len(paths) == 1 and self.layer.source.path:
            return Path(self.layer.source.path).name.split(".")[0]
        shared = commonprefix([layer.name for layer in self.channels])  # noqa: RUF071
        return re.sub(r"([\W_]+(c|ch|channel))?[\W_\d]*$", "", shared, flags=re.I) or "Channels"

    @property
    def band_dim(self) -> int | None:
        """The layer's dimension that has the band slider; None for a colour or plain picture."""
        return None if self.layer.rgb else self.axis

    @property
    def image_dims(self) -> list[int]:
        return [dim for dim in range(self.layer.ndim) if dim != self.band_dim]

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[dim] for dim in self.image_dims)

    @property
    def n_bands(self) -> int:
        return len(self.layers) if self.axis is None else self.shape[self.axis]

    @property
    def opened(self) -> Opened | None:
        """What our reader read, if the layer still shows just that."""
        tag = tag_of(self.layer.metadata)
        data = full_resolution(self.layer)
        unchanged = isinstance(tag, Opened) and tag.data is data and self.axis == 0
        return tag if isinstance(tag, Opened) and unchanged else None

    @property
    def placement(self) -> Placement:
        return Placement.of_layer(self.layer, self.band_dim, self.n_bands)

    @property
    def bands(self) -> BandAxis:
        if self.channels:
            return BandAxis(*channel_centers(self.channels), np.ones(self.n_bands, bool))
        centers = self._per_band("band_centers", float)
        unit = self.layer.metadata.get("band_unit")
        good = self._per_band("good_bands", bool)
        unit = unit if centers is not None and isinstance(unit, str) else None
        return BandAxis(centers, unit, np.ones(self.n_bands, bool) if good is None else good)

    def file_change(self, *, thorough: bool = False) -> str | None:
        """What has happened to the cube's files since they were opened, if anything has."""
        changes = (file_changes.change_to(layer, thorough=thorough) for layer in self.layers)
        return next(filter(None, changes), None)

    def check_files(self) -> None:
        """Refuse a cube that is still on disk, if its files are no longer those that it shows."""
        change = self.file_change(thorough=True)
        if change and type(full_resolution(self.layer)) is not np.ndarray:
            raise InputError(f"{change} Open it again.")

    def cube(self) -> Cube:
        original = self._original()
        cube = Cube(
            self.opened.cube.data if self.opened else self._bands_last(),
            *self.bands,
            geometry=self._geometry(original.geometry if original else None),
            name=self.name,
            sources=original.sources if original else self._source_files(),
        )
        return with_changes(cube, provenance=self._provenance(original))

    def layout(self, data: LazyArray) -> LazyArray:
        """(..., y, x, band) in the axis order of the layer's data."""
        return data[..., 0] if self.axis is None else np.moveaxis(data, -1, self.axis)

    def _bands_last(self) -> LazyArray:
        if self.channels:
            return stacked(list(map(full_resolution, self.channels)))
        data = full_resolution(self.layer)
        if not isinstance(data, np.ndarray):
            import dask.array

            if not isinstance(data, dask.array.Array):
                data = dask.array.from_array(data, name=False, meta=np.empty(0, self.layer.dtype))
        return data[..., None] if self.axis is None else np.moveaxis(data, self.axis, -1)

    def _per_band(self, key: str, dtype: type) -> Array | None:
        """The metadata's entry, unless it belongs to another axis or is another plugin's."""
        try:
            values: Array = np.array(self.layer.metadata[key], dtype=dtype)
        except (KeyError, TypeError, ValueError):
            return None
        return values if values.shape == (self.n_bands,) else None

    def _original(self) -> Cube | Result | None:
        """The cube or result that the layer was made from, for its geometry and files."""
        tag = tag_of(self.layer.metadata)
        if isinstance(tag, Opened):
            return tag.cube
        return tag.product.result if tag and tag.product else None

    def _source_files(self) -> list[Path]:
        paths = dict.fromkeys(layer.source.path for layer in self.layers)
        return [Path(path) for path in paths if path]

    def _provenance(self, original: Cube | Result | None) -> Provenance:
        """What was done to the cube that the layers show, as far as they still have its bands."""
        if isinstance(original, DenoiseResult):
            original = original.cube()
        if not isinstance(original, Cube):
            return Provenance()
        provenance, noise = original.provenance, original.provenance.original_noise
        if self.channels and noise is not None:
            bands = [layer.metadata[TAG_KEY].channel for layer in self.channels]
            return replace(provenance, original_noise=noise[bands])
        return provenance if len(original.good_bands) == self.n_bands else Provenance()

    def _geometry(self, original: Geometry | None) -> Geometry:
        dims, layer = self.image_dims, self.layer
        scale = tuple(abs(float(layer.scale[dim])) for dim in dims)
        origin = tuple(float(layer.translate[dim]) for dim in dims)
        units = tuple(_unit_name(layer.units[dim]) for dim in dims)
        if original and len(original.axes) != len(dims):
            original = None
        if original and any(original.units) and not any(units):
            # It is not shown to scale: see `rescaled` in the reader.
            return original
        if original and np.allclose(
            [scale, origin], [tuple(map(abs, original.scale)), original.origin], atol=0
        ):
            return original
        defaults = Geometry.of_pixels(len(dims)).axes
        labels = (layer.axis_labels[dim] for dim in dims)
        axes = tuple(
            default if label.lstrip("-").isdigit() else label
            for label, default in zip(labels, defaults, strict=True)
        )
        return Geometry(axes, scale, origin, units, original.georeference if original else None)

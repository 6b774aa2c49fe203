"""Where a cube's layer lies in the viewer, so that the layers made from it line up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.units import known_unit


@dataclass(frozen=True, eq=False)
class Placement:
    """A cube layer's transforms, and which of its dimensions, if any, holds the bands."""

    scale: Array
    translate: Array
    rotate: Array
    shear: Array
    affine: Array
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]
    band_dim: int | None
    n_bands: int

    @classmethod
    def of_layer(cls, layer: Layer, band_dim: int | None, n_bands: int) -> "Placement":
        shear = np.array(layer.shear)
        if shear.ndim == 1:
            shear = np.eye(layer.ndim)
            shear[np.triu_indices(layer.ndim, 1)] = layer.shear
        return cls(
            np.array(layer.scale, float),
            np.array(layer.translate, float),
            np.array(layer.rotate),
            shear,
            layer.affine.affine_matrix,
            tuple(layer.units),
            tuple(layer.axis_labels),
            band_dim,
            n_bands,
        )

    @classmethod
    def of_geometry(cls, geometry: Geometry, n_bands: int) -> "Placement":
        """Bands first, which gives them a slider and lets plain images line up with the cube."""
        steps, origin = np.array(geometry.scale, float), np.array(geometry.origin, float)
        units = tuple(known_unit(unit) or "pixel" for unit in geometry.units)
        same, affine = np.eye(len(steps)), np.eye(len(steps) + 1)
        image = cls(steps, origin, same, same, affine, units, geometry.axes, None, n_bands)
        return image.with_bands_first()

    def with_bands_first(self) -> "Placement":
        """For a cube that is one layer, and lies on this image."""

        def widened(matrix: Array) -> Array:
            wider = np.eye(len(matrix) + 1)
            wider[1:, 1:] = matrix
            return wider

        # The band axis gets no unit: napari would convert nanometres there into the image's unit.
        return Placement(
            np.array([1.0, *self.scale]),
            np.array([0.0, *self.translate]),
            widened(self.rotate),
            widened(self.shear),
            widened(self.affine),
            ("pixel", *self.units),
            ("band", *self.axis_labels),
            0,
            self.n_bands,
        )

    def cropped(self, window: Sequence[slice]) -> "Placement":
        """The placement of a window of (..., y, x)."""
        start = [part.start for part in window]
        if self.band_dim is not None:
            start.insert(self.band_dim, 0)
        return self._moved(np.array(start))

    def binned(self, sizes: Array) -> "Placement":
        """The placement of bins that have these sizes along the layer's dimensions."""
        return replace(self._moved((sizes - 1) / 2), scale=self.scale * sizes)

    def for_cube(self) -> dict[str, Any]:
        """Layer arguments for data with the same axes as the cube's layer."""
        return self._arguments(slice(None))

    def for_image(self) -> dict[str, Any]:
        """Layer arguments for `as_image` of an array over (..., y, x)."""
        if not self.band_dim:
            return self._arguments(slice(1, None) if self.band_dim == 0 else slice(None))
        # napari lines layers up by their last axes, so a band axis that is not first has to stay.
        # One voxel as thick as all the bands shows at each of them and leaves the slider alone.
        is_band = np.arange(len(self.scale)) == self.band_dim
        centered = self._moved(is_band * (self.n_bands - 1) / 2)
        return replace(centered, scale=self.scale * np.where(is_band, self.n_bands, 1)).for_cube()

    def as_image(self, data: LazyArray) -> LazyArray:
        return data[(slice(None),) * self.band_dim + (None,)] if self.band_dim else data

    def _moved(self, pixels: Array) -> "Placement":
        shift = self.rotate @ self.shear @ (self.scale * pixels)
        return replace(self, translate=self.translate + shift)

    def _arguments(self, dims: slice) -> dict[str, Any]:
        return {
            "scale": self.scale[dims],
            "translate": self.translate[dims],
            "rotate": self.rotate[dims, dims],
            "shear": self.shear[dims, dims],
            "affine": self.affine[dims, dims],
            "units": self.units[dims],
            "axis_labels": self.axis_labels[dims],
        }

"""The pixels of a cube that a Points, Shapes or Labels layer marks.

What is drawn at one band counts for all of them. A layer without the cube's z or time axis marks
every plane. The layer is read on the main thread; the rasterising is left for a worker.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from napari.layers import Labels, Layer, Points, Shapes
from napari.viewer import Viewer

from napari_tvnmf.analysis.spectra.regions import PixelSelection
from napari_tvnmf.gui.layers.axis_guess import full_resolution
from napari_tvnmf.gui.layers.coordinates import data_to_world, nearest, transform
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.errors import InputError


class Mark(NamedTuple):
    """One point, shape or label. `number` is the label's value, or counts from 1."""

    kind: str
    number: int
    region: PixelSelection

    @property
    def name(self) -> str:
        return f"{self.kind} {self.number}"


Marks: TypeAlias = Callable[[], Iterator[Mark]]


def can_mark(layer: Layer) -> bool:
    return isinstance(layer, Points | Shapes | Labels)


def can_mask(layer: Layer) -> bool:
    return isinstance(layer, Shapes | Labels)


def marks_of(viewer: Viewer, source: LayerCube, layer: Layer) -> Marks:
    grid = _Grid(viewer, source, layer)
    if isinstance(layer, Labels):
        return partial(_label_marks, grid, full_resolution(layer))
    if isinstance(layer, Points):
        return partial(_drawn_marks, grid, "Point", [("path", row[None]) for row in layer.data])
    shapes = list(zip(layer.shape_type, map(np.array, layer.data), strict=True))
    return partial(_drawn_marks, grid, "Shape", shapes)


def mask_of(viewer: Viewer, source: LayerCube, layer: Layer | None) -> Callable[[], Array | None]:
    """A call that gives the mask over (..., y, x): true wherever the layer marks something."""
    if layer is None:
        return lambda: None
    marks, shape, name = marks_of(viewer, source, layer), source.image_shape, layer.name

    def rasterise() -> Array:
        mask = np.zeros(shape, bool)
        for mark in marks():
            mask[mark.region.window] |= mark.region.inside
        if not mask.any():
            raise InputError(
                f"The mask “{name}” marks no pixel of the image. "
                "Draw on it over the pixels to use, or set Mask to none."
            )
        return mask

    return rasterise


class _Grid:
    """How a marking layer's coordinates relate to the cube's (..., y, x)."""

    def __init__(self, viewer: Viewer, source: LayerCube, layer: Layer) -> None:
        ndim = max(layer.ndim, source.layer.ndim)
        cube, marker = np.eye(ndim + 1), np.eye(ndim + 1)
        for matrix, owner in ((cube, source.layer), (marker, layer)):
            matrix[-owner.ndim - 1 :, -owner.ndim - 1 :] = data_to_world(viewer, owner)
        self.shape = source.image_shape
        dims = [dim + ndim - source.layer.ndim for dim in source.image_dims]
        own_dims = list(range(ndim - layer.ndim, ndim))
        # The axes of (..., y, x) that the layer has, and the layer's axes that match them.
        self.axes = [axis for axis, dim in enumerate(dims) if dim in own_dims]
        self.own_axes = [own_dims.index(dims[axis]) for axis in self.axes]
        rows = [*(dims[axis] for axis in self.axes), ndim]
        self.to_cube = np.linalg.solve(cube, marker)[np.ix_(rows, rows)]

    def region(self, start: Array, inside: Array) -> PixelSelection | None:
        """A box over the shared axes, cut to the image and spread over the other axes."""
        window = [slice(0, length) for length in self.shape]
        for position, (axis, first) in enumerate(zip(self.axes, start.tolist(), strict=True)):
            stop = min(first + inside.shape[position], self.shape[axis])
            indices = np.arange(max(first, 0), stop)
            if not len(indices):
                return None
            window[axis] = slice(int(indices[0]), int(indices[-1]) + 1)
            inside = inside.take(indices - first, axis=position)
        inside = np.broadcast_to(inside, [part.stop - part.start for part in window])
        return PixelSelection(tuple(window), inside) if inside.any() else None


def _drawn_marks(grid: _Grid, kind: str, shapes: list[tuple[str, Array]]) -> Iterator[Mark]:
    lengths = np.array([grid.shape[axis] for axis in grid.axes])
    for number, (shape_type, data) in enumerate(shapes, 1):
        vertices = transform(grid.to_cube, data[:, grid.own_axes])
        start = np.maximum(nearest(vertices.min(axis=0)), 0)
        size = np.minimum(nearest(vertices.max(axis=0)) + 1, lengths) - start
        if (size > 0).all():
            inside = _rasterise(shape_type, vertices - start, tuple(size))
            if region := grid.region(start, inside):
                yield Mark(kind, number, region)


def _rasterise(shape_type: str, vertices: Array, size: tuple[int, ...]) -> Array:
    from skimage.draw import line_nd, polygon2mask

    if shape_type == "ellipse":
        # napari stores the corners of the box around an ellipse.
        angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)[:, None]
        across, down = (vertices[1] - vertices[0]) / 2, (vertices[3] - vertices[0]) / 2
        vertices = vertices.mean(axis=0) + np.cos(angles) * across + np.sin(angles) * down
    plane = np.sort(np.argsort(np.ptp(vertices, axis=0), kind="stable")[-2:])
    if shape_type not in ("line", "path") and len(plane) == 2:
        plane_size = tuple(size[axis] for axis in plane)
        filled = polygon2mask(plane_size, vertices[:, plane])
        spread = [length if axis in plane else 1 for axis, length in enumerate(size)]
        if filled.any():
            return np.broadcast_to(filled.reshape(spread), size)
    # A line, a point, or a shape too thin to hold a pixel's centre.
    inside = np.zeros(size, bool)
    corners = nearest(vertices)
    for first, second in zip(corners, [*corners[1:], corners[-1]], strict=True):
        pixels = np.vstack([first, np.transpose(line_nd(first, second))]).astype(int)
        inside[tuple(pixels[((pixels >= 0) & (pixels < size)).all(axis=1)].T)] = True
    return inside


def _label_marks(grid: _Grid, data: LazyArray) -> Iterator[Mark]:
    from scipy import ndimage

    other_axes = tuple(axis for axis in range(data.ndim) if axis not in grid.own_axes)
    labels = ndimage.affine_transform(
        np.asarray(np.max(data, axis=other_axes), dtype=np.int64),
        np.linalg.inv(grid.to_cube),
        output_shape=tuple(grid.shape[axis] for axis in grid.axes),
        order=0,
        mode="grid-constant",
    )
    values = np.unique(labels[labels > 0])
    ranks = np.searchsorted(values, labels, side="right")
    for rank, box in enumerate(ndimage.find_objects(ranks), 1):
        start = np.array([part.start for part in box])
        if region := grid.region(start, ranks[box] == rank):
            yield Mark("Label", int(values[rank - 1]), region)

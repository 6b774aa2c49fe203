"""Which elements of an array total variation compares, laid out for the kernels.

The kernels see any array as (line, position): one axis runs along the lines and is vectorised, and
the others number the lines. The difference between an element and its next neighbour along an axis
is stored at the element, so differences have the shape of the array itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses

_SHORTEST_GOOD_LINE = 48


class Edges(NamedTuple):
    """The differences along each weighted axis, in the form that kernels take.

    The neighbour of a line is `strides[axis]` lines on; a stride of 0 is the axis along the line.
    `links[link_rows[axis, line]]` is 1 where the difference counts, and 0 at the array's border and
    where it is cut. Row 0 is all zeros. The first `n_coupled` axes share one Euclidean norm.
    """

    weights: Array
    strides: Array
    link_rows: Array
    links: Array
    n_coupled: int


class Grid:
    """The lines and edges of an array of `shape`, whose last axis is the bands.

    `order` lists the axes from slowest to fastest. By default the bands run along the lines, which
    saves a copy, unless they are too few to vectorise.
    """

    def __init__(
        self,
        shape: Sequence[int],
        axis_weights: Sequence[float],
        *,
        isotropic: bool = False,
        valid: Array | None = None,
        band_links: Array | None = None,
        order: Sequence[int] | None = None,
    ) -> None:
        if len(axis_weights) != len(shape):
            raise ValueError(f"{len(axis_weights)} weights were given for shape {tuple(shape)}.")
        self.shape, self.valid = tuple(shape), valid
        self.axes = [axis for axis, size in enumerate(shape) if size > 1 and axis_weights[axis] > 0]
        self.order = tuple(self._fastest_order() if order is None else order)
        self.ordered_shape = tuple(shape[axis] for axis in self.order)
        self.length = self.ordered_shape[-1]
        self.n_lines = math.prod(self.ordered_shape[:-1])

        n_image_axes = sum(axis < len(shape) - 1 for axis in self.axes)
        self.edges = Edges(
            np.array([axis_weights[axis] for axis in self.axes], float),
            np.array([self._stride(axis) for axis in self.axes], np.int64),
            *self._link_tables(valid, band_links),
            n_image_axes if isotropic and n_image_axes > 1 else 0,
        )
        self.blocks = blocks(self.n_lines, self.length)

    def to_lines(self, array: Array, dtype: DTypeLike) -> Work[Array]:
        """`array` as read-only lines of `dtype`, copied only if it is not laid out so already."""
        ordered = array.transpose(self.order)
        if not (ordered.dtype == dtype and ordered.flags.c_contiguous and ordered.flags.aligned):
            ordered = yield from copy_as(ordered, dtype)
        lines = ordered.reshape(self.n_lines, self.length)
        lines.flags.writeable = False
        return lines

    def from_lines(self, lines: Array) -> Array:
        """A view of `lines` with the array's own shape and order of axes."""
        return lines.reshape(self.ordered_shape).transpose(np.argsort(self.order))

    def _fastest_order(self) -> list[int]:
        order = list(range(len(self.shape)))
        along = max(order, key=lambda axis: (min(self.shape[axis], _SHORTEST_GOOD_LINE), axis))
        order.append(order.pop(along))
        # Threads share out the slowest weighted axis, which must not be a handful of z-slices.
        weighted = [axis for axis in order[:-1] if axis in self.axes]
        if weighted and self.shape[weighted[0]] < _SHORTEST_GOOD_LINE:
            order[:-1] = sorted(order[:-1], key=lambda axis: -self.shape[axis])
        return order

    def _stride(self, axis: int) -> int:
        if axis == self.order[-1]:
            return 0
        return math.prod(self.ordered_shape[self.order.index(axis) + 1 : -1])

    def _link_tables(self, valid: Array | None, band_links: Array | None) -> tuple[Array, Array]:
        """`link_rows` and `links`. Lines share rows, so the tables stay far below a cube's size."""
        link_rows = np.zeros((len(self.axes), *self.ordered_shape[:-1]), np.int32)
        tables = [np.zeros((1, self.length), np.uint8)]
        for index, axis in enumerate(self.axes):
            whole_line, along_line = np.ones((), bool), np.ones(self.length, bool)
            for condition in self._link_conditions(axis, valid, band_links):
                ordered = condition.transpose(self.order)
                if ordered.shape[-1] == 1:
                    whole_line = whole_line & ordered[..., 0]
                else:
                    along_line = along_line & ordered
            table = along_line.reshape(-1, self.length)
            rows = sum(map(len, tables)) + np.arange(len(table)).reshape(along_line.shape[:-1])
            link_rows[index] = rows * whole_line
            tables.append(table.astype(np.uint8))
        links = np.ascontiguousarray(np.concatenate(tables))
        return link_rows.reshape(len(self.axes), self.n_lines), links

    def _link_conditions(
        self, axis: int, valid: Array | None, band_links: Array | None
    ) -> list[Array]:
        """Boolean arrays that broadcast to the shape, and are all true where an edge counts."""
        has_next = np.arange(self.shape[axis]) < self.shape[axis] - 1
        if band_links is not None and axis == len(self.shape) - 1:
            has_next[:-1] = band_links
        others = tuple(other for other in range(len(self.shape)) if other != axis)
        conditions = [np.expand_dims(has_next, others)]
        if valid is not None:
            pixels = np.asarray(valid, bool)[..., None]
            conditions.append(pixels & np.roll(pixels, -1, axis))
        return conditions


def slabs(
    shape: Sequence[int], whole_axis: int | None = None, cost: int = 1
) -> list[tuple[slice, ...]]:
    """Indices that cut an array into blocks for threads, none of them across `whole_axis`.

    The blocks are smaller by a factor of `cost`, for work that is slow per element.
    """
    indices: list[tuple[slice, ...]] = [()]
    size = math.prod(shape) * cost
    for axis, count in enumerate(shape):
        runs = [slice(None)] if axis == whole_axis else blocks(count, size // count)
        if axis != whole_axis:
            size = size // count * runs[0].stop
        indices = [(*index, run) for index in indices for run in runs]
    return indices


def copy_as(array: Array, dtype: DTypeLike) -> Work[Array]:
    """A C-contiguous copy of `array` with another `dtype`."""
    copy = np.empty(array.shape, dtype)
    yield from map_with_pauses(lambda slab: np.copyto(copy[slab], array[slab]), slabs(array.shape))
    return copy


def contiguous(array: Array) -> Work[Array]:
    """`array` itself if it is C-contiguous, and otherwise such a copy."""
    return array if array.flags.c_contiguous else (yield from copy_as(array, array.dtype))

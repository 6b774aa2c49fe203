"""Spectra that each have a position, put on the grid that those positions form."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array

# A round or polygonal region, or a map that was stopped, fills only a part of its grid.
_EMPTIEST_GRID = 4
_JITTER = 0.2  # of the largest gap between coordinates


def place(
    spectra: Array, positions: Sequence[Axis], *, as_scanned: bool = False
) -> tuple[Array, list[Axis], list[str]]:
    """(n, band) on a grid with NaN where none was taken, the grid's axes, and any guess.

    `positions` hold n coordinates each. A z that only follows the surface is passed over, and so
    is a time stamp. Points that form no grid become a line scan, in the order in which they were
    taken. Coordinates rise along each axis, unless `as_scanned` keeps the stage's direction.
    """
    in_plane = [axis for axis in positions if axis.role not in ("z", "t")]
    for axes in (in_plane, positions):
        if axes and (found := find_grid([np.asarray(axis.values) for axis in axes], as_scanned)):
            levels, indices = found
            shape = (*map(len, levels), spectra.shape[1])
            if math.prod(shape[:-1]) == len(spectra):
                grid = np.empty(shape, spectra.dtype)
            else:
                grid = np.full(shape, np.nan, np.result_type(spectra.dtype, np.float32))
            grid[tuple(indices)] = spectra
            return grid, [replace(a, values=v) for a, v in zip(axes, levels, strict=True)], []
    if not positions or len(spectra) < 2:
        return spectra, [Axis()], []
    steps = np.diff([np.asarray(axis.values, float) for axis in positions])
    step = float(np.linalg.norm(steps.mean(axis=1)))
    if np.abs(steps - steps.mean(axis=1, keepdims=True)).max() < step / 2:
        return spectra, [Axis("", positions[-1].unit, step=step)], []
    guess = f"The {len(spectra)} positions form no grid, so they are taken as a line, in order."
    return spectra, [Axis()], [guess]


def find_grid(
    coordinates: Sequence[Array], as_scanned: bool = False
) -> tuple[list[Array], list[Array]] | None:
    """Each axis's levels and each point's index among them, if no two points share a place."""
    count = len(coordinates[0])
    if not all((np.abs(values) < 1e100).all() for values in coordinates):
        return None
    for tolerance in (_JITTER, 0):
        levels, indices = zip(
            *(_levels(v, tolerance, as_scanned) for v in coordinates), strict=True
        )
        shape = [len(values) for values in levels]
        is_slanted_line = sum(size == count for size in shape) > 1
        if not count <= math.prod(shape) <= _EMPTIEST_GRID * count or is_slanted_line:
            continue
        if len(np.unique(np.ravel_multi_index(indices, shape))) == count:
            return list(levels), list(indices)
    return None


def _levels(coordinates: Array, tolerance: float, as_scanned: bool) -> tuple[Array, Array]:
    """The distinct coordinates and each point's index among them, allowing for a stage's jitter."""
    values, index = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(values)
    starts = np.concatenate([[True], gaps > tolerance * gaps.max(initial=0)])
    levels, index = values[starts].astype(float), (np.cumsum(starts) - 1)[index]
    moves = np.diff(index)
    if as_scanned and moves.any() and moves[moves != 0][0] < 0:
        return levels[::-1], len(levels) - 1 - index
    return levels, index

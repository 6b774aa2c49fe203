"""How much memory a run may use, and the tiles that keep it within that."""

import ctypes
import math
import sys
from collections.abc import Sequence

import numpy as np

from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.free_memory import free_bytes

GIB = 2**30
_FOR_DATA_ON_DISK = 0.75 * GIB
_PLANNED_SHARE = 0.6
"""Of a given limit. The rest goes to the sample, blocks under way and the allocator's slack."""

_IMAGE_HALO, _DEPTH_HALO = 16, 4


def available() -> float:
    """Half of the free memory, which leaves the rest to napari and the system."""
    return free_bytes() / 2


def budget(source: PixelSource, limit: float | None) -> float:
    """The bytes that a solver may plan with; `limit` is the user's, in GiB."""
    if limit is not None:
        return _PLANNED_SHARE * limit * GIB
    return available() if source.in_memory else min(available(), _FOR_DATA_ON_DISK)


def require(n_bytes: float, limit: float | None, what: str) -> None:
    """Refuse work that cannot be tiled and does not fit."""
    allowed = available() if limit is None else limit * GIB
    if n_bytes > allowed:
        raise InputError(
            f"{what} needs the whole cube in memory, about {n_bytes / GIB:.2g} GiB, but only "
            f"{allowed / GIB:.2g} GiB may be used. Crop the cube, or use the automatic mode, "
            "which works in tiles."
        )


def give_back_freed() -> None:
    """glibc keeps what each thread has freed for that thread, and so the stages' peaks add up."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def halos(axis_weights: Sequence[float]) -> tuple[int, ...]:
    """How far beyond a tile to solve along each axis, so that its own edges leave no seam."""
    return tuple(
        0 if not weight else _IMAGE_HALO if axis >= len(axis_weights) - 2 else _DEPTH_HALO
        for axis, weight in enumerate(axis_weights)
    )


def tile_shape(
    shape: Sequence[int], halo: Sequence[int], n_pixels: float, aspect: float
) -> tuple[int, ...]:
    """The largest tile that, with its halo, has at most `n_pixels`, or else the least useful one.

    It is about `aspect` times as wide as high, since rows are contiguous in a file. Its image
    sides are multiples of 16, so that the denoiser's patches line up across tiles.
    """
    tile = list(shape)

    def padded() -> int:
        return math.prod(min(t + 2 * h, n) for t, h, n in zip(tile, halo, shape, strict=True))

    while padded() > n_pixels:
        shrinkable = [axis for axis, side in enumerate(tile) if side > max(2 * halo[axis], 1)]
        if not shrinkable:
            break
        excess = np.divide(tile, np.maximum(halo, 1e-9))
        excess[-1] /= aspect
        axis = max(shrinkable, key=excess.__getitem__)
        unit = max(halo[axis], 1)
        tile[axis] = max(int(tile[axis] * 0.8) // unit * unit, 2 * halo[axis], 1)
    return tuple(tile)

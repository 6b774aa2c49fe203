"""A stack small enough to register: one window of a plane, with its bands in groups."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from napari_tvnmf.analysis.inputs.source import as_spectra
from napari_tvnmf.analysis.preparation.streaming import ComputedCube, spread
from napari_tvnmf.model.arrays import Array, block_shape, split

_SCOUTING_LINES = 12


class Frames(NamedTuple):
    """`images` (frame, y, x), NaN where there is no data, and each one's mean band in `bands`."""

    images: Array
    bands: Array


def read_frames(
    cube: ComputedCube, plane: tuple[int, ...], good_bands: Array, side: int, most: int
) -> Frames:
    """Up to `most` frames of the square window of a plane in which there is most to see."""
    bands = np.flatnonzero(good_bands)
    count = min(most, len(bands))
    starts = np.arange(count) * len(bands) // count
    sizes = np.diff(starts, append=len(bands)).astype(np.float32)
    averaging = np.repeat(np.diag(1 / sizes), sizes.astype(int), axis=0)

    def read(rows: slice, columns: slice) -> Array:
        values = cube[(*plane, rows, columns)]
        values = values if good_bands.all() else values[..., bands]
        with np.errstate(invalid="ignore", over="ignore"):
            spectra = as_spectra(values, np.result_type(values, np.float32)).reshape(-1, len(bands))
            frames: Array = spectra @ averaging.astype(spectra.dtype)
            # In a product, a missing value would spread to the other frames.
            gaps = np.flatnonzero(~np.isfinite(frames[:, 0]))
            frames[gaps] = np.add.reduceat(spectra[gaps], starts, axis=-1, dtype=float) / sizes
        return frames.reshape(*values.shape[:-1], count)

    height, width = cube.shape[-3:-1]
    shape, top, left = (min(side, height), min(side, width)), 0, 0
    if shape != (height, width):
        rows = spread(height, _SCOUTING_LINES)
        lines = np.concatenate([read(slice(row, row + 1), slice(None)) for row in rows])
        top, left = _busiest_window(lines, rows, (height, width), shape)
    images = np.empty((count, *shape))
    for down, across in split(shape, block_shape((*shape, len(good_bands)))):
        part = read(_moved(down, top), _moved(across, left))
        images[:, down, across] = np.moveaxis(part, -1, 0)
    return Frames(images, np.add.reduceat(bands, starts) / sizes)


def _moved(part: slice, by: int) -> slice:
    return slice(part.start + by, part.stop + by)


def _busiest_window(
    lines: Array, rows: Array, whole: tuple[int, int], shape: tuple[int, int]
) -> tuple[int, int]:
    """The corner of the window in which `lines` (row, x, frame) have most edges."""
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.subtract(lines[:, 2:], lines[:, :-2], dtype=float))
    steps[~np.isfinite(steps)] = 0
    edges = np.square(steps / (steps.mean(axis=(0, 1)) + 1e-300)).sum(axis=-1)
    # The root keeps one cosmic ray from deciding.
    window = (len(rows) * shape[0] // whole[0]) | 1, shape[1]
    edges = uniform_filter(np.sqrt(edges), window, mode="constant")
    row, column = np.unravel_index(edges.argmax(), edges.shape)
    centers = int(rows[row]), int(column) + 1
    top, left = (
        min(max(center - size // 2, 0), length - size)
        for center, size, length in zip(centers, shape, whole, strict=True)
    )
    return top, left

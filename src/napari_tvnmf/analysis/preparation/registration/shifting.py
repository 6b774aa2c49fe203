"""Moving each band's image by a fraction of a pixel.

The kernel is Lanczos's. A shorter one would blur each band by an amount that depends on its shift,
and that difference would itself look like a material.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import kernel

LOBES = 4


def shifted_frames(images: Array, shifts: Array) -> Array:
    """Each of `images` (frame, y, x), read `shifts` (frame, 2) further on. Its edges repeat."""
    whole = np.floor(shifts).astype(np.int64)
    distances = np.arange(1 - LOBES, LOBES + 1) - (shifts - whole)[..., None]
    taps = np.sinc(distances) * np.sinc(distances / LOBES)
    taps = (taps / taps.sum(axis=-1, keepdims=True)).astype(images.dtype)
    moved = np.zeros(images.shape, images.dtype)
    row = np.empty(images.shape[2], images.dtype)
    padded = np.empty(images.shape[2] + 2 * LOBES, images.dtype)
    _convolve(np.ascontiguousarray(images), whole + 1 - LOBES, taps, row, padded, moved)
    return moved


@kernel
def _convolve(
    images: Array, first: Array, taps: Array, row: Array, padded: Array, moved: Array
) -> None:
    count, height, width = images.shape
    for frame in range(count):
        for y in range(height):
            row[:] = 0
            for tap in range(taps.shape[2]):
                source = images[frame, min(max(y + first[frame, 0] + tap, 0), height - 1)]
                weight = taps[frame, 0, tap]
                for x in range(width):
                    row[x] += weight * source[x]
            for x in range(len(padded)):
                padded[x] = row[min(max(x + first[frame, 1], 0), width - 1)]
            out = moved[frame, y]
            for tap in range(taps.shape[2]):
                source, weight = padded[tap:], taps[frame, 1, tap]
                for x in range(width):
                    out[x] += weight * source[x]

"""Pixels that say nothing about the materials: padding, and a lone pixel that outshines all."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import grey_opening

from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.simplex.points import FEWEST_PIXELS

_BLANK_RUN = 8
"""So many pixels of zeros in a row or a column are padding, not a chance lack of photons."""


def blank_pixels(values: Array, *, fading: bool = False) -> Array:
    """Where (..., y, x, band) is padding, as beside a registered image or in an unused plane.

    In `fading` data, zeros are empty glass unless they fill a whole row or column.
    """
    zeros: Array = values[..., values.shape[-1] // 2] == 0
    if zeros.any():
        zeros[zeros] = ~values[zeros].any(axis=-1)
        runs = {x: zeros.shape[x] * 2 if fading else _BLANK_RUN for x in (-2, -1)}
        opened = [grey_opening(zeros, run, axes=x) for x, run in runs.items() if zeros.shape[x] > 1]
        zeros &= np.any(opened, axis=0)
    return zeros


def is_fading(pixels: Array) -> bool:
    """Whether some of (pixel, band) hold a lone photon, so that others may well hold none."""
    n_lit = np.count_nonzero(pixels[:: len(pixels) // 2**12 + 1], axis=1)
    return bool(np.count_nonzero(n_lit == 1) >= FEWEST_PIXELS)


def glare_limit(sizes: Array) -> float:
    """The size beyond which a pixel outshines even the brightest few of these."""
    if len(sizes) < FEWEST_PIXELS**2:
        return np.inf
    return float(FEWEST_PIXELS * np.sort(sizes)[-FEWEST_PIXELS]) or np.inf


def without_outcasts(source: PixelSource, scan: Scan) -> Steps[PixelSource | None]:
    """The source with its outcasts masked, or None if it has none that bias its statistics."""
    sizes = np.abs(scan.pixels).sum(axis=1, dtype=float)
    limit, fading = glare_limit(sizes), is_fading(scan.pixels)
    if (fading or sizes.all() or not sizes.any()) and sizes.max() <= limit:
        return None

    def ordinary(block: PixelSource, _: object) -> Array:
        values, valid = scan.reader.read(block)
        outcasts = blank_pixels(values, fading=fading) | (np.abs(values).sum(axis=-1) > limit)
        kept: Array = valid & ~outcasts
        return kept

    mask = np.empty(source.shape, bool)
    yield from each_block(source, ordinary, mask.__setitem__, "Reading the cube")
    return replace(source, mask=mask)

"""Pixels that say nothing about the materials: padding, and a lone pixel that outshines all."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import grey_opening

from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.simplex.points import FEWEST_PIXELS, SLIGHT

_BLANK_RUN = 8
"""So many pixels of zeros in a row or a column are padding, not a chance lack of photons."""


def blank_pixels(values: Array) -> Array:
    """Where (..., y, x, band) is padding, as beside a registered image or in an unused plane."""
    zeros: Array = values[..., values.shape[-1] // 2] == 0
    if zeros.any():
        zeros[zeros] = ~values[zeros].any(axis=-1)
        axes = [axis for axis in (-2, -1) if zeros.shape[axis] > 1]
        zeros &= np.any([grey_opening(zeros, _BLANK_RUN, axes=axis) for axis in axes], axis=0)
    return zeros


def glare_limit(sizes: Array) -> float:
    """The size beyond which a pixel outshines even the brightest few of these."""
    if len(sizes) < FEWEST_PIXELS**2:
        return np.inf
    return float(FEWEST_PIXELS * np.sort(sizes)[-FEWEST_PIXELS]) or np.inf


def without_outcasts(source: PixelSource, scan: Scan) -> Steps[PixelSource | None]:
    """The source with its outcasts masked, or None if they are too slight to bias its statistics.

    Zeros only do that where the other pixels are all far from zero.
    """
    sizes = np.abs(scan.pixels).sum(axis=1, dtype=float)
    limit, lit = glare_limit(sizes), sizes[sizes > 0]
    padded = 0 < len(lit) < len(sizes) and np.quantile(lit, SLIGHT) > SLIGHT * np.mean(lit)
    if not (padded or sizes.max() > limit):
        return None

    def ordinary(block: PixelSource, _: object) -> Array:
        values, valid = scan.reader.read(block)
        kept: Array = valid & ~blank_pixels(values) & (np.abs(values).sum(axis=-1) <= limit)
        return kept

    mask = np.empty(source.shape, bool)
    yield from each_block(source, ordinary, mask.__setitem__, "Reading the cube")
    return replace(source, mask=mask)

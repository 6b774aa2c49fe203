"""A thumbnail of the maps that other settings would give, without solving the whole image."""

import math
from typing import Any

import numpy as np

from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.pipeline import endmember_steps
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps
from napari_tvnmf.solvers.abundances.least_squares import least_squares

_SIDE = 64


def glimpse_steps(
    cube: Cube,
    settings: UnmixSettings,
    good_bands: Array,
    *,
    mask: Array | None,
    known: Any,
    cache: UnmixCache,
) -> Steps[tuple[Array, Array]]:
    """Return the endmembers, and their maps of (y, x, n) on a coarse grid of the middle plane.

    The maps are by least squares on `good_bands`, which are those that a run of this cube used.
    """
    found, learnt = yield from endmember_steps(cube, settings, mask=mask, known=known, cache=cache)
    model, shape = learnt.model, cube.data.shape[:-1]
    step = math.ceil(max(shape[-2:]) / _SIDE)
    grid = (*(size // 2 for size in shape[:-2]), slice(None, None, step), slice(None, None, step))
    yield Progress("Drawing", 1)
    pixels = np.asarray(cube.data[grid], float)[..., good_bands]
    present = np.isfinite(pixels).any(axis=-1)
    if mask is not None:
        present &= np.broadcast_to(mask, shape)[grid]
    rises = np.nan_to_num(
        pixels - (0 if model.background is None else model.background), posinf=0, neginf=0
    )
    rays = model.endmembers / model.scale
    amounts = least_squares(
        rays @ rays.T, rises / model.scale @ rays.T, simplex=not model.free_brightness
    )
    if not model.maps_are_amounts:
        totals = amounts.sum(axis=-1, keepdims=True)
        amounts = np.where(totals > 0, amounts / np.where(totals > 0, totals, 1), np.nan)
    return np.where(good_bands, found.values, np.nan), np.where(present[..., None], amounts, np.nan)

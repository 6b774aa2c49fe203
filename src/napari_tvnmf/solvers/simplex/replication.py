"""Whether a ray is found again in pixels that had no part in choosing it."""

from dataclasses import replace

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SURE, Points, squared_lengths, unit
from napari_tvnmf.solvers.simplex.pure_pixels import memberships


def split_half_replicates(points: Points, cone: Cone, variation: float) -> Array:
    """For each ray, whether its distance from the others' mixtures is more than chance.

    The purest windows are chosen on one half of a checkerboard and measured on the other, both
    ways round. Noise falls back among the mixtures there, and a material keeps most of its lead.
    Where neighbours are unrelated, two pixels far beyond the reach of noise do as well.
    """
    offsets, tips = cone.off_the_others(), cone.apex + cone.rays
    axes = unit(offsets)
    levels = np.sum((tips - offsets) * axes, axis=1)

    pixels = points.subset(points.size == 0)
    reach = SURE * np.outer(pixels.reach, np.sqrt(points.excess_noise(tips, axes)))
    least = np.maximum(np.linalg.norm(offsets, axis=1) / 2, reach)
    far_out: Array = np.count_nonzero(pixels.values @ axes.T - levels > least, axis=0) > 1

    windows = points.subset(squared_lengths(points.contrasts) > 0)
    if not len(windows.values):
        return far_out
    chosen = held_out = np.zeros(len(cone))
    for contrasts in (windows.contrasts, -windows.contrasts):
        half = replace(windows, values=windows.values + contrasts, noise=2 * windows.noise)
        members = memberships(half, cone, cone.parts(half.values), variation).T
        chosen = chosen + np.sum(members @ half.values * axes, axis=1) - levels
        held_out = held_out + np.sum(members @ (windows.values - contrasts) * axes, axis=1) - levels
    again: Array = far_out | ((held_out > chosen / 2) & (chosen > 0))
    return again

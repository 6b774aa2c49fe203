"""Whether a vertex is found again in pixels that had no part in choosing it."""

from dataclasses import replace

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.extremes import noise_reach
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import off_the_others
from napari_tvnmf.solvers.simplex.trials import pure_means


def found_again(cloud: PointCloud, vertices: Array) -> Array:
    """For each vertex, whether its distance from the others' mixtures is more than chance.

    The purest windows are chosen on one half of a checkerboard and measured on the other, both
    ways round. Noise falls back among the mixtures there, and a material keeps most of its lead.
    Where neighbours are unrelated, two pixels far beyond the reach of noise do as well.
    """
    offsets = off_the_others(vertices)
    lengths = np.linalg.norm(offsets, axis=1) + 1e-300
    axes = offsets / lengths[:, None]
    levels = np.einsum("kd,kd->k", vertices - offsets, axes)

    single = cloud.finest
    excess = cloud.excess_noise(vertices, axes).diagonal()
    reach = 2 * noise_reach(vertices.shape[1]) * np.sqrt(excess)
    least = np.maximum(lengths[:, None] / 2, np.outer(reach, single.deviation))
    far_out: Array = np.count_nonzero(axes @ single.points.T > least + levels[:, None], axis=1) >= 2

    windows = cloud.subset(np.einsum("pd,pd->p", cloud.contrasts, cloud.contrasts) > 0)
    if not len(windows.points):
        return far_out
    windows = replace(windows, noise=2 * windows.noise)

    def leads(combine: np.ufunc) -> Array:
        half = replace(windows, points=combine(windows.points, windows.contrasts))
        means, memberships = pure_means(half, vertices)
        other_half = 2 * (memberships @ windows.points) - means
        lead: Array = np.einsum("hkd,kd->hk", [means, other_half], axes) - levels
        return lead

    chosen, held_out = leads(np.add) + leads(np.subtract)
    again: Array = far_out | ((held_out > chosen / 2) & (chosen > 0))
    return again

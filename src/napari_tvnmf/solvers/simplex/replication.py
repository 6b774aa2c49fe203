"""Whether a vertex is found again in pixels that had no part in choosing it."""

from dataclasses import replace

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import off_the_others
from napari_tvnmf.solvers.simplex.pure_pixels import noise_reach, pure_means


def found_again(cloud: PointCloud, vertices: Array) -> Array:
    """For each vertex, whether its distance from the others' mixtures is more than chance.

    The purest windows are chosen on one half of a checkerboard and measured on the other, both
    ways round. Noise falls back among the mixtures there, and a material keeps most of its lead.
    Where neighbours are unrelated, two pixels far beyond the reach of noise do as well.
    """
    offsets = off_the_others(vertices)
    lengths = np.linalg.norm(offsets, axis=1) + 1e-300
    axes, levels = offsets / lengths[:, None], np.einsum("kd,kd->k", vertices - offsets, offsets)

    def leads(points: Array) -> Array:
        lead: Array = points @ axes.T - levels / lengths
        return lead

    single = cloud.subset(cloud.finest)
    reach = (
        2 * noise_reach(vertices.shape[1]) * np.sqrt(cloud.excess_noise(vertices, axes).diagonal())
    )
    least = np.maximum(lengths / 2, np.outer(single.deviation, reach))
    far_out: Array = np.count_nonzero(leads(single.points) > least, axis=0) >= 2

    windows = cloud.subset(np.count_nonzero(cloud.contrasts, axis=1) > 0)
    if not len(windows.points):
        return far_out
    chosen = held_out = np.zeros(len(vertices))
    for sign in (1, -1):
        half = replace(
            windows, points=windows.points + sign * windows.contrasts, noise=2 * windows.noise
        )
        members = pure_means(half, vertices, 0, 1, 0).memberships
        chosen = chosen + np.diag(leads(members @ half.points))
        held_out = held_out + np.diag(leads(members @ (windows.points - sign * windows.contrasts)))
    again: Array = far_out | ((held_out > chosen / 2) & (chosen > 0))
    return again

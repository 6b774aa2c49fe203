"""The mixture of a simplex's vertices that is nearest to each point, as one compiled pass."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.active_set import RIDGE
from napari_tvnmf.solvers.abundances.least_squares import Pixels, solve_pixels
from napari_tvnmf.solvers.common.lanes import DOUBLE_LANES, filled, load, store, whole_lanes
from napari_tvnmf.solvers.common.threads import kernel, kernel_part


class Workspace(NamedTuple):
    """What `project` works in.

    `edges` (direction, vertex) lead from the vertices' `center`. `products` are theirs with each
    other, and `gram` is those, lifted to be definite.
    """

    pixels: Pixels
    center: Array
    edges: Array
    products: Array
    gram: Array

    @classmethod
    def empty(cls, n_points: int, n: int, n_directions: int) -> "Workspace":
        edges, products = np.zeros((n_directions, whole_lanes(n))), np.zeros((n, whole_lanes(n)))
        return cls(
            Pixels.empty(n_points, n), np.empty(n_directions), edges, products, np.empty((n, n))
        )


def abundances_of(points: Array, vertices: Array) -> Array:
    """The nearest mixtures, (point, vertex)."""
    work = Workspace.empty(len(points), *vertices.shape)
    _project(np.ascontiguousarray(points, float), np.ascontiguousarray(vertices, float), work)
    return np.ascontiguousarray(work.pixels.abundances[:, : len(vertices)])


@kernel
def _project(points: Array, vertices: Array, work: Workspace) -> None:
    project(points, vertices, work)


@kernel_part
def project(points: Array, vertices: Array, work: Workspace) -> None:
    """`least_squares` on the simplex, about the vertices' centre, where it is best conditioned."""
    (n, n_directions), (pixels, center, edges, products, gram) = vertices.shape, work
    trace = 0.0
    for direction in range(n_directions):
        center[direction] = 0
        for k in range(n):
            center[direction] += vertices[k, direction] / n
        for k in range(n):
            edges[direction, k] = edge = vertices[k, direction] - center[direction]
            trace += edge * edge
    for k in range(n):
        for j in range(n):
            product = 0.0
            for direction in range(n_directions):
                product += edges[direction, k] * edges[direction, j]
            products[k, j] = product
            gram[k, j] = (product + (trace / n if trace > 0 else 1.0)) * (1 + RIDGE * (k == j))
    last = len(points) - 1
    for first in range(0, n, DOUBLE_LANES):
        offset = filled(0.0)
        for direction in range(n_directions):
            offset -= load(edges, (direction, first)) * center[direction]
        # Four points at a time, so that no sum waits for its own last term.
        for start in range(0, len(points), 4):
            at = start, min(start + 1, last), min(start + 2, last), min(start + 3, last)
            one, two, three, four = points[at[0]], points[at[1]], points[at[2]], points[at[3]]
            sums = offset, offset, offset, offset
            for direction in range(n_directions):
                along = load(edges, (direction, first))
                sums = (
                    sums[0] + along * one[direction],
                    sums[1] + along * two[direction],
                    sums[2] + along * three[direction],
                    sums[3] + along * four[direction],
                )
            for index in range(4):
                store(pixels.targets, (at[index], first), sums[index])
    solve_pixels(gram, True, pixels)


def misfits(points: Array, vertices: Array, abundances: Array) -> Array:
    """Each point's squared distance from its mixture."""
    rest = points - abundances @ vertices
    squares: Array = np.einsum("pd,pd->p", rest, rest)
    return squares


def off_the_others(vertices: Array) -> Array:
    """Each vertex less the nearest mixture of the others."""
    offsets, n = np.array(vertices, float, order="C"), len(vertices)
    if n == 1:
        return offsets
    work = Workspace.empty(1, n - 1, vertices.shape[1])
    for index in range(n):
        others = vertices[np.arange(n) != index]
        _project(offsets[index : index + 1], others, work)
        offsets[index] -= work.pixels.abundances[0, : n - 1] @ others
    return offsets


def sensitivities(vertices: Array) -> Array:
    """(..., direction, vertex): how each unconstrained abundance changes with a point's place."""
    edges = vertices - vertices.mean(axis=-2, keepdims=True)
    spreads, axes = np.linalg.eigh(edges @ edges.mT)
    inverse = (spreads > 1e-13 * spreads[..., -1:]) / np.maximum(spreads, 1e-300)
    return np.ascontiguousarray(edges.mT @ (axes * inverse[..., None, :]) @ axes.mT)

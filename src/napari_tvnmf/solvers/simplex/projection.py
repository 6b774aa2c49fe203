"""The mixture of a simplex's vertices that is nearest to each point, as one compiled pass."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.least_squares import RIDGE, Factors, solve_pixels
from napari_tvnmf.solvers.common.threads import kernel


class Workspace(NamedTuple):
    """What `project` works in. `abundances` holds its answer, and its first guess at the next."""

    abundances: Array
    targets: Array
    edges: Array
    gram: Array
    offsets: Array
    factors: Factors
    indices: Array
    trial: Array

    @classmethod
    def of(cls, points: Array, vertices: Array, start: Array | None = None) -> "Workspace":
        n = len(vertices)
        abundances = np.ones((len(points), n)) if start is None else start.copy()
        small = np.empty(vertices.shape), np.empty((n, n)), np.empty(n), Factors.empty(n)
        return cls(
            abundances, np.empty_like(abundances), *small, np.empty((2, n), np.int64), np.empty(n)
        )


def abundances_of(points: Array, vertices: Array, start: Array | None = None) -> Array:
    """The nearest mixtures, (point, vertex). The zeros of `start` are the first guess at theirs."""
    work = Workspace.of(points, vertices, start)
    project(np.ascontiguousarray(points, float), np.ascontiguousarray(vertices, float), work)
    return work.abundances


@kernel
def project(points: Array, vertices: Array, work: Workspace) -> None:
    """`least_squares` on the simplex, about the vertices' centre, where it is best conditioned."""
    (n, n_directions), edges, gram, offsets = vertices.shape, work.edges, work.gram, work.offsets
    trace = 0.0
    for k in range(n):
        offsets[k] = 0
    for direction in range(n_directions):
        center = 0.0
        for k in range(n):
            center += vertices[k, direction] / n
        for k in range(n):
            edges[k, direction] = edge = vertices[k, direction] - center
            offsets[k] += edge * center
            trace += edge * edge
    for k in range(n):
        for j in range(n):
            product = trace / n if trace > 0 else 1.0
            for direction in range(n_directions):
                product += edges[k, direction] * edges[j, direction]
            gram[k, j] = product * (1 + RIDGE * (k == j))
    for index in range(len(points)):
        point = points[index]
        for k in range(n):
            product, edge_k = -offsets[k], edges[k]
            for direction in range(n_directions):
                product += edge_k[direction] * point[direction]
            work.targets[index, k] = product
    for slot in range(len(work.factors.sizes)):
        work.factors.sizes[slot] = -1
    solve_pixels(gram, work.targets, n > 0, work.abundances, work.factors, work.indices, work.trial)


def misfits(points: Array, vertices: Array, abundances: Array) -> Array:
    """Each point's squared distance from its mixture."""
    rest = points - abundances @ vertices
    squares: Array = np.einsum("pd,pd->p", rest, rest)
    return squares


def off_the_others(vertices: Array) -> Array:
    """Each vertex less the nearest mixture of the others."""
    offsets = vertices.copy()
    for index in range(len(vertices)) if len(vertices) > 1 else ():
        others = np.delete(vertices, index, axis=0)
        offsets[index] -= abundances_of(vertices[[index]], others)[0] @ others
    return offsets


def sensitivities(vertices: Array) -> Array:
    """(direction, vertex): how each unconstrained abundance changes with a point's coordinates."""
    edges = vertices - vertices.mean(axis=0)
    spreads, axes = np.linalg.eigh(edges @ edges.T)
    inverse = (spreads > 1e-13 * spreads[-1]) / np.maximum(spreads, 1e-300)
    return np.ascontiguousarray(edges.T @ (axes * inverse) @ axes.T)

"""A better point for the same duals: x averaged over the regions that the duals call flat.

Under a large weight, the faintest ripple left in x costs more than the tolerance allows, long after
the duals have settled. At the optimum, x is exactly constant across every edge whose dual is within
its bound, so averaging over those edges' connected regions removes the ripples at a stroke.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.grid import Edges, Grid
from napari_tvnmf.solvers.common.threads import Work, kernel, kernel_part


def flatten(grid: Grid, x: Array, duals: Array) -> Work[Array]:
    """A copy of `x`, which is in the grid's lines, that is constant on each flat region."""
    parents, counts = np.zeros((2, x.size), np.int32 if x.size < 2**31 else np.int64)
    means = np.zeros(x.size)
    result = np.empty_like(x)
    spans = [slice(block.start * grid.length, block.stop * grid.length) for block in grid.blocks]
    for span in spans:
        parents[span] = np.arange(span.start, span.stop)
        yield
    for block in grid.blocks:
        _join_flat_edges(duals, grid.edges, parents, block.start, block.stop)
        yield
    for span in spans:
        _average(x.ravel(), parents, counts, means, span.start, span.stop)
        yield
    for span in spans:
        result.ravel()[span] = means[parents[span]]
        yield
    return result


@kernel_part
def _root(parents: Array, element: int) -> int:
    """The first element of a region, in a union-find forest whose paths this halves."""
    while parents[element] != element:
        parents[element] = parents[parents[element]]
        element = parents[element]
    return element


@kernel
def _join_flat_edges(duals: Array, edges: Edges, parents: Array, start: int, stop: int) -> None:
    length = duals.shape[2]
    for line in range(start, stop):
        for i in range(length):
            coupled = 0.0
            for axis in range(edges.n_coupled):
                coupled += (duals[axis, line, i] / edges.weights[axis]) ** 2
            for axis in range(len(duals)):
                load = (duals[axis, line, i] / edges.weights[axis]) ** 2
                load = coupled if axis < edges.n_coupled else load
                if load < 0.9999 and edges.links[edges.link_rows[axis, line], i]:
                    element = line * length + i
                    first = _root(parents, element)
                    second = _root(parents, element + max(edges.strides[axis] * length, 1))
                    parents[max(first, second)] = min(first, second)


@kernel
def _average(x: Array, parents: Array, counts: Array, means: Array, start: int, stop: int) -> None:
    """Point each element at its root, and keep a running mean there."""
    for element in range(start, stop):
        root = parents[element] = _root(parents, element)
        counts[root] += 1
        means[root] += (x[element] - means[root]) / counts[root]

"""A mixing model in the signal subspace, and its least-squares fit to points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.least_squares import least_squares
from napari_tvnmf.solvers.simplex.points import squared_lengths, unit


@dataclass(frozen=True, eq=False)
class Cone:
    """point = `apex` + amounts @ `rays`, with amounts ≥ 0. If it is `closed`, they sum to one.

    The apex is the background, and the rays (n, direction) are the endmembers, each as bright as
    its purest pixels. The first `n_known` were given, and do not move.
    """

    apex: Array
    rays: Array
    n_known: int = 0
    closed: bool = False

    def __len__(self) -> int:
        return len(self.rays)

    @cached_property
    def lengths(self) -> Array:
        """What turns amounts into parts of the signal. Those of a closed cone are that already."""
        return np.ones(len(self)) if self.closed else np.sqrt(squared_lengths(self.rays)) + 1e-300

    @cached_property
    def sensitivity(self) -> Array:
        """(n, direction): how each part of the signal changes with a point, signs aside."""
        return sensitivities(self.rays).T if self.closed else _dual(unit(self.rays))

    @cached_property
    def gains(self) -> Array:
        """The noise of each part, for a point whose noise is one. Infinite for a mere mixture."""
        gains: Array = np.sqrt(squared_lengths(self.sensitivity))
        return gains

    def parts(self, values: Array, start: Array | None = None) -> Array:
        """The amounts that fit `values` best, times the rays' `lengths`: (point, n)."""
        origin, edges = self.apex, self.rays / self.lengths[:, None]
        if self.closed:
            origin, edges = origin + edges.mean(axis=0), edges - edges.mean(axis=0)
        correlations = values @ edges.T - edges @ origin
        return least_squares(edges @ edges.T, correlations, simplex=self.closed, start=start)

    def residuals(self, values: Array, parts: Array) -> Array:
        rest: Array = values - parts @ (self.rays / self.lengths[:, None])
        rest -= self.apex
        return rest

    def with_rays(self, rays: Array) -> "Cone":
        return Cone(self.apex, rays, self.n_known, self.closed)

    def without(self, index: int) -> "Cone":
        return self.with_rays(np.delete(self.rays, index, axis=0))

    def off_the_others(self) -> Array:
        """Each ray less the nearest point of the cone of the others."""
        if len(self) == 1:
            return self.rays
        others = (self.without(index) for index in range(len(self)))
        tips = self.apex + self.rays[:, None]
        pairs = zip(others, tips, strict=True)
        return np.vstack([cone.residuals(tip, cone.parts(tip)) for cone, tip in pairs])


def _dual(rays: Array) -> Array:
    dual: Array = np.linalg.solve(rays @ rays.T + 1e-10 * np.eye(len(rays)), rays)
    return dual


def sensitivities(vertices: Array) -> Array:
    """(direction, vertex): how a simplex's unconstrained abundances change with a point."""
    edges = vertices - vertices.mean(axis=0)
    spreads, axes = np.linalg.eigh(edges @ edges.T)
    inverse = (spreads > 1e-13 * spreads[-1]) / np.maximum(spreads, 1e-300)
    return np.ascontiguousarray(edges.T @ (axes * inverse) @ axes.T)

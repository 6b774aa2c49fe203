"""The layout of `AbundanceSolver`'s arrays, and the step sizes that it takes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.memory import CACHE_LINE, aligned_zeros
from napari_tvnmf.solvers.common.threads import Work

LINE = CACHE_LINE // 4
"""The pixels in a cache line."""

_SIGN_PENALTY = 0.6

_WEIGHT_FLOOR = 0.05
"""Added to the pixel weights, relative to their mean, for step sizes where there is no data."""


class PixelRun:
    """An image's pixels in one run, with a margin at each end that holds every neighbour."""

    def __init__(self, shape: Sequence[int], valid: Array | None, links: Array | None) -> None:
        self.shape = tuple(shape)
        self.count = math.prod(shape)
        self.valid = np.ones(shape, bool) if valid is None else np.asarray(valid, bool)
        self.strides = {
            axis: math.prod(shape[axis + 1 :]) for axis, size in enumerate(shape) if size > 1
        }
        self._links = links
        self.margin = LINE * math.ceil(max(self.strides.values(), default=0) / LINE)
        # An odd number of cache lines, so that the rows do not evict each other.
        self._width = LINE * math.ceil(self.count / LINE) + 2 * self.margin | LINE

    def zeros(self, *leading: int) -> Array:
        """A float32 array whose last axis is the run."""
        return aligned_zeros((*leading, self._width), np.float32)

    def place(self, pixels: slice, shift: int = 0) -> slice:
        """Where those pixels are in the run."""
        return slice(self.margin + pixels.start + shift, self.margin + pixels.stop + shift)

    def linked(self, axis: int) -> Array:
        """For each pixel, whether the difference to its next neighbour along `axis` counts."""
        linked = self.valid & np.roll(self.valid, -1, axis)
        linked.swapaxes(0, axis)[-1] = False
        if self._links is not None and axis == len(self.shape) - 1:
            linked[..., :-1] &= self._links
        return linked.ravel()


class PixelTerms(NamedTuple):
    """Pixel weights scaled to a mean of one, and the penalties that go with them.

    `edge` is (axis, pixel), and `edge_sums` adds it up over each pixel's edges.
    """

    weights: Array
    mean_weight: float
    sign: Array
    edge: Array
    edge_sums: Array


def pixel_terms(run: PixelRun, axes: list[int], pixel_weights: Array | None) -> Work[PixelTerms]:
    """Each pixel takes steps in proportion to its weight, and each edge to its lighter pixel's."""
    everything = slice(0, run.count)
    here = run.place(everything)
    given = np.where(
        run.valid, np.float32(1) if pixel_weights is None else pixel_weights, 0
    ).ravel()
    mean_weight = float(given.sum(dtype=float)) / max(int(np.count_nonzero(given)), 1) or 1.0
    weights = run.zeros()
    weights[here] = given / mean_weight
    yield
    scale = weights + _WEIGHT_FLOOR
    edge, edge_sums = run.zeros(len(axes)), run.zeros()
    for penalties, axis in zip(edge, axes, strict=True):
        ahead = run.place(everything, run.strides[axis])
        penalties[here] = np.minimum(scale[here], scale[ahead]) * run.linked(axis)
        edge_sums[here] += penalties[here]
        edge_sums[ahead] += penalties[here]
        yield
    return PixelTerms(weights, mean_weight, _SIGN_PENALTY * scale, edge, edge_sums)


def edge_penalty(dual_size: float, divergence_size: float) -> float:
    """The edges' penalty for duals with ‖p‖² and ‖Dᵀp‖² as given.

    Their ratio grows with the width of the flat regions, which the duals must cross. The power law
    follows the fastest fixed penalty over scenes, noise levels and weights.
    """
    return 0.45 * (dual_size / divergence_size) ** 0.9


def endmember_penalties(gram: Array, simplex: bool) -> Array:
    """The geometric mean of each abundance's curvature with the others held and with them free."""
    n = len(gram)
    centering = np.eye(n) - simplex / n
    centered = centering @ gram @ centering
    held = np.maximum(centered.diagonal(), 1e-10 * gram.diagonal())
    held = np.where(held > 1e-20 * held.max(), held, held.max() or 1.0)
    regularized = centered + simplex * held.max() / n + np.diag(1e-5 * held)
    free = 1 / np.linalg.inv(regularized).diagonal()
    return np.sqrt(held * free)


def diagonalize(gram: Array, penalties: Array, simplex: bool) -> tuple[Array, Array, Array]:
    """An origin, a basis of the allowed moves from it, and the Gram matrix's curvature along each.

    The basis is orthonormal, and orthogonal to the origin, under the metric diag(`penalties`).
    """
    root = penalties**-0.5
    moves = np.linalg.qr(root[:, None], mode="complete").Q[:, 1:] if simplex else np.eye(len(gram))
    moves = root[:, None] * moves
    curvatures, rotation = np.linalg.eigh(moves.T @ gram @ moves)
    return simplex * root**2 / np.sum(root**2), moves @ rotation, np.maximum(curvatures, 0)

"""The paper's TV-NMF solver: ADMM on copies of the abundances and of the endmembers."""

import math
from collections.abc import Callable

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.least_squares import least_squares_steps
from napari_tvnmf.solvers.abundances.step_sizes import endmember_penalties
from napari_tvnmf.solvers.common.momentum import Momentum
from napari_tvnmf.solvers.common.operators import (
    difference,
    difference_adjoint,
    project_on_simplex,
    soft_threshold,
    solve_by_dct,
)
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.tvnmf.problem import Problem

_ITERATIONS_BETWEEN_ADAPTATIONS = 10
_LEAST_CURVATURE = 1e-4

_ENDMEMBER_RHO = 0.2
"""The endmembers' ρ in units of their curvature. Much below this, ADMM starts to oscillate."""


class Splitting:
    """One factor's share of the ADMM: a consensus, and the copies that are held to it.

    The copies are, in order: the one that fits the data, the one that obeys the constraint, and the
    differences along each axis of `thresholds`, which gives ρ times their soft thresholds. Each
    has a dual, scaled by 1/ρ.
    """

    def __init__(self, start: Array, thresholds: dict[int, Array], rho: float) -> None:
        self.thresholds, self.rho = thresholds, rho
        self.consensus = start
        self.copies = self._images()
        self.duals = [np.zeros_like(start) for _ in self.copies]

    def _images(self) -> list[Array]:
        gradients = [difference(self.consensus, axis) for axis in self.thresholds]
        return [self.consensus, self.consensus, *gradients]

    def update_consensus(self) -> Work[None]:
        """Solve (2I + Σ DᵀD)·consensus = Σ copies + duals, with Dᵀ on the differences."""
        total = self.copies[0] + self.duals[0] + self.copies[1] + self.duals[1]
        for index, axis in enumerate(self.thresholds, 2):
            total += difference_adjoint(self.copies[index] + self.duals[index], axis)
            yield
        yield from solve_by_dct(total, 2.0, dict.fromkeys(self.thresholds, 1.0))
        self.consensus = total

    def update_copies(
        self, gram: Array, correlations: Array, project: Callable[[Array], Array]
    ) -> Work[None]:
        """Each copy's proximal step: ridge regression, a projection, or a soft threshold."""
        inverse = np.linalg.inv(gram + self.rho * np.eye(len(gram)))
        anchors = (image - dual for image, dual in zip(self._images(), self.duals, strict=True))
        copies = [(correlations + self.rho * next(anchors)) @ inverse]
        yield
        copies.append(project(next(anchors)))
        for threshold in self.thresholds.values():
            yield
            copies.append(soft_threshold(next(anchors), threshold / self.rho))
        self.copies = copies

    def update_duals(self) -> Work[float]:
        """Add each copy's distance from the consensus, and return its relative size."""
        duals, squares = [], 0.0
        for copy, image, dual in zip(self.copies, self._images(), self.duals, strict=True):
            violation = copy - image
            squares += _square(violation)
            duals.append(dual + violation)
            yield
        self.duals = duals
        return math.sqrt(squares / max(_square(self.consensus), 0.01 * self.consensus.size, 0.01))

    def adapt_rho(self, rho: float) -> None:
        """Change ρ if it is far from `rho`, and keep the unscaled duals."""
        if not self.rho / 1.5 < rho < self.rho * 1.5:
            self.duals = [dual * (self.rho / rho) for dual in self.duals]
            self.rho = float(rho)


class FactorizationAdmm:
    """The paper's nine updates, in its order, and then the duals'.

    The endmembers' splitting holds the free endmembers as (band, n). A given `rho` serves both
    factors, as in the paper. Otherwise each factor's follows the curvature of its misfit.
    """

    def __init__(
        self, problem: Problem, endmembers: Array, rho: float | None, accelerated: bool
    ) -> None:
        self.problem, self.endmembers = problem, endmembers
        self.residual = math.inf
        self._given_rho = rho
        self._momentum = Momentum() if accelerated else None
        self._iteration = 0
        self._damping = 1.0
        self._earlier_residual = math.inf

    @property
    def rho(self) -> float:
        """The abundances' penalty, in the data's units."""
        return self._given_rho or self._maps.rho * self.problem.unit**2

    def advance(self) -> Work[float]:
        """Run one iteration, and return the objective of its feasible copies."""
        if self._iteration == 0:
            yield from self._start()
        maps, spectra = self._maps, self._spectra
        adapts = not self._given_rho and self._iteration % _ITERATIONS_BETWEEN_ADAPTATIONS == 0
        if adapts:
            self._watch_for_oscillation()
        self._iteration += 1
        started_from, penalties = self._carried(), (maps.rho, spectra.rho)

        yield from maps.update_consensus()
        if self.problem.n_known < self.problem.n_endmembers:
            yield from self._update_endmember_copies(adapts)
            yield from spectra.update_consensus()
        yield from self._update_abundance_copies(adapts)
        self.residual = max((yield from maps.update_duals()), (yield from spectra.update_duals()))

        self.abundances = self._flat(maps.copies[1])
        self.endmembers = self._with_known(spectra.copies[1])
        if self._momentum and (maps.rho, spectra.rho) != penalties:
            self._momentum, self._last = Momentum(), self._carried()
        elif self._momentum:
            yield from self._extrapolate(self._momentum, started_from)
        moments = yield from self.problem.moments(self.abundances)
        return self.problem.objective(moments, self.endmembers)

    def _update_endmember_copies(self, adapts: bool) -> Work[None]:
        moments = yield from self.problem.moments(self._flat(self._maps.copies[0]))
        gram, correlations = self.problem.endmember_terms(moments, self.endmembers)
        if adapts:
            curvature = endmember_penalties(gram, simplex=False).mean()
            curvature = max(curvature, _LEAST_CURVATURE * self.problem.valid.sum())
            self._spectra.adapt_rho(self._damping * _ENDMEMBER_RHO * curvature)
        yield from self._spectra.update_copies(gram, correlations, lambda x: np.maximum(x, 0))

    def _update_abundance_copies(self, adapts: bool) -> Work[None]:
        problem, maps = self.problem, self._maps
        fitted = self._with_known(self._spectra.copies[0])
        gram = fitted @ fitted.T
        if adapts:
            curvature = endmember_penalties(gram, simplex=True).mean()
            curvature = max(curvature, _LEAST_CURVATURE * max(np.trace(gram), 1))
            maps.adapt_rho(self._damping * curvature)
        correlations = (yield from problem.correlate(fitted)) + fitted @ problem.mean
        correlations = correlations.reshape(maps.consensus.shape)
        # Where there is no data, this makes the regression return its anchor.
        unseen = ~problem.image.valid
        correlations[unseen] = (maps.consensus[unseen] - maps.duals[0][unseen]) @ gram
        yield from maps.update_copies(gram, correlations, project_on_simplex)

    def _watch_for_oscillation(self) -> None:
        """The problem is not convex, and under too small a ρ the copies never come to agree."""
        if self.residual > max(0.9 * self._earlier_residual, 0.02):
            self._damping *= 2
        self._earlier_residual = self.residual

    def _start(self) -> Work[None]:
        problem, rho = self.problem, self._given_rho or 0.0
        abundances = yield from least_squares_steps(
            *(yield from problem.abundance_terms(self.endmembers))
        )
        shape = problem.image.shape
        spatial = {
            axis: problem.spatial_weights[axis] * linked.reshape(*shape, 1)
            for axis, linked in problem.links.items()
        }
        self._maps = Splitting(
            abundances.reshape(*shape, -1).astype(float), spatial, rho / problem.unit**2
        )
        free = self.endmembers[problem.n_known :].T
        spectral = problem.spectral_weight * np.append(problem.band_links, False)[:, None]
        self._spectra = Splitting(free, {0: spectral} if spectral.any() else {}, rho)
        self._last = self._carried()

    def _flat(self, maps: Array) -> Array:
        return maps.reshape(-1, self.problem.n_endmembers)

    def _with_known(self, free: Array) -> Array:
        return np.vstack([self.endmembers[: self.problem.n_known], free.T])

    def _carried(self) -> list[list[Array]]:
        """The variables that one iteration hands to the next, for each factor."""
        maps, spectra = self._maps, self._spectra
        return [[*maps.duals, *maps.copies], [*spectra.duals, spectra.consensus]]

    def _extrapolate(self, momentum: Momentum, started_from: list[list[Array]]) -> Work[None]:
        maps, spectra, current = self._maps, self._spectra, self._carried()
        combined_residual = 0.0
        for splitting, new, old in zip((maps, spectra), current, started_from, strict=True):
            combined_residual += splitting.rho * sum(map(_square, map(np.subtract, new, old)))
            yield
        weight = momentum.weight(combined_residual)
        ahead = []
        for new, old in zip(current, self._last, strict=True):
            ahead.append([x + weight * (x - y) for x, y in zip(new, old, strict=True)])
            yield
        count = len(maps.duals)
        maps.duals, maps.copies = ahead[0][:count], ahead[0][count:]
        *spectra.duals, spectra.consensus = ahead[1]
        self._last = current


def _square(values: Array) -> float:
    return float(np.square(values).sum())

"""The tuned TV-NMF solver: alternating minimisation with extrapolated endmembers."""

import math

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.primal_dual import AbundanceSolver
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.tvnmf.problem import Problem

_ABUNDANCE_STEPS = 16
_ENDMEMBER_STEPS = 14

# A slight pull towards each factor's last value settles what the data leave open.
_PULL, _MOST_PULL = 1e-6, 1e-2


class Alternation:
    """Each half is a convex problem of one form, and a few warm-started steps improve it enough.

    For the endmembers, the bands take the place of the pixels and HᵀH that of the Gram matrix.
    Plain alternation crawls along the valley in which the endmembers spread and the abundances
    flatten, so the abundances are fitted to endmembers pushed further along their last move.
    """

    rho = None

    def __init__(self, problem: Problem, endmembers: Array) -> None:
        self.problem = problem
        self.endmembers = self._ahead = endmembers
        self.abundances: Array = np.empty(0)
        self.residual = math.inf
        self._objective = math.inf
        self._descents, self._pull = 0, _PULL
        n_free = problem.n_endmembers - problem.n_known
        image = problem.image
        self._maps = AbundanceSolver(image.shape, problem.n_endmembers, valid=image.valid)
        self._spectra = AbundanceSolver(
            (problem.n_bands,), max(n_free, 1), simplex=False, links=problem.band_links
        )

    def advance(self) -> Work[float]:
        """Update `abundances` and `endmembers`, and return their objective."""
        problem, previous = self.problem, self.endmembers
        gram, correlations = yield from problem.abundance_terms(self._ahead)
        if self._objective < math.inf:
            pull = self._pull * (np.trace(gram) + problem.energy / len(correlations)) + 1e-12
            gram += pull * np.eye(len(gram))
            correlations += np.float32(pull) * self.abundances
        yield from self._maps.set_problem(gram, correlations, problem.spatial_weights)
        self.residual = yield from self._maps.step(_ABUNDANCE_STEPS)
        self.abundances = self._maps.abundances().reshape(correlations.shape)
        moments = yield from problem.moments(self.abundances)

        if problem.n_known < problem.n_endmembers:
            gram, correlations = problem.endmember_terms(moments, previous)
            pull = self._pull * moments.totals.sum()
            gram = gram + pull * np.eye(len(gram))
            correlations = correlations + pull * previous[problem.n_known :].T
            yield from self._spectra.set_problem(gram, correlations, [problem.spectral_weight])
            self.residual = max(self.residual, (yield from self._spectra.step(_ENDMEMBER_STEPS)))
            self.endmembers = np.vstack([previous[: problem.n_known], self._spectra.abundances().T])

        objective = problem.objective(moments, self.endmembers)
        self._descents = self._descents + 1 if objective <= self._objective else 0
        # An endmember that no pixel uses can swing widely, until it is pulled harder.
        harder = objective > 1.001 * self._objective
        self._pull = min(max(self._pull * (10 if harder else 0.8), _PULL), _MOST_PULL)
        self._objective = objective
        momentum = self._descents / (self._descents + 2)
        self._ahead = self.endmembers + momentum * (self.endmembers - previous)
        return objective

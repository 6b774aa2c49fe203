"""The convex objectives written out for CVXPY, as an independent check on the solvers."""

import cvxpy as cp
import numpy as np
import scipy.sparse


def difference_matrix(shape, axis, valid=None, links=None):
    """A row per element: the next along `axis` minus itself, or zeros where that is dropped."""
    index = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), axis, -1)
    first, second = index[..., :-1], index[..., 1:]
    kept = np.ones(first.shape, bool)
    if valid is not None:
        usable = np.broadcast_to(valid[..., None], shape).ravel()
        kept &= usable[first] & usable[second]
    if links is not None and axis == len(shape) - 1:
        kept &= links
    identity = scipy.sparse.identity(index.size, format="csr")
    first, second = first[kept], second[kept]
    return identity[:, first] @ (identity[second] - identity[first])


def total_variation(x, shape, weights, isotropic=False, valid=None, band_links=None):
    terms = [
        weight * (difference_matrix(shape, axis, valid, band_links) @ x)
        for axis, weight in enumerate(weights)
    ]
    if isotropic:
        return cp.sum(cp.norm(cp.vstack(terms[:-1]), 2, axis=0)) + cp.norm1(terms[-1])
    return sum(map(cp.norm1, terms))


def minimize(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


def denoising_problem(noisy, weights, **options):
    """The optimum, and a function that gives the objective of any array."""
    x = cp.Variable(noisy.size)
    objective = cp.sum_squares(x - noisy.ravel()) / 2
    objective += total_variation(x, noisy.shape, weights, **options)

    def evaluate(values):
        x.value = values.ravel().astype(float)
        return objective.value

    return minimize(objective), evaluate

"""The paper's two algorithms in plain float64 NumPy, as one would first write them.

Each is a generator of iterates. They measure nothing, so timing them counts only the algorithm.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.fft

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.operators import (
    difference,
    difference_adjoint,
    laplacian_eigenvalues,
    project_on_simplex,
    soft_threshold,
)


def denoising_objective(
    x: Array, noisy: Array, weights: Sequence[float], isotropic: bool = False
) -> float:
    """The objective of TV denoising for a cube."""
    total = 0.0
    # Row by row, so that the differences stay in the cache.
    for index, stored in enumerate(x):
        line = stored.astype(float)
        down = weights[0] * np.abs(x[min(index + 1, len(x) - 1)] - line)
        across = weights[1] * np.abs(difference(line, 0))
        spatial = np.hypot(down, across) if isotropic else down + across
        spectral = weights[2] * np.abs(np.diff(line)).sum()
        total += np.sum((line - noisy[index]) ** 2) / 2 + spatial.sum() + spectral
    return float(total)


def factorization_objective(
    cube: Array, weights: Sequence[float]
) -> Callable[[Array, Array], float]:
    """The objective of TV-NMF for a cube, as a function of endmembers and abundances."""
    pixels = cube.reshape(-1, cube.shape[-1]).astype(float)
    energy = np.vdot(pixels, pixels)

    def objective(endmembers: Array, abundances: Array) -> float:
        flat = abundances.reshape(len(pixels), -1)
        # |AE − X|², expanded so that AE is never formed.
        misfit = energy + np.vdot(flat.T @ flat @ endmembers - 2 * (flat.T @ pixels), endmembers)
        spatial = sum(
            weights[axis] * np.abs(np.diff(abundances, axis=axis)).sum() for axis in (0, 1)
        )
        return float(misfit / 2 + spatial + weights[2] * np.abs(np.diff(endmembers)).sum())

    return objective


def _solve(right_side: Array, denominator: Array, axes: Sequence[int]) -> Array:
    spectrum = scipy.fft.dctn(right_side, axes=axes, workers=-1) / denominator
    return scipy.fft.idctn(spectrum, axes=axes, workers=-1)


def denoising_admm(noisy: Array, weights: Sequence[float], rho: float) -> Iterator[Array]:
    """ADMM for TV denoising."""
    noisy, axes = noisy.astype(float), range(noisy.ndim)
    denominator = 1 + rho * sum(np.ix_(*map(laplacian_eigenvalues, noisy.shape)))
    gradients, duals = np.zeros((2, noisy.ndim, *noisy.shape))
    while True:
        pull = sum(difference_adjoint(gradients[axis] - duals[axis], axis) for axis in axes)
        x = _solve(noisy + rho * pull, denominator, axes)
        for axis in axes:
            duals[axis] += difference(x, axis)
            gradients[axis] = soft_threshold(duals[axis], weights[axis] / rho)
            duals[axis] -= gradients[axis]
        yield x


def factorization_admm(
    cube: Array, endmembers: Array, abundances: Array, weights: Sequence[float], rho: float
) -> Iterator[tuple[Array, Array]]:
    """ADMM for TV-NMF from a given start, in the paper's symbols. Yields the feasible copies."""
    pixels = cube.reshape(-1, cube.shape[-1]).astype(float)
    n, shape = len(endmembers), abundances.shape
    image_denominator = 2 + sum(np.ix_(*map(laplacian_eigenvalues, shape[:2])))[..., None]
    band_denominator = 2 + laplacian_eigenvalues(cube.shape[-1])
    ridge = rho * np.eye(n)
    z0, z1 = endmembers.astype(float), abundances.astype(float)
    z2, z3, z4 = difference(z1, 0), difference(z1, 1), z1
    u1, u2, u3 = np.zeros((3, *z0.shape))
    u4, u5, u6, u7 = np.zeros((4, *shape))
    while True:
        pull = z1 + u4 + difference_adjoint(z2 + u5, 0) + difference_adjoint(z3 + u6, 1) + z4 + u7
        x0 = _solve(pull, image_denominator, (0, 1))
        flat = z1.reshape(-1, n)
        x1 = np.linalg.inv(flat.T @ flat + ridge) @ (flat.T @ pixels + rho * (z0 - u1))
        x2 = soft_threshold(difference(z0, 1) - u2, weights[2] / rho)
        x3 = np.maximum(z0 - u3, 0)
        z0 = _solve(x1 + u1 + difference_adjoint(x2 + u2, 1) + x3 + u3, band_denominator, (1,))
        z1 = ((pixels @ x1.T).reshape(shape) + rho * (x0 - u4)) @ np.linalg.inv(x1 @ x1.T + ridge)
        rows, columns = difference(x0, 0), difference(x0, 1)
        z2 = soft_threshold(rows - u5, weights[0] / rho)
        z3 = soft_threshold(columns - u6, weights[1] / rho)
        z4 = project_on_simplex(x0 - u7)
        u1 += x1 - z0
        u2 += x2 - difference(z0, 1)
        u3 += x3 - z0
        u4 += z1 - x0
        u5 += z2 - rows
        u6 += z3 - columns
        u7 += z4 - x0
        yield x3, z4

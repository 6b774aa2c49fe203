"""Difference operators, proximal operators and the DCT solve, in plain NumPy."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import scipy.fft

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.grid import slabs
from napari_tvnmf.solvers.common.threads import Work, map_with_pauses


def difference(x: Array, axis: int) -> Array:
    """Dx: each element's next neighbour minus itself, and zero at the far (Neumann) border."""
    result = np.zeros_like(x)
    source, target = x.swapaxes(0, axis), result.swapaxes(0, axis)
    np.subtract(source[1:], source[:-1], out=target[:-1])
    return result


def difference_adjoint(values: Array, axis: int) -> Array:
    """Dᵀ of `values`, for the D of `difference`."""
    result = np.zeros_like(values)
    source, target = values.swapaxes(0, axis), result.swapaxes(0, axis)
    target[1:] = source[:-1]
    target[:-1] -= source[:-1]
    return result


def soft_threshold(values: Array, threshold: Array | float) -> Array:
    """The proximal operator of threshold·‖·‖₁."""
    return values - np.clip(values, -threshold, threshold)


def project_on_simplex(points: Array) -> Array:
    """The nearest points that are non-negative and sum to one along the last axis."""
    descending = np.sort(points, axis=-1)[..., ::-1]
    counts = np.arange(1, points.shape[-1] + 1, dtype=points.dtype)
    shift = ((np.cumsum(descending, axis=-1) - 1) / counts).max(axis=-1, keepdims=True)
    return np.maximum(points - shift, 0)


def laplacian_eigenvalues(size: int) -> Array:
    """The eigenvalues of DᵀD, in the order of the DCT-II's basis."""
    return 4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2


def solve_by_dct(values: Array, identity: float, penalties: Mapping[int, float]) -> Work[None]:
    """Replace `values` by the x with (identity·I + Σ penalties[axis]·DᵀD) x = values."""
    shape = values.shape
    spectra = [
        np.broadcast_to(_along(penalty * laplacian_eigenvalues(shape[axis]), axis, shape), shape)
        for axis, penalty in penalties.items()
    ]

    def transform(function: Callable[..., Array], axis: int, slab: tuple[slice, ...]) -> None:
        values[slab] = function(values[slab], axis=axis, norm="ortho")

    def divide(slab: tuple[slice, ...]) -> None:
        values[slab] /= sum((spectrum[slab] for spectrum in spectra), identity)

    for axis in penalties:
        yield from map_with_pauses(partial(transform, scipy.fft.dct, axis), slabs(shape, axis))
    yield from map_with_pauses(divide, slabs(shape))
    for axis in penalties:
        yield from map_with_pauses(partial(transform, scipy.fft.idct, axis), slabs(shape, axis))


def _along(values: Array, axis: int, shape: Sequence[int]) -> Array:
    return values.reshape([-1 if other == axis else 1 for other in range(len(shape))])

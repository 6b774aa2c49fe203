"""The four methods that the paper compares itself with."""

import math
from collections.abc import Generator
from functools import partial

import numpy as np
from scipy import ndimage

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.common.factorization import Factorization, FactorState
from napari_tvnmf.solvers.common.grid import slabs
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses, reporting

Slab = tuple[slice, ...]


def median_filter(cube: Array) -> Array:
    """The median of each 3×3×3 window over the last three axes, mirrored at the borders."""
    return finish(median_filter_steps(cube))


def median_filter_steps(cube: Array) -> Work[Array]:
    """`median_filter`, with pauses."""
    result = np.empty(cube.shape, np.result_type(cube, np.float32))

    def filter_slab(slab: Slab) -> None:
        padded = _with_halo(cube, slab).astype(result.dtype)
        result[slab] = ndimage.median_filter(padded, _window(cube))[_inner(cube)]

    yield from map_with_pauses(filter_slab, slabs(cube.shape, cost=8))
    return result


def wiener_filter(cube: Array) -> Array:
    """Shrink each value towards its 3×3×3 mean, by the noise's share of the local variance.

    The noise variance is the mean of the local variances. Borders are mirrored.
    """
    return finish(wiener_filter_steps(cube))


def wiener_filter_steps(cube: Array) -> Work[Array]:
    """`wiener_filter`, with pauses."""
    result = np.empty(cube.shape, np.result_type(cube, np.float32))
    window = _window(cube)
    inner = _inner(cube)

    def moments(slab: Slab) -> tuple[Array, Array]:
        padded = _with_halo(cube, slab).astype(float)
        offset = padded.mean()
        padded -= offset
        mean = ndimage.uniform_filter(padded, window)[inner]
        variance = ndimage.uniform_filter(padded**2, window)[inner] - mean**2
        return mean + offset, np.maximum(variance, 0)

    pieces = slabs(cube.shape, cost=8)
    noise = (
        sum((yield from map_with_pauses(lambda slab: moments(slab)[1].sum(), pieces))) / cube.size
    )

    def filter_slab(slab: Slab) -> None:
        mean, variance = moments(slab)
        shrink = np.divide(noise, variance, out=np.ones_like(mean), where=variance > noise)
        result[slab] = cube[slab] + shrink * (mean - cube[slab])

    yield from map_with_pauses(filter_slab, pieces)
    return result


def _window(cube: Array) -> tuple[int, ...]:
    return tuple(3 if axis >= cube.ndim - 3 else 1 for axis in range(cube.ndim))


def _inner(cube: Array) -> Slab:
    return tuple(slice(1, -1) if size > 1 else slice(None) for size in _window(cube))


def _with_halo(cube: Array, slab: Slab) -> Array:
    """A slab and the neighbours that its windows reach."""
    reach, padding = [], []
    for run, size, width in zip(slab, cube.shape, _window(cube), strict=True):
        start, stop = run.start - width // 2, run.stop + width // 2
        reach.append(slice(max(start, 0), stop))
        padding.append((max(-start, 0), max(stop - size, 0)))
    return np.pad(cube[tuple(reach)], padding, mode="symmetric")


def lee_seung(
    pixels: Array, n: int, *, seed: int = 0, tol: float = 1e-4, max_iterations: int = 5000
) -> Generator[FactorState, None, Factorization]:
    """Minimise ½‖pixels₊ − abundances·endmembers‖² by Lee and Seung's multiplicative updates.

    `pixels` is (pixel, band), and its negative values count as zero. The abundances do not sum to
    one. It stops when an iteration lowers the objective by no more than `tol` of itself.
    """
    state = FactorState(0, math.inf, math.inf, None)
    rows = blocks(len(pixels), pixels.shape[1])
    peaks = yield from reporting(map_with_pauses(lambda run: pixels[run].max(), rows), state)
    unit = max(float(max(peaks)), 0.0) or 1.0
    rng = np.random.default_rng(seed)
    abundances = rng.uniform(0.1, 1, (len(pixels), n))
    endmembers = rng.uniform(0.1, 1, (n, pixels.shape[1]))
    tiny = np.finfo(float).eps

    def update_abundances(run: slice) -> tuple[Array, Array, float]:
        data = np.maximum(pixels[run], 0, dtype=float) / unit
        part = abundances[run]
        part *= (data @ endmembers.T + tiny) / (part @ (endmembers @ endmembers.T) + tiny)
        return part.T @ part, part.T @ data, np.einsum("ij,ij", data, data)

    def factors() -> tuple[Array, Array]:
        return endmembers * unit, abundances.copy()

    history: list[float] = []
    while not state.change <= tol and state.iteration < max_iterations:
        parts = yield from reporting(map_with_pauses(update_abundances, rows), state)
        gram, correlations, energy = map(sum, zip(*parts, strict=True))
        endmembers *= (correlations + tiny) / (gram @ endmembers + tiny)
        misfit = energy + np.sum(endmembers * (gram @ endmembers - 2 * correlations))
        history.append(max(float(misfit), 0.0) / 2 * unit**2)
        floor = 1e-10 * unit**2 * max(float(energy), 1.0)
        change = (state.objective - history[-1]) / max(history[-1], floor)
        state = FactorState(len(history), history[-1], change, factors)
        yield state
    return Factorization(*factors(), state.iteration, np.array(history), state.change <= tol)


def spa(pixels: Array, n: int) -> Array:
    """The successive projection algorithm: the indices of `n` pure rows of (pixel, band).

    Each is the pixel that lies furthest from the span of those before it.
    """
    return finish(spa_steps(pixels, n))


def spa_steps(
    pixels: Array, n: int, *, known: Array | None = None, valid: Array | None = None
) -> Work[Array]:
    """`spa`, with pauses. `known` spectra count as chosen already; only `valid` pixels compete."""
    rows = blocks(len(pixels), pixels.shape[1])
    distances = np.empty(len(pixels))

    def measure(run: slice) -> None:
        distances[run] = np.einsum("ij,ij->i", pixels[run], pixels[run], dtype=float)

    def project_out(direction: Array, run: slice) -> None:
        distances[run] -= np.einsum("ij,j->i", pixels[run], direction) ** 2

    yield from map_with_pauses(measure, rows)
    if valid is not None:
        distances[~valid] = -np.inf
    basis = np.empty((0, pixels.shape[1]))
    waiting = [] if known is None else list(known)
    chosen: list[int] = []
    while len(chosen) < n:
        for spectrum in waiting:
            direction = spectrum - basis.T @ (basis @ spectrum)
            if (length := np.linalg.norm(direction)) > 1e-10 * np.linalg.norm(spectrum):
                basis = np.vstack([basis, direction / length])
                yield from map_with_pauses(partial(project_out, basis[-1]), rows)
        chosen.append(int(distances.argmax()))
        distances[chosen[-1]] = np.finfo(float).min
        waiting = [pixels[chosen[-1]].astype(float)]
    return np.array(chosen, int)

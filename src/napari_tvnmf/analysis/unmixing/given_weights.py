"""Unmixing by the paper's objective as it stands, or by one of its comparators."""

from collections.abc import Generator
from functools import partial

import numpy as np

from napari_tvnmf.analysis.execution import memory_budget
from napari_tvnmf.analysis.execution.blocks import read_whole
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Snapshot, Steps, relayed, within
from napari_tvnmf.solvers.abundances.least_squares import least_squares_steps
from napari_tvnmf.solvers.common.factorization import Factorization, FactorState
from napari_tvnmf.solvers.common.threads import Work, reporting
from napari_tvnmf.solvers.comparators import lee_seung, spa_steps
from napari_tvnmf.solvers.tvnmf.factorize import factorize_tv

_STAGE = "Unmixing"


def require_memory(job: Job, settings: UnmixSettings) -> None:
    """These methods cannot be tiled: refuse a cube that is too large before reading it."""
    per_pixel = 4 * (3 * job.source.n_bands + 40 * (settings.n_endmembers or 8))
    name = "Unmixing with given weights" if settings.method == "tv-nmf" else settings.method
    memory_budget.require(job.source.n_pixels * per_pixel, settings.memory_limit, name)


def factorize(
    job: Job, reader: SpectrumReader, count: int, known: Array, settings: UnmixSettings
) -> Steps[tuple[Factorization, Array]]:
    """The factors, with abundances that sum to one, and each pixel's brightness."""
    bands = reader.bands
    values, valid = yield from within(read_whole(job.source, reader), 0, 0.05)
    solving: Generator[FactorState, None, Factorization]
    if settings.method == "spa":
        found = yield from reporting(_by_spa(values, valid, count, known), Progress(_STAGE, 0.5))
        return found, np.ones(valid.shape, np.float32)
    if settings.method == "lee-seung":
        if len(known):
            raise InputError("lee-seung cannot hold known spectra. Use the method tv-nmf.")
        solving = lee_seung(
            values[valid],
            count,
            seed=settings.seed,
            tol=settings.tol,
            max_iterations=settings.max_iterations,
        )
    else:
        assert settings.weights is not None
        spatial, spectral = settings.weights
        solving = factorize_tv(
            values,
            count,
            [*(spatial * weight for weight in job.axis_weights), spectral],
            valid=valid,
            band_links=bands.links,
            known=known if len(known) else None,
            solver=settings.solver,
            tol=settings.tol,
            rho=settings.rho,
            max_iterations=settings.max_iterations,
        )

    def on_image(endmembers: Array, abundances: Array) -> tuple[Array, Array, Array]:
        if settings.method == "lee-seung":
            return _normalized(endmembers, abundances, valid)
        return endmembers, abundances, np.ones(valid.shape, np.float32)

    def snapshot(state: FactorState) -> Snapshot:
        assert state.factors is not None
        endmembers, abundances, _ = on_image(*state.factors())
        return Snapshot(bands.spread(endmembers), np.where(valid[..., None], abundances, np.nan))

    def progress(state: FactorState) -> Progress:
        # The number of iterations is not known beforehand, and is usually in the hundreds.
        fraction = max(state.iteration / settings.max_iterations, 1 - 200 / (200 + state.iteration))
        return Progress(_STAGE, fraction, state.factors and partial(snapshot, state))

    found = yield from relayed(solving, progress)
    endmembers, abundances, brightness = on_image(found.endmembers, found.abundances)
    course = found.iterations, found.objective_history, found.converged, found.rho
    return Factorization(endmembers, abundances, *course), brightness


def _by_spa(values: Array, valid: Array, count: int, known: Array) -> Work[Factorization]:
    """The pixels that SPA picks, then least squares on the simplex."""
    pixels = values.reshape(-1, values.shape[-1])
    chosen = yield from spa_steps(pixels, count - len(known), known=known, valid=valid.ravel())
    endmembers = np.vstack([known, np.maximum(pixels[chosen], 0)])
    center = endmembers.mean(axis=0)
    unit = np.abs(endmembers).max() or 1.0
    edges = (endmembers - center) / unit
    correlations = pixels @ (edges / unit).T.astype(pixels.dtype) - edges @ center / unit
    abundances = yield from least_squares_steps(edges @ edges.T, correlations)
    abundances = abundances.reshape(*valid.shape, count).astype(np.float32)
    return Factorization(endmembers, abundances, 0, np.empty(0), True)


def _normalized(endmembers: Array, amounts: Array, valid: Array) -> tuple[Array, Array, Array]:
    """Plain NMF's factors as equally long endmembers, fractions, and a brightness about one."""
    lengths = np.maximum(np.linalg.norm(endmembers, axis=1), np.finfo(float).tiny)
    amounts = amounts * lengths + np.finfo(float).tiny
    totals = amounts.sum(axis=1)
    abundances = np.zeros((*valid.shape, len(endmembers)), np.float32)
    brightness = np.zeros(valid.shape, np.float32)
    abundances[valid], brightness[valid] = amounts / totals[:, None], totals / totals.mean()
    return endmembers / lengths[:, None] * totals.mean(), abundances, brightness

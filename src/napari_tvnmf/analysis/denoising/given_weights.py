"""Denoising by the paper's objective as it stands, or by one of its comparators."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from napari_tvnmf.analysis.execution.blocks import each_block, read_whole
from napari_tvnmf.analysis.execution.tiles import Solution
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import Progress, Steps, relayed, within
from napari_tvnmf.solvers.common.threads import reporting
from napari_tvnmf.solvers.comparators import median_filter_steps, wiener_filter_steps
from napari_tvnmf.solvers.tv.denoise import TVState, WarmStart, denoise_tv

_FILTERS = {"median": median_filter_steps, "wiener": wiener_filter_steps}


@dataclass
class TVCache:
    """The last solution's duals, from which the next one starts."""

    warm: WarmStart | None = None


class GivenWeightsDenoiser:
    """Works on the bands as they are, with no noise model and no subspace."""

    reads_once = False

    def __init__(
        self, reader: SpectrumReader, axis_weights: tuple[float, ...], settings: DenoiseSettings
    ) -> None:
        self.reader, self.bands = reader, reader.bands
        self.axis_weights, self.settings = axis_weights, settings
        self.details: dict[str, Any] = {}
        n_terms = len(axis_weights) + 1
        single = settings.solver == "auto" and settings.tol >= 1e-5
        copies = 3 if settings.method != "tv" else 5 + n_terms if single else 10 + 8 * n_terms
        self.bytes_per_pixel = 4.0 * len(self.bands.positions) * copies

    def new_cache(self) -> TVCache:
        return TVCache()

    def steps(self, source: PixelSource, strength: float, cache: TVCache) -> Steps[Solution]:
        values, valid = yield from within(read_whole(source, self.reader), 0, 0.05)
        if self.settings.method in _FILTERS:
            solving = _filter_steps(values, valid, self.settings.method)
        else:
            assert self.settings.weights is not None
            spatial, spectral = self.settings.weights
            weights = [*(spatial * weight for weight in self.axis_weights), spectral]
            links, isotropic = self.bands.links, self.settings.isotropic
            solving = tv_steps(
                values, weights, valid, links, self.settings, cache, isotropic=isotropic
            )
        solution = yield from within(solving, 0.05, 0.95)
        clean = solution.images["data"]
        if values is source.data and clean.dtype.itemsize >= values.dtype.itemsize:
            return solution
        # The solver turns to float64 where float32 could not keep its proof of accuracy.
        data = np.empty(source.data.shape, np.result_type(clean, source.float_type))

        def restore(block: PixelSource, region: Region) -> None:
            data[region] = restored(clean[region], valid[region], block, self.bands)

        yield from within(each_block(source, restore, lambda *_: None, "Assembling"), 0.95, 1)
        solution.images["data"] = data
        return solution


def tv_steps(
    noisy: Array,
    weights: Sequence[float],
    valid: Array,
    links: Array | None,
    settings: DenoiseSettings,
    cache: TVCache,
    *,
    isotropic: bool,
) -> Steps[Solution]:
    """The TV solver under a user's settings, warm-started from `cache`."""

    def progress(state: TVState) -> Progress:
        done = math.log(min(max(state.gap, settings.tol), 1)) / math.log(min(settings.tol, 0.5))
        return Progress("Denoising", min(done, 1) ** 2)

    solving = denoise_tv(
        noisy,
        weights,
        isotropic=isotropic,
        valid=None if valid.all() else valid,
        band_links=links,
        solver=settings.solver,
        tol=settings.tol,
        rho=settings.rho,
        max_iterations=settings.max_iterations,
        warm=cache.warm,
    )
    solved = yield from relayed(solving, progress)
    cache.warm = solved.warm
    details = {} if solved.rho is None else {"rho": solved.rho}
    course = solved.iterations, solved.objective_history, solved.converged, solved.gap
    return Solution({"data": solved.data}, *course, details)


def restored(clean: Array, valid: Array, block: PixelSource, bands: UsedBands) -> Array:
    """`clean` on the cube's own bands, with the input's values wherever it took no part."""
    raw = block.data
    missing = None if raw.dtype.kind != "f" else ~np.isfinite(raw)
    if bands.are_all and valid.all() and (missing is None or not missing.any()):
        return clean
    full = raw.astype(np.result_type(clean, block.float_type))
    bands.put(full, clean)
    full[~valid] = raw[~valid]
    if missing is not None:
        full[missing] = raw[missing]
    return full


def _filter_steps(values: Array, valid: Array, method: str) -> Steps[Solution]:
    if valid.any() and not valid.all():
        # The filters know no masks, so a masked pixel stands in as its nearest valid one.
        nearest = distance_transform_edt(~valid, return_distances=False, return_indices=True)
        values = values[tuple(nearest)]
    clean = yield from reporting(_FILTERS[method](values), Progress("Filtering", 0.5))
    return Solution({"data": clean}, 0, np.empty(0), True)

"""Abundance and brightness maps for given endmembers, smoothed as much as the noise calls for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.execution.tiles import Solution
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.unmixing.abundances.normalization import (
    NormalizedSimplex,
    PixelProjections,
)
from napari_tvnmf.analysis.unmixing.abundances.residuals import STAGE, FitMeter
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.analysis.unmixing.sampling.outcasts import blank_pixels
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import amounts_of
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Snapshot, Steps, within
from napari_tvnmf.solvers.abundances.bias import unbiased
from napari_tvnmf.solvers.abundances.objective import AbundanceObjective
from napari_tvnmf.solvers.abundances.primal_dual import AbundanceSolver
from napari_tvnmf.solvers.common.threads import reporting

_STAGE = "Smoothing the maps"
_TV_OF_BRIGHTNESS = 0.4


class _Measured(NamedTuple):
    """All that is kept of the spectra. `fit` are the `FitMeter`'s measures, and the rest masks."""

    pixels: PixelProjections
    fit: Array
    present: Array
    valid: Array
    saturated: Array
    blank: Array


@dataclass
class _MapCache:
    problem: tuple[_Measured, AbundanceSolver] | None = None


class AbundanceEstimator:
    """Fits each pixel, over its brightness, by a point of the endmembers' simplex, with TV."""

    reads_once = True

    def __init__(
        self,
        materials: MixingModel,
        statistics: CubeStatistics,
        axis_weights: tuple[float, ...],
        settings: UnmixSettings,
    ) -> None:
        self.materials, self.axis_weights, self.settings = materials, axis_weights, settings
        self.reader, self.noise = statistics.scan.reader, statistics.noise
        self.bands = self.reader.bands
        self._meter = FitMeter(self.noise, materials, statistics.moments.mean)
        per_map = 14 if materials.is_calibrated else 11
        self.bytes_per_pixel = 4.0 * (
            per_map * len(materials.endmembers) + self._meter.n_measures + 24
        )
        self.simplex = NormalizedSimplex(materials, self.noise)
        self._against_noise, self._against_texture = self.simplex.tv_weights(statistics)

    def tv_weights(self, strength: float) -> Array:
        """Each map's λ. Up to a strength of one it spares texture, and from four on erases it."""
        beyond_noise = (max(strength - 1, 0) / 3) ** 2
        return strength * self._against_noise + beyond_noise * self._against_texture

    def new_cache(self) -> _MapCache:
        return _MapCache()

    def steps(self, source: PixelSource, strength: float, cache: _MapCache) -> Steps[Solution]:
        if cache.problem is None:
            measured = yield from within(self._measure(source), 0, 0.3)
            solver = AbundanceSolver(source.shape, len(self.simplex.gram), valid=measured.valid)
            cache.problem = measured, solver
        (pixels, measures, present, valid, saturated, blank), solver = cache.problem

        def snapshot() -> Snapshot:
            mixtures = solver.maps()
            level = self.simplex.best_level(pixels, mixtures)
            maps, brightness = self.simplex.in_own_scale(mixtures, level)
            if self.materials.maps_are_amounts:
                maps = amounts_of(maps, brightness)
            maps[~valid] = np.nan
            return Snapshot(self.bands.spread(self.materials.endmembers), maps)

        solved = yield from within(self._mix(pixels, valid, solver, strength, snapshot), 0.3, 0.85)
        mixtures = solved.images["mixtures"]
        level = self.simplex.best_level(pixels, mixtures)
        if self.materials.maps_are_amounts and self.materials.free_brightness and strength:
            level = yield from within(self._smoothed(level, pixels, valid, strength), 0.85, 0.9)
        maps = self.simplex.in_own_scale(mixtures, level)
        if self.materials.is_calibrated and (plain := self.simplex.plain_amounts(pixels)):
            correcting = unbiased(*maps, *plain, np.sqrt(pixels.variance), valid)
            maps = yield from reporting(correcting, Progress(_STAGE, 0.9))
        fitting = self._meter.images(measures, present, *maps)
        images = yield from reporting(fitting, Progress(STAGE, 1))
        for name in ("brightness", "residual", "error", "spread") if blank.any() else ():
            images[name][blank] = 0
        kept = self.simplex.noise_kept(self.tv_weights(strength))
        errors = self.simplex.errors(pixels, mixtures, kept, images["residual"])
        errors[np.nonzero(~valid)] = np.nan
        if self.reader.faults and self.reader.faults.ceiling is not None:
            images["saturated"] = saturated & valid
        return replace(solved, images=images | {"abundance_error": errors})

    def _measure(self, source: PixelSource) -> Steps[_Measured]:
        correlations = np.empty((len(self.simplex.gram), *source.shape), np.float32)
        pixels = PixelProjections(correlations, *np.empty((3, *source.shape), np.float32))
        fit = np.empty((self._meter.n_measures, *source.shape), np.float32)
        valid, saturated, lit, blank = np.ones((4, *source.shape), bool)
        model = self.materials
        # Without a background, and with free brightness, the fit itself leaves padding empty.
        skips_blank = model.maps_are_amounts and (
            model.background is not None or not model.free_brightness
        )

        def measure(block: PixelSource, region: Region) -> None:
            values, valid[region] = self.reader.read(block)
            saturated[region] = self.reader.saturated(block)
            blank[region] = skips_blank and blank_pixels(values) & valid[region]
            fit[(slice(None), *region)] = self._meter.measure(values)
            if values.ndim > 3:
                lit[region] = values.any(axis=-1)
            measures = self.simplex.measure(values.reshape(-1, len(self.bands)))
            for image, part in zip(pixels, measures, strict=True):
                place = image[(slice(None),) * (part.ndim - 1) + region]
                place[:] = part.reshape(place.shape)

        yield from each_block(source, measure, lambda *_: None, "Fitting each pixel")
        # A blank plane must not be smoothed into its neighbours.
        in_lit_plane = valid & lit.any(axis=(-2, -1), keepdims=True)
        return _Measured(pixels, fit, valid, in_lit_plane, saturated, blank)

    def _mix(
        self,
        pixels: PixelProjections,
        valid: Array,
        solver: AbundanceSolver,
        strength: float,
        snapshot: Callable[[], Snapshot],
    ) -> Steps[Solution]:
        """The best mixtures of the levelled endmembers that the solver reaches."""
        axis_weights = [weight if strength else 0 for weight in self.axis_weights]
        terms = self.simplex.gram, np.moveaxis(pixels.correlations, 0, -1), axis_weights
        # Weights of 1/σ, not 1/σ², keep the smoothing in step with each pixel's own noise.
        per_map, per_pixel = self.tv_weights(strength), pixels.level / np.sqrt(pixels.variance)
        setting = solver.set_problem(*terms, endmember_weights=per_map, pixel_weights=per_pixel)
        yield from reporting(setting, Progress(_STAGE, 0))

        objective = AbundanceObjective(*terms, per_map, per_pixel, valid)
        # Measuring costs as much as several steps, so large images are measured less often.
        interval = min(max(pixels.correlations.size // 20_000, 1), 30)
        progress, tolerance = Progress(_STAGE, 0, snapshot), self.settings.step_tolerance
        best = solver.maps()
        history = [(yield from reporting(objective(best), progress))]
        first, most = solver.iterations, self.settings.max_iterations
        iterations, measured, converged = 0, 0, len(per_map) == 1
        while not converged and iterations < most:
            residual = yield from reporting(solver.advance(most - iterations), progress)
            iterations, converged = solver.iterations - first, residual <= tolerance
            done = math.log(min(max(residual, tolerance), 1)) / math.log(tolerance)
            progress = Progress(_STAGE, max(done, progress.fraction), snapshot)
            if converged or iterations >= min(measured + interval, most):
                mixtures, measured = solver.maps(), iterations
                value = yield from reporting(objective(mixtures), progress)
                best = mixtures if value <= history[-1] else best
                history.append(min(value, history[-1]))
        return Solution({"mixtures": best}, iterations, np.array(history), converged)

    def _smoothed(
        self, level: Array, pixels: PixelProjections, valid: Array, strength: float
    ) -> Steps[Array]:
        """The brightness under TV of its own, so that an empty background shows no noise."""
        solver = AbundanceSolver(valid.shape, 1, simplex=False, valid=valid)
        weight = _TV_OF_BRIGHTNESS * strength * self.simplex.level_noise
        setting = solver.set_problem(
            np.ones((1, 1)),
            level[..., None],
            [weight * along_axis for along_axis in self.axis_weights],
            pixel_weights=pixels.variance**-0.5,
        )
        progress = Progress("Smoothing the brightness", 0)
        yield from reporting(setting, progress)
        solving = solver.solve(self.settings.step_tolerance, self.settings.max_iterations)
        yield from reporting(solving, progress)
        return solver.maps()[0]

"""Abundance and brightness maps for given endmembers, smoothed as much as the noise calls for."""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.analysis.blocks import each_block
from napari_tvnmf.analysis.cloud import sensitivities
from napari_tvnmf.analysis.fit import with_fit
from napari_tvnmf.analysis.learning import Materials
from napari_tvnmf.analysis.noise import MEDIAN_SQUARE_OF_NOISE
from napari_tvnmf.analysis.source import Region, Source
from napari_tvnmf.analysis.statistics import Statistics
from napari_tvnmf.analysis.tiles import Solution
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Snapshot, Steps, within
from napari_tvnmf.solvers.abundances import AbundanceSolver
from napari_tvnmf.solvers.threads import reporting

_STAGE = "Smoothing the maps"
_TV = 0.6
_TV_OF_BRIGHTNESS = 0.4


class _Pixels(NamedTuple):
    """What the fit needs of each pixel.

    `level` is its brightness as measured, `variance` its relative noise, and `products` its inner
    products with each edge from the simplex's centre, and last with that centre.
    """

    products: Array
    level: Array
    variance: Array
    valid: Array


class Mapper:
    """Fits each pixel, over its brightness, by a point of the endmembers' simplex, with TV.

    With free brightness the endmembers are first scaled to one `level` along their mean direction.
    A pixel's level is then its brightness, whatever its mixture, and the problem stays convex.
    """

    def __init__(
        self,
        materials: Materials,
        statistics: Statistics,
        axis_weights: tuple[float, ...],
        settings: UnmixSettings,
    ) -> None:
        bands, noise = statistics.survey.bands, statistics.noise
        self.materials, self.bands, self.noise, self.settings = materials, bands, noise, settings
        self.axis_weights = axis_weights
        vertices = materials.endmembers / materials.scale
        count = len(vertices)
        self.bytes_per_pixel = 4.0 * (11 * count + 24)
        self.levels, direction = np.ones(count), np.zeros(len(bands))
        if materials.free_brightness:
            direction = np.mean(vertices / np.linalg.norm(vertices, axis=1, keepdims=True), axis=0)
            direction /= np.mean(vertices @ direction)
            self.levels = vertices @ direction
        self.vertices = vertices / self.levels[:, None]
        center = self.vertices.mean(axis=0)
        edges = self.vertices - center
        self.gram, self.offset = edges @ edges.T, (edges @ center).astype(np.float32)
        rows = np.vstack([edges, center, direction]) / materials.scale
        self.projection = np.c_[rows.T, noise.level_weights].astype(np.float32)

        self.level_noise = float(np.linalg.norm(direction * noise.sigma / materials.scale))
        self.tv_weights = _tv_weights(self.vertices, direction, materials.scale, statistics)

    def steps(self, source: Source, strength: float, kept: dict[str, Any]) -> Steps[Solution]:
        if "pixels" not in kept:
            kept["pixels"] = yield from within(self._project(source), 0, 0.2)
        pixels = kept["pixels"]
        if "solver" not in kept:
            kept["solver"] = AbundanceSolver(source.shape, len(self.gram), valid=pixels.valid)
        solved = yield from within(self._mix(pixels, kept["solver"], strength), 0.2, 0.75)
        abundances, brightness = self._in_own_scale(pixels, solved.images["mixtures"])
        if self.materials.dark_background and strength:
            brightness = yield from within(self._smoothed(pixels, solved, strength), 0.75, 0.8)
        fitting = with_fit(
            source, self.bands, self.noise, self.materials.endmembers, abundances, brightness
        )
        images = yield from within(fitting, 0.8, 1)
        return Solution(images, solved.iterations, solved.objective_history, solved.converged)

    def _project(self, source: Source) -> Steps[_Pixels]:
        projected = np.empty((*source.shape, self.projection.shape[1]), np.float32)
        valid = np.empty(source.shape, bool)

        def project(block: Source, region: Region) -> None:
            values, valid[region] = self.bands.read(block)
            flat = values.reshape(-1, values.shape[-1]) @ self.projection
            projected[region] = flat.reshape(*block.shape, -1)

        yield from each_block(source, project, lambda *_: None, "Fitting each pixel")
        variance = self.noise.relative_variance(projected[..., -1])
        level = np.ones(source.shape, np.float32)
        if self.materials.free_brightness:
            level = np.maximum(projected[..., -2], np.float32(self.level_noise) * np.sqrt(variance))
        return _Pixels(projected[..., :-2], level, variance, valid)

    def _mix(self, pixels: _Pixels, solver: AbundanceSolver, strength: float) -> Steps[Solution]:
        """Solve for the mixtures of the levelled endmembers."""
        correlations = pixels.products[..., :-1] / pixels.level[..., None] - self.offset
        # Weights of 1/σ, not 1/σ², keep the smoothing in step with each pixel's own noise.
        pixel_weights = pixels.level / np.sqrt(pixels.variance) * pixels.valid
        axis_weights = [strength * weight for weight in self.axis_weights]

        def snapshot() -> Snapshot:
            abundances, brightness = self._in_own_scale(pixels, solver.abundances())
            maps = abundances * (brightness[..., None] if self.materials.dark_background else 1)
            maps[~pixels.valid] = np.nan
            return Snapshot(self.bands.spread(self.materials.endmembers), maps)

        setting = solver.set_problem(
            self.gram,
            correlations,
            axis_weights,
            endmember_weights=self.tv_weights,
            pixel_weights=pixel_weights,
        )
        yield from reporting(setting, Progress(_STAGE, 0))
        objective = _Objective(self, correlations, pixel_weights, axis_weights, pixels.valid)
        history = [objective(solver.abundances())]
        tolerance, iterations = self.settings.step_tolerance, 0
        # Measuring costs as much as several steps, so large images are measured less often.
        interval = min(max(correlations.size // 50_000, 1), 20)
        progress = Progress(_STAGE, 0, snapshot)
        converged = len(self.gram) == 1
        while not converged and iterations < self.settings.max_iterations:
            residual = yield from reporting(solver.step(), progress)
            iterations, converged = iterations + 1, residual <= tolerance
            done = math.log(min(max(residual, tolerance), 1)) / math.log(tolerance)
            progress = Progress(_STAGE, max(done, progress.fraction), snapshot)
            if iterations % interval == 0 and not converged:
                history.append(objective(solver.abundances()))
        mixtures = solver.abundances()
        history.append(objective(mixtures))
        return Solution({"mixtures": mixtures}, iterations, np.array(history), converged)

    def _best_level(self, pixels: _Pixels, mixtures: Array) -> Array:
        along = np.einsum("...k,...k", mixtures, pixels.products[..., :-1])
        gram = (self.vertices @ self.vertices.T).astype(np.float32)
        level: Array = (along + pixels.products[..., -1]) / _quadratic(mixtures, gram)
        return level

    def _in_own_scale(self, pixels: _Pixels, mixtures: Array) -> tuple[Array, Array]:
        """Abundances and brightness for the endmembers as they are, not as levelled."""
        if not self.materials.free_brightness:
            return mixtures, np.ones(mixtures.shape[:-1], np.float32)
        inverse = (1 / self.levels).astype(np.float32)
        total = mixtures @ inverse
        abundances = mixtures * inverse
        abundances /= total[..., None]
        return abundances, np.maximum(self._best_level(pixels, mixtures), 0) * total

    def _smoothed(self, pixels: _Pixels, solved: Solution, strength: float) -> Steps[Array]:
        """The brightness under TV of its own, so that an empty background shows no noise."""
        mixtures = solved.images["mixtures"]
        solver = AbundanceSolver(pixels.valid.shape, 1, simplex=False, valid=pixels.valid)
        weight = _TV_OF_BRIGHTNESS * strength * self.level_noise
        setting = solver.set_problem(
            np.ones((1, 1)),
            self._best_level(pixels, mixtures)[..., None],
            [weight * along_axis for along_axis in self.axis_weights],
            pixel_weights=pixels.variance**-0.5,
        )
        progress = Progress("Smoothing the brightness", 0)
        yield from reporting(setting, progress)
        solving = solver.solve(self.settings.step_tolerance, self.settings.max_iterations)
        yield from reporting(solving, progress)
        brightness: Array = solver.abundances()[..., 0] * (
            mixtures @ (1 / self.levels).astype("f4")
        )
        return brightness


def _tv_weights(vertices: Array, direction: Array, scale: Array, statistics: Statistics) -> Array:
    """Each map's weight of TV: about 1/s for a map whose noise is s, and less if it is rough."""
    survey, noise = statistics.survey, statistics.noise
    center = vertices.mean(axis=0)
    sensitivity = sensitivities(vertices)
    # A map's noise is greatest with the other maps free, and least with them held by constraints.
    free = np.linalg.norm(sensitivity, axis=0)
    if not free.all():
        return np.zeros(len(vertices))
    firmness = free**-0.75 * np.linalg.norm(vertices - center, axis=1) ** 0.25
    weights: Array = _TV * np.sqrt(np.mean((noise.sigma / scale) ** 2)) * firmness
    if len(survey.details) != len(survey.means):
        return weights
    # Where neighbours typically differ by more than noise, that is texture, which TV would erase.
    reading = (sensitivity - np.outer(direction, center @ sensitivity)) / scale[:, None]
    reading /= np.linalg.norm(reading * noise.sigma[:, None], axis=0) + 1e-300
    some = slice(None, None, max(len(survey.means) // 2048, 1))
    variance = noise.relative_variance(survey.means[some] @ noise.level_weights)
    squares = (survey.details[some] @ reading) ** 2 / variance[:, None]
    roughness = np.maximum(np.median(squares, axis=0) / MEDIAN_SQUARE_OF_NOISE, 1)
    own_noise = np.minimum(roughness, statistics.components.own_noise.max())
    weights *= own_noise**1.5 / roughness
    return weights


def _quadratic(vectors: Array, matrix: Array) -> Array:
    flat = vectors.reshape(-1, len(matrix))
    values: Array = np.einsum("pk,pk->p", flat @ matrix, flat)
    return values.reshape(vectors.shape[:-1])


class _Objective:
    """The maps' objective, counted from the best fit without constraints or TV."""

    def __init__(
        self,
        mapper: Mapper,
        correlations: Array,
        pixel_weights: Array,
        axis_weights: list[float],
        valid: Array,
    ) -> None:
        count = len(mapper.gram)
        inverse = np.linalg.pinv(mapper.gram, rcond=1e-10, hermitian=True).astype(np.float32)
        self._best = (correlations.reshape(-1, count) @ inverse).reshape(correlations.shape)
        self._best += np.float32(1 / count)
        self._gram, self._tv_weights = mapper.gram.astype("f4"), mapper.tv_weights.astype("f4")
        self._pixel_weights, self._axis_weights, self._valid = pixel_weights, axis_weights, valid

    def __call__(self, mixtures: Array) -> float:
        misfit = _quadratic(mixtures - self._best, self._gram)
        total = float(np.sum(self._pixel_weights * misfit, dtype=float)) / 2
        for axis, weight in enumerate(self._axis_weights):
            if weight:
                steps = np.diff(mixtures, axis=axis)
                sizes = np.abs(steps, out=steps).reshape(-1, len(self._gram)) @ self._tv_weights
                linked = np.delete(self._valid, 0, axis) & np.delete(self._valid, -1, axis)
                total += weight * float(np.sum(sizes * linked.ravel(), dtype=float))
        return total

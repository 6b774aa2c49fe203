"""Automatic denoising: TV on the eigen-images of the whitened cube.

With Z the whitened spectra's coordinates in the signal subspace, each over its own noise,

    pilot = argmin over X of ½‖X − Z‖² + λ · Σ_component TV(X)

and the pilot then guides a Wiener filter of Z. Denoising eigen-images is the recipe of FastHyDe
(Zhuang and Bioucas-Dias, 2018).
"""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from napari_tvnmf.analysis.denoising.faint_signals import CellSums, faint_directions
from napari_tvnmf.analysis.denoising.given_weights import TVCache, restored, tv_steps
from napari_tvnmf.analysis.denoising.rare_signals import RareResiduals
from napari_tvnmf.analysis.denoising.trace_lines import count_size, line_directions
from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.execution.tiles import Solution
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import Progress, Steps, within
from napari_tvnmf.solvers.common.threads import reporting
from napari_tvnmf.solvers.tv.patch_wiener import refine

_log = logging.getLogger(__name__)

_PROJECTING = "Projecting on the signal"

_TV = 0.75
"""The weight of isotropic TV for noise of unit variance."""

_FEW_BANDS = 12
"""With no more bands than this, every component is kept."""


class _EigenImages(NamedTuple):
    basis: Array
    coordinates: Array
    variance: Array
    valid: Array


@dataclass
class _EigenImageCache(TVCache):
    images: _EigenImages | None = None


class SubspaceDenoiser:
    """Keeps the components above the noise, and denoises each one's image.

    What the components leave out is dropped, except where it is too strong to be noise: that keeps
    a spectrum which occurs in too few pixels to make a component.
    """

    reads_once = False

    def __init__(
        self, statistics: CubeStatistics, axis_weights: tuple[float, ...], settings: DenoiseSettings
    ) -> None:
        self.bands, self.noise = statistics.scan.bands, statistics.noise
        self.reader, self.details = statistics.scan.reader, statistics.details
        self.axis_weights, self.settings = axis_weights, settings
        components, n_bands = statistics.components, len(self.bands)
        self.rank = n_bands if n_bands <= _FEW_BANDS else max(components.n_significant, 1)
        self.basis = components.vectors[: self.rank].astype(np.float32)
        if n_bands <= _FEW_BANDS:
            details = statistics.scan.details / self.noise.sigma
            # Channels that show unrelated things have sparser edges than any blend of them.
            if np.abs(details).sum() < np.abs(details @ self.basis.T).sum():
                self.basis = np.eye(n_bands, dtype=np.float32)
        self.own_deviation = np.sqrt(components.own_noise[: self.rank], dtype=np.float32)
        pixels = statistics.scan.pixels
        self.center = statistics.moments.mean.astype(pixels.dtype)
        self.sigma = self.noise.sigma.astype(np.float32)
        self.bytes_per_pixel = (pixels.itemsize + 1) * len(
            statistics.scan.constant
        ) + 40.0 * self.rank

        sampled = pixels[:: max(len(pixels) // int(np.clip(2**21 // n_bands, 256, 4096)), 1)]
        whitened = self._whitened(sampled)
        fit = whitened @ self.basis.T @ self.basis
        variance = self.noise.relative_variance(
            sampled @ self.noise.level_weights.astype(sampled.dtype)
        )
        self.rare = RareResiduals(self.noise, whitened, fit, variance)
        self._count = count_size(whitened - fit, self.noise)

    def new_cache(self) -> _EigenImageCache:
        return _EigenImageCache()

    def steps(
        self, source: PixelSource, strength: float, cache: _EigenImageCache
    ) -> Steps[Solution]:
        if cache.images is None:
            cache.images = yield from within(self._project(source), 0, 0.15)
        basis, coordinates, variance, valid = cache.images
        own_deviation = np.pad(self.own_deviation, (0, len(basis) - self.rank), constant_values=1)
        noisy = coordinates / own_deviation
        # Dividing by the local noise lets one weight serve bright and dark places.
        deviation = np.sqrt(variance)[..., None]
        tv_weight = _TV * strength * (1 + self.noise.correlation)
        weights = [*(tv_weight * weight for weight in self.axis_weights), 0.0]
        solving = tv_steps(
            noisy / deviation, weights, valid, None, self.settings, cache, isotropic=True
        )
        solution = yield from within(solving, 0.15, 0.6)
        smooth = solution.images["data"].astype(np.float32, copy=False) * deviation
        if strength:
            refining = refine(
                noisy, smooth, np.float32(strength) * variance, valid, self.noise.correlation
            )
            refined = yield from reporting(refining, Progress("Restoring detail", 0.7))
            # With few bands to share an edge, the filter leaves noise beside it that TV does not.
            smooth = refined if len(self.bands) > _FEW_BANDS else 0.7 * refined + 0.3 * smooth
        smooth *= own_deviation
        data = yield from within(self._expand(source, cache.images, smooth), 0.85, 1)
        solution.images["data"] = data
        solution.details.update(components=len(basis), spatial_weight=tv_weight)
        return solution

    def _whitened(self, pixels: Array) -> Array:
        whitened = (pixels - self.center).astype(np.float32, copy=False)
        whitened /= self.sigma
        return whitened

    def _project(self, source: PixelSource) -> Steps[_EigenImages]:
        coordinates = np.empty((*source.shape, self.rank), np.float32)
        level, valid = np.zeros(source.shape, np.float32), np.empty(source.shape, bool)
        cells = CellSums(source.shape, len(self.bands))

        def project(block: PixelSource, region: Region) -> tuple[Region, Array]:
            values, valid[region] = self.reader.read(block, block.float_type)
            whitened = self._whitened(values)
            coordinates[region] = _projected(whitened, self.basis)
            if self.noise.slope:
                level[region] = values @ self.noise.level_weights.astype(values.dtype)
            return cells.of_block(whitened, valid[region], region)

        yield from within(each_block(source, project, cells.add, _PROJECTING), 0, 0.7)
        if self.noise.slope:
            window = (1,) * (valid.ndim - 2) + (3, 3)
            covered = uniform_filter(valid.astype(np.float32), window)
            level = uniform_filter(level * valid, window) / np.maximum(covered, 1e-3)
        variance, basis = self.noise.relative_variance(level), self.basis
        if self.rank < len(self.bands):
            windows = cells.windows(basis, self.rare.at_least(variance) * valid)
            faint = faint_directions(windows, self.rare.weights)
            lines = line_directions(windows, basis, faint, self.noise.sigma, self._count)
            faint = np.r_[faint, lines][: len(self.bands) - self.rank]
            if len(faint):
                _log.info("%d more components hold faint, local signals", len(faint))
                more = yield from within(self._project_on(source, faint), 0.7, 1)
                coordinates, basis = np.concatenate([coordinates, more], -1), np.r_[basis, faint]
        coordinates[~valid] = 0
        return _EigenImages(basis, coordinates, variance, valid)

    def _project_on(self, source: PixelSource, directions: Array) -> Steps[Array]:
        def project(block: PixelSource, _: Region) -> Array:
            values, _valid = self.reader.read(block, block.float_type)
            return _projected(self._whitened(values), directions)

        coordinates = np.empty((*source.shape, len(directions)), np.float32)
        yield from each_block(source, project, coordinates.__setitem__, _PROJECTING)
        return coordinates

    def _expand(self, source: PixelSource, images: _EigenImages, smooth: Array) -> Steps[Array]:
        data, basis = np.empty(source.data.shape, source.float_type), images.basis

        def expand(block: PixelSource, region: Region) -> None:
            values, valid = self.reader.read(block, block.float_type)
            clean = smooth[region].reshape(-1, len(basis)) @ basis
            if len(basis) < len(self.bands):
                whitened = self._whitened(values).reshape(clean.shape)
                fit = images.coordinates[region].reshape(-1, len(basis)) @ basis
                self.rare.give_back(clean, whitened, fit, images.variance[region].ravel())
            clean *= self.sigma
            spectra = clean.astype(values.dtype, copy=False).reshape(values.shape)
            spectra += self.center
            data[region] = restored(spectra, valid, block, self.bands)

        yield from each_block(source, expand, lambda *_: None, "Assembling the cube")
        return data


def _projected(spectra: Array, directions: Array) -> Array:
    """The coordinates of (..., band) along some rows, as one matrix product."""
    coordinates: Array = spectra.reshape(-1, spectra.shape[-1]) @ directions.T
    return coordinates.reshape(*spectra.shape[:-1], -1)

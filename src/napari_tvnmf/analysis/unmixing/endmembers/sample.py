"""What the endmembers are learnt from: sampled pixels and patches in the signal subspace."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.estimation.subspace import Components, extended
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.unmixing.endmembers.candidates import Candidates, draw_candidates
from napari_tvnmf.analysis.unmixing.mixing_model import fit_scale
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.simplex.point_cloud import PhotonNoise, PointCloud

_LEAST_NOISE_LEFT = 0.1
"""Denoising leaves about this share of the noise's variance within the signal subspace."""

_DIM = 0.25
"""Below this share of the typical brightness, the background's own variation sets a pixel's hue."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Spectra are divided by `scale`. The candidates' variances are in those units."""

    statistics: CubeStatistics
    scale: Array
    centered: Components
    candidates: Candidates
    noise_variance: float

    @property
    def removed_noise(self) -> float:
        """The variance that denoising took away, over that which it left."""
        return 1 / max(self.statistics.noise_left, _LEAST_NOISE_LEFT) - 1


def draw_sample(
    source: PixelSource, statistics: CubeStatistics, n_directions: int, seed: int
) -> Steps[Sample]:
    scale, moments = fit_scale(statistics), statistics.moments
    centered = yield from moments.about_mean(scale, n_directions, statistics.components)
    basis = extended(centered.vectors[: n_directions - 1], moments.mean[None] / scale)
    drawn = yield from draw_candidates(
        source, statistics.scan, statistics.noise, scale, basis, seed
    )
    variance = float(np.mean((statistics.noise.sigma / scale) ** 2))
    variance *= max(statistics.noise_left, _LEAST_NOISE_LEFT)
    patches = drawn.patches._replace(variance=variance * drawn.patches.variance)
    drawn = replace(drawn, variance=variance * drawn.variance, patches=patches)
    return Sample(statistics, scale, centered, drawn, variance)


class SampleView:
    """The sample less its `background`, in a basis that also holds the `known` spectra."""

    def __init__(
        self, sample: Sample, known: Array, background: Array | None, *, free_brightness: bool
    ) -> None:
        self.sample, self.known, self.background = sample, known, background
        self.free_brightness = free_brightness
        self.basis = extended(sample.candidates.basis, known / sample.scale)

    def coordinates_of(self, spectra: Array) -> Array:
        coordinates: Array = spectra / self.sample.scale @ self.basis.T
        return coordinates

    def spectra_of(self, vertices: Array) -> Array:
        spectra: Array = np.maximum(vertices @ self.basis * self.sample.scale, 0)
        return spectra

    def shifted(self, coordinates: Array) -> Array:
        """The candidates' or the patches' coordinates in this basis, less the background."""
        padded = self._padded(coordinates)
        if self.background is None:
            return padded
        return padded - self.coordinates_of(self.background).astype(padded.dtype)

    def _padded(self, coordinates: Array) -> Array:
        if coordinates.shape[-1] == len(self.basis):
            return coordinates
        padded = np.zeros((*coordinates.shape[:-1], len(self.basis)), coordinates.dtype)
        padded[..., : coordinates.shape[-1]] = coordinates
        return padded

    @cached_property
    def cloud(self) -> PointCloud:
        drawn = self.sample.candidates
        n_windows, n_pixels = drawn.variance.shape
        cloud = PointCloud(
            self.shifted(drawn.coordinates).reshape(-1, len(self.basis)).astype(float),
            self._padded(drawn.contrasts).reshape(-1, len(self.basis)),
            np.ones(n_windows * n_pixels),
            drawn.variance.ravel().astype(float),
            np.tile(drawn.weight, n_windows),
            np.repeat(np.arange(n_windows), n_pixels),
            np.tile(drawn.pixel, n_windows),
            photons=self._photons(),
            removed_noise=self.sample.removed_noise,
        )
        if not self.free_brightness:
            return cloud
        return cloud.normalized(0 if self.background is None else _DIM)

    def _photons(self) -> PhotonNoise | None:
        noise, scale = self.sample.statistics.noise, self.sample.scale
        signal = self.sample.statistics.moments.mean - (
            0 if self.background is None else self.background
        )
        # Sparse counts are photon noise even where the pixels are all equally bright.
        share = (
            1.0
            if noise.quantum >= noise.sigma.max() / 3
            else min(noise.slope * float(signal @ noise.level_weights), 1)
        )
        if not (share > 0 and signal.sum() > 0):
            return None
        gain = share * np.sum(noise.sigma**2) / signal.sum()
        return PhotonNoise(self.basis, (1 - share) * (noise.sigma / scale) ** 2, gain / scale)

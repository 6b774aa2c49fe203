"""What the materials are learnt from: windows and patches in the signal subspace."""

from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.estimation.subspace import extended
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.unmixing.mixing_model import fit_scale
from napari_tvnmf.analysis.unmixing.rank import MOST_SUGGESTED, complexity, linear_rank
from napari_tvnmf.analysis.unmixing.sampling.patches import Patches
from napari_tvnmf.analysis.unmixing.sampling.windows import draw_windows
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.simplex.points import BandNoise, Points

_LEAST_NOISE_LEFT = 0.1
"""Denoising leaves about this share of the noise's variance within the signal subspace."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Spectra divided by `scale`, as `points` and as `patches`, in the points' basis.

    `pixel` is each point's flat index in the cube. `rank` components clearly outweigh the rest,
    and `complexity` tells of that rest. `blank_share` of the cube is padding, and is left out.
    """

    scale: Array
    points: Points
    patches: Patches
    pixel: Array
    rank: int
    complexity: float
    blank_share: float

    @property
    def flat(self) -> Array:
        """The coordinates of a spectrum of ones."""
        return self.coordinates_of(np.ones(len(self.scale)))

    def coordinates_of(self, spectra: Array) -> Array:
        coordinates: Array = spectra / self.scale @ self.points.basis.T
        return coordinates

    def spectra_of(self, coordinates: Array) -> Array:
        spectra: Array = coordinates @ self.points.basis * self.scale
        return spectra

    def spanning(self, known: Array) -> "Sample":
        """The same sample in a basis that also holds the `known` spectra."""
        points, patches = self.points, self.patches
        basis = extended(points.basis, known / self.scale)

        def padded(values: Array) -> Array:
            widths = [(0, 0)] * (values.ndim - 1) + [(0, len(basis) - values.shape[-1])]
            return np.pad(values, widths)

        values, contrasts = padded(points.values), padded(points.contrasts)
        return replace(
            self,
            points=replace(points, values=values, contrasts=contrasts, basis=basis),
            patches=patches._replace(coordinates=padded(patches.coordinates)),
        )


def usual_directions(statistics: CubeStatistics) -> int:
    """Enough for the materials that Run can suggest, a background, and one that is faint."""
    return min(statistics.components.n_significant, MOST_SUGGESTED) + 2


def draw_sample(
    source: PixelSource, statistics: CubeStatistics, n_directions: int, seed: int
) -> Steps[Sample]:
    """The basis holds the leading components, the mean spectrum and a flat one."""
    scale, moments, noise = fit_scale(statistics), statistics.moments, statistics.noise
    centered = yield from moments.about_mean(scale, n_directions, statistics.components)
    basis = extended(centered.vectors[:n_directions], np.array([moments.mean / scale, 1 / scale]))
    drawing = draw_windows(source, statistics.scan, noise, scale, basis, seed)
    points, patches, pixel, blank_share = yield from drawing

    left = max(statistics.noise_left, _LEAST_NOISE_LEFT)
    unit = left * float(np.mean((noise.sigma / scale) ** 2))
    points = replace(points, noise=unit * points.noise, removed_noise=1 / left - 1)
    points = replace(points, band_noise=_band_noise(statistics, scale))
    patches = patches._replace(variance=unit * patches.variance)
    ranks = linear_rank(statistics.components), complexity(statistics.components)
    return Sample(scale, points, patches, pixel, *ranks, blank_share)


def _band_noise(statistics: CubeStatistics, scale: Array) -> BandNoise | None:
    """A line through the mean spectrum's variance, as steep as the noise grows with brightness."""
    noise, mean = statistics.noise, statistics.moments.mean
    variance = (noise.sigma / scale) ** 2
    gain = noise.slope * float(noise.level_weights.sum()) * float(np.mean(noise.sigma**2))
    # Sparse counts are photon noise even where the pixels are all equally bright.
    if noise.quantum >= noise.sigma.max() / 3 and mean.sum() > 0:
        gain = max(gain, float(np.sum(noise.sigma**2) / mean.sum()))
    return BandNoise(variance - gain * mean / scale**2, gain / scale, variance) if gain else None

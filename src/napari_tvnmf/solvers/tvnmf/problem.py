"""The TV-NMF objective, in units where the pixels have a root mean square of one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.abundances.step_sizes import PixelRun
from napari_tvnmf.solvers.common.grid import contiguous
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses
from napari_tvnmf.solvers.comparators import spa_steps


class AbundanceSums(NamedTuple):
    """All that the objective needs of the abundances H: HᵀH, Hᵀ1, HᵀM centred, and their TV."""

    gram: Array
    totals: Array
    correlations: Array
    variation: float


class Problem:
    """The data M, the weights and the masks. Run `load` first.

    The pixels are held as float32 with their mean spectrum removed. That loses nothing, as the
    abundances sum to one, and keeps the misfit from drowning in the rounding of a large offset.
    Abundances are (pixel, n) here.
    """

    def __init__(
        self,
        shape: Sequence[int],
        n_endmembers: int,
        valid: Array | None,
        band_links: Array | None,
    ) -> None:
        *image_shape, self.n_bands = shape
        self.image = PixelRun(image_shape, valid, None)
        self.n_endmembers = n_endmembers
        self.valid = self.image.valid.ravel()
        self._all_valid = self.valid.all()
        self.band_links = np.ones(self.n_bands - 1, bool) if band_links is None else band_links
        # A small cube takes thousands of short steps, which threads would only slow.
        self._rows = blocks(self.image.count, self.n_bands, at_least=2048)

    def load(self, cube: Array, axis_weights: Sequence[float], known: Array | None) -> Work[Array]:
        """Take in the data, and return the first endmembers: `known`, then pure pixels by SPA."""
        pixels = (yield from contiguous(cube)).reshape(-1, self.n_bands)
        known = np.empty((0, self.n_bands)) if known is None else np.asarray(known, float)
        self.n_known = len(known)

        def sums(run: slice) -> tuple[Array, float]:
            values = pixels[run][self.valid[run]]
            return values.sum(axis=0, dtype=float), np.einsum("ij,ij", values, values, dtype=float)

        total, energy = map(sum, zip(*(yield from map_with_pauses(sums, self._rows)), strict=True))
        count = int(self.valid.sum())
        self.unit = math.sqrt(energy / (count * self.n_bands)) or 1.0
        mean = np.asarray(total / count, np.result_type(pixels, np.float32))
        self.mean = mean.astype(float) / self.unit
        self._centered = np.empty(pixels.shape, np.float32)

        def center(run: slice) -> float:
            values = self._centered[run]
            np.multiply(pixels[run] - mean, 1 / self.unit, out=values)
            values[~self.valid[run]] = 0
            return np.einsum("ij,ij", values, values, dtype=float)

        self.energy = float(sum((yield from map_with_pauses(center, self._rows))))
        self.spatial_weights = [weight / self.unit**2 for weight in axis_weights[:-1]]
        self.spectral_weight = axis_weights[-1] / self.unit
        self.axes = [axis for axis in self.image.strides if self.spatial_weights[axis] > 0]
        self.links = {axis: self.image.linked(axis).astype(np.float32) for axis in self.axes}
        n_free = self.n_endmembers - self.n_known
        purest = yield from spa_steps(pixels, n_free, known=known, valid=self.valid)
        return np.vstack([known, np.maximum(pixels[purest], 0)]) / self.unit

    def correlate(self, spectra: Array) -> Work[Array]:
        """(pixel, n): the inner products of the centred pixels with each of `spectra`."""
        spectra = spectra.astype(np.float32)
        # BLAS is nearly twice as fast with the few spectra as rows.
        correlations = np.empty((len(spectra), self.image.count), np.float32)

        def multiply(run: slice) -> None:
            np.matmul(spectra, self._centered[run].T, out=correlations[:, run])

        yield from map_with_pauses(multiply, self._rows)
        return correlations.T

    def abundance_terms(self, endmembers: Array) -> Work[tuple[Array, Array]]:
        """G and b of the misfit as a function of abundances that sum to one."""
        centered = endmembers - self.mean
        return centered @ centered.T, (yield from self.correlate(centered))

    def moments(self, abundances: Array) -> Work[AbundanceSums]:
        """The moments of `abundances`, over the valid pixels."""

        def sums(run: slice) -> AbundanceSums:
            part = abundances[run] if self._all_valid else abundances[run] * self.valid[run, None]
            variation = 0.0
            for axis, linked in self.links.items():
                stride = self.image.strides[axis]
                ahead = abundances[run.start + stride : run.stop + stride]
                steps = linked[run][: len(ahead)] @ np.abs(ahead - part[: len(ahead)])
                variation += self.spatial_weights[axis] * float(steps.sum())
            double, single = part.astype(float, copy=False), part.astype(np.float32, copy=False)
            correlations = (single.T @ self._centered[run]).astype(float)
            return AbundanceSums(
                double.T @ double, np.ones(len(part)) @ double, correlations, variation
            )

        parts = yield from map_with_pauses(sums, self._rows)
        return AbundanceSums._make(map(sum, zip(*parts, strict=True)))

    def endmember_terms(self, moments: AbundanceSums, endmembers: Array) -> tuple[Array, Array]:
        """G and b, (band, free), of the misfit as a function of the endmembers to be learnt."""
        known, free = slice(self.n_known), slice(self.n_known, None)
        correlations = moments.correlations + np.outer(moments.totals, self.mean)
        correlations = correlations[free] - moments.gram[free, known] @ endmembers[known]
        return moments.gram[free, free], correlations.T

    def objective(self, moments: AbundanceSums, endmembers: Array) -> float:
        """½‖M − HW‖² + Σ λs‖DH‖₁ + λt‖DW‖₁, for abundances that sum to one."""
        centered = endmembers - self.mean
        misfit = self.energy + np.sum(
            centered * (moments.gram @ centered - 2 * moments.correlations)
        )
        roughness = np.sum(np.abs(np.diff(endmembers)) * self.band_links)
        return float(max(misfit, 0) / 2 + moments.variation + self.spectral_weight * roughness)

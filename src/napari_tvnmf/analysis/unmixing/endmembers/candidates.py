"""A sample of pixels to learn endmembers from, at several scales, that keeps rare materials."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.estimation.scan import Scan, block_random
from napari_tvnmf.analysis.estimation.subspace import extended, leading_directions
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.unmixing.endmembers.patches import Patches, PatchGrid
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.common.pixel_sums import projections, window_means
from napari_tvnmf.solvers.common.quantiles import quantile

_RADII = (0, 1, 3, 7, 15)
"""Each sampled pixel comes as the means of three windows, the wider being less noisy."""

_FEWEST_COUNTS = 8
"""A window with fewer than this on average is too far from Gaussian, and a wider one is used."""

_SAMPLE_PIXELS = 8000
_TYPICAL_PIXELS = 4096
_ODD_PIXELS = 256
_ODD_PIXELS_A_BLOCK = 24
_MOST_RARE_DIRECTIONS = 4


@dataclass(frozen=True)
class Candidates:
    """Spectra ÷ scale as `coordinates` (radius, pixel, direction) in the orthonormal `basis`.

    `variance` (radius, pixel) is their noise, relative to an average pixel's. `weight` is how many
    pixels each stands for, relative to a random one: the odd ones, which were sought out, stand
    only for themselves. `pixel` is its flat index in the cube, and `contrasts` are those of
    `window_means`. The `patches` are in the same basis. Pixels of zeros are left out if `padded`.
    """

    basis: Array
    coordinates: Array
    contrasts: Array
    variance: Array
    weight: Array
    pixel: Array
    patches: Patches
    padded: bool


class _Pixels(NamedTuple):
    values: Array
    variance: Array
    contrasts: Array
    anomaly: Array
    pixel: Array
    own_values: Array


class _Drawn(NamedTuple):
    random: _Pixels
    odd: _Pixels
    coordinates: Array
    variance: Array
    places: Array


def draw_candidates(
    source: PixelSource, scan: Scan, noise: NoiseModel, scale: Array, basis: Array, seed: int
) -> Steps[Candidates]:
    """Random pixels, and those with the highest anomaly score, within `basis` or outside it."""
    rate = min(_SAMPLE_PIXELS / scan.n_present, 1.0)
    random_parts: list[_Pixels] = []
    odd_parts: list[_Pixels] = []

    grid = PatchGrid(source.shape, scan, seed)
    patches = grid.empty(len(basis) + _MOST_RARE_DIRECTIONS)
    in_patches = patches.coordinates.reshape(-1, patches.coordinates.shape[-1])

    def collect(_: Region, drawn: _Drawn) -> None:
        in_patches[drawn.places, : len(basis)] = drawn.coordinates
        patches.variance.flat[drawn.places] = drawn.variance
        patches.valid.flat[drawn.places] = True
        random_parts.append(drawn.random)
        odd_parts.append(drawn.odd)
        if len(odd_parts) > 16:
            odd_parts[:] = [_most_anomalous(odd_parts)]

    sampler = _Sampler(scan, noise, scale, basis, grid)
    yield from each_block(
        source,
        partial(sampler, rate=rate, seed=seed, shape=source.shape),
        collect,
        "Sampling pixels",
    )
    random, odd = _joined(random_parts), _most_anomalous(odd_parts)
    full_basis = _with_rare_directions(
        basis, odd.values[0] / scale, odd.variance[0], sampler.usual_misfit
    )
    # An odd pixel that was also drawn at random is kept once, with its rare directions.
    once = np.flatnonzero(~np.isin(random.pixel, odd.pixel))

    def together(of_random: Array, of_odd: Array) -> Array:
        joined = np.zeros((len(of_odd), len(once) + len(odd.pixel), len(full_basis)), np.float32)
        joined[:, : len(once), : len(basis)] = of_random.take(once, axis=1)
        joined[:, len(once) :] = of_odd @ (full_basis / scale).T.astype(np.float32)
        return joined

    rows, places = grid.places(odd.pixel)
    in_patches[places, : len(full_basis)] = odd.own_values[rows] @ (full_basis / scale).T
    return Candidates(
        full_basis,
        together(random.values, odd.values),
        together(random.contrasts, odd.contrasts),
        np.concatenate([random.variance[:, once], odd.variance], axis=1),
        np.repeat([1.0, rate], [len(once), len(odd.pixel)]),
        np.r_[random.pixel[once], odd.pixel],
        patches._replace(coordinates=patches.coordinates[..., : len(full_basis)]),
        sampler.padded,
    )


class _Sampler:
    """Draws from one block. It holds only small arrays, so that it can be sent to a cluster."""

    def __init__(
        self, scan: Scan, noise: NoiseModel, scale: Array, basis: Array, grid: PatchGrid
    ) -> None:
        self.reader, self.noise, self.grid = scan.reader, noise, grid
        too_few = sum(
            (2 * radius + 1) ** 2 * noise.counts < _FEWEST_COUNTS for radius in _RADII[:2]
        )
        self.radii = _RADII[too_few : too_few + 3]
        self.padded = _is_padded(scan, noise)
        self.inverse_scale = (1 / scale).astype(np.float32)
        pixels = scan.pixels[:: max(len(scan.pixels) // _TYPICAL_PIXELS, 1)]
        self.center = pixels[::4].mean(axis=0, dtype=float).astype(np.float32)
        self.directions = np.vstack([basis / scale, noise.level_weights]).astype(np.float32)
        self.offset, self.level = np.split(self.directions @ self.center, [-1])
        coordinates, _, misfit = self._project(pixels)
        covariance = coordinates.T.astype(float) @ coordinates / len(pixels)
        spreads, axes = np.linalg.eigh(covariance)
        self.standardize = (axes / np.sqrt(np.maximum(spreads, 0) + 1)).astype(np.float32)
        self.usual_misfit = max(float(quantile(misfit, 0.9)), len(scale) - len(basis), 1.0)
        self.n_outside = max(len(scale) - len(basis), 1)

    def _project(self, pixels: Array) -> tuple[Array, Array, Array]:
        """Coordinates about the centre, relative variance, and the misfit over that variance."""
        projected, energy = projections(pixels, self.directions, self.center, self.inverse_scale)
        coordinates = projected[:, :-1]
        variance = self.noise.relative_variance(projected[:, -1] + self.level)
        misfit = energy * np.float32(1 - 1e-6) - np.einsum("pk,pk->p", coordinates, coordinates)
        return coordinates, variance, np.maximum(misfit, 0) / variance

    def __call__(
        self, block: PixelSource, region: Region, *, rate: float, seed: int, shape: tuple[int, ...]
    ) -> _Drawn:
        values, valid = self.reader.read(block)
        pixels = values.reshape(-1, values.shape[-1])
        if self.padded:
            valid = valid & values.any(axis=-1)
        coordinates, variance, misfit = self._project(pixels)
        standard = self.standardize.T @ coordinates.T
        distance = np.einsum("kp,kp->p", standard, standard)
        anomaly = distance + misfit * (self.n_outside / self.usual_misfit)

        inside = np.flatnonzero(valid)
        n_odd = max(_ODD_PIXELS_A_BLOCK, int(rate * _ODD_PIXELS * len(inside) / _SAMPLE_PIXELS))
        odd = inside
        if len(inside) > n_odd:
            odd = inside[np.argpartition(anomaly[inside], -n_odd)[-n_odd:]]
        around = window_means(pixels, variance, valid, odd, (1,))[0][0]
        spiked = self.noise.are_spikes(pixels[odd] - around, variance[odd])
        if 0 < np.count_nonzero(spiked) < len(inside) / 2:
            valid = valid.copy()
            valid.flat[odd[spiked]] = False
            inside, odd = np.flatnonzero(valid), odd[~spiked]
        drawn = inside[block_random(seed, region).random(len(inside)) < rate]
        means, *rest = window_means(coordinates, variance, valid, drawn, self.radii)
        in_cube = block.flat_indices(shape)
        rows, places = self.grid.places(in_cube[inside])
        return _Drawn(
            _Pixels._make(
                [means + self.offset, *rest, anomaly[drawn], in_cube[drawn], coordinates[drawn]]
            ),
            _Pixels(
                *window_means(pixels, variance, valid, odd, self.radii),
                anomaly[odd],
                in_cube[odd],
                pixels[odd],
            ),
            coordinates[inside[rows]] + self.offset,
            variance[inside[rows]],
            places,
        )


def _is_padded(scan: Scan, noise: NoiseModel) -> bool:
    """Whether some pixels are zero and all others far from it, as beside a registered image."""
    if scan.pixels[:, len(noise.sigma) // 2].all():
        return False
    levels = scan.pixels @ noise.level_weights.astype(scan.pixels.dtype)
    others = levels[levels != 0]
    if not 0 < len(others) < len(levels):
        return False
    darkest, usual = np.quantile(others, [0.01, 0.5])
    return bool(darkest > usual / 4 > 0)


def _joined(parts: list[_Pixels]) -> _Pixels:
    if len(parts) == 1:
        return parts[0]
    return _Pixels(
        np.concatenate([part.values for part in parts], axis=1),
        np.concatenate([part.variance for part in parts], axis=1),
        np.concatenate([part.contrasts for part in parts], axis=1),
        np.concatenate([part.anomaly for part in parts]),
        np.concatenate([part.pixel for part in parts]),
        np.concatenate([part.own_values for part in parts]),
    )


def _most_anomalous(parts: list[_Pixels]) -> _Pixels:
    pixels = _joined(parts)
    order = np.argsort(-pixels.anomaly, kind="stable")[:_ODD_PIXELS]
    by_window, by_pixel = pixels[:3], pixels[3:]
    return _Pixels._make([*(a[:, order] for a in by_window), *(a[order] for a in by_pixel)])


def _with_rare_directions(basis: Array, spectra: Array, variance: Array, usual: float) -> Array:
    """`basis` and the directions in which at least two of the odd pixels leave it together."""
    rest = (spectra - spectra @ basis.T @ basis) / np.sqrt(variance)[:, None]
    n_bands = rest.shape[1]
    per_direction = usual / max(n_bands - len(basis), 1)
    count = min(4 * _MOST_RARE_DIRECTIONS, *rest.shape)
    directions = leading_directions(rest, count, leading_directions(rest, count, None)[1])[1]
    squares = np.square(directions @ rest.T)
    sums = squares.sum(axis=1)
    beyond_noise = sums > 1.5 * per_direction * (n_bands**0.5 + len(rest) ** 0.5) ** 2
    shared = np.sum(squares**2, axis=1) < 0.7 * sums**2
    return extended(basis, directions[beyond_noise & shared][:_MOST_RARE_DIRECTIONS])

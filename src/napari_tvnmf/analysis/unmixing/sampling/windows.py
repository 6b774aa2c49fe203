"""Random and anomalous pixels, each alone and as the mean of two windows around it."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.estimation.scan import Scan, block_random
from napari_tvnmf.analysis.estimation.subspace import extended
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.unmixing.sampling.outcasts import blank_pixels, glare_limit, is_fading
from napari_tvnmf.analysis.unmixing.sampling.patches import Patches, PatchGrid
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.common.pixel_sums import projections, window_means
from napari_tvnmf.solvers.simplex.points import Points

_FEWEST_COUNTS = 8
"""A window with fewer than this on average is too far from Gaussian, and a wider one is used."""

_SAMPLE_PIXELS = 8000
_ODD_PIXELS = 256
_RARE_DIRECTIONS = 4


class _Pixels(NamedTuple):
    """The first three are (size, pixel, ...), and the others (pixel, ...)."""

    values: Array
    variance: Array
    contrasts: Array
    anomaly: Array
    pixel: Array
    own_values: Array


class _Drawn(NamedTuple):
    """A block's pixels, and the `coordinates` and `variance` of those with `places` in a patch."""

    random: _Pixels
    odd: _Pixels
    coordinates: Array
    variance: Array
    places: Array
    n_blank: int


def draw_windows(
    source: PixelSource, scan: Scan, noise: NoiseModel, scale: Array, basis: Array, seed: int
) -> Steps[tuple[Points, Patches, Array, float]]:
    """Random pixels, and those with the highest anomaly score (Reed and Yu, 1990), for a `Sample`.

    Noise is relative to an average pixel's. An odd one was sought out, and stands only for itself.
    """
    rate = min(_SAMPLE_PIXELS / scan.n_present, 1.0)
    random_parts: list[_Pixels] = []
    odd_parts: list[_Pixels] = []
    blanks: list[int] = []

    grid = PatchGrid(source.shape, scan, seed)
    patches = grid.empty(len(basis) + _RARE_DIRECTIONS)
    in_patches = patches.coordinates.reshape(-1, patches.coordinates.shape[-1])

    def collect(_: Region, drawn: _Drawn) -> None:
        in_patches[drawn.places, : len(basis)] = drawn.coordinates
        patches.variance.flat[drawn.places] = drawn.variance
        patches.valid.flat[drawn.places] = True
        random_parts.append(drawn.random)
        odd_parts[:] = [_most_anomalous([*odd_parts, drawn.odd])]
        blanks.append(drawn.n_blank)

    sampler = _Sampler(scan, noise, scale, basis, grid)
    drawing = partial(sampler, rate=rate, seed=seed, shape=source.shape)
    yield from each_block(source, drawing, collect, "Sampling pixels")
    random, odd = _joined(random_parts), odd_parts[0]
    full_basis = extended(basis, _rare_directions(basis, odd.values[0] / scale, odd.variance[0]))
    # An odd pixel that was also drawn at random is kept once, with its rare directions.
    once = np.flatnonzero(~np.isin(random.pixel, odd.pixel))

    def together(of_random: Array, of_odd: Array) -> Array:
        joined = np.zeros((len(of_odd), len(once) + len(odd.pixel), len(full_basis)), np.float32)
        joined[:, : len(once), : len(basis)] = of_random.take(once, axis=1)
        joined[:, len(once) :] = of_odd @ (full_basis / scale).T.astype(np.float32)
        return joined.reshape(-1, len(full_basis))

    rows, places = grid.places(odd.pixel)
    in_patches[places, : len(full_basis)] = odd.own_values[rows] @ (full_basis / scale).T
    size, place = np.indices((len(odd.values), len(once) + len(odd.pixel))).reshape(2, -1)
    weight = np.where(place < len(once), 1.0, rate)
    points = Points(
        together(random.values, odd.values).astype(float),
        together(random.contrasts, odd.contrasts),
        np.hstack([random.variance[:, once], odd.variance]).ravel().astype(float),
        weight / weight.sum(),
        size,
        full_basis,
    )
    patches = patches._replace(coordinates=patches.coordinates[..., : len(full_basis)])
    pixel = np.r_[random.pixel[once], odd.pixel][place]
    return points, patches, pixel, min(sum(blanks) / scan.n_present, 1.0)


class _Sampler:
    """Draws from one block. It holds only small arrays, so that it can be sent to a cluster."""

    def __init__(
        self, scan: Scan, noise: NoiseModel, scale: Array, basis: Array, grid: PatchGrid
    ) -> None:
        self.reader, self.noise, self.grid = scan.reader, noise, grid
        too_few = sum(area * noise.counts < _FEWEST_COUNTS for area in (1, 3 * 3))
        self.radii = tuple(2**step - 1 for step in range(too_few, too_few + 3))
        self.inverse_scale = (1 / scale).astype(np.float32)
        pixels = scan.pixels[:: -(-len(scan.pixels) // _SAMPLE_PIXELS)]
        self.fading = is_fading(pixels)
        self.center = pixels.mean(axis=0, dtype=float).astype(np.float32)
        self.directions = np.vstack([basis / scale, noise.level_weights]).astype(np.float32)
        self.offset, self.level = np.split(self.directions @ self.center, [-1])
        coordinates, _, misfit = self._project(pixels)
        sizes = np.linalg.norm(coordinates + self.offset, axis=1)
        self.glare = glare_limit(sizes)
        ordinary = coordinates[sizes <= self.glare].astype(float)
        spreads, axes = np.linalg.eigh(ordinary.T @ ordinary / len(ordinary))
        self.standardize = (axes / np.sqrt(np.maximum(spreads, 0) + 1)).astype(np.float32)
        n_outside = max(len(scale) - len(basis), 1)
        self.per_misfit = n_outside / max(float(np.median(misfit)), n_outside)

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
        blank = valid & blank_pixels(values, fading=self.fading)
        coordinates, variance, misfit = self._project(pixels)
        standard = self.standardize.T @ coordinates.T
        anomaly = np.einsum("kp,kp->p", standard, standard) + misfit * self.per_misfit

        valid = valid & ~blank
        inside = np.flatnonzero(valid)
        n_odd = max(math.isqrt(_ODD_PIXELS), int(rate * _ODD_PIXELS * len(inside) / _SAMPLE_PIXELS))
        odd = inside
        if len(inside) > n_odd:
            odd = inside[np.argpartition(anomaly[inside], -n_odd)[-n_odd:]]
        faulty = self._are_faults(pixels, variance, valid, odd)
        if 0 < np.count_nonzero(faulty) < len(inside) / 2:
            valid.flat[odd[faulty]] = False
            inside, odd = np.flatnonzero(valid), odd[~faulty]
        drawn = inside[block_random(seed, region).random(len(inside)) < rate]
        means, *rest = window_means(coordinates, variance, valid, drawn, self.radii)
        in_cube = block.flat_indices(shape)
        rows, places = self.grid.places(in_cube[inside])
        around_odd = window_means(pixels, variance, valid, odd, self.radii)
        return _Drawn(
            _Pixels._make(
                [means + self.offset, *rest, anomaly[drawn], in_cube[drawn], coordinates[drawn]]
            ),
            _Pixels(*around_odd, anomaly[odd], in_cube[odd], pixels[odd]),
            coordinates[inside[rows]] + self.offset,
            variance[inside[rows]],
            places,
            int(np.count_nonzero(blank)),
        )

    def _are_faults(self, pixels: Array, variance: Array, valid: Array, odd: Array) -> Array:
        """Spikes in a band or two, and lone pixels that outshine the brightest of the scene."""
        around = window_means(pixels, variance, valid, odd, (1,))[0][0]
        sizes = np.linalg.norm((pixels[odd] - around) * self.inverse_scale, axis=1)
        glaring = sizes > np.maximum(
            self.glare, np.linalg.norm(around * self.inverse_scale, axis=1)
        )
        faults: Array = glaring | self.noise.are_spikes(pixels[odd] - around, variance[odd])
        return faults


def _joined(parts: list[_Pixels]) -> _Pixels:
    columns = enumerate(zip(*parts, strict=True))
    return _Pixels._make(np.concatenate(arrays, axis=int(field < 3)) for field, arrays in columns)


def _most_anomalous(parts: list[_Pixels]) -> _Pixels:
    pixels = _joined(parts)
    order = np.argsort(-pixels.anomaly, kind="stable")[:_ODD_PIXELS]
    return _Pixels._make(array.take(order, int(field < 3)) for field, array in enumerate(pixels))


def _rare_directions(basis: Array, spectra: Array, variance: Array) -> Array:
    """The directions in which several of the odd pixels leave `basis` together."""
    rest = (spectra - spectra @ basis.T @ basis) / np.sqrt(variance)[:, None]
    energies, members = np.linalg.eigh(rest @ rest.T)
    # Marchenko and Pastur's edge, doubled because these pixels were chosen for their misfit.
    noise = max(np.median(np.sum(rest**2, axis=1)) / rest.shape[1], 1) if len(rest) else 1
    edge = 2 * noise * np.sum(np.sqrt(rest.shape)) ** 2
    shared = np.sum(np.square(np.square(members)), axis=0) < 1 / 2
    directions: Array = members.T[(energies > edge) & shared][::-1][:_RARE_DIRECTIONS] @ rest
    return directions

"""The first pass over a cube: which bands carry data, and a sample for its statistics."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.missing_values import fill_values, flat_rows, trustworthy_rows
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Steps

_SAMPLE_PIXELS = 2**14
_SAMPLE_VALUES = 2**24


@dataclass(frozen=True)
class Scan:
    """A sample of pixels on the bands worth fitting.

    `pixels` holds their spectra. Each heads a 2×2 cell, whose mean spectrum is in `means` and whose
    diagonal Haar coefficient, which has the noise of one pixel and little else, is in `details`.
    `positions` are the pixels' flat indices in the image, and `corners` (cell, corner) the cells'.
    `n_present` pixels of the cube hold data.
    `constant` is, for each of the cube's bands, the one value that it holds, or NaN.
    """

    reader: SpectrumReader
    pixels: Array
    means: Array
    details: Array
    cell_size: int
    n_present: int
    constant: Array
    positions: Array
    corners: Array

    @property
    def bands(self) -> UsedBands:
        return self.reader.bands

    @property
    def has_details(self) -> bool:
        """False if no pixel has the neighbours that make a cell."""
        return len(self.details) == len(self.means)

    def on_bands(self, keep: Array) -> "Scan":
        """The scan of those bands for which `keep` is true."""
        spectra = (part.compress(keep, axis=1) for part in (self.pixels, self.means, self.details))
        pixels, means, details = spectra
        reader = self.reader.keeping(keep)
        return replace(self, reader=reader, pixels=pixels, means=means, details=details)

    def without(self, positions: Array) -> "Scan":
        """The scan less the pixels at these flat indices, and the cells that hold them."""
        pixels = ~np.isin(self.positions, positions)
        cells = ~np.isin(self.corners, positions).any(axis=1)
        return replace(
            self,
            pixels=self.pixels[pixels],
            positions=self.positions[pixels],
            means=self.means[cells],
            details=self.details[cells] if self.has_details else self.details,
            corners=self.corners[cells],
        )


class _Part(NamedTuple):
    pixels: Array
    means: Array
    details: Array
    positions: Array
    corners: Array
    low: Array
    high: Array
    flat_values: Array
    n_present: int


def block_random(seed: int, region: Region) -> np.random.Generator:
    """Random numbers that depend on a block's place, not on the order of the work."""
    return np.random.default_rng([seed, *(axis.start for axis in region)])


def scan(
    source: PixelSource, allowed: UsedBands, *, as_given: bool, size: int = _SAMPLE_PIXELS
) -> Steps[Scan]:
    """Sample the cube, and drop the bands that are mostly missing.

    Unless it is to be taken `as_given`, constant bands and unmarked fill values are dropped too.
    """
    wanted = min(size, _most_pixels(len(allowed)))
    n_used = source.n_pixels if source.mask is None else np.count_nonzero(source.mask)
    reader = SpectrumReader(allowed)
    parts = yield from _sample(source, reader, wanted / n_used)
    flat_values = np.unique(np.concatenate([part.flat_values for part in parts]))
    if not as_given and len(flat_values):
        pixels = np.concatenate([part.pixels for part in parts])
        if fills := fill_values(flat_values, pixels):
            reader = SpectrumReader(allowed, fills)
            parts = yield from _sample(source, reader, wanted / n_used)
    n_present = sum(part.n_present for part in parts)
    if n_present == 0:
        where = "" if source.mask is None else " inside the mask"
        raise InputError(
            f"Every value{where} is NaN, infinite or no-data. Check the file's no-data value, "
            "the mask and the spectral axis."
        )
    if n_present < n_used / 2 and n_used > wanted:
        parts = yield from _sample(source, reader, wanted / n_present)

    pixels = _joined([part.pixels for part in parts])
    low = np.fmin.reduce([part.low for part in parts])
    high = np.fmax.reduce([part.high for part in parts])
    presence = np.isfinite(pixels).mean(axis=0)
    keep = presence >= presence.max() / 2
    varies = low != high
    if not as_given and (keep & varies).any():
        keep &= varies
    constant = np.full(source.n_bands, np.nan)
    constant[allowed.indices[~varies]] = low[~varies]
    reader = replace(reader, bands=allowed.keeping(keep))
    return _assembled(parts, keep, reader, constant)


def rescan(source: PixelSource, sampled: Scan) -> Steps[Scan]:
    """A sample of the same size, as the scan's reader now gives it."""
    rate = min(_SAMPLE_PIXELS, _most_pixels(len(sampled.bands))) / sampled.n_present
    parts = yield from _sample(source, sampled.reader, rate)
    return _assembled(parts, np.ones(len(sampled.bands), bool), sampled.reader, sampled.constant)


def _most_pixels(n_bands: int) -> int:
    return max(_SAMPLE_VALUES // n_bands, 1024)


def _joined(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _assembled(parts: list[_Part], keep: Array, reader: SpectrumReader, constant: Array) -> Scan:
    """The blocks' samples as one, on the bands to `keep`."""
    *spectra, positions, corners = map(_joined, list(zip(*parts, strict=True))[:5])
    (pixels, rows), (means, cells), (details, _) = (
        trustworthy_rows(part if keep.all() else part.compress(keep, axis=1)) for part in spectra
    )
    positions, corners = positions[rows], corners[cells]
    if not len(pixels):
        raise InputError(
            "Every pixel lacks more than half of its bands. Check the file's no-data value and "
            "the spectral axis, or exclude the bands that are missing."
        )
    if not len(means):
        means, corners = pixels, positions[:, None]
    n_present, cell_size = sum(part.n_present for part in parts), corners.shape[1]
    return Scan(reader, pixels, means, details, cell_size, n_present, constant, positions, corners)


def _sample(source: PixelSource, reader: SpectrumReader, rate: float) -> Steps[list[_Part]]:
    parts: list[_Part] = []
    task = partial(_sample_block, reader=reader, rate=rate, shape=source.shape)
    yield from each_block(source, task, lambda _, part: parts.append(part), "Reading the cube")
    return parts


def _cell_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length > 1][-2:]


def _sample_block(
    block: PixelSource,
    region: Region,
    *,
    reader: SpectrumReader,
    rate: float,
    shape: tuple[int, ...],
) -> _Part:
    bands, axes = reader.bands, _cell_axes(shape)
    values = np.ascontiguousarray(bands.take(block.data)).reshape(-1, len(bands))
    present = np.isfinite(values[:, len(bands) // 2])
    present[~present] = np.isfinite(values[~present]).any(axis=1)
    if block.mask is not None:
        present &= block.mask.ravel()
    if reader.fill_values:
        present &= ~reader.filled(values)
    if reader.faults:
        whole: Array = values.astype(block.float_type, copy=False).reshape(*block.shape, -1)
        values = reader.repaired(whole, block).reshape(values.shape)
    inside = values if present.all() else values[present]
    flat_values = np.unique(inside[flat_rows(inside), 0]).astype(float)
    low = high = np.full(len(bands), np.nan)
    if len(inside):
        # The range only has to show whether a band varies, and a few pixels settle that for most.
        few = inside[:: max(len(inside) // 64, 1)]
        low, high = np.fmin.reduce(few, axis=0), np.fmax.reduce(few, axis=0)
        unsure = ~(low < high)
        rest = inside.compress(unsure, axis=1)
        low[unsure], high[unsure] = np.fmin.reduce(rest, axis=0), np.fmax.reduce(rest, axis=0)

    chosen = np.flatnonzero(present & (block_random(0, region).random(len(values)) < rate))
    pixels: Array = values[chosen].astype(block.float_type)
    corners, signs = _cells(chosen, block.shape, axes)
    corners = corners[:, present[corners].all(axis=0)]
    means: Array = np.zeros((corners.shape[1], len(bands)), block.float_type)
    details = np.zeros_like(means)
    with np.errstate(invalid="ignore", over="ignore"):
        for corner, sign in zip(corners, signs, strict=True):
            spectra = values[corner]
            means += spectra
            (np.add if sign > 0 else np.subtract)(details, spectra, out=details)
    means /= len(signs)
    details /= len(signs) ** 0.5
    details = details if axes else details[:0]
    indices = block.flat_indices(shape)
    places = indices[chosen], indices[corners.T]
    return _Part(pixels, means, details, *places, low, high, flat_values, len(inside))


def _cells(chosen: Array, shape: tuple[int, ...], axes: list[int]) -> tuple[Array, list[int]]:
    """The flat indices (corner, cell) of the cells that fit in the block, and the Haar signs."""
    strides = [int(np.prod(shape[axis + 1 :])) for axis in axes]
    for axis, stride in zip(axes, strides, strict=True):
        chosen = chosen[chosen // stride % shape[axis] < shape[axis] - 1]
    steps = list(itertools.product((0, 1), repeat=len(axes)))
    corners = np.array([chosen + int(np.dot(step, strides)) for step in steps])
    return corners, [(-1) ** sum(step) for step in steps]

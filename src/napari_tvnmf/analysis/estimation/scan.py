"""The first pass over a cube: which bands carry data, and a sample for its statistics."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.cells import BlockSample, cells_at, sampled_spectra
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.execution.memory_budget import GIB
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.missing_values import fill_values, flat_rows, trustworthy_rows
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.common.threads import blocks

_SAMPLE_PIXELS = 2**14
_SAMPLE_VALUES = (2**22, 2**24)
_FEWEST_PIXELS = 256
_BYTES_A_VALUE = 80
"""What a sampled value costs at the peak, with its cell and the copies that are made of both."""


@dataclass(frozen=True)
class Scan:
    """A sample of pixels on the bands worth fitting.

    `pixels` holds their spectra. Each heads a 2×2 cell, whose mean spectrum is in `means` and whose
    diagonal Haar coefficient, which has the noise of one pixel and little else, is in `details`.
    `positions` are the pixels' flat indices in the image, and `corners` (cell, corner) the cells'.
    `n_present` pixels of the cube hold data.
    `constant` is, for each of the cube's bands, the one value that it holds, or NaN.
    `peaked` are the flat indices of pixels that would pass for noisy: those with a real peak of
    their own, and those whose clipped values were restored.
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
    peaked: Array = field(default_factory=lambda: np.empty(0, int))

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

    def without(self, pixels: Array, cells: Array) -> "Scan":
        """The scan less the `pixels` and `cells` that are true. It takes over this one's memory."""
        return replace(
            self,
            pixels=_closed_up(self.pixels, pixels),
            positions=self.positions[~pixels],
            means=_closed_up(self.means, cells),
            details=_closed_up(self.details, cells) if self.has_details else self.details,
            corners=self.corners[~cells],
        )


def _closed_up(spectra: Array, gaps: Array) -> Array:
    """`spectra` without the rows that are `gaps`, in place: fresh memory costs more than moving."""
    rows = np.flatnonzero(~gaps)
    for run in blocks(len(rows), spectra.shape[1]):
        if rows[run.stop - 1] != run.stop - 1:
            spectra[run] = spectra.take(rows[run], axis=0)
    return spectra[: len(rows)]


class _Part(NamedTuple):
    """`n_missing` counts, for each band, the chosen pixels that lack it."""

    sample: BlockSample
    is_complete: bool
    n_missing: Array
    low: Array
    high: Array
    flat_values: Array
    n_present: int


def block_random(seed: int, region: Region) -> np.random.Generator:
    """Random numbers that depend on a block's place, not on the order of the work."""
    return np.random.default_rng([seed, *(axis.start for axis in region)])


def scan(source: PixelSource, allowed: UsedBands, *, as_given: bool, size: int) -> Steps[Scan]:
    """Sample about `size` pixels, and drop the bands that are mostly missing.

    Unless it is to be taken `as_given`, constant bands and unmarked fill values are dropped too.
    """
    n_used = source.n_pixels if source.mask is None else np.count_nonzero(source.mask)
    reader = SpectrumReader(allowed)
    parts = yield from _sample(source, reader, size / n_used)
    flat_values = np.unique(np.concatenate([part.flat_values for part in parts]))
    if not as_given and len(flat_values):
        pixels = np.concatenate([part.sample.spectra[part.sample.chosen] for part in parts])
        if fills := fill_values(flat_values, pixels.astype(source.float_type, copy=False)):
            reader = SpectrumReader(allowed, fills)
            parts = yield from _sample(source, reader, size / n_used)
    n_present = sum(part.n_present for part in parts)
    if n_present == 0:
        where = "" if source.mask is None else " inside the mask"
        raise InputError(
            f"Every value{where} is NaN, infinite or no-data. Check the file's no-data value, "
            "the mask and the spectral axis."
        )
    if n_present < n_used / 2 and n_used > size:
        parts = yield from _sample(source, reader, size / n_present)

    low = np.fmin.reduce([part.low for part in parts])
    high = np.fmax.reduce([part.high for part in parts])
    presence = np.sum([len(part.sample.chosen) - part.n_missing for part in parts], axis=0)
    keep = presence >= presence.max() / 2
    varies = low != high
    if not as_given and (keep & varies).any():
        keep &= varies
    constant = np.full(source.n_bands, np.nan)
    constant[allowed.indices[~varies]] = low[~varies]
    reader = replace(reader, bands=allowed.keeping(keep))
    return _assembled(parts, keep, reader, constant)


def rescan(source: PixelSource, sampled: Scan, size: int) -> Steps[Scan]:
    """A sample of about `size` pixels, as the scan's reader now gives it."""
    parts = yield from _sample(source, sampled.reader, size / sampled.n_present)
    return _assembled(parts, np.ones(len(sampled.bands), bool), sampled.reader, sampled.constant)


def sample_size(n_bands: int, memory_limit: float | None) -> int:
    """How many pixels to sample. Only a limit that the user gives makes that fewer."""
    affordable = np.inf if memory_limit is None else memory_limit * GIB / _BYTES_A_VALUE
    n_values = np.clip(affordable, *_SAMPLE_VALUES)
    return int(np.clip(n_values // n_bands, _FEWEST_PIXELS, _SAMPLE_PIXELS))


def _assembled(parts: list[_Part], keep: Array, reader: SpectrumReader, constant: Array) -> Scan:
    """The blocks' samples as one, on the bands to `keep`."""
    samples = [part.sample for part in parts]
    pixels, means, details = sampled_spectra(samples, keep)
    positions = np.concatenate([sample.indices[sample.chosen] for sample in samples])
    corners = np.concatenate([sample.indices[sample.corners] for sample in samples])
    if not all(part.is_complete for part in parts):
        (pixels, rows), (means, cells), (details, _) = map(
            trustworthy_rows, (pixels, means, details)
        )
        positions, corners = positions[rows], corners[cells]
    if not len(pixels):
        raise InputError(
            "Every pixel lacks more than half of its bands. Check the file's no-data value and "
            "the spectral axis, or exclude the bands that are missing."
        )
    if len(means) <= len(pixels) // 16:
        # Under a scattered mask, the few whole cells would not stand for the rest.
        means, details, corners = pixels.copy(), details[:0], positions[:, None]
    n_present, cell_size = sum(part.n_present for part in parts), corners.shape[1]
    return Scan(reader, pixels, means, details, cell_size, n_present, constant, positions, corners)


def _sample(source: PixelSource, reader: SpectrumReader, rate: float) -> Steps[list[_Part]]:
    parts: list[_Part] = []
    task = partial(
        _sample_block, reader=reader, rate=rate, shape=source.shape, is_lazy=not source.in_memory
    )
    yield from each_block(source, task, lambda _, part: parts.append(part), "Reading the cube")
    return parts


def _sample_block(
    block: PixelSource,
    region: Region,
    *,
    reader: SpectrumReader,
    rate: float,
    shape: tuple[int, ...],
    is_lazy: bool,
) -> _Part:
    bands = reader.bands
    values = np.ascontiguousarray(bands.take(block.data)).reshape(-1, len(bands))
    is_complete = values.dtype.kind != "f" or bool(np.isfinite(values).all())
    present = np.ones(len(values), bool) if is_complete else np.isfinite(values).any(axis=1)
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
    n_missing = np.zeros(len(bands), int)
    if not is_complete:
        n_missing += np.count_nonzero(~np.isfinite(values[chosen]), axis=0)
    axes = [axis for axis, length in enumerate(shape) if length > 1][-2:]
    corners = cells_at(chosen, present, block.shape, axes)
    # A view would keep all that was read with the block in memory.
    sample = BlockSample(values, block.flat_indices(shape), chosen, corners).compacted(
        always=is_lazy
    )
    return _Part(sample, is_complete, n_missing, low, high, flat_values, len(inside))

"""The pass over a cube that finds its faults, after which its sample is free of them."""

import logging
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.line_sums import (
    N_STRETCHES,
    LineSums,
    line_sums,
)
from napari_tvnmf.analysis.estimation.detector_faults.robust_subspace import (
    RobustSubspace,
    event_size,
    fit_robust_subspace,
)
from napari_tvnmf.analysis.estimation.detector_faults.saturation import saturation_level
from napari_tvnmf.analysis.estimation.detector_faults.spikes import FEWEST_BANDS, find_spikes
from napari_tvnmf.analysis.estimation.detector_faults.stripes import SHORTEST_LINE, find_line_faults
from napari_tvnmf.analysis.estimation.detector_faults.stuck_pixels import find_stuck_pixels
from napari_tvnmf.analysis.estimation.noise import value_step
from napari_tvnmf.analysis.estimation.scan import Scan, rescan, sample_size
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.faults import Faults, LineFaults
from napari_tvnmf.analysis.inputs.highlights import Highlights
from napari_tvnmf.analysis.inputs.missing_values import mend
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps, within

_log = logging.getLogger(__name__)

_MODEL_PIXELS = (128, 512)
_MODEL_VALUES = 2**21
_FEWEST_PIXELS = 8
_MOST_PASSES = 3
_AXES = (-2, -1)


class _Findings(NamedTuple):
    """One block's faults, by their flat indices in the cube, and the sums of its lines."""

    n_spikes: int
    n_saturated: int
    spikes: Array
    peaked: Array
    stuck_pixels: Array
    replacements: Array


@dataclass
class _Totals:
    lines: list[LineSums]
    blocks: list[_Findings] = field(default_factory=list)

    def add(self, region: Region, part: tuple[_Findings, tuple[LineSums, LineSums]]) -> None:
        self.blocks.append(part[0])
        for total, axis, sums in zip(self.lines, _AXES, part[1], strict=True):
            total.add(region[axis], sums)


def repaired_scan(
    source: PixelSource, sampled: Scan, memory_limit: float | None
) -> Steps[tuple[Scan, dict[str, int]]]:
    """The scan without faults, with a reader that repairs them; and their counts by kind."""
    if len(sampled.pixels) < _FEWEST_PIXELS:
        return sampled, {}
    event = event_size(
        sampled.means, sampled.details, value_step(sampled.details, sampled.cell_size)
    )
    ceiling = saturation_level(sampled.pixels, sampled.means)
    highlights = None if ceiling is None else Highlights.of(sampled.pixels, ceiling)
    faults = Faults(source.shape, ceiling, highlights)
    pixels, positions = _model_sample(sampled, faults.ceiling)
    places = np.unravel_index(positions, source.shape)
    for number in range(_MOST_PASSES):
        spectra = pixels - sum(line.offsets[places[line.axis]] for line in faults.lines)
        for line in faults.lines:
            spectra[line.stuck[places[line.axis]]] = np.nan
        # Interpolated, since the last model may have learnt a rare spectrum with its dead bands.
        spectra = mend(spectra)[0]
        model = fit_robust_subspace(spectra, event)
        reader = replace(sampled.reader, faults=faults, predictor=model.predictor)
        totals = _Totals([LineSums.zeros(source.shape[axis], len(reader.bands)) for axis in _AXES])
        task = partial(_survey_block, reader=reader, model=model)
        surveying = each_block(source, task, totals.add, "Looking for detector faults")
        yield from within(surveying, 1 - 0.5**number, 1 - 0.5 ** (number + 1))
        before, faults = faults, _with_lines(faults, totals.lines, spectra, places, model)
        if _n_line_faults(faults) <= 1.005 * _n_line_faults(before):
            break

    n_spikes, n_saturated, *found = zip(*totals.blocks, strict=True)
    spikes, peaked, stuck_pixels, replacements = map(np.concatenate, found)
    spikes.sort()
    order = np.argsort(stuck_pixels)
    faults = replace(
        faults, spikes=spikes, stuck_pixels=stuck_pixels[order], replacements=replacements[order]
    )
    totals_by_kind = {
        "spikes": sum(n_spikes),
        "stuck_pixels": len(stuck_pixels),
        "saturated": sum(n_saturated),
        "stuck_elements": sum(np.count_nonzero(line.stuck) for line in faults.lines),
        "stripes": sum(np.count_nonzero(line.offsets) for line in faults.lines),
    }
    counts = {kind: int(count) for kind, count in totals_by_kind.items() if count}
    _log.info("Detector faults: %s; saturation level: %s", counts or "none", faults.ceiling)
    if faults:
        sampled = replace(sampled, reader=replace(reader, faults=faults))
        size = sample_size(len(sampled.bands), memory_limit)
        sampled = yield from within(_without_faults(source, sampled, faults, size), 0.9, 1)
    return replace(sampled, peaked=peaked), counts


def _model_sample(sampled: Scan, ceiling: float | None) -> tuple[Array, Array]:
    """A few of the sampled pixels, unsaturated if enough are, and their flat indices."""
    rows = np.arange(len(sampled.pixels))
    if ceiling is not None:
        unsaturated = rows[sampled.pixels.max(axis=1) < ceiling]
        rows = unsaturated if len(unsaturated) > max(len(rows) // 10, _FEWEST_PIXELS) else rows
    # At random, since a regular choice may fall on a few columns.
    wanted = np.clip(_MODEL_VALUES // len(sampled.bands), *_MODEL_PIXELS)
    rows = np.random.default_rng(0).choice(rows, min(len(rows), wanted), replace=False)
    return sampled.pixels[rows], sampled.positions[rows]


def _survey_block(
    block: PixelSource, region: Region, *, reader: SpectrumReader, model: RobustSubspace
) -> tuple[_Findings, tuple[LineSums, LineSums]]:
    faults, n_bands = reader.faults, len(reader.bands)
    assert faults is not None
    values, valid = reader.read(block, block.float_type)
    indices, n_saturated = block.flat_indices(faults.shape), 0
    stored = reader.bands.take(block.data).astype(values.dtype, copy=False) if faults else values
    if faults.ceiling is not None:
        n_saturated = int(np.count_nonzero((stored == faults.ceiling)[valid]))
    stuck, replacements = find_stuck_pixels(stored, valid, model)
    if len(stuck):
        values = values.copy()
        values.reshape(-1, n_bands)[stuck] = replacements
    n_spikes, (spikes, spared) = 0, np.empty((2, 0), int)
    if n_bands >= FEWEST_BANDS:
        n_spikes, at, fills, spared = find_spikes(values, valid, model)
        if n_spikes:
            values = values.copy()
            values.flat[at] = fills
            spikes = indices[at // n_bands] * n_bands + at % n_bands
    stretches = [np.array(block.place[axis]) * N_STRETCHES // faults.shape[axis] for axis in _AXES]
    peaked = np.r_[indices[spared], indices[reader.saturated(block).ravel()]]
    findings = _Findings(n_spikes, n_saturated, spikes, peaked, indices[stuck], replacements)
    return findings, line_sums(values, stored, valid, model, stretches)


def _with_lines(
    faults: Faults,
    sums: list[LineSums],
    spectra: Array,
    places: tuple[Array, ...],
    model: RobustSubspace,
) -> Faults:
    """`faults` with what the sums show, which were taken after the known line faults' repair."""
    variation = None
    if spectra.shape[1] >= FEWEST_BANDS:
        within_lines = model.whitened(spectra)
        for axis, lines in zip(_AXES, sums, strict=True):
            if min(lines.lengths.max(), len(lines.lengths)) >= SHORTEST_LINE:
                within_lines -= lines.means[places[axis]]
        step = float(np.median(model.event / model.scale))
        variation = fit_robust_subspace(within_lines, step, rounds=2)
    known = {line.axis: line for line in faults.lines}
    for axis, lines in zip(_AXES, sums, strict=True):
        earlier = known[axis].offsets if axis in known else np.zeros_like(lines.squares)
        offsets, stuck = find_line_faults(lines, variation, earlier != 0)
        offsets = (offsets * model.scale).astype(spectra.dtype)
        if axis in known:
            stuck |= known[axis].stuck
            offsets = (offsets + earlier) * ~stuck
        if offsets.any() or stuck.any():
            known[axis] = LineFaults(axis, offsets, stuck)
    return replace(faults, lines=tuple(known.values()))


def _n_line_faults(faults: Faults) -> int:
    return sum(int(np.count_nonzero(line.stuck | (line.offsets != 0))) for line in faults.lines)


def _without_faults(source: PixelSource, sampled: Scan, faults: Faults, size: int) -> Steps[Scan]:
    """Leave the faulty cells out if they are few, which saves reading the cube once more."""
    if not faults.lines and faults.ceiling is None:
        faulty = np.r_[faults.spikes // len(sampled.bands), faults.stuck_pixels]
        cells = np.asarray(np.isin(sampled.corners, faulty).any(axis=1))
        if cells.mean() < 0.1:
            return sampled.without(np.isin(sampled.positions, faulty), cells)
    return (yield from rescan(source, sampled, size))

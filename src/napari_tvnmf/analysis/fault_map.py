"""Where a cube's detector faults are, for showing on request."""

from typing import Any

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.survey import repaired_scan
from napari_tvnmf.analysis.estimation.scan import sample_size, scan
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.execution.workers import on_serial_blas
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.presentation.repairs import FAULT_NAMES
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.steps import Steps, within

FAULT_LABELS = {kind: label for label, kind in enumerate(FAULT_NAMES, 1)}
"""Each kind's value in the map. A pixel with faults of several kinds shows the highest."""


@on_serial_blas
def fault_map_steps(data: Any, settings: Settings, *, mask: Any = None) -> Steps[Array]:
    """A label image (..., y, x) of what a run with these settings repairs; zero elsewhere."""
    job = Job.of(data, settings, mask)
    size = sample_size(len(job.allowed), settings.memory_limit)
    sampled = yield from within(scan(job.source, job.allowed, as_given=False, size=size), 0, 0.3)
    sampled, _ = yield from within(
        repaired_scan(job.source, sampled, settings.memory_limit), 0.3, 0.8
    )
    faults, bands = sampled.reader.faults, sampled.bands
    labels = np.zeros(job.source.shape, np.uint8)
    if not faults:
        return labels

    def label(block: PixelSource, _: Region) -> Array:
        part = np.zeros(block.shape, np.uint8)
        for line in faults.lines:
            for kind, table in zip(("stripes", "stuck_elements"), line.on(block), strict=True):
                np.maximum(part, np.uint8(FAULT_LABELS[kind]) * table.any(axis=-1), out=part)
        part[sampled.reader.saturated(block)] = FAULT_LABELS["saturated"]
        part.flat[faults.stuck_pixels_in(block)[0]] = FAULT_LABELS["stuck_pixels"]
        part.flat[faults.spikes_in(block, len(bands)) // len(bands)] = FAULT_LABELS["spikes"]
        return part if block.mask is None else part * block.mask

    yield from within(each_block(job.source, label, labels.__setitem__, "Mapping faults"), 0.8, 1)
    return labels

"""Quick answers for one region as the smoothing changes."""

from typing import Any

import numpy as np

from napari_tvnmf.analysis.denoising.pipeline import prepare_denoiser
from napari_tvnmf.analysis.estimation.statistics import measure
from napari_tvnmf.analysis.execution.memory_budget import halos
from napari_tvnmf.analysis.execution.tiles import ImageSolver, inner_part, load, with_halo
from napari_tvnmf.analysis.execution.workers import on_serial_blas
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.analysis.unmixing.abundances.estimate import AbundanceEstimator
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.results import UnmixResult, amounts_of
from napari_tvnmf.model.steps import Steps


class Preview:
    """Learns the cube's statistics once, and warm-starts each solve from the last.

    For unmixing, `result` supplies the endmembers. Use it for one call at a time.
    """

    def __init__(
        self,
        data: Any,
        settings: DenoiseSettings | UnmixSettings,
        *,
        mask: Any = None,
        result: UnmixResult | None = None,
    ) -> None:
        self._request, self._result = (data, settings, mask), result
        self._ready: tuple[PixelSource, ImageSolver] | None = None
        self._last: tuple[Region, PixelSource, object] | None = None

    @on_serial_blas
    def steps(self, region: Region, strength: float) -> Steps[Array]:
        """The region denoised, (..., y, x, band), or its maps, (..., y, x, n)."""
        if self._ready is None:
            self._ready = yield from self._prepare()
        source, solver = self._ready
        core = tuple(
            slice(*axis.indices(length)[:2])
            for axis, length in zip(region, source.shape, strict=True)
        )
        padded = with_halo(core, tuple(h // 2 for h in halos(solver.axis_weights)), source.shape)
        if self._last is None or self._last[0] != padded:
            self._last = padded, (yield from load(source.crop(padded))), solver.new_cache()
        _, pixels, cache = self._last
        images = (yield from solver.steps(pixels, strength, cache)).images
        shown: Array = images["data" if self._result is None else "abundances"]
        if self._result is not None and self._result.dark_background:
            shown = amounts_of(shown, images["brightness"])
        return np.ascontiguousarray(shown[inner_part(core, padded)])

    def _prepare(self) -> Steps[tuple[PixelSource, ImageSolver]]:
        data, settings, mask = self._request
        job, result = Job.of(data, settings, mask), self._result
        if isinstance(settings, DenoiseSettings):
            return job.source, (yield from prepare_denoiser(job, settings))[-1]
        assert result is not None
        allowed = job.allowed.keeping(result.good_bands[job.allowed.indices])
        statistics = yield from measure(job.source, allowed, settings)
        return job.source, AbundanceEstimator(
            MixingModel.of_result(result, statistics), statistics, job.axis_weights, settings
        )

"""Quick answers for one region as the smoothing or the separation changes."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_tvnmf.analysis.denoising.pipeline import prepare_denoiser
from napari_tvnmf.analysis.execution.memory_budget import halos
from napari_tvnmf.analysis.execution.tiles import ImageSolver, inner_part, load, with_halo
from napari_tvnmf.analysis.execution.workers import on_serial_blas
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.analysis.spectra.matching import pair_spectra
from napari_tvnmf.analysis.unmixing.abundances.estimate import AbundanceEstimator
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.denoised_input import cached_statistics
from napari_tvnmf.analysis.unmixing.learning import Learner
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult, as_maps
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import Steps

_RESOLVED = ("n_endmembers", "brightness", "background", "modality")


class Preview:
    """Learns the cube's statistics once, and warm-starts each solve from the last.

    For unmixing, `result` supplies the model, and `cache` what its run worked out. `endmembers`
    are those of the last answer if its separation was not the result's, and otherwise None.
    Use it for one call at a time.
    """

    def __init__(
        self,
        data: Any,
        settings: DenoiseSettings | UnmixSettings,
        *,
        mask: Any = None,
        result: UnmixResult | None = None,
        cache: UnmixCache | None = None,
    ) -> None:
        self._request, self._result = (data, settings, mask), result
        self._cache = cache or UnmixCache()
        self.endmembers: Array | None = None
        self._ready: tuple[PixelSource, ImageSolver, float | None] | None = None
        self._last: tuple[Region, PixelSource, ImageSolver, object] | None = None

    @on_serial_blas
    def steps(
        self, region: Region, strength: float, separation: float | None = None
    ) -> Steps[Array]:
        """The region denoised, (..., y, x, band), or its maps, (..., y, x, n).

        Without a `separation` the endmembers are the result's.
        """
        if self._ready is None or self._ready[2] != separation:
            self._ready = *(yield from self._prepare(separation)), separation
        source, solver, _ = self._ready
        core = tuple(
            slice(*axis.indices(length)[:2])
            for axis, length in zip(region, source.shape, strict=True)
        )
        padded = with_halo(core, tuple(h // 2 for h in halos(solver.axis_weights)), source.shape)
        if self._last is None or self._last[0] != padded:
            self._last = padded, (yield from load(source.crop(padded))), solver, solver.new_cache()
        if self._last[2] is not solver:
            self._last = *self._last[:2], solver, solver.new_cache()
        _, pixels, _, cache = self._last
        images = (yield from solver.steps(pixels, strength, cache)).images
        shown: Array = images["data" if self._result is None else "abundances"]
        if self._result is not None:
            shown = as_maps(self._result, shown, images["brightness"])
        return np.ascontiguousarray(shown[inner_part(core, padded)])

    def _prepare(self, separation: float | None) -> Steps[tuple[PixelSource, ImageSolver]]:
        data, settings, mask = self._request
        job, result = Job.of(data, settings, mask), self._result
        if isinstance(settings, DenoiseSettings):
            return job.source, (yield from prepare_denoiser(job, settings))[-1]
        assert result is not None
        allowed = job.allowed
        if result.n_known:
            allowed = allowed.keeping(result.good_bands[allowed.indices])
        statistics = yield from cached_statistics(job, allowed, settings, self._cache)
        model, endmembers = MixingModel.of_result(result, statistics), None
        if separation not in (None, result.settings.get("separation")):
            resolved = {name: result.settings.get(name, "auto") for name in _RESOLVED}
            settings = replace(settings, separation=separation, **resolved)
            known = model.endmembers[: result.n_known]
            learner = Learner(job.source, statistics, known, settings, self._cache)
            learnt = (yield from learner.learn(rescale_known=False)).model.endmembers
            # The result may have been saved in another order.
            rows = pair_spectra(model.endmembers, learnt, np.pi)
            model = replace(model, endmembers=learnt[[rows[row] for row in range(len(learnt))]])
            endmembers = statistics.scan.bands.spread(model.endmembers)
        self.endmembers = endmembers
        return job.source, AbundanceEstimator(model, statistics, job.axis_weights, settings)

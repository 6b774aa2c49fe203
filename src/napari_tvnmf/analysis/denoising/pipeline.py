"""From a user's cube to a denoised one."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.analysis.denoising.given_weights import GivenWeightsDenoiser
from napari_tvnmf.analysis.denoising.subspace_tv import SubspaceDenoiser
from napari_tvnmf.analysis.estimation.noise import NoiseModel, estimate_noise
from napari_tvnmf.analysis.estimation.scan import scan
from napari_tvnmf.analysis.estimation.statistics import measure
from napari_tvnmf.analysis.execution import memory_budget
from napari_tvnmf.analysis.execution.tiles import solve_image
from napari_tvnmf.analysis.execution.workers import on_serial_blas
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.inputs.validation import require_image_axes
from napari_tvnmf.analysis.job import Job, unconverged_warning
from napari_tvnmf.model.results import DenoiseResult
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import Steps, within


@on_serial_blas
def denoise_steps(
    data: Any, settings: DenoiseSettings, *, mask: Any = None, store: Path | None = None
) -> Steps[DenoiseResult]:
    """`denoise`, with progress. If it works in tiles, it writes the cube to the folder `store`."""
    job = Job.of(data, settings, mask)
    shape = job.source.data.shape
    if settings.automatic:
        require_image_axes(
            job.cube,
            "For a line scan pass data[None], and for a plain image data[..., None]; "
            "or give weights.",
        )
    elif len(shape) == 1:
        job = replace(job, source=PixelSource(job.source.data[None]))
    if settings.method != "tv":
        n_bytes = 16.0 * job.source.n_pixels * job.source.n_bands
        memory_budget.require(n_bytes, settings.memory_limit, f"The {settings.method} filter")
    bands, noise, denoiser = yield from within(prepare_denoiser(job, settings), 0, 0.1)
    # A filter's noise level is the whole cube's, so it cannot be tiled.
    limit = settings.memory_limit if settings.method == "tv" else np.inf
    solving = solve_image(job.source, denoiser, settings.strength, limit, store)
    solution = yield from within(solving, 0.1, 1)
    details = solution.details | denoiser.details
    if modality := job.cube.provenance.modality:
        details["modality"] = modality
    result = DenoiseResult(
        **job.record(bands, noise),
        data=np.moveaxis(solution.images["data"].reshape(shape), -1, settings.spectral_axis),
        duality_gap=solution.gap,
        settings=replace(settings, noise=noise.kind).to_dict(),
        details=details,
        iterations=solution.iterations,
        objective_history=solution.objective_history,
        converged=solution.converged,
        warnings=() if solution.converged else (unconverged_warning(solution.iterations),),
    )
    return job.annotated(result)


def prepare_denoiser(
    job: Job, settings: DenoiseSettings
) -> Steps[tuple[UsedBands, NoiseModel, SubspaceDenoiser | GivenWeightsDenoiser]]:
    """The bands to use, their noise, and the denoiser that the settings ask for."""
    if settings.automatic:
        statistics = yield from measure(job.source, job.allowed, settings)
        denoiser = SubspaceDenoiser(statistics, job.axis_weights, settings)
        return denoiser.bands, denoiser.noise, denoiser
    # The noise is only reported, so a small sample will do.
    sampled = yield from scan(job.source, job.allowed, as_given=True, size=512)
    noise = estimate_noise(sampled, settings.noise)
    return sampled.bands, noise, GivenWeightsDenoiser(sampled.reader, job.axis_weights, settings)

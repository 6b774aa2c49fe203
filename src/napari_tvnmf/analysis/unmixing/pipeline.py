"""From a user's cube to an unmixing."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.analysis.estimation.statistics import CubeStatistics, measure
from napari_tvnmf.analysis.execution.tiles import Solution, load, solve_image
from napari_tvnmf.analysis.execution.workers import on_serial_blas
from napari_tvnmf.analysis.inputs.validation import require_image_axes
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.analysis.spectra.known import KnownSpectra, known_spectra
from napari_tvnmf.analysis.unmixing.abundances.estimate import AbundanceEstimator
from napari_tvnmf.analysis.unmixing.count import count_curve, suggest_count
from napari_tvnmf.analysis.unmixing.endmembers.estimate import learn
from napari_tvnmf.analysis.unmixing.given_weights import factorize, require_memory
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.analysis.unmixing.quality.residuals import FitTotals, with_fit
from napari_tvnmf.analysis.unmixing.quality.warnings import unmixing_warnings
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.options import UnmixSettings
from napari_tvnmf.model.palette import default_color
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.steps import Progress, Snapshot, Steps, within


class _Prepared(NamedTuple):
    job: Job
    known: KnownSpectra
    statistics: CubeStatistics
    n_endmembers: int


@on_serial_blas
def unmix_steps(
    data: Any,
    settings: UnmixSettings,
    *,
    mask: Any = None,
    known: Any = None,
    store: Path | None = None,
    rescale_known: bool = True,
) -> Steps[UnmixResult]:
    """`unmix`, with progress. If it works in tiles, it writes the maps to the folder `store`."""
    job, given, statistics, count = yield from within(_prepare(data, settings, mask, known), 0, 0.2)
    bands, noise = statistics.scan.bands, statistics.noise
    if settings.automatic:
        learning = learn(
            job.source, statistics, count, given.on(bands), settings, rescale_known=rescale_known
        )
        materials = yield from within(learning, 0.2, 0.5)
        count = len(materials.endmembers)
        shown = Snapshot(bands.spread(materials.endmembers), None)
        yield Progress("Fitting each pixel", 0.5, lambda: shown)
        mapper = AbundanceEstimator(materials, statistics, job.axis_weights, settings)
        tally = FitTotals(count, of_amounts=materials.dark_background)
        mapping = solve_image(
            job.source, mapper, settings.strength, settings.memory_limit, store, tally.add
        )
        solution = yield from within(mapping, 0.5, 1)
        solution.details["spatial_weights"] = mapper.tv_weights(settings.strength).tolist()
    else:
        tally = FitTotals(count, of_amounts=False)
        factorizing = _factorize_whole(job, statistics, count, given, settings, tally)
        materials, solution = yield from within(factorizing, 0.2, 1)

    suggested = suggest_count(statistics.components)
    resolved = replace(
        settings,
        n_endmembers=count,
        noise=noise.kind,
        brightness="on" if materials.free_brightness else "off",
    )
    result = UnmixResult(
        **job.record(bands, noise),
        **solution.images,
        settings=resolved.to_dict(),
        details={"residual": tally.residual, **materials.details, **solution.details}
        | statistics.details,
        iterations=solution.iterations,
        objective_history=solution.objective_history,
        converged=solution.converged,
        endmembers=_on_all_bands(materials.endmembers, statistics.scan, given),
        variance_explained=tally.variance_explained(statistics.scan.pixels, noise),
        shares=tally.shares,
        dark_background=materials.dark_background,
        suggested_count=suggested if settings.n_endmembers else min(suggested, count),
        count_curve=count_curve(statistics.components),
        names=given.all_names(count),
        colors=tuple(map(default_color, range(count))),
        n_known=len(given.names),
    )
    warnings = unmixing_warnings(result, statistics.scan.pixels, noise)
    return job.annotated(replace(result, warnings=warnings))


@on_serial_blas
def endmember_steps(
    data: Any, settings: UnmixSettings, *, known: Any = None
) -> Steps[tuple[KnownSpectra, UnmixSettings]]:
    """Only the automatic mode's endmembers, and the settings that map other cubes with them."""
    job, given, statistics, count = yield from within(_prepare(data, settings, None, known), 0, 0.4)
    learning = learn(job.source, statistics, count, given.on(statistics.scan.bands), settings)
    materials = yield from within(learning, 0.4, 1)
    endmembers = _on_all_bands(materials.endmembers, statistics.scan, given)
    count = len(endmembers)
    brightness = "on" if materials.free_brightness else "off"
    resolved = replace(settings, n_endmembers=count, brightness=brightness)
    return KnownSpectra(endmembers, given.all_names(count)), resolved


def _prepare(data: Any, settings: UnmixSettings, mask: Any, known: Any) -> Steps[_Prepared]:
    job = Job.of(data, settings, mask)
    require_image_axes(job.cube, "For a line scan or a list of spectra, pass data[None].")
    given = known_spectra(known, job.cube)
    allowed = given.covered(job.allowed)
    n_known, count = len(given.names), settings.n_endmembers
    if count is not None and count < n_known:
        raise InputError(
            f"There are {n_known} known spectra but only {count} endmembers were asked for. "
            "The number includes the known ones."
        )
    _check_count(count or n_known, len(allowed), job.source.n_pixels)
    if not settings.automatic:
        require_memory(job, settings)
    if settings.method == "tv-nmf" and settings.weights and settings.brightness == "on":
        raise InputError(
            "The paper's objective, which given weights stand for, has no pixel brightness. "
            "Set brightness to auto or off, or leave the weights out."
        )
    statistics = yield from measure(job.source, allowed, settings)
    n_bands, n_pixels = len(statistics.scan.bands), statistics.scan.n_present
    if count is None:
        count = max(min(suggest_count(statistics.components), n_pixels), n_known)
    _check_count(count, n_bands, n_pixels)
    return _Prepared(job, given, statistics, count)


def _check_count(count: int, n_bands: int, n_pixels: int) -> None:
    for limit, what in ((n_bands, "bands"), (n_pixels, "pixels")):
        if count > limit:
            raise InputError(
                f"{count} endmembers cannot be told apart with only {limit} usable {what}. Ask for "
                f"at most {limit}, or check the spectral axis, the mask and the excluded bands."
            )


def _factorize_whole(
    job: Job,
    statistics: CubeStatistics,
    count: int,
    given: KnownSpectra,
    settings: UnmixSettings,
    tally: FitTotals,
) -> Steps[tuple[MixingModel, Solution]]:
    reader, noise = statistics.scan.reader, statistics.noise
    bands = reader.bands
    job = replace(job, source=(yield from within(load(job.source), 0, 0.05)))
    factorizing = factorize(job, reader, count, given.on(bands), settings)
    found, brightness = yield from within(factorizing, 0.05, 0.95)
    fitting = with_fit(job.source, reader, noise, found.endmembers, found.abundances, brightness)
    images = tally.add((yield from within(fitting, 0.95, 1)))
    details = {} if found.rho is None else {"rho": found.rho}
    return (
        MixingModel(found.endmembers, np.ones(len(bands)), settings.method == "lee-seung", False),
        Solution(images, found.iterations, found.objective_history, found.converged, None, details),
    )


def _on_all_bands(endmembers: Array, scan: Scan, given: KnownSpectra) -> Array:
    """In a band left out, an endmember is the band's one value if it has one, else interpolated.

    Known spectra keep their own values there.
    """
    bands = scan.bands
    full = bands.spread(endmembers)
    # A band that is stuck at a huge value would swamp every spectrum.
    dead = ~bands.used & (scan.constant <= endmembers.max())
    full[:, dead] = np.maximum(scan.constant[dead], 0)
    for row, spectrum in zip(full, given.values, strict=False):
        growth = row[bands.indices].sum() / spectrum[bands.indices].sum()
        np.copyto(row, growth * spectrum, where=np.isfinite(spectrum))
    return full

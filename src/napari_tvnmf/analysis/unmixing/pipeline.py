"""From a user's cube to an unmixing."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.execution.tiles import Solution, load, solve_image
from napari_tvnmf.analysis.execution.workers import on_serial_blas
from napari_tvnmf.analysis.implied_options import is_complete, settled, with_defaults
from napari_tvnmf.analysis.inputs.validation import require_image_axes
from napari_tvnmf.analysis.job import Job
from napari_tvnmf.analysis.spectra.known import KnownSpectra, known_spectra
from napari_tvnmf.analysis.unmixing.abundances.estimate import AbundanceEstimator
from napari_tvnmf.analysis.unmixing.abundances.residuals import FitTotals, with_fit
from napari_tvnmf.analysis.unmixing.applying import applied, preferring_known
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.denoised_input import cached_statistics
from napari_tvnmf.analysis.unmixing.given_weights import factorize, require_memory
from napari_tvnmf.analysis.unmixing.learning import Learner, Learnt
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.analysis.unmixing.quality.warnings import ignored_options, unmixing_warnings
from napari_tvnmf.analysis.unmixing.rank import count_curve, linear_rank
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import renamed
from napari_tvnmf.model.presentation.palette import default_color, default_name
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import ADDITIVE_MAPS, UnmixSettings
from napari_tvnmf.model.steps import Progress, Snapshot, Steps, within


class _Request(NamedTuple):
    """A request that has been checked, with its cube's statistics."""

    job: Job
    known: KnownSpectra
    settings: UnmixSettings
    statistics: CubeStatistics
    cache: UnmixCache

    def learner(self) -> Learner:
        known = self.known.on(self.statistics.scan.bands)
        return Learner(self.job.source, self.statistics, known, self.settings, self.cache)

    def learn(self) -> Steps[Learnt]:
        """The model. Known spectra that turn out to be all are applied as if that had been said."""
        source, known, settings = self.job.source, self.known, self.settings
        if is_complete(known, settings):
            return (yield from applied(source, self.statistics, known, settings))
        learning = self.learner().learn(rescale_known=not known.holding.is_final)
        learnt = yield from within(learning, 0, 0.95)
        checking = preferring_known(learnt, source, self.statistics, known, settings)
        return (yield from within(checking, 0.95, 1))


@on_serial_blas
def unmix_steps(
    data: Any,
    settings: UnmixSettings,
    *,
    mask: Any = None,
    known: Any = None,
    store: Path | None = None,
    cache: UnmixCache | None = None,
) -> Steps[UnmixResult]:
    """`unmix`, with progress. If it works in tiles, it writes the maps to the folder `store`."""
    request = yield from within(_checked(data, settings, mask, known, cache), 0, 0.2)
    if settings.automatic:
        result = yield from within(_automatic(request, store), 0.2, 1)
    else:
        result = yield from within(_as_given(request), 0.2, 1)
    statistics = request.statistics
    warnings = unmixing_warnings(result, statistics.scan.pixels, statistics.noise)
    result = replace(result, warnings=warnings + result.warnings + ignored_options(settings))
    return request.job.annotated(request.known.recorded_in(result, request.job.allowed))


@on_serial_blas
def endmember_steps(
    data: Any,
    settings: UnmixSettings,
    *,
    mask: Any = None,
    known: Any = None,
    cache: UnmixCache | None = None,
) -> Steps[tuple[KnownSpectra, Learnt]]:
    """Only the automatic mode's endmembers, and what was learnt, with its range on all bands."""
    request = yield from within(_checked(data, settings, mask, known, cache), 0, 0.4)
    learnt = yield from within(request.learn(), 0.4, 1)
    endmembers = _on_all_bands(learnt.model, request)
    limits = np.array([endmembers] * 2)
    limits[..., request.statistics.scan.bands.indices] = learnt.endmember_range
    holding, background = request.known.holding, learnt.model.background
    if is_complete(request.known, learnt.settings) and learnt.model.free_brightness:
        # Each image has a background of its own.
        chosen = replace(learnt.settings, background=request.settings.background)
        learnt = replace(learnt, settings=chosen)
    elif background is not None:
        spread = request.statistics.scan.bands.spread(background[None])[0]
        holding = replace(holding, background=spread)
    found = KnownSpectra(endmembers, request.known.all_names(len(endmembers)), holding)
    return found, replace(learnt, endmember_range=limits)


def _checked(
    data: Any, settings: UnmixSettings, mask: Any, known: Any, cache: UnmixCache | None
) -> Steps[_Request]:
    job = Job.of(data, settings, mask)
    require_image_axes(job.cube, "For a line scan or a list of spectra, pass data[None].")
    given = known_spectra(known, job.cube)
    allowed, settings = given.covered(job.allowed), with_defaults(settings, given)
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
    if settings.automatic and settings.modality == "auto":
        settings = replace(settings, modality=job.cube.provenance.modality or "auto")
    cache = cache or UnmixCache()
    statistics = yield from cached_statistics(job, allowed, settings, cache)
    _check_count(count or n_known, len(statistics.scan.bands), statistics.scan.n_present)
    settings, given = settled(settings, given, statistics)
    return _Request(job, given, settings, statistics, cache)


def _automatic(request: _Request, store: Path | None) -> Steps[UnmixResult]:
    job, _, settings, statistics, _ = request
    learnt = yield from within(request.learn(), 0, 0.5)
    model, bands = learnt.model, statistics.scan.bands
    shown = Snapshot(bands.spread(model.endmembers), None)
    yield Progress("Fitting each pixel", 0.5, lambda: shown)
    mapper = AbundanceEstimator(model, statistics, job.axis_weights, settings)
    totals = FitTotals(len(model.endmembers), of_amounts=model.maps_are_amounts)
    mapping = solve_image(
        job.source, mapper, settings.strength, settings.memory_limit, store, totals.add
    )
    solution = yield from within(mapping, 0.5, 1)
    solution.details["spatial_weights"] = mapper.tv_weights(settings.strength).tolist()
    result = _result(request, model, learnt.settings, learnt.suggested_count, solution, totals)
    # The reasons call other materials by their default names.
    unnamed = replace(result, names=tuple(map(default_name, range(len(result.names)))))
    return renamed(_with_trust(unnamed, learnt, statistics), result.names)


def _as_given(request: _Request) -> Steps[UnmixResult]:
    job, given, settings, statistics, _ = request
    count = settings.n_endmembers or (yield from within(request.learner().suggest_count(), 0, 0))
    reader, noise = statistics.scan.reader, statistics.noise
    job = replace(job, source=(yield from within(load(job.source), 0, 0.05)))
    factorizing = factorize(job, reader, count, given.on(reader.bands), settings)
    found, brightness = yield from within(factorizing, 0.05, 0.95)
    free_brightness, amounts = settings.method == "lee-seung", settings.maps in ADDITIVE_MAPS
    model = MixingModel(found.endmembers, np.ones(len(reader.bands)), free_brightness, amounts)
    mean, totals = statistics.moments.mean, FitTotals(count, of_amounts=amounts)
    fitting = with_fit(job.source, reader, noise, model, mean, found.abundances, brightness)
    images = totals.add((yield from within(fitting, 0.95, 1)))
    course = found.iterations, found.objective_history, found.converged
    solution = Solution(images, *course, None, {} if found.rho is None else {"rho": found.rho})
    resolved = replace(settings, n_endmembers=count, brightness="on" if free_brightness else "off")
    # With a count given, these methods fit no other models, and the rank has to do.
    suggested = linear_rank(statistics.components) if settings.n_endmembers else count
    return _result(request, model, resolved, suggested, solution, totals)


def _result(
    request: _Request,
    model: MixingModel,
    resolved: UnmixSettings,
    suggested_count: int,
    solution: Solution,
    totals: FitTotals,
) -> UnmixResult:
    statistics, count, shares = request.statistics, len(model.endmembers), totals.shares
    if resolved.maps == "signal" or (model.maps_are_amounts and request.known.names):
        # Amounts depend on how each known spectrum was normalised, and the signal does not.
        shares = shares * model.endmembers.sum(axis=1)
        shares /= shares.sum() or 1
    return UnmixResult(
        **request.job.record(statistics.scan.bands, statistics.noise),
        **solution.images,
        settings=replace(resolved, noise=statistics.noise.kind).to_dict(),
        details={"residual": totals.residual} | solution.details | statistics.details,
        iterations=solution.iterations,
        objective_history=solution.objective_history,
        converged=solution.converged,
        endmembers=_on_all_bands(model, request),
        variance_explained=totals.variance_explained,
        shares=shares,
        dark_background=model.maps_are_amounts,
        suggested_count=suggested_count,
        count_curve=count_curve(statistics.components),
        names=tuple(map(default_name, range(count))),
        colors=tuple(map(default_color, range(count))),
        n_known=len(request.known.names),
    )


def _with_trust(result: UnmixResult, learnt: Learnt, statistics: CubeStatistics) -> UnmixResult:
    scan, background = statistics.scan, learnt.model.background
    if background is not None:
        background = _with_dead_bands(background[None], scan, np.abs(background).max())[0]
    limits = np.array([result.endmembers] * 2)
    limits[..., scan.bands.indices] = learnt.endmember_range
    details = {
        "spectral_weights": [0.0] * len(learnt.verdicts),
        "enclosed": False,
        "jointly_fitted": False,
        "joint_objective": [],
        "alternatives": [alternative.description for alternative in learnt.alternatives],
        "remedies": [verdict.remedy for verdict in learnt.verdicts],
        "choices": list(learnt.choices),
    }
    return replace(
        result,
        details=result.details | details | learnt.details,
        converged=result.converged and learnt.converged,
        background=background,
        verdicts=tuple(verdict.word for verdict in learnt.verdicts),
        reasons=tuple(verdict.reason for verdict in learnt.verdicts),
        endmember_range=limits,
        alternatives=tuple(alternative.keywords for alternative in learnt.alternatives),
        warnings=learnt.warnings,
    )


def _check_count(count: int, n_bands: int, n_pixels: int) -> None:
    for limit, what in ((n_bands, "bands"), (n_pixels, "pixels")):
        if count > limit:
            raise InputError(
                f"{count} endmembers cannot be told apart with only {limit} usable {what}. Ask for "
                f"at most {limit}, or check the spectral axis, the mask and the excluded bands."
            )


def _on_all_bands(model: MixingModel, request: _Request) -> Array:
    """The endmembers. In a band left out, known spectra keep their own values."""
    scan, endmembers = request.statistics.scan, model.endmembers
    full = _with_dead_bands(endmembers, scan, endmembers.max())
    if model.background is not None:
        full[:, ~scan.bands.used & np.isfinite(scan.constant)] = 0
    for row, spectrum in zip(full, request.known.values, strict=False):
        growth = row[scan.bands.indices].sum() / (spectrum[scan.bands.indices].sum() or 1)
        np.copyto(row, growth * spectrum, where=np.isfinite(spectrum) & ~scan.bands.used)
    return full


def _with_dead_bands(spectra: Array, scan: Scan, most: float) -> Array:
    """In a band left out, a spectrum is the band's one value if it has one, else interpolated."""
    full = scan.bands.spread(spectra)
    # A band that is stuck at a huge value would swamp every spectrum.
    dead = ~scan.bands.used & (scan.constant <= most)
    full[:, dead] = np.maximum(scan.constant[dead], 0)
    return full

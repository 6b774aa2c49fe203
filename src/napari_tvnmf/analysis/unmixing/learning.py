"""Learning a cube's mixing model, with every choice made from the data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.estimation.subspace import extended
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.unmixing.background import find_floor, without_background
from napari_tvnmf.analysis.unmixing.brightness import sum_to_one_plane
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.choices import Choices
from napari_tvnmf.analysis.unmixing.count import Count, choose_count
from napari_tvnmf.analysis.unmixing.endmembers.estimate import (
    Endmembers,
    amounts_in_sample,
    estimate_endmembers,
    lighting,
)
from napari_tvnmf.analysis.unmixing.endmembers.sample import Sample, SampleView, draw_sample
from napari_tvnmf.analysis.unmixing.endmembers.scale import scales_on_plane
from napari_tvnmf.analysis.unmixing.endmembers.smoothing import smooth_spectra
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.analysis.unmixing.quality.verdicts import (
    Supported,
    Verdict,
    endmember_range,
    judge,
)
from napari_tvnmf.analysis.unmixing.rank import MOST_SUGGESTED, linear_rank
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps, within
from napari_tvnmf.solvers.common.threads import Work, reporting
from napari_tvnmf.solvers.simplex.replication import found_again
from napari_tvnmf.solvers.simplex.restarts import Search

_SPARE_DIRECTIONS = 3
_USUAL_DIRECTIONS = 16
"""Enough for the materials and their main variations, unless more components stand out."""


@dataclass(frozen=True)
class Learnt:
    """A model, the `settings` with every choice made, and how far to trust each endmember."""

    model: MixingModel
    settings: UnmixSettings
    suggested_count: int
    verdicts: list[Verdict]
    endmember_range: Array
    spectral_weights: list[float]
    enclosed: bool
    converged: bool
    choices: Choices
    jointly_fitted: bool


@dataclass(frozen=True, eq=False)
class _Counted:
    """A search with free brightness, and the count that it suggests."""

    view: SampleView
    search: Search
    suggested: Count

    def supported(self) -> Work[Supported]:
        search, count = self.suggested.search, self.suggested.count
        vertices = yield from search.grown(count)
        return Supported(self.view.spectra_of(vertices), found_again(search.cloud(count), vertices))


class Learner:
    """One run's stages. Each takes from the `cache` what its inputs have not changed."""

    def __init__(
        self,
        source: PixelSource,
        statistics: CubeStatistics,
        known: Array,
        settings: UnmixSettings,
        cache: UnmixCache,
    ) -> None:
        if not (statistics.scan.pixels > 0).any():
            raise InputError(
                "The data has no positive value, and endmembers cannot be negative. "
                "Check its sign, its offset and the mask."
            )
        self._source, self._statistics, self._known = source, statistics, known
        self._settings, self._cache, self._choices = settings, cache, Choices()

    def suggest_count(self) -> Steps[int]:
        """For the methods that have no background."""
        sample = yield from within(self._sample(), 0, 0.5)
        return (yield from within(self._counted(sample, None), 0.5, 1)).suggested.count

    def learn(self, *, rescale_known: bool = True) -> Steps[Learnt]:
        """The known endmembers, then the others from the most to the least common."""
        settings = self._settings
        if self._statistics.noise_left < 1:
            self._choices.note(
                "Noise: the data have been denoised, and are judged by their former noise."
            )
        sample = yield from within(self._sample(), 0, 0.2)
        background = self._background(sample)
        if background is not None:
            given, self._known = self._known, without_background(self._known, background, sample)
            if not np.array_equal(given, self._known):
                self._choices.note("Known spectra: the background that they held was taken out.")
        counted = yield from within(self._counted(sample, background), 0.2, 0.4)
        count = settings.n_endmembers or counted.suggested.count
        if not settings.n_endmembers:
            self._choices.note(
                f"Count: {count}. One more would be noise, a variation or a mixture."
            )
        view, search = self._view(counted, count, rescale_known)
        # The fit takes the smoothing that the noise calls for, or none. Any other is for the eye.
        fit = replace(settings, strength=float(settings.strength > 0))
        options = count, fit.strength, fit.tol, fit.max_iterations
        key = counted, view.free_brightness, view.known.tobytes(), options
        estimating = partial(estimate_endmembers, view, search, count, fit)
        found = yield from within(self._cache.get("endmembers", key, estimating), 0.4, 1)
        supported = yield from reporting(counted.supported(), Progress("Judging the materials", 1))
        return self._finished(view, found, supported, rescale_known)

    def _sample(self) -> Steps[Sample]:
        statistics, settings = self._statistics, self._settings
        n_directions = max(self._room(), settings.n_endmembers or 0) + 1
        drawing = partial(draw_sample, self._source, statistics, n_directions, settings.seed)
        # A sample holds its statistics, so their identity cannot pass to others.
        key = id(statistics), n_directions, settings.seed
        return (yield from self._cache.get("sample", key, drawing))

    def _background(self, sample: Sample) -> Array | None:
        settings = self._settings
        if settings.background == "off":
            return None
        floor = find_floor(sample)
        if settings.background == "on":
            return floor.spectrum
        # As many materials as the data have dimensions leave none for a background.
        counted_in = settings.n_endmembers == self._statistics.components.n_significant
        if (
            not floor.is_background
            or settings.brightness == "off"
            or (counted_in and not floor.is_offset)
        ):
            self._choices.note("Background: none. No spectrum lies under all the materials.")
            return None
        self._choices.note("Background: fitted apart. One spectrum lies under all the materials.")
        return floor.spectrum

    def _counted(self, sample: Sample, background: Array | None) -> Steps[_Counted]:
        def count() -> Steps[_Counted]:
            view = SampleView(sample, self._known, background, free_brightness=True)
            search, scan = self._search(view), self._statistics.scan
            most = min(MOST_SUGGESTED, len(scan.bands), scan.n_present, self._room())
            most = max(most, len(self._known), 1)
            # A background adds a dimension, unless n dyes have filled all n channels.
            full = sample.centered.n_significant == len(scan.bands)
            choosing = choose_count(search, sample, int(background is not None and not full), most)
            progress = Progress("Counting the materials", 0)
            return _Counted(view, search, (yield from reporting(choosing, progress)))

        key = sample, background is None, self._known.tobytes()
        return (yield from self._cache.get("count", key, count))

    def _room(self) -> int:
        """The largest count for which the usual sample has directions enough."""
        components = self._statistics.components
        usual = min(components.n_significant + _SPARE_DIRECTIONS, _USUAL_DIRECTIONS)
        return max(usual, linear_rank(components) + _SPARE_DIRECTIONS) - 1

    def _search(self, view: SampleView) -> Search:
        fixed = view.cloud.placed(view.coordinates_of(view.known))
        return Search(view.cloud, fixed, len(view.sample.scale), self._settings.seed)

    def _view(
        self, counted: _Counted, count: int, rescale_known: bool
    ) -> tuple[SampleView, Search]:
        """The view to fit in: the same, unless the pixels' fractions sum to one."""
        sample, background = counted.view.sample, counted.view.background
        moments, scale, centered = self._statistics.moments, sample.scale, sample.centered
        # With too few materials, the common ones come before the rare.
        plane, enough = None, count >= counted.suggested.count
        if background is None and self._settings.brightness != "on":
            plane = sum_to_one_plane(moments, scale, centered, count)
        if self._settings.brightness == "auto":
            self._choices.note(
                "Brightness: free in each pixel. Fractions that sum to one do not fit the data."
                if plane is None
                else "Brightness: fixed. Fractions that sum to one fit the data."
            )
        if plane is None and self._settings.brightness != "off":
            return counted.view, counted.suggested.search if enough else counted.search
        known = self._known
        if rescale_known and len(known):
            mean = moments.mean / scale
            subspace = extended(centered.vectors[: centered.n_significant], mean[None])
            known = known * scales_on_plane(known / scale, plane, subspace, mean)[:, None]
        view = SampleView(sample, known, background, free_brightness=False)
        return view, self._search(view).holding(counted.suggested.rare if enough else [])

    def _finished(
        self, view: SampleView, found: Endmembers, supported: Supported, rescale_known: bool
    ) -> Learnt:
        settings, n_known, statistics = self._settings, len(view.known), self._statistics
        separation = settings.separation
        if separation is None:
            separation = found.path.chosen_separation
            if n_known < len(found.errors):
                self._choices.note(f"Separation: {separation:.2f}, where the fit came to rest.")
        spectra = found.path.at(separation)
        factors, partly_empty = lighting(view, spectra, amounts_in_sample(view, spectra))
        factors[:n_known] = factors[:n_known] if rescale_known else 1
        spectra *= factors[:, None]
        quiet_errors = (
            np.quantile(found.errors, 0.25, axis=1) * factors * statistics.noise_left**0.5
        )
        quiet_errors[:n_known] = 0
        links = statistics.scan.bands.links
        spectra, weights = smooth_spectra(spectra, quiet_errors, links, settings.strength)

        amounts = settings.maps == "amounts"
        if settings.maps == "auto":
            amounts = (
                partly_empty
                or view.sample.candidates.padded
                or (view.background is not None and view.free_brightness)
            )
            self._choices.note(
                "Maps: amounts. Fractions mean little where the scene is empty."
                if amounts
                else "Maps: fractions. No part of the scene is empty."
            )
        resolved = replace(
            settings,
            n_endmembers=len(spectra),
            brightness="on" if view.free_brightness else "off",
            background="off" if view.background is None else "on",
            maps="amounts" if amounts else "fractions",
            separation=separation,
        )
        return Learnt(
            MixingModel(spectra, view.sample.scale, view.free_brightness, amounts, view.background),
            resolved,
            len(supported.spectra),
            judge(found, n_known, supported, separation),
            endmember_range(found, spectra),
            weights.tolist(),
            found.enclosed,
            found.converged,
            self._choices,
            found.jointly_fitted,
        )

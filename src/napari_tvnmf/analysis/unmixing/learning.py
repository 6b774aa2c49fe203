"""Learning a cube's mixing model: a sample, rival models, the best by its score, and the finish."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.analysis.unmixing.candidates.readings import Ranking, Reading
from napari_tvnmf.analysis.unmixing.candidates.search import Candidate, Search
from napari_tvnmf.analysis.unmixing.endmembers.estimate import Endmembers, estimate_endmembers
from napari_tvnmf.analysis.unmixing.endmembers.scale import amounts_in, natural_lighting
from napari_tvnmf.analysis.unmixing.endmembers.smoothing import smooth_spectra
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.analysis.unmixing.quality.choices import Alternative, Choices, alternatives_to
from napari_tvnmf.analysis.unmixing.quality.verdicts import (
    Evidence,
    Verdict,
    endmember_range,
    evidence_for,
    judge,
)
from napari_tvnmf.analysis.unmixing.quality.warnings import count_warnings
from napari_tvnmf.analysis.unmixing.sampling.sample import draw_sample, usual_directions
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.options import ADDITIVE_MAPS, UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps, within
from napari_tvnmf.solvers.common.threads import reporting
from napari_tvnmf.solvers.simplex.points import SLIGHT

_FINDING = "Finding the materials"
_USUAL_MAPS = {"fluorescence": "amounts", "absorbance": "amounts", "reflectance": "fractions"}


@dataclass(frozen=True)
class Learnt:
    """A model, the `settings` with every choice made, and how far to trust each endmember.

    `purest` are the endmembers as their purest pixels show them, before any separation.
    """

    model: MixingModel
    settings: UnmixSettings
    suggested_count: int
    verdicts: list[Verdict]
    endmember_range: Array
    purest: Array
    choices: Choices
    details: dict[str, object] = field(default_factory=dict)
    converged: bool = True
    alternatives: Sequence[Alternative] = ()
    warnings: tuple[str, ...] = ()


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
        # A spectrum of zero, which stands for shade, needs a direction to be searched with.
        known = np.where(known.any(axis=1, keepdims=True), known, 1e-12 * known.max(initial=0))
        self._source, self._statistics, self._known = source, statistics, known
        self._settings, self._cache = settings, cache

    def suggest_count(self) -> Steps[int]:
        """For the methods that have no background."""
        search = yield from self.explored()
        return Ranking.of(search.candidates, lambda x: x.background == "off").best.count

    def learn(self, *, rescale_known: bool = True) -> Steps[Learnt]:
        """The known endmembers, then the others from the most to the least common."""
        settings = self._settings
        explored = yield from within(self.explored(), 0, 0.6)
        search, winner = yield from within(self.chosen(explored), 0.6, 0.7)
        found = yield from within(self.endmembers(search, winner), 0.7, 0.9)
        any_count = replace(settings, n_endmembers=None)
        # With no count given, the winner may come from a refinement that the first search lacks.
        first = explored.candidates if settings.n_endmembers else []
        fitted = first if any(Reading.of(x).suits(any_count) for x in first) else search.candidates
        free = Ranking.of(fitted, lambda reading: reading.suits(any_count))
        suggested = free.best.count if settings.n_endmembers else winner.count
        ranking = Ranking.of(search.candidates, lambda reading: reading.suits(settings))
        weighing = evidence_for(winner, found, search, ranking, suggested)
        evidence = yield from reporting(weighing, Progress("Judging the materials", 0.9))

        choices = Choices()
        choices.note_model(winner, ranking, settings, self._statistics)
        if settings.brightness == "auto":
            choices.note_brightness(winner, search)
        learnt = self._finished(winner, found, evidence, choices, rescale_known)
        everything = Ranking.of(explored.candidates, lambda _: True)
        return replace(
            learnt,
            suggested_count=suggested,
            alternatives=alternatives_to(winner, found, everything, settings),
            warnings=count_warnings(winner, evidence.needless[found.order], free, settings),
        )

    def explored(self) -> Steps[Search]:
        """The search that no option but the modality and the seed bears on."""
        statistics, settings, known = self._statistics, self._settings, self._known
        n_directions = max(usual_directions(statistics), (settings.n_endmembers or 0) - len(known))
        drawing = partial(draw_sample, self._source, statistics, n_directions, settings.seed)
        sampling = self._cache.get("sample", (id(statistics), n_directions, settings.seed), drawing)
        sample = yield from within(sampling, 0, 0.3)

        def explore() -> Steps[Search]:
            most = min(n_directions + len(known), statistics.scan.n_present)
            search = Search(sample.spanning(known), known, most, settings.modality, settings.seed)
            yield from reporting(search.explore(), Progress("Counting the materials", 0))
            return search

        key = sample, known.tobytes(), settings.modality
        return (yield from within(self._cache.get("search", key, explore), 0.3, 1))

    def chosen(self, explored: Search) -> Steps[tuple[Search, Candidate]]:
        """The best model that suits the options, and a search that holds it or its open twin.

        A reading's model does not depend on which options led to it, so a run can be repeated.
        """
        settings, ranked = self._settings, Ranking.of(explored.candidates, lambda _: True)
        if (settings.brightness, settings.background) == ("off", "auto"):
            # Where amounts sum to one, a background fits no better than spectra that hold it.
            settings = replace(settings, background="off")
        search, winner, count = explored, ranked.best, settings.n_endmembers
        if not Reading.of(winner).suits(settings):
            nearest = sorted(ranked.candidates, key=lambda x: abs(x.count - (count or x.count)))
            readings = [Reading(count or x.count, Reading.of(x).background) for x in nearest]
            finalists = []
            for reading in [x for x in dict.fromkeys(readings) if x.suits(settings)][:2]:
                key, insisting = (explored, reading), partial(_insisting, explored, reading)
                finalists.append((yield from self._cache.get("reading", key, insisting)))
            search, winner = max(finalists, key=lambda finalist: finalist[1].score)
        if settings.brightness == "on" or winner.cone.closed:
            return search, winner
        closing = partial(_closing, search, winner, insist=settings.brightness == "off")
        return (yield from self._cache.get("brightness", (winner, settings.brightness), closing))

    def endmembers(self, search: Search, winner: Candidate) -> Steps[Endmembers]:
        # The fit takes the smoothing that the noise calls for, or none. Any other is for the eye.
        fit = replace(self._settings, strength=float(self._settings.strength > 0))

        def estimate() -> Steps[Endmembers]:
            estimating = estimate_endmembers(winner, search.points, self._statistics, fit)
            return (yield from reporting(estimating, Progress(_FINDING, 0)))

        key = winner, fit.strength, fit.tol, fit.max_iterations
        return (yield from self._cache.get("endmembers", key, estimate))

    def _finished(
        self,
        winner: Candidate,
        found: Endmembers,
        evidence: Evidence,
        choices: Choices,
        rescale_known: bool,
    ) -> Learnt:
        settings, statistics, family = self._settings, self._statistics, winner.family
        sample, n_known, order = family.sample, len(family.known), found.order
        separation = settings.separation
        if separation is None:
            separation = found.path.chosen_separation
            choices.note_separation(found, separation)
        spectra = found.path.at(separation)
        # A known spectrum that is already in the data's units stays exactly as it is.
        growth = spectra[:n_known].sum(axis=1) / family.known.sum(axis=1)
        growth[(np.abs(growth - 1) < SLIGHT) | (not rescale_known)] = 1
        spectra[:n_known] = growth[:, None] * family.known
        cone = found.fitted.with_rays(sample.coordinates_of(spectra))
        factors, empty = natural_lighting(cone, *amounts_in(sample.points, cone))
        maps = settings.maps
        if maps == "auto":
            empty += sample.blank_share * (1 - empty)
            additive = empty > SLIGHT or (found.background is not None and not cone.closed)
            maps = _USUAL_MAPS.get(settings.modality, "amounts" if additive else "fractions")
            maps = "amounts" if sample.blank_share else maps
            choices.note_maps(maps, empty, settings.modality)
        if n_known and maps in ADDITIVE_MAPS:
            # Amounts are in multiples of the known spectra, whatever this image's brightness.
            factors /= factors[0]
        elif not rescale_known:
            factors[:n_known] = 1
        choices.note_scaling(growth * factors[:n_known])
        spectra *= factors[:, None]
        quiet_errors = np.quantile(found.errors, 1 / 4, axis=1) * factors
        quiet_errors *= statistics.noise_left**0.5 * (np.arange(len(spectra)) >= n_known)
        links = statistics.scan.bands.links
        spectra, weights = smooth_spectra(spectra, quiet_errors, links, settings.strength)

        model = MixingModel(
            spectra[order], sample.scale, not cone.closed, maps in ADDITIVE_MAPS, found.background
        )
        details = {
            "spectral_weights": weights[order].tolist(),
            "enclosed": winner.enclosed,
            "jointly_fitted": bool(found.history),
            "joint_objective": found.history,
        }
        resolved = replace(settings, **Reading.of(winner)._asdict(), separation=separation)
        resolved = replace(resolved, maps=maps, brightness="off" if cone.closed else "on")
        limits = endmember_range(found, evidence, spectra)[:, order]
        trust = judge(found, evidence, separation), limits, found.path.inner[order]
        return Learnt(model, resolved, winner.count, *trust, choices, details, found.converged)


def _insisting(explored: Search, reading: Reading) -> Steps[tuple[Search, Candidate]]:
    search = explored.copy()
    insisting = search.insist(reading.n_endmembers, background=reading.background == "on")
    yield from reporting(insisting, Progress(_FINDING, 0))
    return search, Ranking.of(search.candidates, reading.__eq__).best


def _closing(search: Search, winner: Candidate, *, insist: bool) -> Steps[tuple[Search, Candidate]]:
    """The winner with fixed brightness if that scores better, or else if it must be so."""
    if not winner.has_background and (closed := search.closed(winner)).score > winner.score:
        return search, closed
    if not insist:
        return search, winner
    search = yield from reporting(search.all_closed(winner), Progress(_FINDING, 0))
    return search, Ranking.of(search.candidates, Reading.of(winner).__eq__).best

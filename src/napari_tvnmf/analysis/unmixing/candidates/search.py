"""A search for the models with the best score: growing, pruning, swapping and widening cones."""

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.unmixing.candidates.families import Family, families_of
from napari_tvnmf.analysis.unmixing.rank import MOST_SUGGESTED
from napari_tvnmf.analysis.unmixing.sampling.sample import Sample
from napari_tvnmf.analysis.unmixing.selection.score import Scorer
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.growth import additions, extremes, spare_rays
from napari_tvnmf.solvers.simplex.minimum_volume import enclosing

_TRIAL_POINTS = 1800
_LEADERS = 3
"""So many of the best models are refined, in as many rounds."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model. Its `cone` goes through the `purest` pixels, or is wider to enclose all."""

    family: Family
    purest: Cone
    cone: Cone
    terms: Array
    score: float

    @property
    def count(self) -> int:
        return len(self.cone)

    @property
    def has_background(self) -> bool:
        return self.family.has_background

    @property
    def enclosed(self) -> bool:
        return self.cone is not self.purest


class Search:
    """Keeps every model that it has fitted in `candidates`. It suggests at `most` so many rays."""

    def __init__(self, sample: Sample, known: Array, most: int, modality: str, seed: int) -> None:
        self.points = sample.points.thinned(_TRIAL_POINTS, np.random.default_rng(seed))
        self.candidates: list[Candidate] = []
        self._first = max(len(known), 1)
        self.most = max(min(most, MOST_SUGGESTED, sample.points.n_directions), self._first)
        self._rank, self._families = sample.rank, families_of(sample, known)
        self._scorer = Scorer(self.points, sample, modality)
        self._best: dict[tuple[Family, int], Candidate] = {}
        self._done: set[Hashable] = set()

    def copy(self) -> "Search":
        other = copy.copy(self)
        other.candidates, other._best = list(self.candidates), dict(self._best)
        other._done = set(self._done)
        return other

    def explore(self) -> Work[None]:
        """Add one material at a time until more have stopped helping, then refine the best models.

        Among many materials the first few may hardly help, so it goes on at least to the rank.
        """
        for count in range(self._first, self.most + 1):
            yield from self._grow(count)
            if count > max(_leader(self.candidates).count + 1, self._rank):
                break
        yield from self._refine_leaders(lambda _: True, n_swapped=1)

    def insist(self, count: int, *, background: bool) -> Work[None]:
        """Fit and refine models of this count and kind, however poorly they score."""
        for step in range(self._first, max(min(count + 1, self.most), count) + 1):
            yield from self._grow(step)

        def is_wanted(model: Candidate) -> bool:
            return (model.count, model.has_background) == (count, background)

        yield from self._refine_leaders(is_wanted, n_swapped=_LEADERS)

    def closed(self, model: Candidate) -> Candidate:
        """The model with its brightness fixed. It does not become a candidate."""
        family = model.family.closed
        purest = family.settled(self.points, family.adopted(model.purest))
        closed = self._variant(replace(model, family=family, purest=purest), purest)
        return (model.enclosed and self._enclosed(closed)) or closed

    def all_closed(self, model: Candidate) -> Work["Search"]:
        """A search among models like this one with fixed brightness, where brightness tells."""
        other, background = copy.copy(self), model.has_background
        other.candidates, other._best, other._done = [], {}, set()
        other._families = [x.closed for x in self._families if x.has_background == background]
        for count in range(self._first, model.count + 1):
            yield from other._grow(count)
        yield from other._fit(model.family.closed, [model.family.closed.adopted(model.purest)])
        yield from other.insist(model.count, background=background)
        return other

    def scored(self, family: Family, start: Cone) -> Candidate:
        """The model that `start` settles to. It does not become a candidate."""
        cone = family.settled(self.points, start)
        terms = self._scorer.terms(cone, family.has_background, family.undercut)
        return Candidate(family, cone, cone, terms, self._scorer(terms))

    def _grow(self, count: int) -> Work[None]:
        """The families in the lead try every start. The others try one, and the best of all."""
        families = [family for family in self._families if (family, count) not in self._best]
        fewer = {family: self._best.get((family, count - 1)) for family in families}
        families.sort(key=lambda family: -model.score if (model := fewer[family]) else 0)
        for place, family in enumerate(families):
            base = model.purest if (model := fewer[family]) else family.root
            starts = [base]
            if len(base) < count:
                starts = additions(self.points, base, family.variation(count))
            if model and place == 0:
                starts.append(extremes(self.points, family.root, count))
            yield from self._fit(family, starts[:1] if place > 1 else starts)
        if families and count > len(families[0].root):
            yield from self._share(count)

    def _share(self, count: int) -> Work[None]:
        best = _leader(model for model in self._best.values() if model.count == count)
        for family in self._families:
            if family is not best.family and self._is_new("share", family, best):
                yield from self._fit(family, [family.adopted(best.purest)])

    def _refine_leaders(self, allowed: Callable[[Candidate], bool], n_swapped: int) -> Work[None]:
        def ranked() -> list[Candidate]:
            return sorted(filter(allowed, self._best.values()), key=lambda model: -model.score)

        for _ in range(_LEADERS):
            for place, leader in enumerate(ranked()[:_LEADERS]):
                yield from self._refine(leader, swap=place < n_swapped)
        # Where no pixel is pure, the right count scores poorly until its cone is widened.
        at_rank = [model for model in ranked() if model.count == self._rank]
        for leader in [*ranked()[:_LEADERS], *at_rank[:_LEADERS]]:
            if self._is_new("enclose", leader) and (wider := self._enclosed(leader)):
                self.candidates.append(wider)
            yield

    def _refine(self, leader: Candidate, *, swap: bool) -> Work[None]:
        """Come at the leader's count from above, and swap the rays that it needs least."""
        family, count, points = leader.family, leader.count, self.points
        if count == leader.cone.n_known:
            return
        larger = [model for model in self._best.values() if model.count == count + 1]
        if larger and self._is_new("prune", family, above := _leader(larger)):
            cone = family.adopted(above.purest)
            yield from self._fit(family, map(cone.without, spare_rays(points, cone)))
        if swap and count > 1 and self._is_new("swap", leader):
            for fewer in map(leader.purest.without, spare_rays(points, leader.purest)):
                starts = additions(points, fewer, family.variation(count))
                yield from self._fit(family, [fewer, *starts])
        yield from self._share(count)

    def _enclosed(self, model: Candidate) -> Candidate | None:
        wider = enclosing(self.points, model.purest, model.family.variation(model.count))
        return None if wider is None else self._variant(model, model.family.non_negative(wider))

    def _variant(self, model: Candidate, cone: Cone) -> Candidate:
        terms = self._scorer.varied(model.terms, cone, enclosed=cone is not model.purest)
        return replace(model, cone=cone, terms=terms, score=self._scorer(terms))

    def _fit(self, family: Family, starts: Iterable[Cone]) -> Work[None]:
        for start in starts:
            model, key = self.scored(family, start), (family, len(start))
            self.candidates.append(model)
            self._best[key] = _leader([self._best.get(key, model), model])
            yield

    def _is_new(self, *step: Hashable) -> bool:
        is_new = step not in self._done
        self._done.add(step)
        return is_new


def _leader(models: Iterable[Candidate]) -> Candidate:
    return max(models, key=lambda model: model.score)

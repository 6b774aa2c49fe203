"""The readings of a scene that the options can name, and how probable the score makes each."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from napari_tvnmf.analysis.unmixing.candidates.search import Candidate
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.solvers.simplex.points import unit
from napari_tvnmf.solvers.simplex.pure_pixels import MOST_IMPURITY

K = TypeVar("K", bound=Hashable)


class Reading(NamedTuple):
    """The options that pick out a model."""

    n_endmembers: int
    background: str

    @classmethod
    def of(cls, candidate: Candidate) -> "Reading":
        return cls(candidate.count, "on" if candidate.has_background else "off")

    def suits(self, settings: UnmixSettings) -> bool:
        counts, backgrounds = (None, self.n_endmembers), ("auto", self.background)
        return settings.n_endmembers in counts and settings.background in backgrounds

    @property
    def description(self) -> str:
        count = f"{self.n_endmembers} material{'s' * (self.n_endmembers > 1)}"
        return count + (" on a background" if self.background == "on" else ", no background")


@dataclass(frozen=True)
class Ranking:
    """Rival models. The score is fitted so that its softmax is the probability of each."""

    candidates: list[Candidate]

    @classmethod
    def of(cls, candidates: Iterable[Candidate], allowed: Callable[[Reading], bool]) -> "Ranking":
        kept = [candidate for candidate in candidates if allowed(Reading.of(candidate))]
        return cls(sorted(kept, key=lambda candidate: -candidate.score))

    @cached_property
    def best(self) -> Candidate:
        """The best model of the median count, which is seldom far off where two counts tie."""
        counts = [candidate.count for candidate in self.candidates]
        median = np.quantile(counts, 1 / 2, weights=self.probabilities, method="inverted_cdf")
        return self.candidates[counts.index(int(median))]

    @cached_property
    def probabilities(self) -> Array:
        probabilities: Array = softmax([candidate.score for candidate in self.candidates])
        return probabilities

    def totals(self, key: Callable[[Reading], K]) -> dict[K, float]:
        """The probability of each value of `key`, in the order of their best models."""
        totals: dict[K, float] = {}
        for candidate, probability in zip(self.candidates, self.probabilities, strict=True):
            value = key(Reading.of(candidate))
            totals[value] = totals.get(value, 0) + float(probability)
        return totals

    def support(self, winner: Candidate) -> Array:
        """For each of the winner's materials, the probability of the models that have it too."""
        shared = [_shared_materials(winner, rival) for rival in self.candidates]
        support: Array = self.probabilities @ np.array(shared)
        return support

    def rivals(self, winner: Candidate) -> list[Candidate]:
        """The best model of each reading whose materials are not just those of a better one."""
        kept, seen = [winner], {Reading.of(winner)}
        for rival in self.candidates:
            if (reading := Reading.of(rival)) not in seen:
                seen.add(reading)
                if not any(_are_alike(rival, better) for better in kept):
                    kept.append(rival)
        return kept[1:]


def _shared_materials(first: Candidate, second: Candidate) -> Array:
    """Whether each of the first's rays is near one of the second's, with or without backgrounds."""
    tips = [x.purest.apex + x.purest.rays for x in (first, second)]
    cosines = np.maximum(
        unit(first.purest.rays) @ unit(second.purest.rays).T, unit(tips[0]) @ unit(tips[1]).T
    )
    shared: Array = cosines.max(axis=1) > np.cos(MOST_IMPURITY)
    return shared


def _are_alike(first: Candidate, second: Candidate) -> bool:
    if first.count != second.count:
        return False
    cosines = unit(first.purest.rays) @ unit(second.purest.rays).T
    return bool(min(cosines.max(axis=0).min(), cosines.max(axis=1).min()) > np.cos(MOST_IMPURITY))

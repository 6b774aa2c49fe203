"""What the automatic mode chose and by what margin, and the readings that came next."""

import logging
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.spectra.matching import paired_angles
from napari_tvnmf.analysis.unmixing.candidates.readings import Ranking, Reading
from napari_tvnmf.analysis.unmixing.candidates.search import Candidate, Search
from napari_tvnmf.analysis.unmixing.endmembers.estimate import Endmembers
from napari_tvnmf.analysis.unmixing.quality.verdicts import DISTINCT_ANGLE, UNLIKELY, name_of
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import UnmixSettings

_LOG = logging.getLogger("napari_tvnmf")
_MOST_ALTERNATIVES = 4

_SUBJECTS: dict[str, tuple[str, dict[Any, str]]] = {
    "background": ("Background", {"on": "fitted apart", "off": "none"}),
    "n_endmembers": ("Count", {}),
}


class Choices(list[str]):
    """Plain sentences, each of which is logged as it is made."""

    def note(self, sentence: str) -> None:
        _LOG.info(sentence)
        self.append(sentence)

    def note_model(
        self,
        winner: Candidate,
        ranking: Ranking,
        settings: UnmixSettings,
        statistics: CubeStatistics,
    ) -> None:
        if statistics.noise_left < 1:
            self.note("Noise: the data have been denoised, and are judged by their former noise.")
        for name, (subject, words) in _SUBJECTS.items():
            if getattr(settings, name) in (None, "auto"):
                totals, value = ranking.totals(attrgetter(name)), getattr(Reading.of(winner), name)
                own = _percent(totals.pop(value))
                sentence = f"{subject}: {words.get(value, value)}, with a probability of {own}."
                if totals:
                    other = max(totals, key=totals.__getitem__)
                    sentence += f" Next is {words.get(other, other)}, at {_percent(totals[other])}."
                self.note(sentence)
        if winner.family.cleaned:
            self.note(
                "Known spectra: the background that they held was taken out. Set the background "
                "to off to keep it in."
            )

    def note_brightness(self, winner: Candidate, search: Search) -> None:
        best = Ranking.of(search.candidates, Reading.of(winner).__eq__).best
        if winner.has_background or best.cone.closed:
            return
        lead = (winner if winner.cone.closed else search.closed(best)).score - best.score
        word = "fixed" if winner.cone.closed else "free in each pixel"
        self.note(f"Brightness: {word}, with a probability of {_percent(expit(abs(lead)))}.")

    def note_scaling(self, factors: Array) -> None:
        if (factors != 1).any():
            self.note(
                f"Known spectra: multiplied by {', '.join(f'{x:.3g}' for x in factors)}, to be in "
                "the data's units. Set the maps to amounts to keep their sizes."
            )

    def note_separation(self, found: Endmembers, separation: float) -> None:
        if found.purest.n_known == len(found.purest):
            return
        sentences = [f"Separation: {separation:.2f}, where the fit came to rest."]
        for removal, probability in found.layers.made:
            over, under = (name_of(found, index) for index in (removal.over, removal.under))
            sentences.append(
                f"{under} lies under all of {over} with a probability of "
                f"{_percent(probability)}, and was taken out of its spectrum."
            )
        self.note(" ".join(sentences))

    def note_maps(self, maps: str, empty: float, modality: str) -> None:
        kind = "" if modality == "auto" else f"The kind of data is {modality}, and "
        self.note(f"Maps: {maps}. {kind}{100 * empty:.0f} % of the scene is empty.")


def _percent(probability: float) -> str:
    rounded = round(100 * probability)
    return {0: "under 1 %", 100: "over 99 %"}.get(rounded, f"{rounded} %")


class Alternative(NamedTuple):
    """Another reading: the `keywords` of `unmix` that give it, and a few words on it."""

    keywords: dict[str, Any]
    description: str


def alternatives_to(
    winner: Candidate, found: Endmembers, ranking: Ranking, settings: UnmixSettings
) -> list[Alternative]:
    """The most probable first. They keep the run's other options."""
    kept = {
        name: value
        for name, value in settings.to_dict().items()
        if value != getattr(UnmixSettings, name) and name not in ("separation", "memory_limit")
    }
    totals, own = ranking.totals(lambda reading: reading), Reading.of(winner)
    ranked = [
        (totals[reading], Alternative(kept | reading._asdict(), reading.description))
        for reading in map(Reading.of, ranking.rivals(winner))
    ]
    path, made = found.path, {removal.over: chance for removal, chance in found.layers.made}
    left = [chance for ray, (_, chance) in found.layers.likeliest.items() if ray not in made]
    ends = (
        (0.0, path.inner, 1 - min(made.values(), default=1), "as measured"),
        (1.0, path.outer, max(left, default=0), "further apart"),
    )
    for separation, spectra, chance, words in ends:
        differs = np.max(paired_angles(path.chosen, spectra)) > DISTINCT_ANGLE
        if differs and chance > UNLIKELY and settings.separation != separation:
            keywords = kept | own._asdict() | {"separation": separation}
            other = Alternative(keywords, f"{own.description}, with spectra {words}")
            ranked.append((chance * totals.get(own, 1), other))
    ranked.sort(key=lambda entry: -entry[0])
    return [alternative for _, alternative in ranked[:_MOST_ALTERNATIVES]]

"""How far each material can be trusted, and what to do about it."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.spectra.matching import paired_angles, spectral_angles
from napari_tvnmf.analysis.unmixing.candidates.readings import Ranking
from napari_tvnmf.analysis.unmixing.candidates.search import Candidate, Search
from napari_tvnmf.analysis.unmixing.endmembers.estimate import Endmembers
from napari_tvnmf.analysis.unmixing.selection.score import misfit_ratio
from napari_tvnmf.analysis.unmixing.selection.underlying import SIGNS
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.presentation.palette import default_name
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.points import SLIGHT, SURE
from napari_tvnmf.solvers.simplex.pure_pixels import LEAST_IMPURITY
from napari_tvnmf.solvers.simplex.replication import split_half_replicates

DISTINCT_ANGLE = 0.15
"""Spectra that are this many radians apart would be taken for different materials."""

UNLIKELY = 0.15
"""A rival explanation with less than this probability is not held against a material."""


class Verdict(NamedTuple):
    """`action` is merge, drop, separate or give, or None; `other` is the material to merge with."""

    word: str
    reason: str
    action: str | None = None
    other: int | None = None

    @property
    def remedy(self) -> dict[str, object] | None:
        return None if self.action is None else {"action": self.action, "other": self.other}


GIVEN = Verdict("given", "Its spectrum was given, and was not fitted to this image.")


class Evidence(NamedTuple):
    """For each material, in the order of the rays.

    `replicated` ones are found again in held-out pixels. `support` is the probability of the models
    that have it. `spare` ones are those that the score would rather do without, and `needless` ones
    are spare and hardly improve the fit. `loose` ones may be much purer than any pixel.
    """

    replicated: Array
    support: Array
    spare: Array
    needless: Array
    loose: Array


def evidence_for(
    winner: Candidate, found: Endmembers, search: Search, ranking: Ranking, suggested: int
) -> Work[Evidence]:
    family, count, points = winner.family, winner.count, winner.family.sample.points
    replicated, spare, needless = np.zeros((3, count), bool)
    rays, model = list(range(count)), search.scored(family, found.purest)
    # Beside a surplus twin even a real material has no lead of its own, so twins go first.
    while len(rays) > max(suggested, winner.cone.n_known):
        cone, free = model.purest, range(model.purest.n_known, len(rays))
        without = {index: search.scored(family, cone.without(index)) for index in free}
        index = max(free, key=lambda index: without[index].score)
        ray, lead = rays.pop(index), np.linalg.norm(cone.off_the_others()[index])
        replicated[ray] = split_half_replicates(points, cone, family.variation(len(cone)))[index]
        spare[ray] = True
        is_mixture = lead < DISTINCT_ANGLE * np.linalg.norm(cone.rays[index])
        # Merely dropping one half of a split material fits worse than a model that never split it.
        rivals = (x for x in search.candidates if x.family is family and x.count == len(rays))
        fewer = without[index], max(rivals, key=attrgetter("score"), default=without[index])
        gain = min(misfit_ratio(other.terms, model.terms) for other in fewer)
        needless[ray] = gain < (2 if is_mixture else np.sqrt(2))
        model = without[index]
        yield
    replicated[rays] = split_half_replicates(points, model.purest, family.variation(len(rays)))
    loose = np.zeros(count, bool)
    for index, (removal, probability) in found.layers.likeliest.items():
        signs = dict(zip(SIGNS, removal.signs, strict=True))
        # Where amounts add up, a plateau may be one material lying evenly on another.
        least = UNLIKELY if signs["empty"] ** 2 > SLIGHT else SLIGHT * (signs["pure"] < 4 / 5)
        loose[index] = probability > UNLIKELY or signs["without the other"] < least
    loose &= paired_angles(found.path.inner, found.path.limit) > DISTINCT_ANGLE
    return Evidence(replicated, ranking.support(winner), spare, needless, loose)


def name_of(found: Endmembers, ray: int) -> str:
    return default_name(found.order.tolist().index(ray))


def judge(found: Endmembers, evidence: Evidence, separation: float) -> list[Verdict]:
    """In the materials' final order."""
    return [_verdict(found, evidence, ray, separation) for ray in found.order.tolist()]


def _verdict(found: Endmembers, evidence: Evidence, ray: int, separation: float) -> Verdict:
    if ray < found.purest.n_known:
        return GIVEN
    if evidence.needless[ray]:
        return _surplus(found, evidence, ray)
    blur = float(np.linalg.norm(found.errors[ray]) / np.linalg.norm(found.path.chosen[ray]))
    if not evidence.replicated[ray] or SURE * blur > 1:
        reason = (
            "It is not found again in the other half of the pixels, so it may be noise or a "
            "fault of the detector. Drop it, unless you know it to be real."
        )
        return Verdict("doubtful", reason, "drop")
    if evidence.loose[ray]:
        under = name_of(found, found.layers.likeliest[ray][0].under)
        reason = f"It is real, but seems never pure: even its purest pixels may hold some {under}."
        if separation < 1:
            advice = " Give its spectrum if you can. A higher separation takes more of that out."
            return Verdict("ambiguous", reason + advice, "separate")
        return Verdict("ambiguous", f"{reason} Give its spectrum, from a control.", "give")
    if SURE * blur > DISTINCT_ANGLE:
        reason = (
            f"It is real, but so faint that its spectrum is about "
            f"{np.degrees(blur):.0f}° off. Give its spectrum, or measure for longer."
        )
        return Verdict("ambiguous", reason, "give")
    again = "It is found again in both halves of the pixels"
    if evidence.spare[ray]:
        reason = f"{again} and is unlike the others, but fewer materials describe the scene too."
        return Verdict("ambiguous", f"{reason} Keep it if you know it to be real.")
    if (support := evidence.support[ray]) < 1 - SURE * UNLIKELY:
        reason = f"{again}, but only {100 * support:.0f} % of the likely models have it."
        return Verdict(
            "ambiguous", f"{reason} Compare the other readings, or give its spectrum.", "give"
        )
    return Verdict("solid", f"{again}, and {100 * support:.0f} % of the likely models have it.")


def _surplus(found: Endmembers, evidence: Evidence, ray: int) -> Verdict:
    spectra = found.path.chosen
    angles = np.where(evidence.spare, np.inf, spectral_angles(spectra[[ray]], spectra)[0])
    if angles[nearest := int(angles.argmin())] < DISTINCT_ANGLE:
        reason = (
            f"It is only {np.degrees(angles[nearest]):.1f}° from {name_of(found, nearest)}, and "
            "the data do not need both. Merge them."
        )
        return Verdict("doubtful", reason, "merge", found.order.tolist().index(nearest))
    reason = "The others fit about as well without it. Drop it, unless you know it to be real."
    return Verdict("doubtful", reason, "drop")


def endmember_range(found: Endmembers, evidence: Evidence, endmembers: Array) -> Array:
    """(2, n, band): the envelope of what noise and separation leave open, at each one's area."""
    path, areas = found.path, endmembers.sum(axis=1, keepdims=True)
    loose = evidence.loose[:, None]
    shapes = [endmembers, path.inner, path.chosen, np.where(loose, path.limit, path.chosen)]
    shapes = [shape * (areas / (shape.sum(axis=1, keepdims=True) + 1e-300)) for shape in shapes]
    # Taking one spectrum out of another adds their errors, and leaves less to hold them.
    margin = SURE * (1 + loose) * found.errors * areas / path.chosen.sum(axis=1, keepdims=True)
    low, high = np.min(shapes, axis=0), np.max(shapes, axis=0)
    # Values are cut off at zero, so noise in the empty bands adds to the area.
    empty = np.sum(margin * (low < margin), axis=1, keepdims=True) / areas
    margin += (np.minimum(empty, SLIGHT) + LEAST_IMPURITY * loose) * high
    return np.array([np.maximum(low - margin, 0), high + margin])

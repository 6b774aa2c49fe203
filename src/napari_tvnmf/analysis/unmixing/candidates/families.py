"""The families of models: over no background, a flat offset or a spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_tvnmf.analysis.spectra.known import holding_background, shade_among, unit_change
from napari_tvnmf.analysis.unmixing.sampling.sample import Sample
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SURE, Points, unit
from napari_tvnmf.solvers.simplex.pure_pixels import LEAST_IMPURITY, shifted, variations

_DARKEST_SHARE = 0.02
_SHIFTS = 4


@dataclass(frozen=True, eq=False)
class Family:
    """The cones that grow from `root`, which holds the background and the known spectra.

    `background` is "none", "offset" or "spectrum". An offset's level is fitted with the rays, up to
    the root's. Some pixels fall below the background by `undercut`. With `cleaned`, the `known`
    spectra were measured with the background, and lack it.
    """

    sample: Sample
    root: Cone
    known: Array
    background: str = "none"
    undercut: float = 0.0
    cleaned: bool = False

    @property
    def has_background(self) -> bool:
        return self.background != "none"

    @cached_property
    def _variations(self) -> Array:
        return variations(self.sample.points, self.root.apex)

    @cached_property
    def closed(self) -> "Family":
        """The same family with brightness fixed, so that amounts sum to one."""
        return replace(self, root=replace(self.root, closed=True))

    def variation(self, count: int) -> float:
        """The variance of the materials' own variation, if there are `count` of them."""
        return float(self._variations[min(count, len(self._variations) - 1)])

    def adopted(self, cone: Cone) -> Cone:
        """This family's cone through the same purest pixels."""
        learnt = cone.rays[cone.n_known :] + cone.apex - self.root.apex
        return self.root.with_rays(np.vstack([self.root.rays, learnt]))

    def settled(self, points: Points, cone: Cone) -> Cone:
        """The cone after each ray has moved a few times to the mean of its purest pixels."""
        parts, variation = None, self.variation(len(cone))
        if cone.closed and cone.n_known and not shade_among(self.known).any():
            cone = _with_known_on_plane(points, cone)
        # Without variation the purest points are the extreme ones, and more shifts would slide in.
        for _ in range(_SHIFTS if variation else _SHIFTS // 2):
            parts = cone.parts(points.values, parts)
            before, cone = cone, shifted(points, cone, parts, variation)
            if self.background == "offset":
                cone = self._with_fitted_offset(points, cone)
            moves = np.linalg.norm(cone.rays - before.rays, axis=1) / cone.lengths
            if np.max(moves * cone.gains) < LEAST_IMPURITY / 2:
                break
        return self.non_negative(cone)

    def non_negative(self, cone: Cone) -> Cone:
        learnt = self.sample.points.non_negative(cone.rays[cone.n_known :])
        return cone.with_rays(np.vstack([cone.rays[: cone.n_known], learnt]))

    def background_of(self, cone: Cone) -> Array | None:
        """In the data's units. Only an offset, such as a baseline set too high, may be negative."""
        spectrum = self.sample.spectra_of(cone.apex)
        return {"offset": spectrum, "spectrum": np.maximum(spectrum, 0)}.get(self.background)

    def _with_fitted_offset(self, points: Points, cone: Cone) -> Cone:
        """A Gauss–Newton step on the offset, with the rays held to their purest pixels."""
        flat = unit(self.sample.flat)
        off_span = flat - cone.sensitivity @ flat @ unit(cone.rays)
        if off_span @ off_span < 1e-6:
            return cone
        rises, learnt = points.values - cone.apex, slice(cone.n_known, None)
        bare = 1 - rises @ (cone.sensitivity[learnt].T @ (1 / cone.lengths[learnt]))
        weighted = bare * points.weight / points.noise
        step = weighted @ (rises @ off_span) / (weighted @ bare * (off_span @ off_span) + 1e-300)
        level, highest = float(cone.apex @ flat), float(self.root.apex @ flat)
        limits = min(highest, 0), highest + points.deviation.min()
        rise = (np.clip(level + step, *limits) - level) * flat
        rays = np.vstack([cone.rays[: cone.n_known], cone.rays[learnt] - rise])
        return replace(cone, apex=cone.apex + rise, rays=rays)


def families_of(sample: Sample, known: Array) -> list[Family]:
    rays, darkest = sample.coordinates_of(known), _darkest(sample.points)
    root = Cone(0 * darkest, rays, len(rays))
    families = [Family(sample, root, known)]
    if shade_among(known).any():
        return [families[0].closed]
    points, flat = sample.points, sample.flat
    apexes, undercuts = {"offset": darkest @ flat / (flat @ flat) * flat}, {"offset": 0.0}
    if np.linalg.norm(darkest - apexes["offset"]) > points.reach.min():
        floor = _band_floor(points)
        offset = min(np.min(floor * sample.scale), darkest @ flat / (flat @ flat)) * flat
        apexes = {"offset": offset, "spectrum": points.non_negative(darkest)}
        undercuts["spectrum"] = float(np.linalg.norm((darkest @ points.basis - floor).clip(0)))
    for kind, apex in apexes.items():
        families.append(Family(sample, replace(root, apex=apex), known, kind, undercuts[kind]))
        background = sample.spectra_of(apex)
        if (on_top := holding_background(known, background, sample.scale)).any():
            rests = np.maximum(known - np.outer(on_top, background), 0)
            cleaned = Cone(apex, sample.coordinates_of(rests), len(rays))
            families.append(replace(families[-1], root=cleaned, known=rests, cleaned=True))
    return families


def _darkest(points: Points) -> Array:
    """The mean of the darkest windows. They are dark partly by chance, hence the mean shift."""
    levels = points.values @ unit(points.basis.sum(axis=1))
    margins, weights = SURE * points.deviation, points.weight / points.noise
    level = np.quantile(levels + margins, _DARKEST_SHARE, method="lower")
    members = weights * (levels + margins <= level)
    for _ in range(_SHIFTS):
        near = weights * (np.abs(levels - members @ levels / members.sum()) <= margins)
        members = near if near.any() else members
    center: Array = members @ points.values / members.sum()
    return center


def _band_floor(points: Points) -> Array:
    """The level in each band that hardly any window falls below, but for its noise."""
    some = slice(None, None, -(-len(points.values) * points.basis.shape[1] // 2**18))
    margins = SURE * np.outer(points.deviation[some], np.linalg.norm(points.basis, axis=0))
    floor: Array = np.quantile(points.values[some] @ points.basis + margins, _DARKEST_SHARE, axis=0)
    return floor


def _with_known_on_plane(points: Points, cone: Cone) -> Cone:
    """With each known ray at the length at which the amounts come nearest to summing to one.

    The data say nothing of one that they lack, which changes only if it is in other units.
    """
    free = replace(cone, closed=False)
    amounts = free.parts(points.values) / free.lengths
    weighted = amounts.T * (points.weight / points.noise)
    gram, sums = weighted @ amounts, weighted.sum(axis=1)
    known, prior = slice(cone.n_known), np.ones(len(cone))
    prior[known] = unit_change(free.lengths[known] / (np.linalg.norm(points.mean - cone.apex) or 1))
    ridge = 1e-3 * np.trace(gram * np.outer(prior, prior)) / prior**2 / len(cone) + 1e-300
    factors = np.linalg.solve(gram + np.diag(ridge), sums + ridge * prior)
    factors[cone.n_known :] = 1
    return cone.with_rays(cone.rays / np.where(factors > 0, factors, prior)[:, None])

"""The number of materials, from models fitted with one more at a time.

The models have free brightness, so that a shade of a material never counts. One more material
stays for any of three reasons:

- it lowers the search's cost by more than its price, which a mere variation does not;
- the data have just so many dimensions, and a mixture of so many leaves only noise;
- it is weak or rare, but unlike any mixture of the others, and found again in held-out pixels.
"""

import numpy as np

from napari_tvnmf.analysis.spectra.matching import SAME_ANGLE, spectral_angles
from napari_tvnmf.analysis.unmixing.brightness import sum_to_one_plane
from napari_tvnmf.analysis.unmixing.endmembers.sample import Sample, SampleView
from napari_tvnmf.analysis.unmixing.rank import linear_rank, stands_out
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.projection import abundances_of, misfits, off_the_others
from napari_tvnmf.solvers.simplex.pure_pixels import extremes, pure_means
from napari_tvnmf.solvers.simplex.replication import found_again
from napari_tvnmf.solvers.simplex.restarts import Search, cost

_PRICE = 0.4
"""What a material must save of the cost: a third of the misfit, if no pixel gets more mixed."""

_LOOK_AHEAD = 3
_DISTINCT_ANGLE = 0.2
"""A weak material lies this far, in radians, from every mixture of the others."""

_SHADE = 0.8
"""A like spectrum with less than this share of the light is a shade."""

_BEYOND_DOUBT = 8.0
"""A rare material lies this many times farther from them than other pixels do."""

_FEWEST_RARE = 3
"""Fewer pixels with one odd spectrum may be faults that happen to agree."""


def choose_count(search: Search, sample: Sample, n_background: int, most: int) -> Work[int]:
    """At most `most`. A background has a dimension of its own, but does not count."""
    components = sample.statistics.components
    count = min(max(len(search.fixed), 1), most)
    rank = min(_rank(sample) - n_background, most)
    significant = min(components.n_significant - n_background, most)
    if rank > count and not n_background and _has_a_shade(sample, rank):
        rank = significant = rank - 1
    if rank > count and _leaves_only_noise(search, rank):
        count = rank
    exact, tried = rank == significant and not sample.removed_noise, count
    while count < most:
        if tried < min(count + _LOOK_AHEAD, significant):
            tried += 1
            count = tried if (yield from _pays(search, tried)) else count
        elif count < rank <= count + (_LOOK_AHEAD if exact else 1):
            # Where no pixel is pure, each material costs so much mixing that it may not pay.
            count = rank
        elif (
            stands_out(components, count + 1 + n_background)
            and (yield from _adds_a_weak_one(search, count + 1))
        ) or (yield from _adds_a_rare_one(search, count + 1)):
            count += 1
        else:
            break
        tried = max(tried, count)
    return count


def _pays(search: Search, count: int) -> Work[bool]:
    cloud, vertices = search.cloud(count), (yield from search.grown(count))
    enough = cost(cloud, vertices) + _PRICE
    if cost(cloud, (yield from search.grown(count - 1))) < enough:
        return False
    # The smaller model may only have been unlucky.
    return all(cost(cloud, fewer) > enough for fewer in search.removals(cloud, vertices))


def _rank(sample: Sample) -> int:
    """The linear rank, with the last weak components if the fractions sum to one with them."""
    moments, components = sample.statistics.moments, sample.statistics.components
    rank, last = linear_rank(components), components.n_significant
    if (
        rank < last <= rank + _LOOK_AHEAD
        and sum_to_one_plane(moments, sample.scale, sample.centered, last) is not None
    ):
        while rank < last and stands_out(components, rank + 1):
            rank += 1
    return rank


def _has_a_shade(sample: Sample, count: int) -> bool:
    """Whether fractions that sum to one fit only with a material in two strengths of light.

    A faint offset gives the dim pixels of a material a dimension of their own.
    """
    if sum_to_one_plane(sample.statistics.moments, sample.scale, sample.centered, count) is None:
        return False
    none = np.empty((0, len(sample.scale)))
    view = SampleView(sample, none, None, free_brightness=False)
    start = extremes(view.cloud.points, view.cloud.deviation, view.coordinates_of(none), count)
    spectra = view.spectra_of(pure_means(view.cloud, start, 0, 1, 0).vertices)
    lengths, alike = np.linalg.norm(spectra, axis=1), spectral_angles(spectra, spectra) < SAME_ANGLE
    return bool(np.any(alike & (lengths < _SHADE * lengths[:, None])))


def _leaves_only_noise(search: Search, count: int) -> bool:
    cloud = search.cloud(count)
    vertices = extremes(cloud.points, cloud.deviation, search.fixed, count)
    pixels = cloud.subset(cloud.window == cloud.window.min())
    misfit = misfits(pixels.points, vertices, abundances_of(pixels.points, vertices))
    of_noise = pixels.noise * (1 + cloud.removed_noise) * cloud.points.shape[1]
    return bool(np.average(misfit / of_noise, weights=pixels.weight) < 1)


def _adds_a_weak_one(search: Search, count: int) -> Work[bool]:
    """Whether no vertex is near a mixture of the others, and the new one is found again."""
    before, vertices = (yield from search.grown(count - 1)), (yield from search.grown(count))
    new = misfits(vertices, before, abundances_of(vertices, before)).argmax()
    angle = np.min(
        np.linalg.norm(off_the_others(vertices), axis=1) / np.linalg.norm(vertices, axis=1)
    )
    return bool(angle > _DISTINCT_ANGLE and found_again(search.cloud(count), vertices)[new])


def _adds_a_rare_one(search: Search, count: int) -> Work[bool]:
    """Whether a few pixels lie far off together, with few others on the way to them."""
    cloud, vertices = search.cloud(count), (yield from search.grown(count - 1))
    pixels = cloud.subset(cloud.window == cloud.window.min())
    rest = pixels.points - pixels.points @ np.linalg.pinv(vertices) @ vertices
    misfit, weights = np.einsum("pd,pd->p", rest, rest), pixels.weight * pixels.brightness**2
    noise = pixels.noise * (1 + cloud.removed_noise)
    # Dark materials vary more in shape.
    dimness = np.minimum(pixels.brightness, 1) ** -2.0
    farthest = np.argmax(misfit / (noise + np.average(misfit, weights=weights) * dimness))
    axis = rest[farthest] / (np.sqrt(misfit[farthest]) or 1.0)
    leads = rest @ axis
    near = leads < leads[farthest] / 2
    variation = (weights * near) @ (leads**2 - pixels.noise) / weights.sum()
    usual = noise * cloud.excess_noise(pixels.points[[farthest]], axis[None]).item()
    usual += max(variation, 0) * dimness
    far = (leads > _BEYOND_DOUBT * np.sqrt(usual)) & (leads**2 > 0.8 * misfit)
    return bool(
        np.count_nonzero(far) >= _FEWEST_RARE and pixels.weight @ far > pixels.weight @ ~near / 2
    )

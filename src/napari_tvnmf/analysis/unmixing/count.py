"""The number of materials, from models fitted with one more at a time.

The models have free brightness, so that a shade of a material never counts. One more material
stays for any of four reasons:

- it lowers the search's cost by more than its price, which a mere variation does not;
- the data have just so many dimensions, and a mixture of so many leaves only noise;
- it is unlike any mixture of the others, and found again in held-out pixels;
- it is rare, but its few pixels agree with each other and lie far from all the rest.
"""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.spectra.matching import SAME_ANGLE, spectral_angles
from napari_tvnmf.analysis.unmixing.brightness import sum_to_one_plane
from napari_tvnmf.analysis.unmixing.endmembers.sample import Sample, SampleView
from napari_tvnmf.analysis.unmixing.rank import linear_rank, stands_out
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.extremes import extremes
from napari_tvnmf.solvers.simplex.projection import abundances_of, misfits, off_the_others
from napari_tvnmf.solvers.simplex.rare_points import rare_pixels
from napari_tvnmf.solvers.simplex.replication import found_again
from napari_tvnmf.solvers.simplex.restarts import Search
from napari_tvnmf.solvers.simplex.trials import costs_of, pure_means

_DISTINCT_ANGLE = 0.2
_DISTINCT_SHARE = 0.45
"""A distinct material is this far from the others' mixtures: in radians, or of their width."""

_PRICE = 0.6
"""What a material must save of the cost if it is no different; the more distinct, the less."""

_LOOK_AHEAD = 2
_MOST_WEAK = 3
"""So many components may be missing from the rank, or from a count that is short of it."""

_SHADE = 0.8
"""A like spectrum with less than this share of the light is a shade."""


@dataclass(frozen=True)
class Count:
    """The number, the pixels of each `rare` one among them, and a search that holds those."""

    count: int
    rare: list[Array]
    search: Search


def choose_count(search: Search, sample: Sample, n_background: int, most: int) -> Work[Count]:
    """At most `most`. A background has a dimension of its own, but does not count."""
    rare: list[Array] = []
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
            vertices = yield from search.grown(tried)
            above_noise = stands_out(components, tried + n_background)
            if (above_noise and _all_differ(search, vertices)) or (yield from _pays(search, tried)):
                count = tried
        elif count < rank <= count + (_MOST_WEAK if exact else 1):
            # Where no pixel is pure, each material costs so much mixing that it may not pay.
            count = rank
        elif (
            group := rare_pixels(search.cloud(count, whole=True), (yield from search.grown(count)))
        ) is not None:
            rare.append(group)
            search, count, tried = search.holding([group]), count + 1, 0
        else:
            break
        tried = max(tried, count)
    return Count(count, rare, search)


def _pays(search: Search, count: int) -> Work[bool]:
    cloud, vertices = search.cloud(count), (yield from search.grown(count))
    # A third of the price remains even for the distinct, since they need not stand above the noise.
    (own,) = yield from costs_of(cloud, [vertices])
    enough = own + _PRICE * max(1 - _distinctness(vertices), 1 / 3)
    if (yield from costs_of(cloud, [(yield from search.grown(count - 1))])) < enough:
        return False
    # The smaller model may only have been unlucky.
    return all((yield from costs_of(cloud, search.removals(cloud, vertices))) > enough)


def _rank(sample: Sample) -> int:
    """The linear rank, with the last weak components if the fractions sum to one with them."""
    moments, components = sample.statistics.moments, sample.statistics.components
    rank, last = linear_rank(components), components.n_significant
    if (
        rank < last <= rank + _MOST_WEAK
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
    spectra = view.spectra_of(pure_means(view.cloud, start)[0])
    lengths, alike = np.linalg.norm(spectra, axis=1), spectral_angles(spectra, spectra) < SAME_ANGLE
    return bool(np.any(alike & (lengths < _SHADE * lengths[:, None])))


def _leaves_only_noise(search: Search, count: int) -> bool:
    cloud = search.cloud(count)
    vertices = extremes(cloud.points, cloud.deviation, search.fixed, count)
    pixels = cloud.finest
    misfit = misfits(pixels.points, vertices, abundances_of(pixels.points, vertices))
    of_noise = pixels.noise * (1 + cloud.removed_noise) * cloud.points.shape[1]
    return bool(np.average(misfit / of_noise, weights=pixels.weight) < 1)


def _all_differ(search: Search, vertices: Array) -> bool:
    """Whether no vertex is near a mixture of the others, and each learnt one is found again."""
    if _distinctness(vertices) <= 1:
        return False
    return bool(found_again(search.cloud(len(vertices)), vertices)[len(search.fixed) :].all())


def _distinctness(vertices: Array) -> float:
    """How near any vertex comes to a mixture of the others. From one on, all are distinct.

    A large common spectrum shrinks all angles alike, so narrow sets are judged by their own width.
    """
    lengths = np.linalg.norm(vertices, axis=1) + 1e-300
    least = np.min(np.linalg.norm(off_the_others(vertices), axis=1) / lengths)
    width = np.max(np.linalg.norm(vertices[:, None] - vertices, axis=-1) / lengths)
    return float(least / np.clip(_DISTINCT_SHARE * width, 1.5 * SAME_ANGLE, _DISTINCT_ANGLE))

"""Which part of an image's file name is its band, and which parts count other axes.

Harmony writes "r01c01f01p01-ch1sk1fk1fl1", Micro-Manager "img_channel000_position000_time000_z000"
or "img_000000000_DAPI_000", MetaMorph and ImageXpress "plate_A01_s1_w1DAPI_t1", and ZEN
"cells_s1t01z03c2m01".
"""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_tvnmf.io.metadata.band_names import could_be_centers, with_decimal_points
from napari_tvnmf.io.metadata.modality import dye_in
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectral_axis import AxisGuess

_Keys = dict[str, Sequence[Hashable]]
"""For each axis, a label for each file."""


def _numbered(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{words})\d+(?!\d|\.\d|\s?nm)", re.IGNORECASE)


_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
# What marks a band, in order of trust.
_BAND_MARKS = (
    re.compile(r"\d+(?:\.\d+)?[ _]?(?:nm|[uµ]m|k?ev|cm-1)(?![a-z])", re.IGNORECASE),
    _numbered("(?:ch|chan|channel|band|wavelength|wl|lambda|em)[ _-]?"),
    _numbered("w|c"),
)
# Another round of staining, or another laser, gives further bands of the same image.
_FURTHER_BANDS = _numbered("(?:cyc|cycle|round|ex|exc|laser)[ _-]?")
_WELL = r"(?<![a-z\d])[A-Z]\d\d(?=_[swtT]\d)|^[A-P] - \d+(?=\()"
_COUNTERS = {
    "position": _numbered("s|pos|xy|(?:position|scene|site|series|field|fov|fld)[ _-]?"),
    "tile": _numbered("tile[ _-]?"),
    "t": _numbered("t|sk|time|timepoint"),
    "z": _numbered("z|zstep"),
}
# These could be anything, unless another part of the name marks the band. "#" stands for a
# counter that was found before.
_BESIDE_A_MARK = {
    "well": re.compile(rf"(?<![a-z])r\d\dc\d\d(?=f\d)|{_WELL}", re.IGNORECASE),
    "field": _numbered("f"),
    "mosaic": _numbered("m"),
    "plane": re.compile(r"(?<=#)p\d+(?=-)|(?<![a-z])(?:plane|slice)_?\d+", re.IGNORECASE),
}
_AXES = {"well": "well", "position": "position", "field": "field", "tile": "tile"}
_AXES |= {"mosaic": "tile", "t": "t", "plane": "z", "z": "z"}
_PLACES = ("well", "position", "field", "tile", "mosaic")
_GUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$", re.IGNORECASE)
_METAMORPH = re.compile(r"(?<=_w[1-9])(?=[3-7]\d\d(?!\d|\s?nm))")


@dataclass(frozen=True)
class Arrangement:
    """`grid` has the files' indices along the other `axes` and then the bands."""

    axes: list[str]
    grid: Array
    guesses: list[str]


def plain_stem(stem: str) -> str:
    """Return a name without what differs by chance, and with its words set apart.

    >>> plain_stem("img_000000004_Cy5_012"), plain_stem("exp_w2488")
    ('img_t000000004_Cy5_z012', 'exp_w2 Laser488')
    """
    stem = _GUID.sub("", with_decimal_points(stem))  # ImageXpress's
    stem = re.sub(r"^img_(\d{9})_(.+)_(\d{3})$", r"img_t\1_\2_z\3", stem)  # Micro-Manager 1.4's
    # MetaMorph joins the channel's number to its name, which is often a laser line.
    return _METAMORPH.sub(" Laser", stem)


def pattern_of(stem: str) -> str:
    """Return a name with "*" for each of its numbers, and for its well."""
    return _NUMBER.sub("*", re.sub(_WELL, "*", plain_stem(stem)))


def without_counters(stem: str) -> str:
    """Return a name without the parts that plainly count positions, times or slices."""
    name = plain_stem(stem)
    for counter in _COUNTERS.values():
        name = counter.sub("", name)
    return name


def marks_a_band(stem: str) -> bool:
    """Whether a name has a channel's number, a wavelength or a dye in it."""
    name = plain_stem(stem)
    return bool(dye_in(name)) or any(mark.search(name) for mark in _BAND_MARKS)


def differ_in_band(stems: Sequence[str]) -> bool:
    """Whether names mark different channels, wavelengths or dyes."""
    names = list(map(plain_stem, stems))
    return _band_marks(names)[0] is not None or len(set(map(dye_in, names))) > 1


def arrange(stems: Sequence[str], where: str) -> Arrangement:
    """Lay out files, which are in natural order, by their names. `where` is their folder."""
    names = list(map(plain_stem, stems))
    marks, rests = _band_marks(names)
    counters = _COUNTERS | (_BESIDE_A_MARK if all(map(marks_a_band, stems)) else {})
    keys: _Keys = {}
    for axis in filter(counters.__contains__, _AXES):
        found = [counters[axis].findall(rest) for rest in rests]
        if all(found):
            keys[axis] = [labels[-1].casefold() for labels in found]
            rests = [counters[axis].sub("#", rest) for rest in rests]
    bands, other = _band_and_other(marks, rests)
    guesses = []
    # ZEN's tiles have their place in their names too, which tells nothing more.
    if other and not _follows(other, list(zip(bands, *keys.values(), strict=True))):
        keys = {"": other, **keys}
        guesses.append(
            f"The names count {len(set(other))} images of {len(set(bands))} bands each, from "
            f"{stems[0]} to {stems[-1]}. Which part of a name is the band is a guess."
        )
    keys = {axis: labels for axis, labels in keys.items() if not _follows(labels, bands)}
    if len(set(bands)) > 1:
        keys["band"] = bands
    elif keys:
        guesses = [
            AxisGuess("The names count slices, times or positions, which are taken as bands.")
        ]
    if len(keys) < 2:
        return Arrangement([], np.arange(len(stems)), guesses)
    if not _fills_a_grid(*keys.values()):  # as where wells differ in their fields
        places = [keys.pop(axis) for axis in _PLACES if axis in keys]
        keys = ({"position": list(zip(*places, strict=True))} if places else {}) | keys
    shape = [len(set(labels)) for labels in keys.values()]
    axes = [_AXES.get(axis, axis or "image") for axis in keys]
    if not _fills_a_grid(*keys.values()):
        sizes = " × ".join(f"{size} ({axis})" for axis, size in zip(axes, shape, strict=True))
        raise InputError(
            f"The names in {where} count {sizes} images, but there are {len(stems)}. Add those "
            "that are missing, or choose the files of one image."
        )
    grid = np.empty(shape, int)
    grid[tuple(map(_ranks, keys.values()))] = range(len(stems))
    return Arrangement(axes[:-1], grid, guesses)


def _band_marks(names: list[str]) -> tuple[list[Hashable] | None, list[str]]:
    """What marks each file's band, if anything does, and the names without it."""
    for mark in _BAND_MARKS:
        found = [list(mark.finditer(name)) for name in names]
        # Only the last "c" is the channel: a well may be called C01 too.
        found = [matches[-1:] for matches in found] if mark is _BAND_MARKS[-1] else found
        labels = [tuple(match[0] for match in matches) for matches in found]
        if all(labels) and len(set(labels)) > 1:
            rests = [
                name[: matches[0].start()] + mark.sub(r"w0", name[matches[0].start() :])
                for name, matches in zip(names, found, strict=True)
            ]
            further = [tuple(_FURTHER_BANDS.findall(name)) for name in names]
            return list(zip(further, labels, strict=True)), [
                _FURTHER_BANDS.sub("", rest) for rest in rests
            ]
    return None, names


def _band_and_other(
    marks: list[Hashable] | None, rests: list[str]
) -> tuple[Sequence[Hashable], Sequence[Hashable] | None]:
    """Each file's band, and its place along an axis that the rest of its name counts, if any."""
    if marks is None:
        return _split_unmarked(rests)
    if _follows(rests, marks):
        return marks, None
    pairs = list(dict.fromkeys(zip(marks, rests, strict=True)))
    # Markers' names differ in more than their numbers, or start with CD.
    shapes = {(mark, _NUMBER.sub("", rest)) for mark, rest in pairs}
    is_counted = len(shapes) == len(set(marks)) and not re.search(r"(?i)cd\d", rests[0])
    if len(pairs) == len(set(marks)) * len(set(rests)):
        return marks, rests
    if not is_counted:
        return list(zip(marks, rests, strict=True)), None
    seen: Counter[Hashable] = Counter()
    turns = {}
    for pair in pairs:
        turns[pair] = seen[pair[0]]
        seen[pair[0]] += 1
    return marks, [turns[pair] for pair in zip(marks, rests, strict=True)]


def _split_unmarked(names: list[str]) -> tuple[Sequence[Hashable], Sequence[Hashable] | None]:
    """The band is the dye, or else the number most like a wavelength, or else the last one."""
    dyes = list(map(dye_in, names))
    parts = [_NUMBER.split(_FURTHER_BANDS.sub("", name)) for name in names]
    choices: list[tuple[Sequence[Hashable], Sequence[Hashable]]] = []
    if all(dyes):
        choices.append((dyes, [tuple(re.findall(r"(?<![^\W_])\d+$", name)) for name in names]))
    elif len({tuple(part[::2]) for part in parts}) == 1:
        columns = np.array([part[1::2] for part in parts], float).T
        order = sorted(range(len(columns)), key=lambda c: could_be_centers(np.unique(columns[c])))
        for column in reversed(order):
            others = np.delete(columns, column, axis=0).T
            choices.append((columns[column].tolist(), list(map(tuple, others))))
    for bands, other in choices:
        sizes = len(set(bands)), len(set(other))
        if min(sizes) > 1 and math.prod(sizes) == len(set(names)):
            return bands, other
    return names, None


def _follows(labels: Sequence[Hashable], bands: Sequence[Hashable]) -> bool:
    """Whether the band settles the label, as it does a filter's number or an exposure time."""
    return len(set(zip(labels, bands, strict=True))) == len(set(bands))


def _fills_a_grid(*keys: Sequence[Hashable]) -> bool:
    size = math.prod(len(set(labels)) for labels in keys)
    return size == len(keys[0]) == len(set(zip(*keys, strict=True)))


def _ranks(labels: Sequence[Hashable]) -> list[int]:
    ranks = {label: rank for rank, label in enumerate(dict.fromkeys(labels))}
    return [ranks[label] for label in labels]

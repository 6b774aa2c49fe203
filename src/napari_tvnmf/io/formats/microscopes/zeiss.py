"""Zeiss's .czi files: each scene's axes, channels and pyramid."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.microscopes.czi_blocks import (
    SAMPLES,
    Block,
    Placed,
    list_blocks,
    painted,
)
from napari_tvnmf.io.formats.signals import Signal, container_of, with_bands_along
from napari_tvnmf.io.metadata.attributes import parse_xml
from napari_tvnmf.io.metadata.channels import Channel, channel_axis, middle_of
from napari_tvnmf.io.metadata.layout import Axis

_NAMES = {"T": "t", "H": "phase", "V": "view", "I": "illumination", "R": "rotation", SAMPLES: ""}
# Rounding a block's size changes its zoom a little. A pyramid's levels differ twofold or more.
_SAME_ZOOM = 0.75


def open_container(path: Path) -> Container:
    """Each scene at full resolution."""
    xml, blocks = list_blocks(path)
    root = parse_xml(xml or "<none/>", path.name)
    scenes = defaultdict(list)
    for block in blocks:
        scenes[block.scene].append(block)
    names = {s.get("Index"): s.get("Name") for s in root.iterfind(".//Dimensions/S/Scenes/Scene")}
    signals = [
        _signal(path, names.get(str(index)) or f"Scene {index + 1}", scenes[index], root)
        for index in sorted(scenes)
    ]
    return container_of(path, signals)


def _signal(path: Path, name: str, blocks: Sequence[Block], root: Any) -> Signal:
    full, coarser = _split_pyramid(blocks)
    letters = list(dict.fromkeys(letter for block in full for letter in block.start))
    letters.sort(key=lambda letter: ("Y", "X", SAMPLES).index(letter) if letter in "YX0" else -1)
    origin = {letter: min(block.start.get(letter, 0) for block in full) for letter in letters}
    zooms, guesses = np.array([block.zoom for block in full]), []
    zoom = zooms[0]
    if not np.allclose(zooms, zoom, rtol=0.02):
        zoom = np.ones(2)
        guesses.append(
            "The channels are stored at different sizes. Each is taken at the nearest pixels of "
            "the scene's own grid."
        )
    ends = np.max([np.add(p.corner, p.shape) for p in _placed(full, origin, zoom)], axis=0)
    origin = {k: origin[k] for k, end in zip(letters, ends, strict=True) if end > 1 or k in "YX"}
    shape = tuple(int(ends[letters.index(letter)]) for letter in origin)
    placed = _placed(full, origin, zoom)
    dtype = np.result_type(*{block.dtype for block in full})
    if not _covers(placed, shape):
        dtype = np.result_type(dtype, np.float32)
    overviews = []
    for factor, level in sorted(coarser.items()):
        sizes = zip(origin, shape, strict=True)
        smaller = tuple(max(n // factor, 1) if letter in "YX" else n for letter, n in sizes)
        overviews.append(painted(path, _placed(level, origin, zoom / factor), smaller, dtype))

    known = _axes(root)
    for letter, factor in zip("YX", zoom, strict=True):
        if letter in known:
            known[letter] = replace(known[letter], step=(known[letter].step or 0) / factor)
    if "C" in origin:
        known["C"] = _channels(root, origin["C"], shape[list(origin).index("C")])
    axes = [known.get(letter) or Axis(_NAMES.get(letter, letter.lower())) for letter in origin]
    stored = painted(path, placed, shape, dtype)
    signal = Signal(name, stored, axes=axes, overviews=overviews, guesses=guesses)
    return with_bands_along(signal, [i for i, k in enumerate(origin) if k in ("C", SAMPLES)])


def _split_pyramid(blocks: Sequence[Block]) -> tuple[list[Block], dict[int, list[Block]]]:
    """Each plane's finest blocks, and the others by how much coarser they are.

    Not every writer marks a pyramid's blocks, and a channel may be stored coarser than the scene.
    """

    def plane(block: Block) -> tuple[int, ...]:
        return tuple(start for letter, start in block.start.items() if letter not in "YX")

    finest: defaultdict[tuple[int, ...], float] = defaultdict(float)
    for block in blocks:
        finest[plane(block)] = max(finest[plane(block)], max(block.zoom))
    full, coarser = [], defaultdict(list)
    for block in blocks:
        # The longer side gives the ratio with the least rounding.
        ratio = block.zoom[block.size["X"] > block.size["Y"]] / finest[plane(block)]
        if ratio <= _SAME_ZOOM:
            coarser[round(1 / ratio)].append(block)
        elif not block.is_pyramid:
            full.append(block)
    # A level is of use only if it has every plane. Blocks at its edges may seem to be of another.
    levels = {
        factor: level
        for factor, level in coarser.items()
        if factor in (2 ** round(np.log2(factor)), 3 ** round(np.log(factor) / np.log(3)))
        and factor > 1
        and set(map(plane, level)) == set(finest)
    }
    return full, levels


def _placed(blocks: Sequence[Block], origin: dict[str, int], zoom: Any) -> list[Placed]:
    """The blocks along the axes of `origin`, on a grid that has `zoom` pixels for each."""
    factors = dict.fromkeys(origin, 1.0) | dict(zip("YX", zoom, strict=True))
    placed = []
    for block in blocks:
        corner = [round((block.start.get(k, 0) - origin[k]) * factors[k]) for k in origin]
        # A fourth sample is alpha.
        stored = [
            min(block.stored[k], 3) if k == SAMPLES else block.stored.get(k, 1) for k in origin
        ]
        shape = [
            max(round(block.size[letter] * factors[letter]), 1) if letter in "YX" else size
            for letter, size in zip(origin, stored, strict=True)
        ]
        placed.append(Placed(block, tuple(corner), tuple(shape), tuple(stored)))
    return placed


def _covers(blocks: Sequence[Placed], shape: tuple[int, ...]) -> bool:
    """Whether the blocks leave no gap, judged on the cells between all their edges."""
    starts = np.array([block.corner for block in blocks])
    stops = starts + [block.shape for block in blocks]
    edges = [np.union1d(starts[:, axis], stops[:, axis]) for axis in range(len(shape))]
    covered = np.zeros([len(edge) - 1 for edge in edges], bool)
    for start, stop in zip(starts, stops, strict=True):
        ends = zip(edges, start, stop, strict=True)
        cells = tuple(slice(*np.searchsorted(edge, (low, high))) for edge, low, high in ends)
        covered[cells] = True
    return bool(covered.all())


def _axes(root: Any) -> dict[str, Axis]:
    known = {}
    for distance in root.iterfind(".//Scaling/Items/Distance"):
        letter, metres = distance.get("Id", ""), float(distance.findtext("Value") or 0)
        known[letter] = Axis(letter.lower(), "µm", step=metres * 1e6)
    if seconds := root.findtext(".//Dimensions/T/Positions/Interval/Increment"):
        known["T"] = Axis("t", "s", step=float(seconds))
    return known


def _channels(root: Any, first: int, count: int) -> Axis:
    listed = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    channels = [
        Channel(
            element.get("Name", ""),
            middle_of(element.findtext("DetectionWavelength/Ranges")),
            middle_of(element.findtext("EmissionWavelength")),
            middle_of(element.findtext("ExcitationWavelength")),
            is_fluorescence=element.findtext("ContrastMethod") == "Fluorescence",
            is_transmitted=element.findtext("IlluminationType") == "Transmitted",
        )
        for element in (listed if len(listed) == count else listed[first : first + count])
    ]
    return channel_axis(channels) if len(channels) == count else Axis()

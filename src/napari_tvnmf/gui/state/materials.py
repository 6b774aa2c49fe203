"""The rows of the materials table, and how they carry over from one run to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.spectra.matching import pair_spectra
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.display import Limits, map_limits
from napari_tvnmf.model.palette import default_color, default_name

# Beyond this angle, in radians, a new endmember is another material and must not take the name.
_SAME_MATERIAL = 0.4


class Map(NamedTuple):
    data: LazyArray
    limits: Limits


class Found(NamedTuple):
    """Endmembers, with their maps and shares where those are known yet."""

    endmembers: Array
    maps: Sequence[Map] | None = None
    shares: Array | None = None

    @classmethod
    def of(cls, endmembers: Array, maps: LazyArray | None, shares: Array | None = None) -> "Found":
        """This reads the maps: call it in a worker."""
        if maps is None:
            return cls(endmembers)
        planes = np.moveaxis(maps, -1, 0)
        if isinstance(planes, np.ndarray):
            planes = np.ascontiguousarray(planes)
        return cls(endmembers, list(map(Map, planes, map_limits(maps))), shares)


@dataclass(frozen=True, eq=False)
class Material:
    """`slot` names its layer for as long as it lives. `column` is its place in the result."""

    slot: int
    name: str
    color: str
    spectrum: Array
    locked: bool = False
    visible: bool = True
    column: int | None = None
    share: float | None = None
    map: Map | None = None


def new_material(others: Iterable[Material], spectrum: Array, name: str | None = None) -> Material:
    """A material with a slot, colour and name that none of the others has."""
    others = list(others)
    slot = next(slot for slot in count() if all(other.slot != slot for other in others))
    taken = {other.color for other in others}
    colors = (default_color(slot + shift) for shift in range(len(others) + 1))
    color = next((color for color in colors if color not in taken), default_color(slot))
    return Material(slot, unique_name(name or default_name(slot), others), color, spectrum)


def unique_name(name: str, others: Iterable[Material]) -> str:
    taken = {other.name for other in others}
    numbered = (name if number == 1 else f"{name} ({number})" for number in count(1))
    return next(candidate for candidate in numbered if candidate not in taken)


def successors(earlier: Sequence[Material], found: Found) -> list[Material]:
    """The materials after a run that was given the locked ones, in order, as known spectra."""
    locked = [material for material in earlier if material.locked]
    free = [material for material in earlier if not material.locked]
    by_column = dict(enumerate(locked[: len(found.endmembers)]))
    if free:
        spectra = np.array([material.spectrum for material in free])
        pairs = pair_spectra(found.endmembers[len(locked) :], spectra, _SAME_MATERIAL)
        by_column |= {len(locked) + new: free[old] for new, old in pairs.items()}
    for column, spectrum in enumerate(found.endmembers):
        material = by_column.get(column) or new_material(by_column.values(), spectrum)
        by_column[column] = replace(
            material,
            spectrum=spectrum,
            column=column,
            share=None if found.shares is None else float(found.shares[column]),
            map=material.map if found.maps is None else found.maps[column],
        )
    materials = sorted(by_column.values(), key=lambda material: material.slot)
    if not any(material.visible for material in materials):
        return [replace(material, visible=True) for material in materials]
    return materials

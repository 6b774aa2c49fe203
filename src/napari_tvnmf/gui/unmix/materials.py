"""The rows of the materials table."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from napari_tvnmf.gui.results.cube_runs import Run
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.presentation.display import Limits, map_limits
from napari_tvnmf.model.presentation.materials import given_indices, renamed
from napari_tvnmf.model.presentation.palette import default_color, default_name
from napari_tvnmf.model.results import UnmixResult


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
    """`slot` names its layer while it is in the table, and `column` is its place in the result.

    `identity` stays the same through edits and runs, and is never another material's.
    """

    slot: int
    name: str
    color: str
    spectrum: Array
    locked: bool = False
    visible: bool = True
    column: int | None = None
    share: float | None = None
    map: Map | None = None
    identity: object = field(default_factory=object)

    @property
    def is_named(self) -> bool:
        """Whether it has more of a name than a number."""
        return not re.fullmatch(r"Material \d+( [(\[]\d+[)\]])*", self.name)


UnmixRun: TypeAlias = Run[UnmixResult, Material]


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


def with_names(result: UnmixResult, materials: Sequence[Material]) -> UnmixResult:
    """`result` with the names and colours of those materials that it has."""
    names, colors = list(result.names), list(result.colors)
    for material in materials:
        if material.column is not None:
            names[material.column], colors[material.column] = material.name, material.color
    return replace(renamed(result, names), colors=tuple(colors))


def fitted_spectra(result: UnmixResult) -> Array:
    """The endmembers, with gaps at the bands that were left out."""
    return np.where(result.good_bands, result.endmembers, np.nan)


def saved_materials(result: UnmixResult) -> list[Material]:
    """The rows for a result from a file, without their maps."""
    given = given_indices(result)
    rows = zip(result.names, result.colors, fitted_spectra(result), result.shares, strict=True)
    return [
        Material(slot, name, color, spectrum, slot in given, True, slot, float(share))
        for slot, (name, color, spectrum, share) in enumerate(rows)
    ]

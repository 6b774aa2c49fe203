"""The rows of the materials table, and which material is which from one run to the next."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from napari_tvnmf.analysis.spectra.matching import pair_spectra, spectral_angles
from napari_tvnmf.gui.results.cube_runs import Run
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.presentation.display import Limits, map_limits
from napari_tvnmf.model.presentation.materials import given_indices, renamed
from napari_tvnmf.model.presentation.palette import default_color, default_name
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra

# Angles in radians. Beyond this one, a new endmember is another material and takes no name.
_SAME_MATERIAL = 0.4
# Within this one, two spectra are one material however close their neighbours are.
_SURELY_SAME = 0.05
# A full set of controls stands for the materials even where the blind run was this far off.
_ROUGHLY_SAME = 0.9
# To take a material's place, a spectrum is within this part of the way to its nearest neighbour.
_REALLY_SAME = 0.2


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
    notes: tuple[str, ...] = ()
    """What was done to a known spectrum on its way into the table."""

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


def successors(earlier: Sequence[Material], found: Found) -> list[Material]:
    """The materials in the order of a result that was given the locked ones as known spectra."""
    locked = [material for material in earlier if material.locked][: len(found.endmembers)]
    by_column = dict(enumerate(locked))
    free = [material for material in earlier if not material.locked]
    spectra = found.endmembers[len(locked) :]
    # Names go first, so that a named material does not lose out to its own duplicate.
    pairs = _close_pairs(spectra, [item for item in free if item.is_named], earlier, 0.5)
    rows = [row for row in range(len(spectra)) if row not in pairs]
    rest = [material for material in free if material not in pairs.values()]
    if rows and rest:
        others = pair_spectra(spectra[rows], _spectra(rest), _SAME_MATERIAL)
        pairs |= {rows[new]: rest[old] for new, old in others.items()}
    by_column |= {len(locked) + row: material for row, material in pairs.items()}
    for column, spectrum in enumerate(found.endmembers):
        material = by_column.get(column) or new_material(by_column.values(), spectrum)
        by_column[column] = replace(
            material,
            spectrum=spectrum,
            column=column,
            share=None if found.shares is None else float(found.shares[column]),
            map=material.map if found.maps is None else found.maps[column],
        )
    materials = [by_column[column] for column in sorted(by_column)]
    if not any(material.visible for material in materials):
        return [replace(material, visible=True) for material in materials]
    return materials


def to_hold(
    table: Sequence[Material], removed: Sequence[Material], endmembers: Array
) -> list[Material]:
    """The materials to lock, if a run with fewer has lost one that was meant to stay.

    Those are all the rest where the user removed some, and otherwise the largest named ones.
    """
    n_locked = sum(material.locked for material in table)
    if len(endmembers) > len(table) or (len(endmembers) == len(table) and not removed):
        return []
    wanted = [item for item in table if not item.locked and (removed or item.is_named)]
    wanted.sort(key=lambda item: (not item.is_named, -(item.share or 0)))
    wanted = wanted[: len(endmembers) - n_locked]
    kept = _close_pairs(endmembers[n_locked:], wanted, [*table, *removed], 0.5)
    return [] if len(kept) == len(wanted) else wanted


def to_hold_all(table: Sequence[Material], endmembers: Array) -> list[Material]:
    """The materials to lock, if adding one has cost another its place."""
    free = [material for material in table if not material.locked]
    kept = _close_pairs(endmembers[len(table) - len(free) :], free, table, 1.0)
    return [] if len(kept) == len(free) else free


def with_known(
    table: Sequence[Material], spectra: Spectra, *, whole_set: bool = False
) -> list[Material]:
    """The table with locked `spectra`, each in the place of the material that it matches.

    A `whole_set`, such as all of a sample's controls, need only match roughly.
    """
    free = [material for material in table if not material.locked and material.column is not None]
    if whole_set and len(spectra) >= len(free) > 1:
        pairs = pair_spectra(spectra.values, _spectra(free), _ROUGHLY_SAME)
        matches = {row: free[index] for row, index in pairs.items()}
    else:
        matches = _close_pairs(spectra.values, free, table, _REALLY_SAME, surely=0)
    materials = list(table)
    for row, (values, name) in enumerate(zip(spectra.values, spectra.names, strict=True)):
        namesakes = (item for item in table if item.locked and item.name == name)
        old = next((item for item in namesakes if _angle(item, values) < _SAME_MATERIAL), None)
        if (old := old or matches.get(row)) not in materials or old is None:
            new = new_material(materials, values, name)
            materials.append(replace(new, locked=True, notes=spectra.holding.remarks))
            continue
        others = (material for material in materials if material is not old)
        name = old.name if old.is_named else unique_name(name, others)
        known = replace(old, name=name, spectrum=values, locked=True, column=None, share=None)
        materials[materials.index(old)] = replace(known, notes=spectra.holding.remarks)
    return materials


def _close_pairs(
    spectra: Array,
    materials: Sequence[Material],
    everyone: Sequence[Material],
    part: float,
    surely: float = _SURELY_SAME,
) -> dict[int, Material]:
    """Rows of `spectra` with the materials that they are close to.

    Close is a `part` of the way to a material's nearest neighbour, since reflectances all lie
    within angles at which emission spectra are still the same dye.
    """
    if not len(spectra) or not materials:
        return {}
    pairs = {}
    for row, index in pair_spectra(spectra, _spectra(materials), _SAME_MATERIAL).items():
        material = materials[index]
        others = (_angle(item, material.spectrum) for item in everyone if item is not material)
        limit = max(part * min(others, default=_SAME_MATERIAL), surely)
        if _angle(material, spectra[row]) < limit:
            pairs[row] = material
    return pairs


def _spectra(materials: Sequence[Material]) -> Array:
    return np.array([material.spectrum for material in materials])


def _angle(material: Material, spectrum: Array) -> float:
    return float(spectral_angles(material.spectrum[None], spectrum[None])[0, 0])

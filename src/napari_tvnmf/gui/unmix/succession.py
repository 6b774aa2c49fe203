"""Which material is which: from one run to the next, and when known spectra are added."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tvnmf.analysis.spectra.matching import pair_spectra, spectral_angles
from napari_tvnmf.gui.unmix.materials import Found, Material, new_material, unique_name
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.spectra import Spectra

# Angles in radians. Beyond this one, a new endmember is another material and takes no name.
_SAME_MATERIAL = 0.4
# Within this one, two spectra are one material however close their neighbours are.
_SURELY_SAME = 0.05
# A full set of controls stands for the materials even where the blind run was this far off.
_ROUGHLY_SAME = 0.9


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


def with_known(table: Sequence[Material], spectra: Spectra) -> list[Material]:
    """The table with locked `spectra`, each in the place of the material that it matches."""
    free = [material for material in table if not material.locked and material.column is not None]
    if len(spectra) >= len(free) > 1:
        pairs = pair_spectra(spectra.values, _spectra(free), _ROUGHLY_SAME)
        matches = {row: free[index] for row, index in pairs.items()}
    else:
        matches = _close_pairs(spectra.values, free, table, 0.75)
    materials = list(table)
    for row, (values, name) in enumerate(zip(spectra.values, spectra.names, strict=True)):
        namesakes = (item for item in table if item.locked and item.name == name)
        old = next((item for item in namesakes if _angle(item, values) < _SAME_MATERIAL), None)
        if (old := old or matches.get(row)) not in materials or old is None:
            materials.append(replace(new_material(materials, values, name), locked=True))
            continue
        others = (material for material in materials if material is not old)
        name = old.name if old.is_named else unique_name(name, others)
        known = replace(old, name=name, spectrum=values, locked=True, column=None, share=None)
        materials[materials.index(old)] = known
    return materials


def _close_pairs(
    spectra: Array, materials: Sequence[Material], everyone: Sequence[Material], part: float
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
        limit = max(part * min(others, default=_SAME_MATERIAL), _SURELY_SAME)
        if _angle(material, spectra[row]) < limit:
            pairs[row] = material
    return pairs


def _spectra(materials: Sequence[Material]) -> Array:
    return np.array([material.spectrum for material in materials])


def _angle(material: Material, spectrum: Array) -> float:
    return float(spectral_angles(material.spectrum[None], spectrum[None])[0, 0])

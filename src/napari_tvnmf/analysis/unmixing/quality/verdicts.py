"""How far each material can be trusted, and what to do about it."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.analysis.spectra.matching import pair_spectra, paired_angles, spectral_angles
from napari_tvnmf.analysis.unmixing.endmembers.estimate import Endmembers
from napari_tvnmf.model.arrays import Array

_ALIKE = 0.15
"""A surplus material within this many radians of another is a part of it."""

_WIDE = 0.2
"""A spectrum that may be this many radians off could be mistaken for another material's."""

_MOST_AREA_ERROR = 0.05
_SURE = 2.0


class Verdict(NamedTuple):
    """`action` is merge, drop, separate or give, or None; `other` is the material to merge with."""

    word: str
    reason: str
    action: str | None = None
    other: int | None = None

    @property
    def remedy(self) -> dict[str, object] | None:
        return None if self.action is None else {"action": self.action, "other": self.other}


class Supported(NamedTuple):
    """The model with as many materials as the data bear out, and which are found again."""

    spectra: Array
    replicated: Array


def judge(
    found: Endmembers, n_known: int, supported: Supported, separation: float
) -> list[Verdict]:
    spectra, replicated = found.path.chosen, found.replicated.copy()
    kept = set(range(n_known))
    if len(spectra) <= len(supported.spectra):
        kept = set(range(len(spectra)))
    elif len(supported.spectra) > n_known:
        pairs = pair_spectra(spectra[n_known:], supported.spectra[n_known:], np.pi)
        kept |= {n_known + row for row in pairs}
        # Beside a surplus twin, even a real material has no lead of its own to be found again.
        for row, partner in pairs.items():
            replicated[n_known + row] |= supported.replicated[n_known + partner]
    angles = spectral_angles(spectra, spectra)
    verdicts = [Verdict("given", "Its spectrum was given, and was held as it is.")] * n_known
    for index in range(n_known, len(spectra)):
        if index not in kept:
            nearest = min(kept, key=angles[index].__getitem__)
            verdicts.append(_surplus(nearest, float(angles[index, nearest])))
        elif not replicated[index]:
            reason = (
                "It is not found again in the other half of the pixels, so it may be noise or a "
                "fault of the detector. Drop it, unless you know it to be real."
            )
            verdicts.append(Verdict("doubtful", reason, "drop"))
        else:
            verdicts.append(_real(found, index, separation))
    return verdicts


def _surplus(nearest: int, angle: float) -> Verdict:
    if angle < _ALIKE:
        reason = (
            f"It is only {np.degrees(angle):.1f}° from Material {nearest + 1}, and the data do not "
            "need both. Merge them."
        )
        return Verdict("doubtful", reason, "merge", nearest)
    reason = "It adds little beyond noise and the others' own variation. Drop it."
    return Verdict("doubtful", reason, "drop")


def _real(found: Endmembers, index: int, separation: float) -> Verdict:
    path = found.path
    width = float(paired_angles(path.inner, path.limit)[index])
    blur = float(np.linalg.norm(found.errors[index]) / np.linalg.norm(path.chosen[index]))
    pure = found.pure[index]
    if not pure and width > _WIDE:
        reason = f"It is real, but seems never pure: it has a range of {np.degrees(width):.0f}°."
        if separation < 1:
            advice = " Raise the separation to see the other end, or give its spectrum."
            return Verdict("ambiguous", reason + advice, "separate")
        return Verdict("ambiguous", f"{reason} Give its spectrum, from a control.", "give")
    if _SURE * blur > _WIDE:
        reason = (
            f"It is real, but so faint that its spectrum is about "
            f"{np.degrees(blur):.0f}° off. Give its spectrum, or measure for longer."
        )
        return Verdict("ambiguous", reason, "give")
    pinned = "it is pure in places" if pure else "its spectrum has little room to change"
    return Verdict("solid", f"It is found again in both halves of the pixels, and {pinned}.")


def endmember_range(found: Endmembers, endmembers: Array) -> Array:
    """(2, n, band): the envelope of what noise and separation leave open, at each one's area."""
    path, areas = found.path, endmembers.sum(axis=1, keepdims=True)
    pure = found.pure[:, None]
    shapes = [endmembers, path.inner, path.chosen, np.where(pure, path.chosen, path.limit)]
    shapes = [shape * (areas / (shape.sum(axis=1, keepdims=True) + 1e-300)) for shape in shapes]
    margin = _SURE * found.errors * areas / path.chosen.sum(axis=1, keepdims=True)
    # Taking one spectrum out of another adds their errors, and leaves less to hold them.
    margin *= np.where(pure, 1, 2)
    low, high = np.min(shapes, axis=0), np.max(shapes, axis=0)
    # Values are cut off at zero, so noise in the empty bands adds to the area.
    empty = np.sum(margin * (low < margin), axis=1, keepdims=True) / areas
    margin += np.minimum(empty, _MOST_AREA_ERROR) * high
    return np.array([np.maximum(low - margin, 0), high + margin])

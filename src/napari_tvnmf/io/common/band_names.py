"""Band centres that a file gives only in the names of its bands."""

import re
from collections.abc import Sequence

import numpy as np

from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.model.units import known_unit

_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})(?:\s*[-–]\s*({_NUMBER}))?[\s_]*(1/cm|cm-1|[^\W\d_]+)")


def axis_from_names(names: Sequence[str]) -> Axis:
    """The band centres in names such as "B4 (665 nm)", "500-510 nm" or "423.5"."""
    found = [_center(name[:200]) for name in names]
    centers = [entry for entry in found if entry]
    if not centers or len(centers) < len(found) or len({unit for _, unit in centers}) > 1:
        return Axis()
    values, unit = np.array([value for value, _ in centers]), centers[0][1]
    are_numbers = unit is None and values[0] in (0, 1) and (np.diff(values) == 1).all()
    if are_numbers or (len(values) > 1 and np.ptp(values) == 0):
        return Axis()
    return Axis(unit=unit, values=values)


def _center(name: str) -> tuple[float, str | None] | None:
    if re.fullmatch(_NUMBER, name.strip()):
        return float(name), None
    for low, high, word in reversed(_QUANTITY.findall(name)):
        if (unit := known_unit(word)) in ("nm", "µm", "1/cm", "eV", "keV"):
            return (float(low) + float(high or low)) / 2, unit
    return None

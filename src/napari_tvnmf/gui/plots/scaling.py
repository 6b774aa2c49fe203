"""Ways to draw spectra so that one bright material does not flatten the others."""

from collections.abc import Sequence

import numpy as np

from napari_tvnmf.gui.plots.curves import Curve
from napari_tvnmf.model.arrays import Array

AS_MEASURED, NORMALISED, STACKED, LOGARITHMIC = (
    "As measured",
    "Normalised",
    "Stacked",
    "Logarithmic",
)
Y_TITLES = {
    AS_MEASURED: "Signal",
    NORMALISED: "Signal / peak",
    STACKED: "Stacked",
    LOGARITHMIC: "Signal (log)",
}

_STACK_STEP = 1.1
_LOG_RANGE = 1e-4


def scaled(curves: Sequence[Curve], scaling: str, good: Array) -> list[Curve]:
    """The curves as they are drawn. For a logarithmic axis, they are only kept above zero."""
    if scaling == AS_MEASURED:
        return list(curves)
    peaks = [
        float(np.nan_to_num(np.abs(curve.values[good])).max(initial=0)) or 1 for curve in curves
    ]
    floor = _LOG_RANGE * max(peaks, default=1)

    def place(values: Array, row: int) -> Array:
        if scaling == LOGARITHMIC:
            return np.maximum(values, floor)
        # The first curve is at the top, as in the table.
        lift = _STACK_STEP * (len(curves) - 1 - row) if scaling == STACKED else 0
        return values / peaks[row] + lift

    return [
        curve._replace(
            values=place(curve.values, row),
            bounds=None if curve.bounds is None else place(curve.bounds, row),
        )
        for row, curve in enumerate(curves)
    ]

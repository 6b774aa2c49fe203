"""Opening a file beside layers of a wildly different scale, such as metres beside nanometres.

napari puts all layers on one grid with the finest of their steps, and its sliders overflow when
that grid is too long. So the newcomer is shown without its pixel size, which its cube still holds.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pint
from napari.layers import Layer

from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.model.arrays import Array

# Beyond this, the canvas's single precision no longer tells one pixel from the next.
_MOST_STEPS = 2**24


class Footprint(NamedTuple):
    """`axes` has a row of (first, last, step) for each axis, in `units`."""

    axes: Array
    units: Sequence[Any]

    @classmethod
    def of_layer(cls, layer: Layer) -> "Footprint":
        return cls(np.column_stack([*layer.extent.world, layer.extent.step]), layer.units)

    @classmethod
    def of_spec(cls, spec: LayerSpec) -> "Footprint":
        first, step = spec.arguments["translate"], spec.arguments["scale"]
        last = first + step * (np.array(spec.data.shape[: len(step)]) - 1)
        units = list(map(pint.get_application_registry().Unit, spec.arguments["units"]))
        return cls(np.column_stack([first, last, np.abs(step)]), units)


def rescaled(spec: LayerSpec, others: Sequence[Footprint]) -> LayerSpec | None:
    """`spec` on the pixels of a layer that it cannot share a grid with; None if there is none."""
    own = Footprint.of_spec(spec)
    other = next((other for other in others if max(_grid_lengths(own, other)) > _MOST_STEPS), None)
    if other is None:
        return None
    ndim = len(own.axes)
    scale, translate = np.ones(ndim), np.zeros(ndim)
    # An empty Shapes or Points layer has no first pixel.
    translate[-2:], scale[-2:] = np.nan_to_num(other.axes[-2:, 0]), other.axes[-2:, 2]
    place = {"scale": scale, "translate": translate, "units": ("pixel",) * ndim}
    return spec._replace(arguments=spec.arguments | place)


def _grid_lengths(first: Footprint, second: Footprint) -> Iterator[float]:
    """The steps along each shared axis: napari converts units, unless some layer has none."""
    for axis in range(-min(len(first.axes), len(second.axes)), 0):
        unit, other_unit = first.units[axis], second.units[axis]
        factors = [1.0]
        if unit.dimensionality == other_unit.dimensionality:
            factors.append((1 * other_unit).to(unit).magnitude)
        for factor in factors:
            both = np.array([first.axes[axis], factor * second.axes[axis]])
            ends, steps = both[:, :2], both[:, 2]
            yield float((np.nanmax(ends) - np.nanmin(ends)) / steps.min())

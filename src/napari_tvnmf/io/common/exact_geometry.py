"""An image's pixel size, unit and origin, for formats whose own fields would lose some."""

from collections.abc import Sequence

from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.model.geometry import Geometry


def geometry_items(geometry: Geometry) -> list[str]:
    """Step, origin and unit of y and then x. Empty if there is nothing to add to the map grid."""
    if geometry.georeference or not any(geometry.units):
        return []
    items = []
    for axis in (-2, -1):
        unit = (geometry.units[axis] or "none").replace("µ", "u").replace("Å", "angstrom")
        items += [repr(float(geometry.scale[axis])), repr(float(geometry.origin[axis])), unit]
    return items


def geometry_axes(items: Sequence[str]) -> tuple[Axis, Axis] | None:
    """The y and x axes back from `geometry_items`."""
    try:
        y_step, y_start, y_unit, x_step, x_start, x_unit = items
        return (
            Axis("y", y_unit, step=float(y_step), start=float(y_start)),
            Axis("x", x_unit, step=float(x_step), start=float(x_start)),
        )
    except ValueError:
        return None

"""What a container says about its cube: the CF conventions, and EMIT's and NEON's additions."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from napari_tvnmf.io.common.attributes import as_numbers, as_text
from napari_tvnmf.io.common.decoding import decoded
from napari_tvnmf.io.common.layout import Axis, Layout
from napari_tvnmf.io.common.projections import georeferenced, map_axes
from napari_tvnmf.io.containers.variables import Container, Variable
from napari_tvnmf.io.envi.map_info import read_map
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.geometry import Georeference

_GOOD_BANDS = r"good_?(wavelengths?|bands?)|bbl"
_SELECTED_BANDS = r"se?le?ct(ed)?_?ba?nds"


def describe(container: Container, variable: Variable, band: int) -> Layout:
    """The layout of `variable`, whose bands lie along the axis `band`."""
    names = variable.dimensions or ("",) * len(variable.shape)
    axes = [
        _dimension(container, variable, name, size)
        for name, size in zip(names, variable.shape, strict=True)
    ]
    axes[band] = _bands(container, variable, axes[band], variable.shape[band])
    georeference = _cf_grid(container, variable, axes)
    if not georeference and (info := container.text_near(variable.name, "map_info")):
        wkt = container.text_near(variable.name, "coordinate_system_string")
        placed = read_map({"map info": info, "coordinate system string": wkt})
        if placed and len(axes) == 3:
            y, x = (axis for axis in range(3) if axis != band)
            georeference, (axes[y], axes[x]) = placed
    good_bands = _good_bands(container, variable, variable.shape[band])
    return Layout(unpacked(variable, band), axes, band, good_bands, georeference)


def unpacked(variable: Variable, band: int = -1) -> Any:
    """The stored array with its scale, offset and fill values applied."""
    scale = as_numbers(variable.attribute("scale_factor")) or [1.0]
    offset = as_numbers(variable.attribute("add_offset")) or [0.0]
    if "Scale_Factor" in variable.attributes and scale[0] > 1:  # NEON's spelling, a divisor
        scale = [1 / scale[0]]
    keys = ("_fillvalue", "missing_value", "data_ignore_value", "nodata")
    nodata = [value for key in keys for value in as_numbers(variable.attribute(key))]
    return decoded(variable.stored, scale, offset, nodata, band)


def _dimension(container: Container, variable: Variable, name: str, size: int) -> Axis:
    for vector in container.near(variable.name, re.escape(name)):
        if name and vector.shape == (size,):
            return replace(vector, stored=unpacked(vector)).as_axis(name)
    return Axis(name)


def _bands(container: Container, variable: Variable, dimension: Axis, n_bands: int) -> Axis:
    if dimension.values is not None and dimension.unit:
        return dimension
    if centers := container.band_centers(variable.name, [n_bands]):
        return centers
    listed = as_numbers(variable.attribute("wavelength", "wavelengths", "wavenumbers"))
    if len(listed) == n_bands:
        unit = as_text(variable.attribute("wavelength_units", "wavelength units"))
        return Axis("", unit, np.array(listed))
    # The centres may be those of the whole instrument, and the cube only its selected bands.
    selected = _selected_bands(container, variable)
    if selected is not None and len(selected) == n_bands:
        longer = [item.size for item in container.variables if item.size > selected.max()]
        if (
            centers := container.band_centers(variable.name, longer)
        ) and centers.values is not None:
            return replace(centers, values=centers.values[selected])
    values = dimension.values
    return dimension if values is not None and (np.diff(values) != 1).any() else Axis()


def _selected_bands(container: Container, variable: Variable) -> Array | None:
    for item in container.near(variable.name, _SELECTED_BANDS):
        if item.is_vector and (numbers := item.read().ravel().astype(int)).min() >= 1:
            return numbers - 1
    return None


def _good_bands(container: Container, variable: Variable, n_bands: int) -> Array | None:
    for item in container.near(variable.name, _GOOD_BANDS):
        if item.size == n_bands and np.isin(flags := item.read().ravel(), (0, 1)).all():
            return flags == 1
    selected = _selected_bands(container, variable)
    if selected is not None and len(selected) < n_bands and selected.max() < n_bands:
        return np.isin(np.arange(n_bands), selected)
    return None


def _cf_grid(container: Container, variable: Variable, axes: list[Axis]) -> Georeference | None:
    """The georeference of evenly spaced x and y coordinates. Their units are filled in."""
    roles = {axis.role: index for index, axis in enumerate(axes)}
    if not {"x", "y"} <= set(roles):
        return None
    y, x = axes[roles["y"]], axes[roles["x"]]
    down, across = y.spacing(), x.spacing()
    if not (down and across):
        return None
    mapping = re.escape(as_text(variable.attribute("grid_mapping"))) or "crs|spatial_ref"
    statements = (
        as_text(item.attribute("crs_wkt", "spatial_ref"))
        for item in container.near(variable.name, mapping)
    )
    wkt = next(statements, "") or container.text_near(variable.name, "crs_wkt|spatial_ref")
    is_geographic = x.name.casefold().startswith("lon")
    if not (wkt or is_geographic):
        return None
    (height, top), (width, left) = down, across
    transform = (width, 0, left - width / 2, 0, height, top - height / 2)
    if georeference := georeferenced(transform, 4326 if is_geographic else None, wkt or None):
        axes[roles["y"]], axes[roles["x"]] = map_axes(georeference, x.unit)
    return georeference

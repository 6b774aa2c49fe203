"""The map grid of the CF conventions: x and y coordinates, and a variable for the projection."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.io.geo.projections import georeference_in, georeferenced, map_axes, map_unit
from napari_tvnmf.io.metadata.attributes import as_numbers, as_text
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.geometry import Georeference
from napari_tvnmf.model.units import convert, is_length


def map_grid(container: Container, variable: Variable, axes: list[Axis]) -> Georeference | None:
    """The georeference of evenly spaced x and y coordinates, which it replaces in `axes`."""
    roles = {axis.role: index for index, axis in enumerate(axes)}
    if not {"x", "y"} <= set(roles):
        return None
    y, x = axes[roles["y"]], axes[roles["x"]]
    down, across = y.spacing(), x.spacing()
    if not (down and across):
        return None
    wkt, is_geographic = _projection(container, variable), x.name.casefold().startswith("lon")
    if not (wkt or is_geographic):
        return None
    (height, top), (width, left) = down, across
    transform = np.array([width, 0, left - width / 2, 0, height, top - height / 2])
    own = map_unit(Georeference((), wkt=wkt))
    if own and is_length(own[0]) and is_length(x.unit):
        factor = float(convert(1, str(x.unit), own[0])) / own[1]
        # A US survey foot is called a foot too.
        transform *= 1 if abs(factor - 1) < 1e-5 else factor
    if georeference := georeferenced(
        transform.tolist(), 4326 if is_geographic and not wkt else None, wkt
    ):
        axes[roles["y"]], axes[roles["x"]] = map_axes(georeference, x.unit)
    return georeference


def _projection(container: Container, variable: Variable) -> str | None:
    named = as_text(variable.attribute("grid_mapping")).partition(":")[0]
    for mapping in container.near(variable.name, re.escape(named) or "crs|spatial_ref"):
        if wkt := as_text(mapping.attribute("crs_wkt", "spatial_ref")):
            return wkt
        if mapping.attribute("grid_mapping_name") is not None:
            return _from_parameters(mapping)
    return container.text_near(variable.name, "crs_wkt|spatial_ref")


def _from_parameters(mapping: Variable) -> str | None:
    """GDAL reads CF's parameters only from a NetCDF file, so it is given a tiny one."""
    from rasterio.errors import RasterioError
    from scipy.io import netcdf_file

    with TemporaryDirectory() as folder:
        path = Path(folder, "map.nc")
        with netcdf_file(path, "w") as file:
            for name in "yx":
                file.createDimension(name, 2)
                coordinate = file.createVariable(name, "d", (name,))
                coordinate[:] = 10, 20
                coordinate.standard_name, coordinate.units = f"projection_{name}_coordinate", "m"
            file.createVariable("image", "b", ("y", "x")).grid_mapping = "crs"
            stated = file.createVariable("crs", "i", ("y",))._attributes
            for key, value in mapping.attributes.items():
                if re.fullmatch(r"[a-z]\w*", key, re.ASCII) and (
                    as_text(value) or as_numbers(value)
                ):
                    stated[key] = as_text(value).encode() or np.array(as_numbers(value))
        try:
            georeference = georeference_in(path, "netCDF")
        except RasterioError:  # a GDAL that was built without NetCDF
            return None
    return georeference.wkt if georeference else None

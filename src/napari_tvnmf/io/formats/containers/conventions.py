"""What a container says about its cube: the CF conventions, and EMIT's and NEON's additions."""

import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from napari_tvnmf.io.formats.containers.variables import BAND_CENTERS, Container, Variable
from napari_tvnmf.io.formats.envi.header import read_map
from napari_tvnmf.io.geo.projections import georeference_in, georeferenced, map_axes, map_unit
from napari_tvnmf.io.metadata.attributes import as_numbers, as_text
from napari_tvnmf.io.metadata.band_names import axis_from_names, counts_up
from napari_tvnmf.io.metadata.layout import SPECTRAL_UNITS, Axis, Layout
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.geometry import Georeference
from napari_tvnmf.model.units import convert, is_length, known_unit, unit_in_label

_GOOD_BANDS = r"good_?(wavelengths?|bands?)|bbl"
_WINDOWS = r"band_window_\d+_nanometers"
_UNITS = r"(wave\w*|wl|band)[_ ]?units?"
_BAND_NAMES = r"(band|channel)s?[_ ]?(names?|labels?)?|wavelengths?|long_name|descriptions?"
_LABELS = ("standard_name", "long_name", "quantity", "signal_type", "units")
_TECHNIQUE = r"technique|modality|signal_?type"
_CENTRAL = r"cwl|cent(er|re)s?"
_SELECTED_BANDS = r"se?le?ct(ed)?_?ba?nds"


def describe(container: Container, variable: Variable, band: int) -> Layout:
    """The layout of `variable`, whose bands lie along the axis `band`."""
    if axes := list(variable.axes):
        if axes[band].role:  # positions and times are no band centres
            axes[band] = Axis()
        return Layout(variable.stored, axes, band, overviews=variable.overviews)
    names = variable.dimensions or ("",) * len(variable.shape)
    axes = [
        dimension(container, variable, name, size)
        for name, size in zip(names, variable.shape, strict=True)
    ]
    axes[band] = _bands(container, variable, axes[band], variable.shape[band])
    georeference = _map_grid(container, variable, axes)
    if not georeference and (info := container.text_near(variable.name, "map_info")):
        wkt = container.text_near(variable.name, "coordinate_system_string")
        placed = read_map({"map info": info, "coordinate system string": wkt})
        if placed and len(axes) == 3:
            y, x = (axis for axis in range(3) if axis != band)
            georeference, (axes[y], axes[x]) = placed
    good_bands = _good_bands(container, variable, axes[band], variable.shape[band])
    labels = (as_text(variable.attribute(key)) for key in _LABELS)
    modality = modality_in(*labels, variable.name, container.text_near(variable.name, _TECHNIQUE))
    return Layout(variable.unpacked(band), axes, band, good_bands, georeference, modality=modality)


def stated_centers(container: Container, variable: Variable, n_bands: int) -> Axis | None:
    """Centres for this many bands: in a vector nearby, in an attribute, or in the bands' names."""
    if centers := container.band_centers(variable.name, [n_bands]):
        return centers
    keys = (key.casefold() for key in variable.attributes)
    unit = as_text(variable.attribute(*(key for key in keys if re.fullmatch(_UNITS, key))))
    lists = []
    for key, value in variable.attributes.items():
        if re.fullmatch(BAND_CENTERS, key, re.IGNORECASE):
            listed = as_numbers(re.findall(r"[^\s,;{}\[\]]+", as_text(value)) or value)
            if len(listed) == n_bands > 1 and not counts_up(np.array(listed)):
                return Axis("", unit or unit_in_label(key), np.array(listed))
        if re.fullmatch(_BAND_NAMES, key, re.IGNORECASE):
            lists.append([as_text(item) for item in np.ravel(value).tolist()])
    for names in (*lists, *container.texts_near(variable.name, _BAND_NAMES)):
        if len(names) == n_bands and (axis := axis_from_names(names)).values is not None:
            return axis
    return _centers_by_unit(container, variable, n_bands)


def _centers_by_unit(container: Container, variable: Variable, n_bands: int) -> Axis | None:
    """A vector of energies or wavenumbers under any name. A length must be called a centre."""
    for item in container.near(variable.name, r"(?!.*(fwhm|width|resol|err)).*"):
        unit = known_unit(as_text(item.attribute("units", "unit")))
        is_spectral = unit in SPECTRAL_UNITS or (is_length(unit) and item.is_called(_CENTRAL))
        if is_spectral and item.shape == (n_bands,) and n_bands > 2:
            steps = np.diff(np.asarray((axis := item.as_axis()).values))
            if (steps > 0).all() or (steps < 0).all():
                return axis
    return None


def dimension(container: Container, variable: Variable, name: str, size: int) -> Axis:
    """One of a variable's named axes, with the coordinates of that name."""
    for vector in container.near(variable.name, re.escape(name)):
        if name and vector.shape == (size,):
            return vector.as_axis(name)
    return Axis(name)


def _bands(container: Container, variable: Variable, named: Axis, n_bands: int) -> Axis:
    if named.values is not None and named.unit:
        return named
    if centers := stated_centers(container, variable, n_bands):
        return centers
    # The centres may be those of the whole instrument, and the cube only its selected bands.
    selected = _selected_bands(container, variable)
    if selected is not None and len(selected) == n_bands:
        longer = [item.size for item in container.variables if item.size > selected.max()]
        centers = container.band_centers(variable.name, longer)
        if centers and centers.values is not None:
            return replace(centers, values=centers.values[selected])
    values = named.values
    return named if values is not None and (np.diff(values) != 1).any() else Axis()


def _selected_bands(container: Container, variable: Variable) -> Array | None:
    for item in container.near(variable.name, _SELECTED_BANDS):
        if item.is_vector and (numbers := item.read().ravel().astype(int)).min() >= 1:
            return numbers - 1
    return None


def _good_bands(
    container: Container, variable: Variable, bands: Axis, n_bands: int
) -> Array | None:
    stated = [value for key, value in variable.attributes.items() if re.fullmatch(_GOOD_BANDS, key)]
    nearby = container.near(variable.name, _GOOD_BANDS)
    stated += [item.read() for item in nearby if item.size == n_bands]
    for flags in map(np.ravel, stated):
        if len(flags) == n_bands and np.isin(flags, (0, 1)).all():
            return flags == 1
    # NEON states the ranges in which water vapour absorbs.
    windows = [item.read() for item in container.near(variable.name, _WINDOWS) if item.size == 2]
    if windows and bands.values is not None and is_length(bands.unit):
        centers = convert(bands.values, str(bands.unit), "nm")
        return ~np.any([(centers >= w.min()) & (centers <= w.max()) for w in windows], axis=0)
    selected = _selected_bands(container, variable)
    if selected is not None and len(selected) < n_bands and selected.max() < n_bands:
        return np.isin(np.arange(n_bands), selected)
    return None


def _map_grid(container: Container, variable: Variable, axes: list[Axis]) -> Georeference | None:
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
    epsg = 4326 if is_geographic and not wkt else None
    if georeference := georeferenced(transform.tolist(), epsg, wkt):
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
            stated = file.createVariable("crs", "i", ("y",))
            # An attribute must not take the place of one of SciPy's own, such as `data`.
            for key, value in mapping.attributes.items():
                is_free = re.fullmatch(r"[a-z]\w*", key, re.ASCII) and not hasattr(stated, key)
                if is_free and (as_text(value) or as_numbers(value)):
                    setattr(stated, key, as_text(value).encode() or np.array(as_numbers(value)))
        try:
            georeference = georeference_in(path, "netCDF")
        except RasterioError:  # a GDAL that was built without NetCDF
            return None
    return georeference.wkt if georeference else None

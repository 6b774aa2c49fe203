"""What a container says about its cube: the CF conventions, and EMIT's and NEON's additions."""

import re
from dataclasses import replace

import numpy as np

from napari_tvnmf.io.formats.containers.grid_mapping import map_grid
from napari_tvnmf.io.formats.containers.variables import BAND_CENTERS, Container, Variable
from napari_tvnmf.io.formats.envi.map_info import read_map
from napari_tvnmf.io.metadata.attributes import as_numbers, as_text
from napari_tvnmf.io.metadata.band_names import axis_from_names, counts_up
from napari_tvnmf.io.metadata.layout import SPECTRAL_UNITS, Axis, Layout
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.units import convert, is_length, known_unit, unit_in_label

_GOOD_BANDS = r"good_?(wavelengths?|bands?)|bbl"
_WINDOWS = r"band_window_\d+_nanometers"
_UNITS = r"(wave\w*|wl|band)[_ ]?units?"
_BAND_NAMES = r"(band|channel)s?[_ ]?(names?|labels?)?|wavelengths?|long_name|descriptions?"
_CENTRAL = r"cwl|cent(er|re)s?"
_SELECTED_BANDS = r"se?le?ct(ed)?_?ba?nds"


def describe(container: Container, variable: Variable, band: int) -> Layout:
    """The layout of `variable`, whose bands lie along the axis `band`."""
    names = variable.dimensions or ("",) * len(variable.shape)
    axes = [
        dimension(container, variable, name, size)
        for name, size in zip(names, variable.shape, strict=True)
    ]
    axes[band] = _bands(container, variable, axes[band], variable.shape[band])
    georeference = map_grid(container, variable, axes)
    if not georeference and (info := container.text_near(variable.name, "map_info")):
        wkt = container.text_near(variable.name, "coordinate_system_string")
        placed = read_map({"map info": info, "coordinate system string": wkt})
        if placed and len(axes) == 3:
            y, x = (axis for axis in range(3) if axis != band)
            georeference, (axes[y], axes[x]) = placed
    good_bands = _good_bands(container, variable, axes[band], variable.shape[band])
    return Layout(variable.unpacked(band), axes, band, good_bands, georeference)


def stated_centers(container: Container, variable: Variable, n_bands: int) -> Axis | None:
    """Centres for this many bands: in a vector nearby, in an attribute, or in the bands' names."""
    if centers := container.band_centers(variable.name, [n_bands]):
        return centers
    unit = as_text(
        variable.attribute(
            *(
                key.casefold()
                for key in variable.attributes
                if re.fullmatch(_UNITS, key, re.IGNORECASE)
            )
        )
    )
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
        if (
            centers := container.band_centers(variable.name, longer)
        ) and centers.values is not None:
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
    stated += [
        item.read() for item in container.near(variable.name, _GOOD_BANDS) if item.size == n_bands
    ]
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

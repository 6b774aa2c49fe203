"""Which of a container's arrays holds spectra, and what they are called."""

from dataclasses import replace

import numpy as np

from napari_tvnmf.io.files.encodings import decode
from napari_tvnmf.io.formats.containers.variables import BAND_CENTERS, Container, Variable
from napari_tvnmf.io.metadata.layout import Axis, plain_name
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import normalize_unit

_SPECTRA = r"m|e|m0|.*(endmember|spectr|signature|librar|bundle|datalib).*|lib"
_NAMES = r".*names?|labels?|cood|materials?|classes"


def spectra_candidates(container: Container) -> list[Variable]:
    """The matrices, or failing those the vectors, that could be spectra."""
    flat = (item for item in container.variables if len(item.shape) <= 2 and item.size > 1)
    arrays = [item for item in flat if not item.is_called(f"{BAND_CENTERS}|{_NAMES}")]
    named = [item for item in arrays if item.is_called(_SPECTRA)]
    # Beside band centres, a vector of another length is no spectrum.
    sizes = {item.size for item in container.variables if item.is_called(BAND_CENTERS)} - {1}
    vectors = [item for item in arrays if not sizes or item.size in sizes]
    return named or [item for item in arrays if not item.is_vector] or vectors


def holds_spectra(container: Container) -> bool:
    """Whether some array is plainly spectra, and not just any matrix."""
    return any(
        item.is_called(_SPECTRA) or container.band_centers(item.name, item.shape)
        for item in spectra_candidates(container)
    )


def read_spectra(container: Container, wanted: str | None) -> Spectra:
    """The container's spectra, or the array called `wanted`."""
    variable = container.choose(spectra_candidates(container), wanted, "a matrix of spectra")
    guesses = []
    if len(variable.shape) not in (1, 2):
        raise InputError(f"{variable.name} has shape {variable.shape}, not that of spectra.")
    values = np.atleast_2d(replace(variable, stored=variable.unpacked()).read().astype(float))
    values[values < -1e34] = np.nan  # the USGS mark for a deleted value
    axis = container.band_centers(variable.name, values.shape) or Axis()
    names = _names(container, variable, values.shape)

    if 1 in values.shape:
        in_columns = values.shape[1] == 1
    elif values.shape[0] != values.shape[1] and axis.values is not None:
        in_columns = len(axis.values) == values.shape[0]
    elif values.shape[0] != values.shape[1] and names:
        in_columns = len(names) == values.shape[1]
    else:
        in_columns = container.is_matlab and variable.is_called(_SPECTRA)
        in_columns = in_columns or values.shape[0] > values.shape[1]
        way = "column" if in_columns else "row"
        guesses.append(f"Each {way} of {variable.name} {values.shape} is taken as a spectrum.")
    if in_columns:
        values = values.T
    if names and len(names) != len(values):
        names = None

    if names and len(names) > 3 and names[0].startswith("Wavelengths in microns"):
        # The USGS library of 1995 starts with wavelengths, band widths and channel numbers.
        axis, values, names = Axis("", "µm", values[0]), values[3:], names[3:]
    if not names and len(values) == 1:
        names = [variable.name or plain_name(container.path)]
    centers = axis.coordinates(values.shape[1])
    spectra = Spectra(values, names, centers, normalize_unit(axis.unit), sources=[container.path])
    spectra.guesses = tuple(guesses)
    return spectra


def lone_band_axis(container: Container) -> Axis:
    """The one vector that is named like band centres, or that is all the file holds."""
    vectors = [item for item in container.variables if item.is_vector and item.size > 1]
    if len(container.variables) > 1:
        vectors = [item for item in vectors if item.is_called(BAND_CENTERS)]
    return vectors[0].as_axis() if len(vectors) == 1 else Axis()


def _names(container: Container, variable: Variable, sizes: tuple[int, ...]) -> list[str] | None:
    for texts in container.texts_near(variable.name, _NAMES):
        if len(texts) in sizes:
            return texts
    for codes in container.near(variable.name, _NAMES):
        if len(codes.shape) == 2 and codes.shape[0] in sizes and not codes.is_vector:
            return [decode(row.tobytes()).strip() for row in codes.read().astype(np.uint8)]
    return None

"""Writing ENVI cubes and spectral libraries."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.raw import write_planes
from napari_tvnmf.io.formats.envi.header import DATA_TYPES, map_entries, name_entries, write_header
from napari_tvnmf.io.metadata.image_record import ENVI_KEY, geometry_items
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.model.units import convert, is_length

_UNIT_NAMES = {
    "nm": "Nanometers",
    "µm": "Micrometers",
    "mm": "Millimeters",
    "cm": "Centimeters",
    "m": "Meters",
    "Å": "Angstroms",
    "1/cm": "Wavenumber",
}


def check_one_image(cube: Cube) -> None:
    """Refuse a stack."""
    if len(shape := tuple(cube.data.shape)) != 3:
        raise InputError(
            f"ENVI holds one image, but this is a stack of shape {shape}. Save it as .tif instead."
        )


def write_cube(
    cube: Cube, names: Sequence[str] | None, header: Path, binary: Path, record: str
) -> Steps[None]:
    """Write a cube, band-sequential. `names` are those of its bands."""
    check_one_image(cube)
    shape = cube.data.shape
    dtype = np.dtype(cube.data.dtype)
    # The smallest type of the same kind that holds every value.
    code = next(
        (code for code in (1, 2, 12, 3, 13, 14, 15) if np.can_cast(dtype, DATA_TYPES[code])),
        4 if dtype.itemsize <= 4 else 5,
    )
    entries = _structure("ENVI Standard", shape, code) | _band_entries(cube)
    entries |= _geometry_entries(cube.geometry)
    if not cube.good_bands.all():
        entries["bbl"] = cube.good_bands.astype(int).tolist()
    if names:
        entries |= name_entries("band names", names)
    if record:
        entries[ENVI_KEY] = [record[at : at + 78] for at in range(0, len(record), 78)]
    write_header(header, entries)
    binary.touch()
    yield from write_planes(cube.data, np.dtype("<" + DATA_TYPES[code]), binary)


def write_library(spectra: Spectra, header: Path, binary: Path) -> None:
    """Write spectra as a spectral library."""
    entries = _structure("ENVI Spectral Library", (*spectra.values.shape, 1), 5)
    write_header(
        header, entries | _band_entries(spectra) | name_entries("spectra names", spectra.names)
    )
    binary.write_bytes(spectra.values.astype("<f8").tobytes())


def _structure(file_type: str, shape: Sequence[int], code: int) -> dict[str, object]:
    return {
        "samples": shape[1],
        "lines": shape[0],
        "bands": shape[2],
        "header offset": 0,
        "file type": file_type,
        "data type": code,
        "interleave": "bsq",
        "byte order": 0,
    }


def _band_entries(item: Cube | Spectra) -> dict[str, object]:
    if item.band_centers is None:
        return {}
    unit = " ".join((item.band_unit or "Unknown").replace("{", "(").split())
    return {
        "wavelength units": _UNIT_NAMES.get(unit, unit),
        "wavelength": item.band_centers.tolist(),
    }


def _geometry_entries(geometry: Geometry) -> dict[str, Any]:
    if geometry.georeference:
        return map_entries(geometry.georeference)
    entries: dict[str, Any] = {}
    if all(map(is_length, geometry.units)):
        sizes = [float(convert(geometry.scale[i], str(geometry.units[i]), "m")) for i in (1, 0)]
        entries["pixel size"] = [*sizes, "units=Meters"]
    if items := geometry_items(geometry):
        entries["tvnmf geometry"] = items
    return entries

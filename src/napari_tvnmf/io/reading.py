"""Opening a file as a cube, as spectra or as band centres."""

from pathlib import Path
from typing import Literal, cast

from napari_tvnmf.io.common.failures import PathLike, reading, store_root
from napari_tvnmf.io.formats import SUFFIXES, TEXT, format_of
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import normalize_unit

Kind = Literal["cube", "spectra", "result"]

CUBE_PATTERNS = tuple(f"*{suffix}" for suffix in SUFFIXES)


def read_cube(
    path: PathLike, variable: str | None = None, spectral_axis: int | None = None
) -> Cube:
    """Open a hyperspectral cube, with its band centres, bad bands and pixel size.

    Parameters
    ----------
    path
        An ENVI, TIFF, MATLAB, HDF5, NetCDF-4, HyperSpy, NumPy or Zarr file, a WITec or Horiba text
        map, a denoised result, or with the `vendor` extra an instrument's own file.
    variable
        The array to read, where the file holds several that could be the cube.
    spectral_axis
        The axis of the file's array that holds the bands, where the file does not say.

    Returns
    -------
    Cube
        Its data is (..., y, x, band), scaled and with no-data as NaN. Large files open lazily.

    Raises
    ------
    InputError
        If the file is damaged or holds no cube. `AmbiguousFileError` lists the candidates.
    """
    with reading(path) as file:
        return format_of(file).read_cube(file, variable, spectral_axis)


def read_spectra(path: PathLike, variable: str | None = None) -> Spectra:
    """Open a spectral library, a table of spectra, or the endmembers of a saved unmixing.

    `variable` names the array where a file holds several. Missing values are NaN, and the bands
    keep the file's order. Raises `InputError` if the file is damaged or holds no spectra.
    """
    with reading(path) as file:
        if (read := format_of(file).read_spectra) is None:
            raise InputError(
                f"{file.name} is an image, not a file of spectra. To use it as a control, add it "
                "in the Unmix widget and save the settings; otherwise open it as a cube."
            )
        return read(file, variable)


def read_band_centers(path: PathLike) -> tuple[Array, str | None]:
    """The band centres and unit in a list of numbers, an ENVI header, spectra or another cube."""
    with reading(path) as file:
        axis = format_of(file).band_axis(file)
        if axis.values is None:
            raise InputError(
                f"{file.name} states no band centres. Choose a file that does, such as a text "
                "file with one number per band."
            )
        return axis.values, normalize_unit(axis.unit)


def identify(path: PathLike) -> Kind | None:
    """What a file holds, or None if it is an ordinary picture or not ours. It never raises.

    A file that is plainly meant as a cube counts as one even if it cannot be read, so that opening
    it shows why.
    """
    try:
        file = store_root(Path(path).absolute())
        found = format_of(file)
    except Exception:
        return None
    try:
        return cast(Kind | None, found.identify(file))
    except Exception:
        return None if found is TEXT else "cube"

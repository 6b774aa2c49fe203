"""Opening a file as a cube, as spectra or as band centres."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, cast

from napari_tvnmf.io.files.encodings import code_page_guess
from napari_tvnmf.io.files.failures import PathLike, reading, store_root
from napari_tvnmf.io.formats import band_files
from napari_tvnmf.io.formats.text.spectra import read_band_axis
from napari_tvnmf.io.formats.unreadable import CUBE_SUFFIXES
from napari_tvnmf.io.metadata.band_names import counts_up
from napari_tvnmf.io.metadata.layout import plain_name
from napari_tvnmf.io.registry import SUFFIXES, TEXT, format_of
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import GuessWarning, InputError
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import normalize_unit, unit_in_label

Kind = Literal["cube", "spectra", "result"]
Paths = PathLike | Iterable[PathLike]

CUBE_PATTERNS = tuple(f"*{suffix}" for suffix in SUFFIXES)
_LIST = r"(wave_?lengths?|wave_?numbers?|wvls?|wls?|energies|lambdas?)([_ -](nm|um|ev))?\.(txt|csv)"
_LARGEST_BYTES = 2**20


def read_cube(path: Paths, variable: str | None = None, spectral_axis: int | None = None) -> Cube:
    """Open a hyperspectral cube, with its band centres, bad bands and pixel size.

    Parameters
    ----------
    path
        A microscope's or spectrometer's own file, an ENVI, TIFF, MATLAB, HDF5, NetCDF-4, NumPy or
        Zarr file, a map as text, or a denoised result. A folder or a list of files is one image
        per band, in natural order.
    variable
        The array, scene or series to read, where there are several that could be the cube.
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

    Warns
    -----
    UserWarning
        For each thing that the file does not say and that had to be guessed.
    """
    cube = open_cube(path, variable, spectral_axis)
    _warn_of(cube.guesses, cube.name)
    return cube


def open_cube(path: Paths, variable: str | None = None, spectral_axis: int | None = None) -> Cube:
    """`read_cube` without the warnings, for a caller that shows `cube.guesses` itself."""
    if not (paths := _listed(path)):
        raise InputError("The list of files is empty. Check the folder and the pattern of names.")
    with reading(paths[0]) as file:
        if len(paths) > 1:
            return band_files.read_files(paths, spectral_axis)
        return _with_listed_centers(format_of(file).read_cube(file, variable, spectral_axis), file)


def read_spectra(path: PathLike, variable: str | None = None) -> Spectra:
    """Open a spectral library, a table of spectra, or the endmembers of a saved unmixing.

    Parameters
    ----------
    path
        A table as text or in a workbook, an ENVI library, a spectrometer's own file, a MATLAB,
        HDF5, NumPy or Zarr file, or a saved unmixing.
    variable
        The array or sheet to read, where there are several that could be the spectra.

    Returns
    -------
    Spectra
        Its values are (n, band), in the file's units and band order, with NaN where missing.

    Raises
    ------
    InputError
        If the file is damaged or holds no spectra. `AmbiguousFileError` lists the candidates.

    Warns
    -----
    UserWarning
        For each thing that the file does not say and that had to be guessed.
    """
    spectra = open_spectra(path, variable)
    _warn_of(spectra.guesses, Path(path).name)
    return spectra


def open_spectra(path: PathLike, variable: str | None = None) -> Spectra:
    """`read_spectra` without the warnings."""
    with reading(path) as file:
        if (read := format_of(file).read_spectra) is None:
            raise InputError(
                f"{file.name} is an image, not a file of spectra. To use it as a control, add it "
                "in the Unmix widget and save the settings; otherwise open it as a cube."
            )
        spectra = read(file, variable)
        # The first source is the file with the names: of an ENVI library, the header.
        if spectra.sources and (guess := code_page_guess(spectra.sources[0], spectra.names)):
            spectra.guesses += (guess,)
        return spectra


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


def identify(path: Paths) -> Kind | None:
    """What a file holds, or None if it is an ordinary picture or not ours. It never raises.

    A file that is plainly meant as a cube counts as one even if it cannot be read, so that opening
    it shows why. Several files are a cube if each is one of its bands.
    """
    try:
        if len(paths := _listed(path)) > 1:
            return cast(Kind | None, band_files.identify_files(paths))
        file = store_root(paths[0])
        found = format_of(file)
    except InputError:
        return "cube" if len(paths) == 1 and paths[0].suffix.lower() in CUBE_SUFFIXES else None
    except Exception:
        return None
    try:
        return cast(Kind | None, found.identify(file))
    except Exception:
        return None if found is TEXT else "cube"


def _listed(path: Paths) -> list[Path]:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return [Path(item).expanduser().absolute() for item in paths]


def _warn_of(guesses: Iterable[str], name: str) -> None:
    for guess in guesses:
        warnings.warn(f"A guess in reading {name}: {guess}", GuessWarning, stacklevel=3)


def _with_listed_centers(cube: Cube, path: Path) -> Cube:
    """`cube` with the centres of a list beside it that fits, such as "wavelengths.txt"."""
    if cube.band_centers is not None:
        return cube
    for file in _lists(path):
        try:
            axis = read_band_axis(file)
        except (InputError, OSError):
            continue
        centers = axis.coordinates(cube.data.shape[-1])
        if centers is not None and not counts_up(centers):
            unit = normalize_unit(axis.unit) or unit_in_label(file.stem.rpartition("_")[2])
            guesses = (*cube.guesses, f"The band centres are taken from {file.name}.")
            listed = with_changes(cube, band_centers=centers, band_unit=unit, guesses=guesses)
            return with_changes(listed, sources=(*cube.sources, file))
    return cube


def _lists(path: Path) -> list[Path]:
    """Those that bear the cube's name come first."""
    name = re.compile(rf"({re.escape(plain_name(path))}[_. -])?{_LIST}", re.IGNORECASE)
    try:
        files = (path if path.is_dir() else path.parent).iterdir()
        found = [f for f in files if name.fullmatch(f.name) and f.stat().st_size < _LARGEST_BYTES]
    except OSError:
        return []
    return sorted(found, key=lambda file: (-len(file.name), file.name))

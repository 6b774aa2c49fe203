"""Which reader a file goes to."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_tvnmf.io import band_files
from napari_tvnmf.io.atomic import is_result_folder
from napari_tvnmf.io.common.encodings import decode
from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.io.common.limits import LAZY_BYTES
from napari_tvnmf.io.containers import (
    cube_search,
    hdf5,
    matlab,
    numpy_files,
    signals,
    spectra_search,
    vendor,
    zarr_store,
)
from napari_tvnmf.io.containers.variables import Container
from napari_tvnmf.io.envi import reader as envi
from napari_tvnmf.io.result import cube_of, endmembers_of, read_result
from napari_tvnmf.io.text import maps as text_maps
from napari_tvnmf.io.text import spectra as text_spectra
from napari_tvnmf.io.tiff import reader as tiff
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra

_TIFF_SUFFIXES = (".tif", ".tiff", ".lsm", ".btf", ".tf8", ".gtif")
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4", ".nxs")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".asc")
_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".svg", ".pdf", ".json", ".xml")
SUFFIXES = (
    ".hdr",
    *filter(None, envi.BINARY_SUFFIXES),
    *_TIFF_SUFFIXES,
    *(".mat", ".hspy", ".npy", ".npz", ".zarr"),
    *_HDF5_SUFFIXES,
    *_TEXT_SUFFIXES,
    *vendor.READERS,
)


@dataclass(frozen=True)
class Format:
    """A format's readers, which take the arguments of the public functions."""

    identify: Callable[[Path], str | None]
    read_cube: Callable[[Path, str | None, int | None], Cube]
    read_spectra: Callable[[Path, str | None], Spectra] | None = None
    read_band_axis: Callable[[Path], Axis] | None = None

    def band_axis(self, path: Path) -> Axis:
        """The band centres that a file lists, or else those of its cube or its spectra."""
        if self.read_band_axis and (axis := self.read_band_axis(path)).values is not None:
            return axis
        item: Cube | Spectra
        if self.read_spectra and self.identify(path) in ("spectra", None):
            item = self.read_spectra(path, None)
        else:
            item = self.read_cube(path, None, None)
        return Axis("", item.band_unit, item.band_centers)


def format_of(path: Path) -> Format:
    """The format of an existing file or folder, from its name and its first bytes."""
    suffix = path.suffix.lower()
    if path.is_dir():
        if zarr_store.is_zarr(path):
            return _RESULT if is_result_folder(path) else _ZARR
        if len(band_files.images_in(path)) > 1:
            return _BAND_FOLDER
        raise InputError(
            f"{path.name} is a folder that is not a Zarr store, and does not hold one image per "
            "band. Choose a file in it."
        )
    with path.open("rb") as file:
        head = file.read(512)
    if suffix == ".hdr":
        return _ENVI
    if suffix == ".mat":
        return _MATLAB
    if hdf5.is_hdf5(path):
        if vendor.is_delmic(path):
            return _VENDOR
        return _HYPERSPY if suffix == ".hspy" else _HDF5
    if suffix in (".npy", ".npz"):
        return _NUMPY
    if suffix in vendor.READERS and (suffix != ".xml" or vendor.is_horiba_xml(path)):
        return _VENDOR
    if suffix in _TIFF_SUFFIXES:
        return _TIFF
    if suffix in (*_HDF5_SUFFIXES, ".hspy"):
        raise InputError(
            f"{path.name} is not HDF5 or NetCDF-4. If it is HDF4 or NetCDF-3, convert it first, "
            "for example with gdal_translate or 'nccopy -k nc4'."
        )
    if suffix in _TEXT_SUFFIXES:
        return TEXT
    if suffix not in _PICTURE_SUFFIXES:
        if envi.find_header(path):
            return _ENVI
        if decode(head).translate(dict.fromkeys(b"\t\r\n\x1a")).isprintable():
            return TEXT
    if suffix in envi.BINARY_SUFFIXES:
        raise InputError(
            f"{path.name} has no ENVI header. Put {path.stem}.hdr in the same folder as it."
        )
    raise InputError(
        f"{path.name} is not in a format that napari-tvnmf reads. Export it as ENVI, TIFF, HDF5, "
        "MATLAB or text."
    )


def _arrays(open_container: Callable[[Path], Container]) -> Format:
    """A format whose files are collections of named arrays."""

    def identify(path: Path) -> str | None:
        if path.suffix.lower() == ".mat" and path.stat().st_size > LAZY_BYTES:
            return "cube"  # to be sure would mean loading it
        container = open_container(path)
        if cube_search.is_plainly_a_cube(container):
            return "cube"
        return "spectra" if spectra_search.holds_spectra(container) else None

    return Format(
        identify,
        lambda path, name, axis: cube_search.read_cube(open_container(path), name, axis),
        lambda path, name: spectra_search.read_spectra(open_container(path), name),
        lambda path: spectra_search.lone_band_axis(open_container(path)),
    )


def _signals(open_container: Callable[[Path], Container]) -> Format:
    """A format whose files hold HyperSpy's signals."""

    def identify(path: Path) -> str | None:
        is_large = path.stat().st_size > LAZY_BYTES
        return "cube" if is_large else signals.identify(open_container(path))

    return Format(
        identify,
        lambda path, name, axis: signals.read_cube(open_container(path), name, axis),
        lambda path, name: signals.read_spectra(open_container(path), name),
    )


def _envi_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    if picture := envi.tiff_of_header(path):
        return tiff.read_cube(picture, variable, spectral_axis)
    return envi.read_cube(path, variable, spectral_axis)


def _result_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    result = read_result(path)
    if isinstance(result, UnmixResult):
        raise InputError(f"{path.name} is an unmixing, not a cube. Open it as a result.")
    return cube_of(result)


def _result_spectra(path: Path, variable: str | None) -> Spectra:
    result = read_result(path)
    if not isinstance(result, UnmixResult):
        raise InputError(f"{path.name} is a denoised cube, which has no endmembers.")
    return endmembers_of(result)


def _result_band_axis(path: Path) -> Axis:
    result = read_result(path)
    return Axis("", result.band_unit, result.band_centers)


TEXT = Format(
    text_maps.identify, text_maps.read_cube, text_spectra.read_spectra, text_spectra.read_band_axis
)
_ENVI = Format(envi.identify, _envi_cube, envi.read_spectra, envi.read_band_axis)
_TIFF = Format(tiff.identify, tiff.read_cube)
_BAND_FOLDER = Format(band_files.identify_folder, band_files.read_folder)
_RESULT = Format(lambda path: "result", _result_cube, _result_spectra, _result_band_axis)
_MATLAB = _arrays(matlab.open_container)
_HDF5 = _arrays(hdf5.open_container)
_NUMPY = _arrays(numpy_files.open_container)
_ZARR = _arrays(zarr_store.open_container)
_HYPERSPY = _signals(signals.read_hspy)
_VENDOR = _signals(vendor.open_container)

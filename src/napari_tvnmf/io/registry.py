"""Which reader a file goes to."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from napari_tvnmf.io.files.atomic import is_result_folder
from napari_tvnmf.io.files.encodings import decode
from napari_tvnmf.io.files.limits import LAZY_BYTES
from napari_tvnmf.io.formats import band_files, signals, unreadable
from napari_tvnmf.io.formats.containers import (
    cube_search,
    hdf5,
    matlab,
    numpy_files,
    spectra_search,
    zarr_store,
)
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.envi import reader as envi
from napari_tvnmf.io.formats.instruments import (
    agilent,
    hyperspy,
    jcamp,
    opus,
    rosetta,
    spc,
    usid,
    witec,
)
from napari_tvnmf.io.formats.microscopes import imaris, leica, nikon, zeiss
from napari_tvnmf.io.formats.text import maps as text_maps
from napari_tvnmf.io.formats.text import spectra as text_spectra
from napari_tvnmf.io.formats.text import workbook
from napari_tvnmf.io.formats.tiff import reader as tiff
from napari_tvnmf.io.formats.tiff.storage import described_tiff
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import cube_of, endmembers_of
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra

_TIFF_SUFFIXES = (".tif", ".tiff", ".lsm", ".btf", ".tf8", ".tf2", ".gtif", ".qptiff", ".stk")
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4", ".nxs", ".hspy", ".ptir")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".asc")
_PICTURE_SUFFIXES = (*band_files.SUFFIXES, ".gif", ".svg", ".pdf", ".json", ".xml")
_HEAD_BYTES = 4096
_OTHER_FORMATS = " The napari-tvnmf[vendor] extra reads more instruments' own files."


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
    """The format of an existing file or folder. Its contents count for more than its ending."""
    if path.is_dir():
        return _of_folder(path)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if found := _by_contents(path, head) or _by_ending(path) or _by_neighbours(path):
        return found
    suffix = path.suffix.lower()
    if suffix not in _PICTURE_SUFFIXES:
        # OMNIC and JEOL both write .map, and ENVI's .img is also JEOL's and Hamamatsu's.
        is_omnic = head.startswith((b"Spectral Data File", b"Spectral Exte File"))
        is_shared = suffix in envi.BINARY_SUFFIXES or suffix == ".map"
        is_claimed = not is_omnic and (not is_shared or _starts_like_an_instrument(head))
        if suffix in rosetta.MAKERS or (is_claimed and rosetta.modules_for(suffix)):
            return _signals(rosetta.open_container)
        if error := unreadable.refusal(path):
            raise error
        text = decode(head[:512]).translate(dict.fromkeys(b"\t\r\n\x1a"))
        if text.isprintable() and not text.lstrip().startswith(("<", "{")):  # not XML or JSON
            return TEXT
    if suffix in envi.BINARY_SUFFIXES:
        raise InputError(
            f"{path.name} has no ENVI header. Put {path.stem}.hdr in the same folder as it. If it "
            "is another program's raster, such as ERDAS's or ESRI's, export it as GeoTIFF."
        )
    raise InputError(
        f"{path.name} is not in a format that napari-tvnmf reads. Export it as ENVI, TIFF, HDF5, "
        f"MATLAB or text.{'' if rosetta.modules_for('.dm4') else _OTHER_FORMATS}"
    )


def _starts_like_an_instrument(head: bytes) -> bool:
    """Hamamatsu's images start with "IM", and JEOL's with the number 52."""
    return head.startswith((b"IM", b"\x34\0\0\0"))


def _of_folder(path: Path) -> Format:
    if zarr_store.is_zarr(path):
        if is_result_folder(path):
            return _RESULT
        return _HYPERSPY if (path / "Experiments").is_dir() else _ZARR
    if len(band_files.images_in(path)) > 1:
        return _BAND_FOLDER
    raise InputError(
        f"{path.name} is a folder that is not a Zarr store, and does not hold one image per band. "
        "Choose a file in it."
    )


def _by_contents(path: Path, head: bytes) -> Format | None:
    suffix, text = path.suffix.lower(), decode(head)
    if suffix != ".mat" and hdf5.is_hdf5(path):
        return _of_hdf5(path)
    if head.startswith(opus.SIGNATURE):
        return _OPUS
    if suffix == ".spc":
        if spc.is_edax(head):
            return _vendor("EDAX", "edax")
        return _signals(spc.open_container, "cube" if spc.is_map(head) else "spectra")
    if jcamp.is_jcamp(text):
        return _JCAMP
    if re.match(r"\W*FORMAT\s*:\s*EMSA", text, re.IGNORECASE):
        return _vendor("standard EMSA", "msa")
    if "<LSX_Data" in text:
        return _vendor("Horiba", "jobinyvon")
    return None


def _of_hdf5(path: Path) -> Format:
    suffix = path.suffix.lower()
    try:
        with hdf5.open_file(path) as file:
            names = set(file)
            if suffix == ".hspy" or hyperspy.is_hyperspy(file):
                return _HYPERSPY
            if "Acquisition0" in names and hdf5.has_group(file, "Acquisition0/PhysicalData"):
                return _vendor("Delmic", "delmic")
            if {"Version", "Data"} <= names and suffix == ".emd":
                return _vendor("Thermo Fisher Velox", "emd")
            if imaris.is_imaris(file):
                return _signals(imaris.open_container, "cube")
            if usid.is_usid(file):
                return _signals(usid.open_container)
            if "TofDAQ Version" in file.attrs and "FIBImages" in names:
                return _vendor("Tofwerk", "tofwerk")
    except (OSError, InputError):
        return _HDF5  # whose reader will say what is wrong
    is_vendors = suffix not in _HDF5_SUFFIXES and rosetta.modules_for(suffix)
    return _signals(rosetta.open_container) if is_vendors else _HDF5


def _by_ending(path: Path) -> Format | None:
    if path.suffix.lower() in _HDF5_SUFFIXES:
        raise InputError(
            f"{path.name} is not HDF5 or NetCDF-4. If it is HDF4 or NetCDF-3, convert it first, "
            "for example with gdal_translate or 'nccopy -k nc4'."
        )
    return _BY_SUFFIX.get(path.suffix.lower())


def _by_neighbours(path: Path) -> Format | None:
    """A raw binary is known by the header beside it."""
    suffix = path.suffix.lower()
    if suffix in _PICTURE_SUFFIXES or suffix in rosetta.MAKERS:
        return None
    # Agilent adds an ENVI header, but leaves the unit and the pixel size out of it.
    if suffix == ".bsp" or agilent.is_tile(path):
        return _AGILENT
    if envi.find_header(path):
        return _ENVI
    ripple = [*filter(Path.is_file, map(path.with_suffix, (".rpl", ".RPL")))]
    if suffix == ".raw" and ripple:
        return _signals(lambda _: rosetta.open_container(ripple[0]))
    return None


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


def _signals(open_container: Callable[[Path], Container], kind: str | None = None) -> Format:
    """A format that describes its axes. `kind` is what it always holds, if that is known."""

    def identify(path: Path) -> str | None:
        if kind or path.stat().st_size > LAZY_BYTES:
            return kind or "cube"
        # napari's own reader opens none of these, so ours has to say what is wrong.
        return signals.identify(open_container(path)) or "cube"

    return Format(
        identify,
        lambda path, name, axis: signals.read_cube(open_container(path), name, axis),
        lambda path, name: signals.read_spectra(open_container(path), name),
    )


def _vendor(maker: str, module: str) -> Format:
    return _signals(partial(rosetta.open_container, maker=maker, modules=[module]))


def _envi_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    if picture := envi.tiff_of_header(path):
        return tiff.read_cube(picture, variable, spectral_axis)
    return envi.read_cube(path, variable, spectral_axis)


def _companion_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    return tiff.read_cube(described_tiff(path), variable, spectral_axis)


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
_HYPERSPY = _signals(hyperspy.open_container)
_AGILENT = _signals(agilent.open_container, "cube")
_OPUS = _signals(opus.open_container, "spectra")
_JCAMP = _signals(jcamp.open_container, "spectra")
_BY_SUFFIX = {
    ".hdr": _ENVI,
    ".mat": _MATLAB,
    **dict.fromkeys((".npy", ".npz"), _NUMPY),
    **dict.fromkeys(_TIFF_SUFFIXES, _TIFF),
    **dict.fromkeys(_TEXT_SUFFIXES, TEXT),
    **dict.fromkeys((".lif", ".lof"), _signals(leica.open_container, "cube")),
    **dict.fromkeys(
        (".xlsx", ".xlsm"), Format(workbook.identify, workbook.read_cube, workbook.read_spectra)
    ),
    ".ome": Format(lambda path: "cube", _companion_cube),
    ".nd2": _signals(nikon.open_container, "cube"),
    ".czi": _signals(zeiss.open_container, "cube"),
    **dict.fromkeys((".wip", ".wid"), _signals(witec.open_container)),
    **dict.fromkeys(agilent.MOSAIC_SUFFIXES, _AGILENT),
    **dict.fromkeys(jcamp.SUFFIXES, _JCAMP),
}
SUFFIXES = (
    *_BY_SUFFIX,
    *filter(None, envi.BINARY_SUFFIXES),
    *_HDF5_SUFFIXES,
    *(".zarr", ".zspy", ".ims", ".bsp", ".spc", ".xml", ".xyz", ".dpt", ".prn", ".tab"),
    *rosetta.MAKERS,
    *unreadable.CUBE_SUFFIXES,
)

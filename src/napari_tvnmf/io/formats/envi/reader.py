"""Reading ENVI cubes and spectral libraries: a text header beside a raw binary."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.decoding import decoded
from napari_tvnmf.io.arrays.raw import RawArray
from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files.limits import check_bands, check_memory
from napari_tvnmf.io.formats.envi.header import DATA_TYPES, Header, is_header, read_header, read_map
from napari_tvnmf.io.geo.gdal_metadata import Metadata, read_metadata, sidecar_path, with_mask_file
from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.io.metadata.image_record import ENVI_KEY, geometry_axes, with_record
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Georeference
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import normalize_unit, unit_in_label

BINARY_SUFFIXES = (".img", "", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".sli", ".hyspex")
_OTHER_FORMATS = re.compile(
    r"\.(hdr|xml|txt|csv|json|png|jpe?g|sta|enp|ovr|tiff?|mat|np[yz]|h5|nc)"
)
_OTHER_CENTERS = re.compile(
    r"(cent(er|re|ral) )?(wave ?lengths?|wave ?numbers?|raman shifts?|band cent(er|re)s)"
    r"( ?[(\[]?(nm|um|µm|cm-1)[)\]]?)?"
)
# For each interleave, the stored axis of y, x and band.
_INTERLEAVES = {"bsq": (1, 2, 0), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def find_header(path: Path) -> Path | None:
    """The header of the pair that `path` belongs to."""
    if path.suffix.lower() == ".hdr":
        return path if is_header(path) else None
    endings = (".hdr", ".HDR", ".Hdr")
    names = (stem + ending for stem in (path.name, path.stem) for ending in endings)
    return next((path.with_name(name) for name in names if is_header(path.with_name(name))), None)


def header_of_tiff(path: Path, n_bands: int) -> Header | None:
    """ENVI keeps the bands of a TIFF that it exports in a header beside it."""
    if header_path := find_header(path):
        header = read_header(header_path)
        if header.word("file type").upper() == "TIFF" and header.integer("bands") == n_bands:
            return header
    return None


def tiff_of_header(path: Path) -> Path | None:
    """The TIFF that a header describes, if it is not about a raw binary."""
    if path.suffix.lower() != ".hdr" or read_header(path).word("file type").upper() != "TIFF":
        return None
    named = (path.with_suffix(ending) for ending in (".tif", ".tiff", ".TIF", ""))
    return next((tiff for tiff in named if tiff.is_file()), None)


def identify(path: Path) -> str | None:
    """Whether the pair is a cube or a library; None for a single-band picture."""
    if (header_path := find_header(path)) is None:
        return None
    try:
        header = read_header(header_path)
        if _is_library(header):
            return "spectra"
        return "cube" if header.integer("bands") > 1 else None
    except InputError:
        return "cube"


def read_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """Read a cube from its header or its binary."""
    header = read_header(find_header(path) or path)
    if _is_library(header):
        raise InputError(f"{path.name} is a spectral library, not a cube. Open it as spectra.")
    stored, (y, x, band), binary = _open_binary(header, path)
    n_bands = stored.shape[band]
    georeference, image_axes = _place(header)
    metadata, centers = read_metadata(binary), band_axis(header, n_bands)
    if centers.values is None or not centers.unit:
        beside = metadata.band_axis(n_bands)
        if centers.values is None or np.array_equal(centers.values, np.asarray(beside.values)):
            centers = beside
    layout = Layout(
        whole_window(calibrated(header, stored, band, metadata), (y, x, band)),
        [*image_axes, centers],
        good_bands=_good_bands(header, n_bands),
        georeference=georeference,
        other_sources=[*filter(Path.is_file, (header.path, binary, sidecar_path(binary)))],
        modality=modality_of(header),
    )
    cube = with_mask_file(layout, binary).to_cube(path, spectral_axis)
    cube.name = binary.stem if binary.suffix.lower() in BINARY_SUFFIXES else header.path.stem
    return with_record(cube, header.text(ENVI_KEY))


def read_spectra(path: Path, variable: str | None) -> Spectra:
    """Read a spectral library, in which each line is a spectrum."""
    header = read_header(find_header(path) or path)
    if not _is_library(header):
        raise InputError(f"{path.name} is an image, not a spectral library. Open it as a cube.")
    stored, order, binary = _open_binary(header, path)
    if stored.shape[order[1]] == 1:  # some writers lay the spectra out as a column of pixels
        order = (order[0], order[2], order[1])
    count, n_bands, depth = (stored.shape[axis] for axis in order)
    if depth != 1:
        raise header.error(f"describes a spectral library with 'bands = {depth}', not 1")
    check_memory(path, count * n_bands * 8)
    spectra = whole_window(calibrated(header, stored, order[1], Metadata()), order[:2])
    with np.errstate(invalid="ignore"):
        values = spectra.read().astype(float)
    values[values < -1e34] = np.nan  # the USGS mark for a deleted value, often left undeclared
    if (good := _good_bands(header, n_bands)) is not None:
        values[:, ~good] = np.nan
    names, axis = header.names("spectra names"), band_axis(header, n_bands)
    if len(names) == count + 1 and not names[-1]:
        names.pop()
    centers, unit = axis.coordinates(n_bands), normalize_unit(axis.unit)
    listed = names if len(names) == count else None
    return Spectra(values, listed, centers, unit, sources=(header.path, binary))


def read_band_axis(path: Path) -> Axis:
    """The band centres in a header, which need not have its binary."""
    header = read_header(find_header(path) or path)
    return band_axis(header, header.integer("samples" if _is_library(header) else "bands"))


def band_axis(header: Header, n_bands: int) -> Axis:
    """The band centres and their unit."""
    check_bands(header.path, n_bands)
    unit = normalize_unit(header.word("wavelength units") or header.word("wavelength unit"))
    unit = unit or unit_in_label("".join(header.items("z plot titles")[:1]))
    if (centers := header.numbers("wavelength", n_bands)) is not None:
        return Axis("", unit, centers)
    for key in filter(_OTHER_CENTERS.fullmatch, header.entries):
        if len(header.items(key)) == n_bands:
            return Axis("", unit or unit_in_label(key), header.numbers(key, n_bands))
    named = axis_from_names(header.items("band names"))
    return replace(named, unit=named.unit or unit) if named.values is not None else named


def modality_of(header: Header) -> str | None:
    """The kind of data that the header names."""
    scaled = "reflectance" if any("reflectance" in key for key in header.entries) else None
    titles, description = header.text("z plot titles"), header.text("description")
    return modality_in(titles, description, header.text("wavelength units"), scaled)


def _is_library(header: Header) -> bool:
    return "library" in header.text("file type").casefold() or (
        "spectra names" in header.entries and header.text("bands") == "1"
    )


def _good_bands(header: Header, n_bands: int) -> Array | None:
    flags = header.numbers("bbl", n_bands)
    return None if flags is None else flags != 0


def _open_binary(header: Header, opened: Path) -> tuple[RawArray, tuple[int, ...], Path]:
    sizes = [header.integer(key, minimum=1) for key in ("lines", "samples", "bands")]
    check_bands(header.path, sizes[2])
    code, byte_order = header.integer("data type"), header.integer("byte order", 0)
    if code not in DATA_TYPES:
        kind = "complex numbers" if code in (6, 9) else "not a type of number"
        raise header.error(f"has 'data type = {code}', which is {kind}; real numbers are needed")
    if byte_order > 1:
        raise header.error(f"has 'byte order = {byte_order}', not 0 or 1")
    if header.integer("file compression", 0):
        raise InputError(
            f"The binary of {header.path.name} is compressed. Unpack it with gzip and remove "
            "'file compression' from the header."
        )
    if any(re.search("[1-9]", header.text(f"{kind} frame offsets")) for kind in ("major", "minor")):
        raise InputError(
            f"{header.path.name} describes padding between frames, which is not read. "
            "Save the cube again from ENVI."
        )
    binary = _find_binary(header.path) if opened == header.path else opened
    named = binary.suffix.lower()[1:]
    interleave = header.word("interleave").casefold()
    if not interleave and (named in _INTERLEAVES or sizes[2] == 1):
        interleave = named if named in _INTERLEAVES else "bsq"
    if interleave not in _INTERLEAVES:
        stated = f"'interleave = {interleave[:40]}'" if interleave else "no 'interleave'"
        raise header.error(f"has {stated}, where bsq, bil or bip is needed")
    order = _INTERLEAVES[interleave]
    shape = tuple(sizes[order.index(axis)] for axis in range(3))
    dtype = np.dtype("<>"[byte_order] + DATA_TYPES[code])
    return RawArray(binary, header.integer("header offset", 0), shape, dtype), order, binary


def _find_binary(header: Path) -> Path:
    stem = header.stem.casefold()
    ranked = []
    for path in header.parent.iterdir():
        suffix = "" if path.name.casefold() == stem else path.suffix.lower()
        if stem not in (path.name.casefold(), path.stem.casefold()) or not path.is_file():
            continue
        has_own_header = suffix and path.with_name(path.name + ".hdr").exists()
        if not _OTHER_FORMATS.fullmatch(suffix) and not has_own_header:
            rank = (*BINARY_SUFFIXES, suffix).index(suffix)
            ranked.append((not path.name.startswith(header.stem), rank, -path.stat().st_size, path))
    if not ranked:
        raise InputError(
            f"The binary that belongs to {header.name} is missing. Put it in the same folder, "
            f"named {header.stem}, {header.stem}.img or {header.stem}.dat."
        )
    return min(ranked)[-1]


def calibrated(header: Header, stored: StoredArray, axis: int, metadata: Metadata) -> StoredArray:
    """`stored` with the header's scaling, or else GDAL's, and the no-data values of both."""
    gain = header.numbers("data gain values", stored.shape[axis])
    offset = header.numbers("data offset values", stored.shape[axis])
    factor = header.numbers("reflectance scale factor", 1)
    nodata = header.numbers("data ignore value", 1)
    scale: Any = 1 if gain is None else gain
    # Some writers state one scaling twice, as a gain and as a factor.
    divisor = factor[0] if factor is not None and 1e-30 < factor[0] < 1e30 else None
    if divisor and not np.allclose(scale, 1 / divisor, 1e-5, 0):
        scale, offset = scale / divisor, None if offset is None else offset / divisor
    marks = [] if nodata is None else nodata.tolist()
    if np.all(scale == 1) and (offset is None or not offset.any()):
        return metadata.calibrated(decoded(stored, nodata=marks), axis)
    return decoded(stored, scale, 0 if offset is None else offset, marks + metadata.nodata(), axis)


def _place(header: Header) -> tuple[Georeference | None, tuple[Axis, Axis]]:
    if placed := read_map(header.entries):
        return placed
    if exact := geometry_axes(header.items("tvnmf geometry")):
        return None, exact
    items = header.items("pixel size")
    unit = next((item.partition("=")[2] for item in items if "=" in item), "m")
    try:
        width, height = map(float, items[:2])
    except ValueError:
        return None, (Axis("y"), Axis("x"))
    if unit == "m" and width < 1e-3:  # a microscope's pixels, which ENVI has no unit for
        unit, width, height = "µm", width * 1e6, height * 1e6
    return None, (Axis("y", unit, step=height), Axis("x", unit, step=width))

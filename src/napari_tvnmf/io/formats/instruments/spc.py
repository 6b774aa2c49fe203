"""Galactic (Thermo GRAMS) .spc spectra, through spc-io, which leaves the older format to us."""

import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.files.limits import MAX_BANDS, check_length, check_memory
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of, spectrum
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.errors import InputError

_CURRENT, _OLDER = b"\x4b", b"\x4d"  # the version byte
_UNITS = {1: "1/cm", 2: "µm", 3: "nm", 13: "1/cm", 14: "eV"}
_LENGTHS = {2: "µm", 3: "nm", 27: "cm", 28: "m", 29: "mm"}
_RAMAN_SHIFT, _MODALITIES = 13, {2: "absorbance", 129: "reflectance", 131: "fluorescence"}
_QUANTITY, _Z_UNIT, _W_UNIT = 29, 30, 324
_IS_16_BIT, _IS_SERIES, _HAS_UNORDERED_TIMES, _HAS_OWN_BANDS, _LISTS_BANDS = 1, 4, 8, 64, 128
_HEADER, _OLDER_HEADER, _SUBHEADER = 512, 224, 32
_COUNT, _UNIT, _LOG_OFFSET = slice(4, 8), 28, slice(248, 252)


def is_edax(head: bytes) -> bool:
    """EDAX uses the same ending, and starts with a version such as 0.7."""
    is_galactic = head[1:2] in (_CURRENT, _OLDER)
    return len(head) > 4 and not is_galactic and 0.5 < struct.unpack_from("<f", head)[0] < 1


def open_container(path: Path) -> Container:
    """The spectra: together where they share their bands, and else one by one."""
    check_memory(path, 4 * path.stat().st_size)
    data = bytearray(path.read_bytes())
    if data[1:2] == _CURRENT:
        return container_of(path, _current(path, data))
    if data[1:2] == _OLDER and not data[0] & (_HAS_OWN_BANDS | _LISTS_BANDS):
        return container_of(path, [_older(path, data)])
    raise InputError(
        f"{path.name} is not in Galactic's SPC format, but in another maker's with that ending. "
        "Export it as JCAMP-DX or as text."
    )


def _current(path: Path, data: bytearray) -> list[Signal]:
    from spc_io.low_level.spc_raw import SpcRaw

    check_length(path, _HEADER + _SUBHEADER)
    # We need neither the times, the directory nor the log, and spc-io fails on many files' own.
    data[0] &= ~_HAS_UNORDERED_TIMES
    data[_LOG_OFFSET] = bytes(4)
    if data[0] & _HAS_OWN_BANDS:
        data[_COUNT] = bytes(4)
    with quiet("spc_io"):
        raw = SpcRaw.from_bytes_io(io.BytesIO(data))
    header, unit = raw.main_header, _UNITS.get(data[_UNIT])
    rows = [np.asarray(part.yarray) for part in raw.subs]
    if not data[0] & _IS_SERIES and rows[0].dtype != np.float32:
        # A lone spectrum is scaled by the file's exponent, where spc-io takes its own.
        rows[0] = rows[0] * 2.0 ** (header.fexp - raw.subs[0].header.subexp)
    if data[0] & _HAS_OWN_BANDS:
        axes = [Axis("", unit, np.array(part.xarray)) for part in raw.subs]
        names = (f"Spectrum {index + 1}" for index in range(len(rows)))
        return list(map(spectrum, names, rows, axes))
    centers = np.linspace(header.ffirst, header.flast, header.fnpts)
    if data[0] & _LISTS_BANDS:
        centers = np.array(raw.xarray, float)
    values = rows[0] if len(rows) == 1 else np.array(rows)
    modality = "raman" if data[_UNIT] == _RAMAN_SHIFT else _MODALITIES.get(data[_QUANTITY])
    series = spectrum(path.stem, values, Axis("", unit, centers), modality=modality)
    return [series, *([_as_map(series, raw, data)] if is_map(bytes(data[:_HEADER])) else [])]


def is_map(head: bytes) -> bool:
    """Whether the spectra are grouped into several planes along W, each of several along Z."""
    if head[1:2] != _CURRENT or len(head) < _HEADER or head[0] & _HAS_OWN_BANDS:
        return False
    (count,), (n_planes,) = struct.unpack_from("<I", head, 24), struct.unpack_from("<I", head, 316)
    return 1 < n_planes < count and count % n_planes == 0


def _as_map(series: Signal, raw: Any, data: bytearray) -> Signal:
    """A plane is a row. Writers may give a plane's size as their number, so W's values decide."""
    header, first = raw.main_header, raw.subs[0].header
    levels = np.array([part.header.subwlevel for part in raw.subs], float)
    n_rows, n_levels = header.fwplanes, len(np.unique(levels))
    is_grouped = len(levels) % n_levels == 0 and not np.ptp(levels.reshape(n_levels, -1), 1).any()
    if 1 < n_levels < len(levels) and is_grouped:
        n_rows = n_levels
    width = len(levels) // n_rows
    w_unit, z_unit = (_LENGTHS.get(data[offset]) for offset in (_W_UNIT, _Z_UNIT))
    y = Axis("y", w_unit, None if header.fwinc else levels[::width], header.fwinc, levels[0])
    x = Axis("x", z_unit, step=header.fzinc, start=first.subfirst)
    places = np.array([part.header.subfirst for part in raw.subs[:width]], float)
    if len(np.unique(places)) == width:
        x = replace(x, values=places)
    grid = series.read().reshape(n_rows, width, -1)
    return replace(series, name="map", stored=grid, axes=[y, x, series.axes[-1]], band=2)


def _older(path: Path, data: bytearray) -> Signal:
    """The format from before 1996: whole numbers, of which the high 16 bits come first."""
    check_length(path, _OLDER_HEADER + _SUBHEADER)
    flags, exponent, count, first, last, unit = struct.unpack_from("<BxhfffB", data)
    if not (1 <= count <= MAX_BANDS and abs(exponent) < 128 and np.isfinite([first, last]).all()):
        raise InputError(f"{path.name} has a damaged SPC header. Copy or export it again.")
    bits = 16 if flags & _IS_16_BIT else 32
    size = _SUBHEADER + int(count) * bits // 8
    # The header does not count a series' spectra.
    n_spectra = -(-(len(data) - _OLDER_HEADER) // size) if flags & _IS_SERIES else 1
    check_length(path, _OLDER_HEADER + n_spectra * size)
    parts = np.frombuffer(data, "u1", n_spectra * size, _OLDER_HEADER).reshape(n_spectra, size)
    words = parts[:, _SUBHEADER:].copy().view("<i2").astype(float)
    values = words if bits == 16 else words[:, ::2] * 2**16 + words[:, 1::2] % 2**16
    exponents = parts[:, 1:2].view("i1").astype(int) if flags & _IS_SERIES else exponent
    values = values * 2.0 ** (exponents - bits)
    bands = Axis("", _UNITS.get(unit), np.linspace(first, last, int(count)))
    return spectrum(path.stem, values[0] if n_spectra == 1 else values, bands)

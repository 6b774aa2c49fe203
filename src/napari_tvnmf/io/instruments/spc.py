"""Galactic (Thermo GRAMS) .spc spectra, through spc-io."""

from pathlib import Path

import numpy as np

from napari_tvnmf.io.common.failures import quiet
from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.io.containers.variables import Container
from napari_tvnmf.io.instruments.signals import container_of, spectrum
from napari_tvnmf.model.errors import InputError

_CURRENT, _OLDER = b"\x4b", (b"\x4c", b"\x4d")
_UNITS = {"XWAVEN": "1/cm", "XRAMANS": "1/cm", "XUMETR": "µm", "XNMETR": "nm", "XEV": "eV"}


def is_galactic(head: bytes) -> bool:
    """By the version byte. EDAX, Shimadzu and others use the same ending."""
    return head[1:2] in (_CURRENT, *_OLDER)


def open_container(path: Path) -> Container:
    """The spectra: together where they share their bands, and else one by one."""
    from spc_io.low_level.spc_raw import SpcRaw

    with path.open("rb") as file, quiet("spc_io"):
        if file.read(2)[1:] in _OLDER:
            raise InputError(
                f"{path.name} is in the SPC format from before 1996, which is not read. "
                "Export it as JCAMP-DX or as text."
            )
        file.seek(0)
        raw = SpcRaw.from_bytes_io(file)
    header = raw.main_header
    unit = _UNITS.get(str(header.fxtype))
    rows = [np.asarray(part.yarray) for part in raw.subs]
    if not header.ftflgs.TMULTI and rows[0].dtype != np.float32:
        # A lone spectrum is scaled by the file's exponent, where spc-io takes its own.
        rows[0] = rows[0] * 2.0 ** (header.fexp - raw.subs[0].header.subexp)
    if header.ftflgs.TXYXYS:
        axes = [Axis("", unit, np.array(part.xarray)) for part in raw.subs]
        names = (f"Spectrum {index + 1}" for index in range(len(rows)))
        return container_of(path, list(map(spectrum, names, rows, axes)))
    centers = np.linspace(header.ffirst, header.flast, header.fnpts)
    if header.ftflgs.TXVALS:
        centers = np.array(raw._xarray, float)
    values = rows[0] if len(rows) == 1 else np.array(rows)
    return container_of(path, [spectrum(path.stem, values, Axis("", unit, centers))])

"""Whatever the optional RosettaSciIO reads, with checks for what it lets pass."""

import importlib
import re
import struct
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.files import limits
from napari_tvnmf.io.files.encodings import encoding_of, read_text
from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.formats.containers import hdf5
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.instruments import hyperspy, renishaw, x_ray_maps
from napari_tvnmf.io.formats.signals import container_of
from napari_tvnmf.io.metadata.attributes import check_no_entities
from napari_tvnmf.model.errors import InputError

# RosettaSciIO itself is asked what it reads. These serve only to name it where it is not installed.
MAKERS = {
    **dict.fromkeys((".dm3", ".dm4"), "Gatan"),
    ".wdf": "Renishaw",
    **dict.fromkeys((".bcf", ".spx"), "Bruker"),
    **dict.fromkeys((".sur", ".pro"), "Digital Surf"),
    **dict.fromkeys((".emd", ".ser", ".emi", ".elid"), "Thermo Fisher"),
    **dict.fromkeys((".spd", ".lsd"), "EDAX"),
    **dict.fromkeys((".pts", ".asw", ".eds"), "JEOL"),
    **dict.fromkeys((".msa", ".emsa", ".ems", ".mas"), "standard EMSA"),
    ".rpl": "Ripple",
    ".tvf": "TriVista",
    ".prz": "CEOS",
}
# Their lazy arrays read a part of the file. The others would decode all of it for each part.
_READ_IN_PARTS = ("digitalmicrograph", "ripple", "edax", "mrc")


def modules_for(suffix: str) -> list[str]:
    """RosettaSciIO's readers of files with this ending; none if it is not installed."""
    try:
        from rsciio import IO_PLUGINS
    except ImportError:
        return []
    return [
        plugin["api"].removeprefix("rsciio.")
        for plugin in IO_PLUGINS
        if suffix[1:] in map(str.lower, plugin["file_extensions"])
    ]


def open_container(path: Path, maker: str = "", modules: Sequence[str] = ()) -> Container:
    """The file's signals, by the first of `modules` that reads it, or else by its ending."""
    maker = maker or MAKERS.get(path.suffix.lower(), "instrument's")
    usable, lacking = [], None
    for name in modules or modules_for(path.suffix.lower()):
        try:
            usable.append((name, importlib.import_module(f"rsciio.{name}").file_reader))
        except ImportError as error:  # some of its readers need a package of their own
            lacking = (error.name or "rsciio").partition(".")[0]
    if not usable:
        raise _needs_extra(path, maker, None if lacking == "rsciio" else lacking)
    for module, reader in usable[:-1]:
        try:
            return _read(path, module, reader)
        except Exception:
            continue  # several makers use this ending
    try:
        return _read(path, *usable[-1])
    except ImportError as error:
        raise _needs_extra(path, maker, error.name) from error


def _needs_extra(path: Path, maker: str, package: str | None = None) -> InputError:
    article = "an" if maker[0] in "AEIOUi" else "a"
    wanted = " ".join(['"napari-tvnmf[vendor]"', *filter(None, [package])])
    return InputError(
        f"{path.name} is {article} {maker} file, which needs the napari-tvnmf[vendor] extra"
        f"{f' and {package}' if package else ' (RosettaSciIO)'}. Install it: pip install {wanted}"
    )


def _read(path: Path, module: str, reader: Callable[..., Any]) -> Container:
    beside = _companions(path, module)
    _check(path, module)
    size = sum(file.stat().st_size for file in (path, *beside))
    lazy = module in _READ_IN_PARTS and size > limits.LAZY_BYTES
    # It recommends packages that are of no use here, and warns of metadata that we do not read.
    with quiet("rsciio"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read = partial(reader, str(path), lazy=lazy, **_options(path, module))
        entries, guesses = x_ray_maps.read_jeol(path, read) if module == "jeol" else (read(), [])
    signals = []
    for entry in entries:
        title = entry.get("metadata", {}).get("General", {}).get("title") or "signal"
        data = entry["data"]
        if not lazy:  # a memory map would keep the file locked
            data = np.array(data, copy=True if isinstance(data, np.memmap) else None)
        kind = entry.get("metadata", {}).get("Signal", {}).get("signal_type") or ""
        signal = hyperspy.signal(str(title).replace("/", " "), data, entry["axes"], str(kind))
        signals.append(replace(signal, sources=beside, guesses=guesses))
    if module == "renishaw":
        signals[0] = renishaw.placed(path, signals[0])
    elif module == "bruker":
        signals = x_ray_maps.with_detectors_summed(signals)
    elif module == "msa":
        _check_emsa(path, signals[0].size)
    return container_of(path, signals)


def _options(path: Path, module: str) -> dict[str, str]:
    if module in ("msa", "ripple"):
        if (encoding := encoding_of(path)[0]) != "utf-8":
            return {"encoding": encoding}
        with suppress(UnicodeDecodeError):  # then its own default, Latin-1, is right
            path.read_bytes().decode()
            return {"encoding": "utf-8-sig"}
    if module == "bruker" and path.suffix.lower() == ".bcf":
        return {"index": "all"}  # one map for each detector
    return {"signal": "nominal_peak_data"} if module == "tofwerk" else {}


def _companions(path: Path, module: str) -> list[Path]:
    endings = {"ripple": (".raw", ".RAW"), "edax": (".spc", ".ipr")}.get(module, ())
    found = [path.with_suffix(ending) for ending in endings if path.with_suffix(ending).is_file()]
    if module == "ripple" and not found:
        raise InputError(f"{path.name} needs {path.stem}.raw in the same folder.")
    return [other for other in found if other != path]


def _check(path: Path, module: str) -> None:
    with path.open("rb") as file:
        head = file.read(512)
    if head.startswith(b"AAMVHFSS"):
        # Bruker's container states the size and the number of its chunks.
        limits.check_length(path, 0x14C)
        (size,), (count,) = (struct.unpack_from("<I", head, offset) for offset in (0x128, 0x148))
        limits.check_length(path, 0x118 + size * count)
    elif module == "renishaw":
        renishaw.blocks(path)
    elif hdf5.is_hdf5(path):
        hdf5.check_self_contained(path)
    elif read_text(path, 512).lstrip().startswith("<"):
        check_no_entities(read_text(path), path.name)


def _check_emsa(path: Path, n_values: int) -> None:
    text = read_text(path)
    stated = re.search(r"(?im)^#NPOINTS\s*:\s*(\d{1,9})", text)
    # Some writers count one too many, so the closing keyword decides.
    if "#ENDOFDATA" not in text.upper() and not (stated and int(stated[1]) <= n_values):
        raise InputError(
            f"{path.name} is truncated: it has no #ENDOFDATA. Copy or export it again."
        )
    if stated and n_values < int(stated[1]) - 1:
        raise InputError(
            f"{path.name} states {stated[1]} points, but {n_values} could be read. Export it "
            "again with one point on each line."
        )

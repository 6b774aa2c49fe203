"""Instrument formats, read through the optional RosettaSciIO."""

import importlib
import logging
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.common.encodings import read_text
from napari_tvnmf.io.common.limits import LAZY_BYTES
from napari_tvnmf.io.common.xml_text import check_no_entities
from napari_tvnmf.io.containers.hdf5 import is_kept_elsewhere, local_items, open_file
from napari_tvnmf.io.containers.signals import signal
from napari_tvnmf.io.containers.variables import Container
from napari_tvnmf.model.errors import InputError

# By file ending: the maker, and RosettaSciIO's module.
READERS = {
    ".dm3": ("Gatan", "digitalmicrograph"),
    ".dm4": ("Gatan", "digitalmicrograph"),
    ".wdf": ("Renishaw", "renishaw"),
    ".bcf": ("Bruker", "bruker"),
    ".sur": ("Digital Surf", "digitalsurf"),
    ".pro": ("Digital Surf", "digitalsurf"),
    ".xml": ("Horiba", "jobinyvon"),
}
_DELMIC = ("Delmic", "delmic")


def is_horiba_xml(path: Path) -> bool:
    """Whether an XML file is LabSpec's."""
    return "<LSX_Data" in read_text(path, 4096)


def is_delmic(path: Path) -> bool:
    """Whether an HDF5 file is from Odemis."""
    try:
        with open_file(path) as file:
            if "Acquisition0" not in list(file):
                return False
            return "Acquisition0/PhysicalData" in local_items(file)
    except (OSError, InputError):
        return False  # the plain HDF5 reader will say what is wrong


def open_container(path: Path) -> Container:
    """The file's signals."""
    maker, module = READERS.get(path.suffix.lower(), _DELMIC)
    try:
        reader = importlib.import_module(f"rsciio.{module}").file_reader
    except ImportError as error:
        raise InputError(
            f"{path.name} is a {maker} file, which needs RosettaSciIO. Install it with "
            "'pip install rosettasciio', or install napari-tvnmf[vendor]."
        ) from error
    if module == "jobinyvon":
        check_no_entities(read_text(path), path.name)
    elif module == "delmic":
        _check_self_contained(path)

    # Only Gatan's reader can take a part of a file.
    lazy = module == "digitalmicrograph" and path.stat().st_size > LAZY_BYTES
    logger = logging.getLogger("rsciio")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it recommends packages that are of no use here
    try:
        entries = reader(str(path), lazy=lazy)
    finally:
        logger.setLevel(level)

    container = Container(path)
    for index, entry in enumerate(entries):
        title = entry.get("metadata", {}).get("General", {}).get("title") or "signal"
        title = str(title).replace("/", " ")
        if any(item.name == title for item in container.variables):
            title = f"{title} {index}"
        if np.dtype(entry["data"].dtype).kind in "buif":
            container.variables.append(signal(title, entry["data"], entry["axes"]))
    return container


def _check_self_contained(path: Path) -> None:
    import h5py

    with open_file(path) as file:
        local: dict[str, Any] = {"": file, **local_items(file)}
        for name, group in local.items():
            for key in group if isinstance(group, h5py.Group) else ():
                is_external = isinstance(group.get(key, getlink=True), h5py.ExternalLink)
                item = None if is_external else group.get(key)
                if is_external or is_kept_elsewhere(item):
                    raise InputError(
                        f"{path.name} takes {name}/{key} from another file, which is not read. "
                        "Export it as a single file."
                    )

"""Sizes past which a file is opened lazily, or refused as damaged before anything is allocated."""

import math
from collections.abc import Sequence
from pathlib import Path

from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.free_memory import free_bytes

LAZY_BYTES = 64 * 2**20
MAX_BYTES = 10**12
MAX_BANDS = 10**6
MAX_HEADER_BYTES = 32 * 2**20
MAX_HEADER_LINES = 100_000
MAX_LINE_LENGTH = 16 * 2**20
MAX_COLUMNS = 10**6
MAX_TABLE_COLUMNS = 10**5  # of any table but WITec's, whose columns are pixels
MAX_OBJECTS = 20_000


def check_size(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that is empty or larger than any real one."""
    claimed = math.prod(map(int, shape)) * itemsize
    if claimed <= 0:
        raise InputError(f"{path.name} holds no values: its shape is {tuple(shape)}.")
    if claimed >= MAX_BYTES:
        raise InputError(
            f"{path.name} claims {claimed} bytes for shape {tuple(shape)}, which is past the "
            "limit of 1 TB. Check that the file is not damaged, or split it."
        )


def check_bands(path: Path, n_bands: int) -> None:
    """Refuse more bands than any spectrometer has."""
    if n_bands > MAX_BANDS:
        raise InputError(
            f"{path.name} claims {n_bands} bands, which is past the limit of {MAX_BANDS}. "
            "Check that the file is not damaged."
        )


def check_length(path: Path, expected: int) -> None:
    """Refuse a file that ends before its data does."""
    found = path.stat().st_size
    if found < expected:
        raise InputError(
            f"{path.name} is truncated, or its header is wrong: expected {expected} bytes, found "
            f"{found}. Copy or export the file again."
        )


def check_memory(path: Path, needed: int) -> None:
    """Refuse to load what cannot be read in parts and would not fit."""
    if needed > LAZY_BYTES and needed > (free := int(free_bytes())):
        raise InputError(
            f"{path.name} has to be loaded whole and needs {needed} bytes, but the limit is the "
            f"{free} bytes of free memory. Export it as ENVI, HDF5 or Zarr, which open lazily."
        )

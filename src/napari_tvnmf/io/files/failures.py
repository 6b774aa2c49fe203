"""One kind of error for every file that cannot be read."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_tvnmf.io.files.atomic import recover
from napari_tvnmf.model.errors import InputError

PathLike = str | os.PathLike[str]
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def store_root(path: Path) -> Path:
    """A file dialog cannot pick a folder, so a Zarr store's own metadata file stands for it."""
    return path.parent if path.name in ZARR_MARKERS else path


@contextmanager
def quiet(library: str) -> Iterator[None]:
    """Keep a library's log to itself. What matters in it, the readers check and report."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Give the absolute path, and report whatever a library raises on it as an `InputError`."""
    full = store_root(Path(path).expanduser().absolute())
    try:
        recover(full)
        if not full.exists():
            raise InputError(f"{full} does not exist. Check the name and the folder.")
        if full.is_file() and not full.stat().st_size:
            raise InputError(f"{full.name} is empty: it has 0 bytes. Copy or export it again.")
        yield full
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(
            f"{full.name} may not be read. Check its permissions, and close any program that has "
            "it open."
        ) from error
    except Exception as error:
        raise InputError(
            f"{full.name} could not be read ({type(error).__name__}: {error}). It may be damaged "
            "or not what its name says: copy or export it again."
        ) from error

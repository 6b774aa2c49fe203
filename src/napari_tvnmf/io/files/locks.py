"""One writer at a time for an output. The system frees the lock of a process that is killed."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_tvnmf.model.errors import InputError

_RETRY_SECONDS = 0.05


@contextmanager
def locked(path: Path, *, patience: float, shared_name: str | None = None) -> Iterator[None]:
    """Hold the lock on a name, waiting up to `patience` seconds for it. It leaves no file.

    Paths in one folder that give the same `shared_name` have one lock.
    """
    file = path.with_name(f".{shared_name or path.name}.lock")
    deadline = time.monotonic() + patience
    while (handle := _acquired(file)) is None:
        if time.monotonic() >= deadline:
            raise InputError(
                f"Another run is writing {path}. Wait for it to finish, or choose another name."
            )
        time.sleep(_RETRY_SECONDS)
    try:
        yield
    finally:
        # Elsewhere the file must go while it is held; Windows deletes no file that is open.
        if sys.platform == "win32":
            os.close(handle)
        with suppress(OSError):
            file.unlink()
        if sys.platform != "win32":
            os.close(handle)


def _acquired(file: Path) -> int | None:
    handle = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
    with suppress(FileNotFoundError):
        # The last holder may have deleted the file since we opened it.
        if _lock(handle) and os.path.samestat(os.fstat(handle), file.stat()):
            return handle
    os.close(handle)
    return None


def _lock(handle: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some network file systems have no locks, which must not stop all saving.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True

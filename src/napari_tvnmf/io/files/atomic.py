"""Writes that either finish or leave everything as it was, by one writer at a time."""

import errno
import os
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_tvnmf.model.errors import InputError, refusal_behind

RESULT_KEY = "napari_tvnmf"
"""The attribute of a Zarr group that marks the folder as one of our results."""

_Identity = tuple[int, int] | None
_MOVE_SECONDS = 30
_RETRY_SECONDS = 0.05


@contextmanager
def staged(
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
    protected: Sequence[Path] = (),
    companions: Sequence[Path] = (),
    stale: Sequence[Path] = (),
) -> Iterator[Path]:
    """Give a temporary path to make a file or folder at, and move that to `path` on success.

    `protected` are the inputs, which are never replaced. `companions` are files beside `path` that
    go with it: write them beside the temporary path under their own names. An earlier companion
    that is not written again is removed. `stale` files describe whatever was at `path` before, and
    are removed without asking.
    """
    target = Path(path).absolute()
    targets = [*(target.with_name(other.name) for other in companions), target]
    check_writable(targets, overwrite=overwrite, protected=protected)
    inputs = {source.resolve() for source in protected}
    beside = dict.fromkeys(target.with_name(other.name) for other in stale)
    outdated = [file for file in beside if file not in targets and file.resolve() not in inputs]
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(".partial", ".tvnmf-", target.parent))
        try:
            yield stage / target.name
            flush(stage)
            with locked(target, patience=_MOVE_SECONDS):
                _restore(target)
                # Something else may have taken the name during a long write.
                check_writable(targets, overwrite=overwrite, protected=protected)
                _move_into_place(stage, [*outdated, *targets])
                _flush_one(target.parent)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Report the system's refusal to write `target` as an `InputError`."""
    try:
        yield
    except Exception as error:
        if (cause := refusal_behind(error)) is None:
            raise
        raise InputError(
            f"{target} could not be written: {cause.strerror or cause}. Check the free space and "
            "your right to write there, and close any program that has the file open."
        ) from error


def check_writable(
    targets: Sequence[Path], *, overwrite: bool, protected: Sequence[Path] = ()
) -> None:
    """Refuse outputs that would harm an input, or replace what should not be replaced."""
    for target in targets:
        recover(target)
    for target in targets:
        for source in protected:
            if _is_within(target, source) or _is_within(source, target):
                raise InputError(
                    f"Saving to {target} would change the input {source.name}. Choose another name."
                )
        if target.is_dir() and not is_result_folder(target) and any(target.iterdir()):
            raise InputError(
                f"{target} is a folder that is not a saved result, so it is never replaced. "
                "Choose another name."
            )
    for target in reversed(targets):
        if os.path.lexists(target) and not overwrite:
            raise InputError(
                f"{target} already exists. Choose another name, or ask to overwrite it."
            )


class InputIndex:
    """Many inputs, among which the few that an output could harm are found at once."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._at: defaultdict[_Identity, list[Path]] = defaultdict(list)
        self._below: defaultdict[_Identity, list[Path]] = defaultdict(list)
        for path in inputs:
            own, *folders = _identities(path)
            self._at[own].append(path)
            for folder in folders:
                self._below[folder].append(path)
        self._at.pop(None, None)
        self._below.pop(None, None)

    def near(self, targets: Iterable[Path]) -> list[Path]:
        """Return the inputs that are, hold or lie in one of `targets`."""
        found = []
        for places in map(_identities, targets):
            found += self._below.get(places[0], [])
            found += [path for place in places for path in self._at.get(place, [])]
        return found


def _identities(path: Path) -> list[_Identity]:
    """Of a file and of each folder above it."""

    def identity(place: Path) -> _Identity:
        try:
            status = place.stat()
        except OSError:
            return None
        return status.st_dev, status.st_ino

    resolved = path.resolve()
    return list(map(identity, (resolved, *resolved.parents)))


def is_result_folder(path: Path) -> bool:
    """Whether a folder is a Zarr result of ours."""
    try:
        return f'"{RESULT_KEY}"'.encode() in (path / "zarr.json").read_bytes()
    except OSError:
        return False


def recover(path: Path) -> None:
    """Put back the earlier output, if a process was killed while replacing it."""
    if _is_displaced(path):
        # The process may be alive, and about to finish.
        with locked(path, patience=_MOVE_SECONDS):
            _restore(path)


def flush(folder: Path) -> None:
    """Have everything in a folder on the disk, so that a power cut cannot leave it hollow."""
    for path in (*folder.rglob("*"), folder):
        _flush_one(path)


def _is_displaced(path: Path) -> bool:
    return os.path.lexists(_earlier_folder(path) / path.name) and not os.path.lexists(path)


def _restore(path: Path) -> None:
    earlier = _earlier_folder(path)
    if _is_displaced(path):
        for item in sorted(earlier.iterdir(), key=lambda item: item.name == path.name):
            item.replace(path.with_name(item.name))
        earlier.rmdir()


def _earlier_folder(path: Path) -> Path:
    return path.parent / f".{path.name}.earlier"


def _is_within(path: Path, folder: Path) -> bool:
    """Compared as files, so that links and case-blind file systems cannot hide a match."""
    resolved = path.resolve()
    return folder.exists() and any(
        place.exists() and place.samefile(folder) for place in (resolved, *resolved.parents)
    )


def _move_into_place(stage: Path, targets: list[Path]) -> None:
    """The main path, which is the last, leaves first and arrives last.

    So whenever it is there, the set is whole, and whenever it is not, `recover` has all it needs.
    """
    main = targets[-1]
    written = [target for target in targets if (stage / target.name).exists()]
    existing = [target for target in reversed(targets) if os.path.lexists(target)]
    if written == [main] and existing in ([], [main]) and not main.is_dir():
        (stage / main.name).replace(main)
        return

    earlier = _earlier_folder(main)
    shutil.rmtree(earlier, ignore_errors=True)
    earlier.mkdir()
    try:
        for target in existing:
            target.replace(earlier / target.name)
        for target in written:
            (stage / target.name).replace(target)
    finally:
        if (stage / main.name).exists():
            for target in written:
                if not (stage / target.name).exists():
                    target.unlink()
            for target in reversed(existing):
                if os.path.lexists(earlier / target.name):
                    (earlier / target.name).replace(target)
        # Deleted with the stage, so that `recover` can never find it half gone.
        with suppress(OSError):
            earlier.replace(stage / earlier.name)


def _flush_one(path: Path) -> None:
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    with suppress(OSError):  # Windows and some network file systems cannot flush a folder.
        handle = os.open(path, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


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

"""The source of earlier releases, from the repository's history, to time beside today's."""

import io
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1] / "src"

_COMMITS = {"0.1": "8aff315", "0.2": "d78fe23"}


@contextmanager
def source_of(release: str) -> Iterator[Path]:
    """A temporary folder to put on a process's PYTHONPATH."""
    command = ["git", "-C", str(SOURCE.parent), "archive", "--format=zip", _COMMITS[release], "src"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(f"This benchmark needs a clone whose history holds release {release}.")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        yield Path(folder, "src")

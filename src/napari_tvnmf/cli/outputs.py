"""Which files each input gives, and which of them are finished."""

import argparse
import hashlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_tvnmf.io.atomic import recover
from napari_tvnmf.io.formats import SUFFIXES
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.options import Settings
from napari_tvnmf.model.spectra import Spectra

_DONE = {"denoise": "denoised", "unmix": "unmixed"}


@dataclass(frozen=True)
class Outputs:
    """The Zarr `result`, unless only an export was asked for, the `exports` and the picture."""

    result: Path | None
    exports: tuple[Path, ...]
    summary: Path

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.result, *self.exports, self.summary) if path]

    def missing(self) -> list[Path]:
        """Writes are atomic, so an output that is there is finished."""
        for path in self.paths:
            recover(path.absolute())
        return [path for path in self.paths if not path.exists()]

    def check_made_by(self, request: str) -> None:
        """Refuse outputs that are there but come from other data or settings.

        The first to be written carries the request's fingerprint, and vouches for any later one.
        """
        foreign = [path for path in self.paths if path.exists()]
        first = self.result or self.summary
        voucher = first / "zarr.json" if self.result else first
        if voucher.is_file() and request.encode() in voucher.read_bytes():
            written = voucher.stat().st_mtime
            foreign = [path for path in foreign if path != first and path.stat().st_mtime < written]
        if foreign:
            raise InputError(
                f"{foreign[0]} is there already, but was not made from this data with these "
                "settings. Choose another output, or add --overwrite."
            )


def plan_outputs(files: list[Path], arguments: argparse.Namespace) -> dict[Path, Outputs]:
    """The outputs of each of `files`, leaving out those that are another's output."""
    output: Path = arguments.output
    suffix = output.suffix.lower().replace(".tiff", ".tif")[1:]
    if suffix in arguments.formats:
        if len(files) > 1:
            raise InputError(
                f"{len(files)} inputs cannot all be written to {output.name}. Give a folder."
            )
        exports = [ending for ending in arguments.export if ending != suffix]
        return {files[0]: _named(output, suffix == "zarr", exports)}
    if not output.is_dir() and (output.exists() or f".{suffix}" in (*SUFFIXES, ".png")):
        raise InputError(
            f"{output} is not a folder, nor a format that can be written. Give a folder, or a "
            f"name that ends in .{', .'.join(arguments.formats)}."
        )
    done = _DONE[arguments.command]
    # A wildcard over the output folder finds the last run's outputs too.
    made = {(output / f"{path.stem}_{done}").resolve() for path in files}
    files = [path for path in files if path.resolve().with_suffix("") not in made]
    return {
        path: _named(output / f"{stem}_{done}.zarr", True, arguments.export)
        for path, stem in zip(files, _distinct_stems(files), strict=True)
    }


def fingerprint(cube: Cube, settings: Settings, known: Spectra | None) -> str:
    """A digest of a request, by which a re-run tells its own output from another's."""
    asked = settings.to_dict() | {"memory_limit": None}
    digest = hashlib.sha256(repr((sorted(asked.items()), cube.data.shape)).encode())
    if isinstance(cube.data, np.ndarray):
        for part in cube.data:
            digest.update(part.tobytes())
    else:
        # Reading a large cube to find out would take as long as a good part of the run.
        stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in cube.sources]
        digest.update(repr((cube.name, stamps)).encode())
    for step in cube._provenance.preparation:
        digest.update(repr(step.settings.summary()).encode())
    if known is not None:
        digest.update(known.values.tobytes())
    return digest.hexdigest()[:16]


def _named(main: Path, is_result: bool, formats: list[str]) -> Outputs:
    exports = [main.with_suffix(f".{suffix}") for suffix in dict.fromkeys(formats)]
    summary = main.with_suffix(".png")
    return (
        Outputs(main, tuple(exports), summary)
        if is_result
        else Outputs(None, (main, *exports), summary)
    )


def _distinct_stems(files: list[Path]) -> list[str]:
    """Each file's stem, with its ending or folders added where two would be the same."""
    paths = [path.resolve() for path in files]
    stems = [path.stem for path in paths]
    for depth in range(1, max(len(path.parts) for path in paths)):
        counts = Counter(stem.casefold() for stem in stems)
        stems = [
            "_".join(path.parts[1:][-depth:]).replace(".", "_")
            if counts[stem.casefold()] > 1
            else stem
            for path, stem in zip(paths, stems, strict=True)
        ]
    return stems

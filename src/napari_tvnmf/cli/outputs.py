"""Which files each input gives, and which of them are finished."""

import argparse
import hashlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_tvnmf.io.atomic import recover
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


def plan_outputs(files: list[Path], arguments: argparse.Namespace) -> list[Outputs]:
    """The outputs of each of `files`."""
    output: Path = arguments.output
    suffix = output.suffix.lower().replace(".tiff", ".tif")[1:]
    if suffix not in arguments.formats:
        if output.exists() and not output.is_dir():
            raise InputError(f"{output} is a file. Give a folder for the results.")
        done = _DONE[arguments.command]
        return [
            _named(output / f"{stem}_{done}.zarr", True, arguments.export)
            for stem in _distinct_stems(files)
        ]
    if len(files) > 1:
        raise InputError(
            f"{len(files)} inputs cannot all be written to {output.name}. Give a folder."
        )
    return [_named(output, suffix == "zarr", [end for end in arguments.export if end != suffix])]


def fingerprint(cube: Cube, settings: Settings, known: Spectra | None) -> str:
    """A digest of a request, by which a re-run tells its own output from another's."""
    asked = settings.to_dict() | {"memory_limit": None}
    digest = hashlib.sha256(repr((sorted(asked.items()), cube.data.shape)).encode())
    for quarter in (1, 2, 3):
        row = tuple(length * quarter // 4 for length in cube.data.shape[:-2])
        digest.update(np.asarray(cube.data[row]).tobytes())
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

"""Which files each input gives, and which of them are finished."""

import argparse
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from napari_tvnmf.cli.fingerprint import Fingerprint
from napari_tvnmf.cli.receipt import Receipt
from napari_tvnmf.io.files.atomic import recover
from napari_tvnmf.io.registry import SUFFIXES
from napari_tvnmf.model.errors import InputError

TABLE = "regions"
_DONE = {"denoise": "denoised", "unmix": "unmixed"}
_ENDINGS = {
    **{kind: f".{kind}" for kind in ("hdr", "tif", "csv", "sli", "svg", "pdf")},
    **{kind: f"_{kind}.tif" for kind in ("signal", "residual", "dominant", "composite")},
    TABLE: f"_{TABLE}.csv",
}


@dataclass(frozen=True)
class Outputs:
    """`main` is the Zarr result, or else one of the `exports`, which are listed by kind."""

    main: Path
    exports: dict[str, Path]

    @property
    def result(self) -> Path | None:
        return None if self.main in self.exports.values() else self.main

    @property
    def summary(self) -> Path:
        return self.main.with_suffix(".png")

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys((self.main, *self.exports.values(), self.summary)))

    def unasked(self) -> dict[str, Path]:
        """Where the other kinds of export would be."""
        return {kind: _beside(self.main, kind) for kind in _ENDINGS if kind not in self.exports}

    def missing(self) -> list[Path]:
        """Writes are atomic, so an output that is there is finished."""
        for path in self.paths:
            recover(path.absolute())
        return [path for path in self.paths if not path.exists()]

    def check_made_by(self, fingerprint: Fingerprint) -> str | None:
        """Refuse outputs that come from another request, and give the digest that they carry.

        An export that the receipt does not list passes if it is later than the first output.
        """
        present = [path for path in self.paths if path.exists()]
        if not present:
            return None
        digests = list(filter(None, (fingerprint.request, fingerprint.first_release)))
        receipt = Receipt.read(self.summary)
        voucher = self.result / "zarr.json" if self.result else self.summary
        stated = voucher.read_bytes() if voucher.is_file() else b""
        found = next((digest for digest in digests if digest.encode() in stated), None)
        if found is None:
            raise not_made_by(present[0])
        if self.summary in present and receipt.request not in digests:
            raise not_made_by(self.summary)
        for kind, path in self.exports.items():
            if path not in present:
                continue
            if kind == TABLE and receipt.labels != fingerprint.labels:
                raise InputError(
                    f"{path} is there already, but was not made from these labels. Delete it, or "
                    "add --overwrite."
                )
            if not receipt.lists(path) and path.stat().st_mtime < voucher.stat().st_mtime:
                raise not_made_by(path)
        return found


def not_made_by(path: Path) -> InputError:
    """The error for an output of another request."""
    return InputError(
        f"{path} is there already, but was not made from this data with these settings. Choose "
        "another output, or add --overwrite."
    )


def plan_outputs(files: list[Path], arguments: argparse.Namespace) -> dict[Path, Outputs]:
    """The outputs of each of `files`, leaving out those that are another's output."""
    output: Path = arguments.output
    suffix, kinds = _kind_of(output), [*arguments.export, *[TABLE] * bool(arguments.labels)]
    if suffix in arguments.formats and not (suffix == "pdf" and output.is_dir()):
        if len(files) > 1:
            raise InputError(
                f"{len(files)} inputs cannot all be written to {output.name}. Give a folder."
            )
        return {files[0]: _named(output, kinds)}
    if not output.is_dir() and (output.exists() or f".{suffix}" in (*SUFFIXES, ".png")):
        raise InputError(
            f"{output} is not a folder, nor a format that can be written. Give a folder, or a "
            f"name that ends in .{', .'.join(arguments.formats)}."
        )
    done = _DONE[arguments.command]
    # A wildcard over the output folder finds the last run's outputs too.
    added = {ending.partition(".")[0] for ending in _ENDINGS.values()}
    made = {(output / f"{path.stem}_{done}{word}").resolve() for path in files for word in added}
    files = [path for path in files if path.resolve().with_suffix("") not in made]
    return {
        path: _named(output / f"{stem}_{done}.zarr", kinds)
        for path, stem in zip(files, _distinct_stems(files), strict=True)
    }


def _named(main: Path, kinds: list[str]) -> Outputs:
    """An export of `main`'s own kind is `main`."""
    own = _kind_of(main)
    exports = {kind: _beside(main, kind) for kind in kinds}
    return Outputs(main, exports if own == "zarr" else exports | {own: main})


def _kind_of(path: Path) -> str:
    return path.suffix.lower().replace(".tiff", ".tif")[1:]


def _beside(main: Path, kind: str) -> Path:
    return main.with_name(main.stem + _ENDINGS[kind])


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

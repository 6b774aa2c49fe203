"""Digests of a request, by which a re-run tells its own output from another's."""

import hashlib
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.reading import open_cube
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.settings.options import Settings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Spectra

_SAMPLE_ROWS = 64
_FIRST_OPTIONS = frozenset(
    ("strength", "noise", "solver", "rho", "max_iterations", "memory_limit", "exclude_bands")
) | {"spectral_axis", "method", "weights", "isotropic", "tol", "n_endmembers", "brightness", "seed"}


@dataclass(frozen=True)
class Fingerprint:
    """`request` covers whatever affects the result, and `labels` what else affects the table.

    `first_release` is what version 0.1 noted for the same request, if it could have been asked.
    """

    request: str
    first_release: str | None
    labels: str | None


def uses_later_options(settings: Settings) -> bool:
    """Whether an option that version 0.1 lacked is set."""
    return not _FIRST_OPTIONS.issuperset(_changed(settings))


def request_digest(
    cube: Cube, settings: Settings, known: Spectra | None, mask: Array | None, flags: dict[str, Any]
) -> str:
    """Options at their defaults are left out, so that a release may add some."""
    provenance = cube.provenance
    parts = [sorted(_changed(settings).items()), cube.data.shape, cube.data.dtype.name]
    parts += [cube.band_centers, cube.band_unit, cube.good_bands, astuple(cube.geometry), mask]
    parts += [provenance.original_noise, flags["shared"]]
    parts += [step.settings.summary() for step in provenance.preparation]
    if known is not None:
        parts += [known.values, known.names, known.band_centers, known.band_unit]
        if known.holding.defaults:
            parts += [sorted(known.holding.defaults.items()), known.holding.background]
    if isinstance(cube.data, np.ndarray):
        return digest_of(*parts, *cube.data)
    # Reading a large cube to find out would take as long as a good part of the run.
    files = [file for source in cube.sources for file in (source, *sorted(source.rglob("*")))]
    stamps = [_stamp(file) for file in files if file.is_file()]
    return digest_of(*parts, cube.name, stamps, flags["variable"], flags["spectral_axis"])


def series_digests(
    known: Spectra | None, preparation: list[PrepareSettings], flags: dict[str, Any]
) -> dict[str, str]:
    """Of what shapes a series' endmembers beside its files and its settings, each by its name."""
    spectra = (
        [] if known is None else [known.values, known.names, known.band_centers, known.band_unit]
    )
    steps = [
        part
        for call in preparation
        for name, value in call.chosen().items()
        for part in (name, *(_contents(value) if name in ("dark", "white") else [value]))
    ]
    return {
        "known spectra": digest_of(*spectra),
        "preparation": digest_of(*steps),
        "arrays or axes": digest_of(flags["variable"], flags["spectral_axis"]),
    }


def _contents(reference: Any) -> list[Any]:
    """A reference counts by its values, so that its file may be moved but not corrected."""
    if not isinstance(reference, str) or reference == "auto":
        return [np.asarray(reference) if np.ndim(reference) else reference]
    data = open_cube(reference).data
    return [data.shape, np.asarray(data[:: len(data) // _SAMPLE_ROWS + 1])]


def first_release_digest(cube: Cube, settings: Settings, known: Spectra | None) -> str:
    """Version 0.1's digest, which must never change. It overlooks the band centres."""
    asked = settings.to_dict() | {"memory_limit": None}
    items = sorted(item for item in asked.items() if item[0] in _FIRST_OPTIONS)
    digest = hashlib.sha256(repr((items, cube.data.shape)).encode())
    if isinstance(cube.data, np.ndarray):
        for part in cube.data:
            digest.update(part.tobytes())
    else:
        digest.update(repr((cube.name, [_stamp(path) for path in cube.sources])).encode())
    if known is not None:
        digest.update(known.values.tobytes())
    return digest.hexdigest()[:16]


def digest_of(*parts: Any) -> str:
    """A digest of arrays and plain values."""
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(repr((part.shape, part.dtype.str) if is_array else part).encode())
        digest.update(part.tobytes() if is_array else b"")
    return digest.hexdigest()[:16]


def _changed(settings: Settings) -> dict[str, Any]:
    options = settings.options()
    return {
        name: value
        for name, value in settings.to_dict().items()
        if name != "memory_limit" and value != options[name].default
    }


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns

"""The settings file: a run's options, its preparation and any known spectra, as versioned JSON."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tvnmf.io.files.atomic import staged
from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.files.failures import PathLike, reading
from napari_tvnmf.io.files.records import check_version, from_json, to_json
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Holding, Spectra

FORMAT_VERSION = 3
"""Version 2 adds "preparation", and version 3 options that earlier releases would refuse."""

_MOST_REFERENCE_VALUES = 2**22
_FORMAT = "napari-tvnmf settings"
_KINDS: dict[str, type[DenoiseSettings | UnmixSettings]] = {
    "denoise": DenoiseSettings,
    "unmix": UnmixSettings,
}


@dataclass(frozen=True)
class SavedSettings:
    """What a settings file holds.

    `trust` is on known spectra that were learnt from a series, and `learnt_with` has digests of
    what that was given.
    """

    settings: DenoiseSettings | UnmixSettings
    known: Spectra | None = None
    preparation: tuple[PrepareSettings, ...] = ()
    trust: Any = None
    learnt_with: Any = None


def write_settings(
    settings: DenoiseSettings | UnmixSettings,
    path: PathLike,
    *,
    overwrite: bool = False,
    known: Spectra | None = None,
    preparation: Sequence[PrepareSettings] = (),
    trust: dict[str, Any] | None = None,
    learnt_with: dict[str, str] | None = None,
) -> None:
    """Save the options, with the values of the known spectra so that the file stands alone."""
    record = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": next(kind for kind, cls in _KINDS.items() if isinstance(settings, cls)),
        "settings": settings.to_dict(),
    }
    if preparation:
        record["preparation"] = [_keywords(call) for call in preparation]
    if known is not None:
        fields = ("names", "band_unit", "band_centers", "values")
        record["known"] = {name: getattr(known, name) for name in fields}
    if trust is not None:
        record["trust"] = trust
    if learnt_with is not None:
        record["learnt_with"] = learnt_with
    text = json.dumps(to_json(record), indent=2, ensure_ascii=False, allow_nan=False)
    with staged(path, overwrite=overwrite, protected=known.sources if known else ()) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8", newline="\n")


def read_settings(path: PathLike) -> SavedSettings:
    """Load a settings file. Options that it leaves out keep their defaults."""
    with reading(path) as file:
        try:
            record = from_json(json.loads(read_text(file)))
        except json.JSONDecodeError as error:
            raise InputError(
                f"{file.name} is not valid JSON: {error.msg} at line {error.lineno}, column "
                f"{error.colno}. Correct it, or save the settings again."
            ) from None
        if not isinstance(record, dict) or record.get("format") != _FORMAT:
            raise InputError(
                f"{file.name} is not a napari-tvnmf settings file. Save one from the widget."
            )
        check_version(record, file, FORMAT_VERSION)
        if record.get("kind") not in _KINDS or not isinstance(record.get("settings"), dict):
            raise InputError(
                f'{file.name} needs a "kind" of "denoise" or "unmix", and its "settings". '
                "Save the settings again."
            )
        settings = _KINDS[record["kind"]].from_dict(record["settings"])
        known = record.get("known")
        calls = record.get("preparation", [])
        if not isinstance(calls, list) or not all(isinstance(call, dict) for call in calls):
            raise InputError(
                f'The "preparation" in {file.name} must be a list of the keywords of prepare. '
                "Save the settings again."
            )
        spectra = Spectra(**known, sources=[file]) if known else None
        preparation = tuple(map(PrepareSettings.from_dict, calls))
        if spectra and record["format_version"] >= 3:
            spectra.holding = Holding(preparation=[set(call.chosen()) for call in preparation])
        return SavedSettings(
            settings,
            spectra,
            preparation,
            record.get("trust"),
            record.get("learnt_with"),
        )


def _keywords(call: PrepareSettings) -> dict[str, Any]:
    keywords = call.chosen()
    for name, value in keywords.items():
        if getattr(value, "size", 0) > _MOST_REFERENCE_VALUES:
            raise InputError(
                f"The {name} reference is too large for a settings file. Save it as a file of its "
                "own, and prepare the cube with that file."
            )
        if hasattr(value, "shape"):
            keywords[name] = np.asarray(value)
    return keywords

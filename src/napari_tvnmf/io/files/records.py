"""Our own saved records as strict JSON, with a format version."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.options import Weights

_SPECIAL = "$float"


def to_json(value: Any) -> Any:
    """`value` as plain data. JSON has no NaN or infinity, so those become {"$float": "nan"}."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_SPECIAL: str(value)}
    return value


def from_json(value: Any) -> Any:
    """The reverse of `to_json`."""
    if isinstance(value, dict):
        if set(value) == {_SPECIAL}:
            return float(value[_SPECIAL])
        return {key: from_json(item) for key, item in value.items()}
    return [from_json(item) for item in value] if isinstance(value, list) else value


def restore_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """Saved settings with their lists as the tuples that they were."""

    def as_tuples(value: Any) -> Any:
        return tuple(map(as_tuples, value)) if isinstance(value, list) else value

    settings = {name: as_tuples(value) for name, value in values.items()}
    if settings.get("weights") is not None:
        settings["weights"] = Weights(*settings["weights"])
    return settings


def check_version(record: Mapping[str, Any], path: Path, newest: int) -> None:
    """Refuse a record that a later release wrote."""
    version = record.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path.name} has no valid format_version: {json.dumps(version)}.")
    if version > newest:
        raise InputError(
            f"{path.name} has format version {version}, which is newer than the version {newest} "
            "that this release reads. Upgrade napari-tvnmf to open it."
        )

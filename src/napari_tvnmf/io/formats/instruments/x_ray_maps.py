"""The counts in Bruker's and JEOL's X-ray maps that RosettaSciIO leaves out by default."""

import struct
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.formats.signals import Signal

_EVENTS_START = struct.Struct("<28xI")  # in the header of a .pts file


def read_jeol(path: Path, read: Callable[..., Any]) -> tuple[Any, list[str]]:
    """Return RosettaSciIO's entries, and a guess if the scan was stopped during a sweep.

    That sweep is left out, so that all pixels have the same exposure, unless it is the only one.
    """
    entries = _in_a_type_that_fits(read)
    n_finished = [count for entry in entries if (count := _stopped_after(path, entry)) is not None]
    if not n_finished:
        return entries, []
    if min(n_finished):
        return entries, [
            f"The scan was stopped during sweep {min(n_finished) + 1}. Its counts are left out, so "
            "that every pixel has the same exposure."
        ]
    guess = "The scan was stopped during sweep 1. The pixels that it did not reach have no counts."
    return _in_a_type_that_fits(partial(read, only_valid_data=False)), [guess]


def _in_a_type_that_fits(read: Callable[..., Any]) -> Any:
    for dtype in (np.uint8, np.uint16):
        try:
            return read(SI_dtype=dtype)
        except ValueError as error:
            if "SI_dtype" not in str(error):
                raise
    return read(SI_dtype=np.uint32)


def _stopped_after(path: Path, entry: Mapping[str, Any]) -> int | None:
    """The number of finished sweeps, if events follow the last of them."""
    starts = entry.get("original_metadata", {}).get("jeol_pts_frame_start_index")
    if starts is None:
        return None
    is_stopped = starts[-1] < 0
    if path.suffix.lower() == ".pts":
        with path.open("rb") as file:
            (first,) = _EVENTS_START.unpack(file.read(_EVENTS_START.size))
        is_stopped = max(starts) < (path.stat().st_size - first) // 2
    return int(np.argmax(starts)) if is_stopped else None


def with_detectors_summed(signals: list[Signal]) -> list[Signal]:
    """Return the signals with one map for all detectors, if those have the same energy scale."""
    maps = [signal for signal in signals if signal.band is not None and len(signal.shape) == 3]
    if len(maps) < 2:
        return signals
    others = [signal for signal in signals if signal not in maps]
    each = [replace(item, name=f"Detector {index}") for index, item in enumerate(maps, 1)]
    if len({item.shape for item in maps}) > 1 or not all(_agree(maps[0], item) for item in maps):
        return [*others, *each]
    arrays = [np.asarray(item.stored) for item in maps]
    total = arrays[0].astype(np.min_scalar_type(sum(int(array.max()) for array in arrays)))
    for array in arrays[1:]:
        np.add(total, array, out=total, casting="unsafe")
    guess = (
        f"The counts of its {len(maps)} detectors are taken together. Name the variable to read "
        f"one: {', '.join(item.name for item in each)}."
    )
    summed = replace(maps[0], stored=total, guesses=[guess])
    return [*others, summed, *(replace(item, aside=True) for item in each)]


def _agree(one: Signal, other: Signal) -> bool:
    """Whether each channel's energy is the same to within half a channel."""
    first, second = (item.axes[-1].coordinates(item.shape[-1]) for item in (one, other))
    if first is None or second is None:
        return first is second
    return bool(np.abs(first - second).max() <= np.ptp(first) / len(first) / 2)

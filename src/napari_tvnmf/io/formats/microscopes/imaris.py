"""Imaris 5.5 files (.ims): HDF5, with a padded array for each resolution, time and channel."""

import itertools
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import StoredArray, stacked
from napari_tvnmf.io.arrays.window import Window
from napari_tvnmf.io.files.encodings import decode
from napari_tvnmf.io.formats.containers import hdf5
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of
from napari_tvnmf.io.metadata.attributes import as_text
from napari_tvnmf.io.metadata.channels import Channel, channel_axis, middle_of
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import parse_number


def is_imaris(file: Any) -> bool:
    """Whether an open HDF5 file has Imaris's layout."""
    return hdf5.has_group(file, "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0")


def open_container(path: Path) -> Container:
    """Each image, as (t, channel, z, y, x). Those after the first are DataSet1 and so on."""
    with hdf5.open_file(path) as file:
        names = [name for name in file if hdf5.has_group(file, f"{name}/ResolutionLevel 0")]
        return container_of(path, [_signal(path, file, name) for name in names])


def _signal(path: Path, file: Any, name: str) -> Signal:
    def stated(section: str) -> dict[str, str]:
        group = f"{name.replace('DataSet', 'DataSetInfo')}/{section}"
        return _attributes(file[group]) if hdf5.has_group(file, group) else {}

    full, *overviews = (_level(path, level) for level in _numbered(file[name], "ResolutionLevel"))
    n_times, n_channels, *sizes = full.shape
    channels = [
        Channel(
            item.get("Name", ""),
            emission=middle_of(item.get("LSMEmissionWavelength")),
            excitation=middle_of(item.get("LSMExcitationWavelength")),
        )
        for item in (stated(f"Channel {index}") for index in range(n_channels))
    ]
    axes = [_times(stated("TimeInfo"), n_times), channel_axis(channels)]
    axes += [_space(stated("Image"), *axis) for axis in zip("zyx", sizes, strict=True)]
    band = 1 if n_channels > 1 else None
    return Signal(name, full, axes=axes, overviews=overviews, band=band)


def _numbered(group: Any, word: str) -> list[Any]:
    names = (f"{word} {index}" for index in itertools.count())
    return [group[n] for n in itertools.takewhile(lambda n: hdf5.has_group(group, n), names)]


def _level(path: Path, level: Any) -> StoredArray:
    times = [_numbered(time, "Channel") for time in _numbered(level, "TimePoint")]
    parts = [_volume(path, channel) for channels in times for channel in channels]
    if len(set(map(len, times))) != 1 or len({part.shape for part in parts}) != 1:
        raise InputError(
            f"The channels or time points of {path.name} differ in size or number. Save it again "
            "from Imaris, or export it as OME-TIFF."
        )
    return stacked(parts, (len(times), len(times[0])))


def _volume(path: Path, channel: Any) -> Window:
    """The array is padded to whole chunks, and its group states the image's size."""
    if not hdf5.has_group(channel, "Data") or hdf5.is_kept_elsewhere(data := channel["Data"]):
        raise InputError(
            f"{path.name} lacks a channel's pixels, or keeps them in another file. Save it again "
            "from Imaris as one file."
        )
    stated = _attributes(channel)
    ranges = tuple(
        range(min(int(stated.get(f"ImageSize{letter}", size)), size))
        for letter, size in zip("ZYX", data.shape, strict=True)
    )
    return Window(hdf5.stored_array(path, data), ranges, (0, 1, 2))


def _attributes(item: Any) -> dict[str, str]:
    """Imaris stores each as an array of single characters."""
    return {
        key: decode(value.tobytes()).strip("\0 ")
        if isinstance(value, np.ndarray) and value.dtype.kind == "S"
        else as_text(value) or str(value)
        for key, value in hdf5.attributes(item).items()
    }


def _space(image: dict[str, str], name: str, size: int) -> Axis:
    """The extent runs from the outer edge of the first voxel to that of the last."""
    low, high = (
        parse_number(image.get(f"Ext{end}{'xyz'.index(name)}", "")) for end in ("Min", "Max")
    )
    if low is None or high is None:
        return Axis(name)
    step = (high - low) / size
    return Axis(name, image.get("Unit") or "µm", step=step, start=low + step / 2)


def _times(stated: dict[str, str], count: int) -> Axis:
    with suppress(KeyError, ValueError):
        moments = [datetime.fromisoformat(stated[f"TimePoint{i + 1}"]) for i in range(count)]
        return Axis("t", "s", np.array([(at - moments[0]).total_seconds() for at in moments]))
    return Axis("t")

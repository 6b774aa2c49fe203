"""An OME-Zarr image of version 0.1 to 0.6, with its axes and the levels of its pyramid."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.formats.containers.variables import Variable
from napari_tvnmf.io.metadata.attributes import parse_xml
from napari_tvnmf.io.metadata.channels import Channel, channel_axis
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.metadata.ome_xml import channels_of

_NAMES = {"channel": "c", "time": "t"}


def description_of(attributes: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """Return a group's OME metadata, if it is an image."""
    stated = attributes.get("ome", attributes)
    is_image = isinstance(stated, dict) and isinstance(stated.get("multiscales"), list)
    return stated if is_image else None


def image(
    group: Any, name: str, folder: Path, stated: Mapping[str, Any], guard: Callable[[Any], Any]
) -> Variable:
    """Return the full-size level of the image `group`, which is in `folder`."""
    pyramid = stated["multiscales"][0]
    first, *others = pyramid["datasets"]
    array = group[first["path"]]
    steps = list(first.get("coordinateTransformations", []))
    if systems := pyramid.get("coordinateSystems"):
        # From version 0.6, the axes are those of the system that the arrays are mapped into.
        output = steps[0].get("output") if steps else None
        output = output.get("name") if isinstance(output, dict) else output
        listed = next((item for item in systems if item["name"] == output), systems[0])["axes"]
    else:
        listed = pyramid.get("axes", "tczyx"[-array.ndim :])
        steps += pyramid.get("coordinateTransformations", [])
    listed = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    names = tuple(_NAMES.get(axis.get("type"), axis["name"]) for axis in listed)
    axes = [
        Axis(label, axis["unit"], step=step, start=start) if axis.get("unit") else Axis(label)
        for label, axis, step, start in zip(
            names, listed, *_mapping(steps, array.ndim), strict=True
        )
    ]
    if "c" in names:
        band = names.index("c")
        channels = _channels(folder, stated, array.shape[band])
        if channels.values is None:
            channels = replace(axes[band], modality=channels.modality)
        axes[band] = channels
    overviews: list[StoredArray] = [guard(group[o["path"]]) for o in others if o["path"] in group]
    full_name = f"{name}/{first['path']}".lstrip("/")
    return Variable(full_name, guard(array), {}, names, axes, overviews)


def _mapping(steps: Iterable[Mapping[str, Any]], ndim: int) -> tuple[list[float], list[float]]:
    """The scale and the origin that these transformations give in turn."""
    scale, origin = np.ones(ndim), np.zeros(ndim)
    for step in steps:
        factor, shift = step.get("scale", 1), step.get("translation", 0)
        if step.get("type") == "sequence":
            factor, shift = _mapping(step["transformations"], ndim)
        scale, origin = scale * factor, origin * factor + shift
    return scale.tolist(), origin.tolist()


def _channels(folder: Path, stated: Mapping[str, Any], count: int) -> Axis:
    """From the OME-XML that bioformats2raw keeps beside its images, or else from the labels."""
    labels = (stated.get("omero") or {}).get("channels", [])
    described = [[Channel(str(item.get("label", ""))) for item in labels]]
    file = folder.parent / "OME" / "METADATA.ome.xml"
    if folder.name.isdecimal() and file.is_file():
        images = parse_xml(read_text(file), file.name).findall("{*}Image")
        described[:0] = map(channels_of, images[int(folder.name) :][:1])
    axes = [channel_axis(channels) for channels in described if len(channels) == count]
    return next((axis for axis in axes if axis.values is not None), axes[0] if axes else Axis())

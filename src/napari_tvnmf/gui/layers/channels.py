"""Sibling layers that are the channels of one image, as most microscope readers deliver it."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Layer

from napari_tvnmf.gui.layers.tags import Made, tag_of
from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.spectral_axis import named_spectral_axis
from napari_tvnmf.model.units import normalize_unit

ACROSS_LAYERS = "layers"
"""The value of the metadata's `spectral_axis` for a layer that is one channel."""

Channels = tuple[Image, ...]

_CENTER_KEYS = ("band_center", "emission_wavelength", "wavelength")
# What napari gives the first layer when it splits an image into channels.
_FIRST_BLENDING = "translucent_no_depth"

# Dragging a layer up the list must not change the order of the bands.
_ARRIVALS: "WeakKeyDictionary[Layer, int]" = WeakKeyDictionary()
_counter = count()


def sibling_groups(layers: Iterable[Layer]) -> list[Channels]:
    """Each set of two or more layers that could be one image's channels."""
    alike = defaultdict(list)
    for layer in filter(_could_be_channel, layers):
        _ARRIVALS.setdefault(layer, next(_counter))
        alike[layer.data.shape, tuple(layer.scale), tuple(layer.translate)].append(layer)
    images = (part for group in alike.values() for part in _by_image(group))
    return [tuple(image) for image in images if len(image) > 1]


def taken_as_channels(group: Channels) -> bool:
    """Whether the layers are one cube: as the user said, or else unless they look like cubes."""
    stated = [item.metadata["spectral_axis"] for item in group if "spectral_axis" in item.metadata]
    if stated:
        return ACROSS_LAYERS in stated
    if group[0].ndim > 2 and named_spectral_axis(group[0].axis_labels) is not None:
        return False
    # Two plain layers are as often an image and its copy.
    return (
        len(group) > 2
        or any(layer.blending == "additive" for layer in group)
        or len({layer.colormap.name for layer in group}) > 1
        or channel_centers(group)[0] is not None
    )


def channel_centers(channels: Channels) -> tuple[Array | None, str | None]:
    """The band centres and their unit, from the layers' metadata or else their names."""
    first = channels[0].metadata
    unit = normalize_unit(first["band_unit"]) if isinstance(first.get("band_unit"), str) else None
    listed = ([layer.metadata.get(key) for layer in channels] for key in _CENTER_KEYS)
    for values in (*listed, first.get("band_centers")):
        try:
            centers = np.array(values, float)
        except (TypeError, ValueError):
            continue
        if centers.shape == (len(channels),) and np.isfinite(centers).all() and np.ptp(centers):
            return centers, unit
    named = axis_from_names([layer.name for layer in channels])
    return named.values, named.unit


def stacked(arrays: Sequence[Any]) -> LazyArray:
    """(..., y, x, channel) without a copy: a view if they were cut from one array, else lazy."""
    import dask.array

    from napari_tvnmf.io.arrays import opening, stored

    if (view := _as_view(arrays)) is not None:
        return view
    if all(isinstance(array, dask.array.Array) for array in arrays):
        return dask.array.stack(arrays, axis=-1)
    channels_first = stored.stacked(arrays, (len(arrays),))
    return opening.lazy_array(channels_first, [*range(1, len(channels_first.shape)), 0])


def _as_view(arrays: Sequence[Any]) -> Array | None:
    first, owner = arrays[0], _owner(arrays[0])
    if owner is None or any(
        _owner(array) is not owner or (array.strides, array.dtype) != (first.strides, first.dtype)
        for array in arrays
    ):
        return None
    steps = set(np.diff([array.ctypes.data for array in arrays]).tolist())
    if len(steps) > 1:
        return None
    return np.lib.stride_tricks.as_strided(
        first, (*first.shape, len(arrays)), (*first.strides, steps.pop()), writeable=False
    )


def _owner(data: Any) -> Any:
    """The array or buffer whose memory `data` is a view of."""
    return data.base if isinstance(data, np.ndarray) else None


def _could_be_channel(layer: Layer) -> bool:
    if not isinstance(layer, Image) or layer.rgb:
        return False
    tag = tag_of(layer.metadata)
    return tag is None or (isinstance(tag, Made) and tag.channel is not None)


def _by_image(layers: list[Image]) -> Iterable[list[Image]]:
    """Tell apart the images among layers of one shape, by whatever several of them share."""
    layers = sorted(layers, key=_ARRIVALS.__getitem__)
    origins = list(map(_origins, layers))
    counts = Counter(origin for own in origins for origin in own)
    images: dict[Hashable, list[Image]] = defaultdict(list)
    splits = 0
    for index, (layer, own) in enumerate(zip(layers, origins, strict=True)):
        follows_channel = index > 0 and layers[index - 1].blending == "additive"
        splits += follows_channel and layer.blending == _FIRST_BLENDING
        tag = tag_of(layer.metadata)
        shared = next((origin for origin in own if counts[origin] > 1), None)
        images[tag.product if isinstance(tag, Made) else (shared, splits)].append(layer)
    return images.values()


def _origins(layer: Image) -> list[Hashable]:
    owner = _owner(layer.data)
    return [item for item in (layer.source.path, owner is not None and id(owner)) if item]

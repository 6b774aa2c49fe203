"""The Zarr result, which keeps everything about a run. docs/formats.md describes it."""

import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.blocks import blocks_of
from napari_tvnmf.io.arrays.opening import open_array
from napari_tvnmf.io.files.atomic import RESULT_KEY, flush, is_result_folder
from napari_tvnmf.io.files.failures import PathLike, reading
from napari_tvnmf.io.files.limits import check_size
from napari_tvnmf.io.files.records import check_version, from_json, restore_settings, to_json
from napari_tvnmf.io.files.stamps import FileState
from napari_tvnmf.io.formats.containers.zarr_store import open_node, stored_array
from napari_tvnmf.io.results.chunks import check_chunks, damaged, store_every_chunk
from napari_tvnmf.model.errors import GuessWarning, InputError
from napari_tvnmf.model.geometry import Geometry, Georeference
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.steps import Progress, Steps

FORMAT_VERSION = 3
_KINDS: dict[str, type[DenoiseResult | UnmixResult]] = {
    "denoise": DenoiseResult,
    "unmix": UnmixResult,
}
# Each array's dimensions; ... stands for the image's.
_IMAGES: dict[str, tuple[Any, ...]] = {
    "data": (..., "band"),
    "abundances": (..., "material"),
    "abundance_error": (..., "material"),
    "brightness": (...,),
    "residual": (...,),
    "saturated": (...,),
    "mask": (...,),
}
_TABLES = {
    "endmembers": ("material", "band"),
    "background": ("band",),
    "endmember_range": ("bound", "material", "band"),
    "shares": ("material",),
    "count_curve": ("component",),
    "objective_history": ("step",),
    "noise": ("band",),
    "band_centers": ("band",),
    "good_bands": ("band",),
}
_OPTIONAL = (
    "band_centers",
    "background",
    "endmember_range",
    "abundance_error",
    "saturated",
    "mask",
)


def write_result_steps(result: UnmixResult | DenoiseResult, folder: PathLike) -> Steps[None]:
    """Write a result into `folder`, leaving alone any of its images that is already there.

    This is not atomic by itself: `folder` should come from `atomic.staged`.
    """
    import zarr
    from zarr.storage import LocalStore

    folder = Path(folder)
    group = zarr.open_group(LocalStore(folder), mode="a", zarr_format=3)
    values = {name: getattr(result, name) for name in _stored_fields(type(result))}
    arrays = {name: values.pop(name, None) for name in (*_IMAGES, *_TABLES)}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    copies = []
    for name, image in arrays.items():
        dimensions = _dimensions(name, np.ndim(image), result)
        if name in _TABLES:
            table = np.asarray(image)
            chunks = tuple(max(size, 1) for size in table.shape)
            group.create_array(name, data=table, chunks=chunks, overwrite=True)
        elif name not in group:
            channels = [at for at, word in enumerate(dimensions) if word in ("band", "material")]
            chunks = image_chunks(image.shape, channels[0] if channels else None)
            array = group.create_array(name, shape=image.shape, dtype=image.dtype, chunks=chunks)
            # Whole chunks of both arrays, so that none is decoded or written over and over.
            source = getattr(image, "chunksize", chunks)
            unit = [
                math.ceil(have / step) * step for have, step in zip(source, chunks, strict=True)
            ]
            copies += [(image, array, block) for block in blocks_of(image, unit)]
        _name_dimensions(folder / name, dimensions, "band_centers" in arrays)
    for done, (image, array, block) in enumerate(copies):
        yield Progress("Saving", done / len(copies))
        array[block] = np.asarray(image[block])
    for name in arrays:
        store_every_chunk(group[name], folder)

    record = {
        "format_version": FORMAT_VERSION,
        "kind": next(kind for kind, cls in _KINDS.items() if isinstance(result, cls)),
        "arrays": list(arrays),
    }
    values["geometry"] = asdict(result.geometry)
    # The marker goes in last, so that an unfinished folder never passes for a result.
    flush(folder)
    group.attrs[RESULT_KEY] = to_json(record | values)


def _stored_fields(cls: type[DenoiseResult | UnmixResult]) -> list[str]:
    return [item.name for item in fields(cls) if item.name not in ("sources", "preparation")]


def _dimensions(name: str, ndim: int, result: UnmixResult | DenoiseResult) -> list[str]:
    if name in _TABLES:
        return list(_TABLES[name])
    axes = list(result.geometry.axes)
    taken = {*_IMAGES, *_TABLES, *(word for words in _TABLES.values() for word in words)}
    if len(set(axes) - taken - {""}) < len(axes):
        axes = list(Geometry.of_pixels(len(axes)).axes)
    dimensions = [*axes, *_IMAGES[name][1:]][-ndim:]
    if name == "data":
        dimensions.insert(result.settings.get("spectral_axis", -1) % ndim, dimensions.pop())
    return dimensions


def _name_dimensions(array: Path, dimensions: list[str], has_centers: bool) -> None:
    """For xarray. Zarr has no call that names those of an array which tiles were written to."""
    file = array / "zarr.json"
    stated = json.loads(file.read_bytes()) | {"dimension_names": dimensions}
    if has_centers and "band" in dimensions and array.name != "band_centers":
        stated["attributes"] = {"coordinates": "band_centers"}
    file.write_text(json.dumps(stated, indent=2), encoding="utf-8")


def image_chunks(shape: Sequence[int], band_axis: int | None) -> tuple[int, ...]:
    """Chunks that suit both showing one band and reading one pixel's spectrum."""
    others = [
        axis for axis in range(len(shape)) if band_axis is None or axis != band_axis % len(shape)
    ]
    side = 512 if band_axis is None else 128
    return tuple(
        max(min(size, side if axis in others[-2:] else 1 if axis in others else 16), 1)
        for axis, size in enumerate(shape)
    )


def read_result(path: PathLike) -> UnmixResult | DenoiseResult:
    """Open a result that was saved as .zarr. Large maps and cubes stay on disk until used.

    Parameters
    ----------
    path
        The .zarr folder, from this release or any earlier one.

    Returns
    -------
    UnmixResult or DenoiseResult
        As it was saved, with the folder as its only source.

    Raises
    ------
    InputError
        If the folder is not a result, is damaged, or is from a later release.

    Warns
    -----
    UserWarning
        If a result of version 0.1 may have lost a part. This is among its `warnings` too.
    """
    with reading(path) as folder:
        if not is_result_folder(folder):
            raise InputError(
                f"{folder.name} is not a saved result. Choose the .zarr folder that was saved "
                "after denoising or unmixing."
            )
        store, group = FileState.of(folder), open_node(folder)
        record = from_json(group.attrs[RESULT_KEY])
        check_version(record, folder, FORMAT_VERSION)
        cls = _KINDS[record["kind"]]
        names = _stored_fields(cls)
        arrays, stored = {}, {}
        for key in filter((_IMAGES | _TABLES).__contains__, names):
            if key in group:
                arrays[key] = group[key]
                stored[key] = stored_array(arrays[key], store)
                if key in _IMAGES:
                    check_size(folder, arrays[key].shape, arrays[key].dtype.itemsize)
            elif key not in _OPTIONAL or key in record.get("arrays", ()) or (folder / key).exists():
                raise damaged(folder, f"its '{key}'")
        doubts = check_chunks(arrays, record, folder)
        values: dict[str, Any] = {"sources": (folder,)}
        for key in names:
            if key in arrays:
                values[key] = open_array(stored[key], lazy=key in _IMAGES and key != "mask")
            elif key in _OPTIONAL:
                values[key] = None
            elif key in record:
                values[key] = _restored(key, record[key])
        result = cls(**values)
    for doubt in doubts:
        warnings.warn(doubt, GuessWarning, stacklevel=2)
    return replace(result, warnings=(*result.warnings, *doubts))


def _restored(name: str, value: Any) -> Any:
    if name == "settings":
        return restore_settings(value)
    if name == "alternatives":
        return tuple(map(restore_settings, value))
    if name == "geometry":
        if place := value["georeference"]:
            place = Georeference(tuple(place["transform"]), place["epsg"], place["wkt"])
        axes, scale, origin, units = (tuple(value[k]) for k in ("axes", "scale", "origin", "units"))
        return Geometry(axes, scale, origin, units, place)
    return tuple(value) if isinstance(value, list) else value

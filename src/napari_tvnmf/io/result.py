"""The Zarr result, which keeps everything about a run. docs/result-format.md describes it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.atomic import RESULT_KEY, is_result_folder
from napari_tvnmf.io.common.blocks import blocks_of
from napari_tvnmf.io.common.failures import PathLike, reading
from napari_tvnmf.io.common.limits import check_size
from napari_tvnmf.io.common.opening import open_array
from napari_tvnmf.io.common.records import check_version, from_json, restore_settings, to_json
from napari_tvnmf.io.containers.zarr_store import checked, open_node
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry, Georeference
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps

FORMAT_VERSION = 1
_KINDS: dict[str, type[DenoiseResult | UnmixResult]] = {
    "denoise": DenoiseResult,
    "unmix": UnmixResult,
}
_IMAGES = ("data", "abundances", "brightness", "residual", "abundance_error")
_TABLES = (
    "endmembers",
    "background",
    "endmember_range",
    "shares",
    "count_curve",
    "objective_history",
    "noise",
    "band_centers",
    "good_bands",
)
_OPTIONAL = ("band_centers", "background", "endmember_range", "abundance_error")


def write_result_steps(result: UnmixResult | DenoiseResult, folder: PathLike) -> Steps[None]:
    """Write a result into `folder`, leaving alone any of its images that is already there.

    This is not atomic by itself: `folder` should come from `atomic.staged`.
    """
    import zarr
    from zarr.storage import LocalStore

    group = zarr.open_group(LocalStore(Path(folder)), mode="a", zarr_format=3)
    values = {item.name: getattr(result, item.name) for item in fields(result)}
    images = {name: values.pop(name) for name in _IMAGES if values.get(name) is not None}
    copies = []
    for name, image in images.items():
        if name not in group:
            band_axis = {"data": result.settings.get("spectral_axis", -1), "abundances": -1}
            chunks = image_chunks(image.shape, band_axis.get(name))
            array = group.create_array(name, shape=image.shape, dtype=image.dtype, chunks=chunks)
            # Whole chunks of both arrays, so that none is decoded or written over and over.
            source = getattr(image, "chunksize", chunks)
            unit = [
                math.ceil(have / step) * step for have, step in zip(source, chunks, strict=True)
            ]
            copies += [(image, array, block) for block in blocks_of(image, unit)]
    for done, (image, array, block) in enumerate(copies):
        yield Progress("Saving", done / len(copies))
        array[block] = np.asarray(image[block])

    for name in _TABLES:
        if (table := values.pop(name, None)) is not None:
            table = np.asarray(table)
            chunks = tuple(max(size, 1) for size in table.shape)
            group.create_array(name, data=table, chunks=chunks, overwrite=True)
    record = {
        "format_version": FORMAT_VERSION,
        "kind": next(kind for kind, cls in _KINDS.items() if isinstance(result, cls)),
    }
    values["geometry"] = asdict(result.geometry)
    del values["sources"], values["_preparation"]
    # The marker goes in last, so that an unfinished folder never passes for a result.
    group.attrs[RESULT_KEY] = to_json(record | values)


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

    Raises `InputError` if the folder is not a result, is damaged, or is from a later release.
    """
    with reading(path) as folder:
        if not is_result_folder(folder):
            raise InputError(
                f"{folder.name} is not a saved result. Choose the .zarr folder that was saved "
                "after denoising or unmixing."
            )
        group = open_node(folder)
        record = from_json(group.attrs[RESULT_KEY])
        check_version(record, folder, FORMAT_VERSION)
        cls = _KINDS[record["kind"]]
        values: dict[str, Any] = {"sources": (folder,)}
        for name in (item.name for item in fields(cls)):
            if name in _OPTIONAL and name not in group:
                values[name] = None
            elif name in _IMAGES:
                array = checked(group[name], folder)
                check_size(folder, array.shape, array.dtype.itemsize)
                values[name] = open_array(array)
            elif name in _TABLES:
                values[name] = open_array(checked(group[name], folder), lazy=False)
            elif name in record:
                values[name] = _restored(name, record[name])
        return cls(**values)


def _restored(name: str, value: Any) -> Any:
    if name == "settings":
        return restore_settings(value)
    if name == "geometry":
        if place := value["georeference"]:
            place = Georeference(tuple(place["transform"]), place["epsg"], place["wkt"])
        axes, scale, origin, units = (tuple(value[k]) for k in ("axes", "scale", "origin", "units"))
        return Geometry(axes, scale, origin, units, place)
    return tuple(value) if isinstance(value, list) else value


def cube_of(result: UnmixResult | DenoiseResult) -> Cube:
    """The denoised cube, or an unmixing's maps as a cube with one band for each endmember."""
    if isinstance(result, DenoiseResult):
        return result.cube()
    return Cube(result.maps, geometry=result.geometry, name=result.name, sources=result.sources)


def endmembers_of(result: UnmixResult) -> Spectra:
    """An unmixing's endmembers, with NaN in the bands that were left out of the fit."""
    values = np.where(result.good_bands, result.endmembers, np.nan)
    return Spectra(
        values, result.names, result.band_centers, result.band_unit, sources=result.sources
    )

"""Whether a saved result has all its chunks. Zarr would read a lost one as zeros."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import split
from napari_tvnmf.model.errors import InputError

Region = tuple[slice, ...]

_NEVER_ALL_ZERO = ("shares", "good_bands")
# Version 1 called the background dark well before this much of a scene was black.
_MOST_BLACK = 0.25


def absent_chunks(array: Any, folder: Path) -> list[Region]:
    """The regions of an array in the result `folder` that have no file."""
    chunks, place = array.shards or array.chunks, folder / array.path
    present = {path.relative_to(place).as_posix() for path in place.rglob("*")}

    def key(region: Region) -> str:
        index = tuple(axis.start // size for axis, size in zip(region, chunks, strict=True))
        return str(array.metadata.encode_chunk_key(index))

    return [region for region in split(array.shape, chunks) if key(region) not in present]


def store_every_chunk(array: Any, folder: Path) -> None:
    """Write the chunks that Zarr left out as empty, so that an absent one always means damage."""
    if regions := absent_chunks(array, folder):
        import zarr

        # An array reads this as it opens. `Array.with_config` is newer than our lowest Zarr.
        with zarr.config.set({"array.write_empty_chunks": True}):
            storing = zarr.open_array(array.store, path=array.path, mode="r+")
        for region in regions:
            storing[region] = array.fill_value


def check_chunks(arrays: Mapping[str, Any], record: Mapping[str, Any], folder: Path) -> None:
    """Refuse a result that has lost a chunk."""
    for name, array in arrays.items():
        absent = absent_chunks(array, folder)
        if absent and (
            record["format_version"] > 1 or _cannot_be_zero(name, absent, arrays, record)
        ):
            raise damaged(folder, f"part of its '{name}'")


def damaged(folder: Path, lost: str) -> InputError:
    """The error for a result that is not whole."""
    return InputError(
        f"{folder.name} is damaged: {lost} is missing. Copy the whole folder again, or repeat "
        "the run."
    )


def _cannot_be_zero(
    name: str, absent: list[Region], arrays: Mapping[str, Any], record: Mapping[str, Any]
) -> bool:
    """Version 1 left out chunks of zeros, so only the rest of the result can tell of a loss."""
    array, settings = arrays[name], record["settings"]
    fraction = sum(math.prod(a.stop - a.start for a in region) for region in absent) / array.size
    if name == "abundances":
        totals = (array[region[:-1]].sum(axis=-1) for region in absent)
        return any((total < 0.99).any() for total in totals)
    if name == "residual":
        stated = record["details"].get("residual")
        return stated is not None and not math.isclose(_rms(array), stated, rel_tol=1e-4)
    if name == "brightness":
        if settings.get("brightness") == "off":
            return True
        if record["dark_background"]:
            return not np.allclose(_shares_of_amounts(arrays), arrays["shares"][:], atol=1e-4)
        return fraction > _MOST_BLACK and settings.get("weights") is None
    if name == "data":
        return _cannot_be_denoised(absent, fraction, arrays, settings)
    if name == "endmembers":
        return record["variance_explained"] not in (0, 1)
    if name in ("noise", "band_centers"):
        return bool(array.size > 1)
    return name in _NEVER_ALL_ZERO


def _cannot_be_denoised(
    absent: list[Region], fraction: float, arrays: Mapping[str, Any], settings: Mapping[str, Any]
) -> bool:
    """The automatic mode mixes a pixel's good bands, so it leaves all of them zero or none."""
    data, good = arrays["data"], arrays["good_bands"][:]
    if settings.get("weights") is not None or settings.get("method") != "tv":
        return (
            fraction == 1 and "objective_history" in arrays and arrays["objective_history"][:].any()
        )
    axis = settings.get("spectral_axis", -1) % data.ndim
    for region in absent:
        if good[region[axis]].any():
            spectra = data[(*region[:axis], slice(None), *region[axis + 1 :])].compress(good, axis)
            # A masked pixel is kept as it was, and counts may well be zero in some bands.
            if (np.nan_to_num(spectra) % 1).any():
                return True
    return fraction == 1


def _tiles(image: Any) -> Iterator[Region]:
    return iter(split(image.shape, image.chunks))


def _rms(image: Any) -> float:
    total, count = 0.0, 0
    for region in _tiles(image):
        values = image[region].astype(float)
        total, count = total + np.nansum(values**2), count + int((~np.isnan(values)).sum())
    return math.sqrt(total / max(count, 1))


def _shares_of_amounts(arrays: Mapping[str, Any]) -> Any:
    brightness, abundances = arrays["brightness"], arrays["abundances"]
    totals = np.zeros(abundances.shape[-1])
    for region in _tiles(brightness):
        amounts = abundances[region] * brightness[region][..., None].astype(float)
        totals += np.nansum(amounts.reshape(-1, len(totals)), axis=0)
    return totals / (totals.sum() or 1)

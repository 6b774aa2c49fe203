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
# Version 1 mostly called the background dark before this much of a scene was black.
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


def check_chunks(arrays: Mapping[str, Any], record: Mapping[str, Any], folder: Path) -> list[str]:
    """Refuse a result that has surely lost a chunk, and return warnings if it only may have."""
    doubts = []
    for name, array in arrays.items():
        if not (absent := absent_chunks(array, folder)):
            continue
        if record["format_version"] > 1 or _cannot_be_zero(name, absent, arrays, record):
            raise damaged(folder, f"part of its '{name}'")
        if _is_seldom_zero(name, absent, arrays, record):
            doubts.append(
                f"Part of the '{name}' in {folder.name} reads as zeros. Version 0.1 stored no "
                "zeros, so that is right if the input was blank or masked there. If it was not, "
                "copy the whole folder again."
            )
    return doubts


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
    if name == "abundances":
        totals = (arrays[name][region[:-1]].sum(axis=-1) for region in absent)
        return any((total < 0.99).any() for total in totals)
    if name == "residual":
        stated = record["details"].get("residual", math.nan)
        return math.isfinite(stated) and not math.isclose(
            _rms(arrays[name]), stated, rel_tol=1e-3, abs_tol=1e-12
        )
    if name == "brightness":
        return bool(record["settings"].get("brightness") == "off")
    if name == "endmembers":
        return record["variance_explained"] not in (0, 1)
    return name in _NEVER_ALL_ZERO


def _is_seldom_zero(
    name: str, absent: list[Region], arrays: Mapping[str, Any], record: Mapping[str, Any]
) -> bool:
    """Whether zeros there would be unusual, though a mask or a blank input can cause them."""
    array, settings = arrays[name], record["settings"]
    fraction = sum(math.prod(a.stop - a.start for a in region) for region in absent) / array.size
    if name == "brightness":
        if record["dark_background"]:
            return not np.allclose(_shares_of_amounts(arrays), arrays["shares"][:], atol=1e-4)
        return fraction > _MOST_BLACK and settings.get("weights") is None
    if name == "data":
        is_automatic = settings.get("weights") is None and settings.get("method") == "tv"
        return fraction == 1 or (is_automatic and _has_partial_spectra(absent, arrays, settings))
    return name in ("noise", "band_centers") and array.size > 1


def _has_partial_spectra(
    absent: list[Region], arrays: Mapping[str, Any], settings: Mapping[str, Any]
) -> bool:
    """The automatic mode mixes a pixel's good bands, so it leaves all of them zero or none."""
    data, good = arrays["data"], arrays["good_bands"][:]
    axis = settings.get("spectral_axis", -1) % data.ndim
    for region in absent:
        if good[region[axis]].any():
            spectra = data[(*region[:axis], slice(None), *region[axis + 1 :])].compress(good, axis)
            # A masked pixel is kept as it was, and counts may well be zero in some bands.
            if (np.nan_to_num(spectra) % 1).any():
                return True
    return False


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

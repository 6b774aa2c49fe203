"""An unmixing's maps as numbers, region by region."""

import math
from collections import Counter
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray, block_shape, split
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.presentation.materials import signal_unit
from napari_tvnmf.model.results import UnmixResult, amounts_of, as_maps, signal_per_amount
from napari_tvnmf.model.steps import Progress, Steps, finish
from napari_tvnmf.model.units import convert, is_length

Table = dict[str, Array]


def region_table(result: UnmixResult, labels: Any) -> Table:
    """Each region's size, and how much of each material it holds.

    Parameters
    ----------
    result
        An unmixing. Its `maps` are measured, a few rows at a time.
    labels
        Whole numbers over (..., y, x), or over (y, x) for every plane. 0 is no region.

    Returns
    -------
    dict
        Columns for `pandas.DataFrame` or a Labels layer's `features`, with one row per region.
        An axis that is not spatial, such as time, gets a column, and a row for each of its steps.

        - "label", and the same as "index", by which napari finds a label's row.
        - "pixels"; "area", or "volume" for a z-stack, and its "unit".
        - "fitted pixels": those that have a value. The rest is measured on them.
        - "saturated pixels", if the cube has any: those whose clipped bands had to be restored.
        - "NAME mean" and "NAME std" for each material: the mean and the standard deviation.
        - "NAME error": the mean's standard error, from `abundance_error` or from the spread,
          whichever is larger. It leaves out what is uncertain in the spectra themselves.
        - "NAME signal" and "NAME total": the mean and the sum of `signal`, whatever the maps show.
          These are the numbers to compare between images. "signal unit" names their unit.
    """
    return finish(region_table_steps(result, labels))


def region_table_steps(result: UnmixResult, labels: Any) -> Steps[Table]:
    """`region_table`, with progress."""
    if not isinstance(result, UnmixResult):
        raise InputError(f"A table needs an unmixing, not a {type(result).__name__}. Unmix first.")
    shape, geometry = tuple(result.brightness.shape), result.geometry
    labels = checked_labels(labels, shape)
    apart = [axis for axis in range(len(shape) - 2) if not _is_depth(geometry, axis)]
    size = block_shape(result.abundances.shape)
    blocks = split(shape, [1 if axis in apart else step for axis, step in enumerate(size)])
    keys, parts, clipped = [], [], []
    for done, block in enumerate(blocks):
        yield Progress("Measuring the regions", done / len(blocks))
        found, part = _block_sums(result, labels, block)
        place = [np.full(len(found), block[axis].start) for axis in apart]
        keys.append(np.column_stack([found, *place]))
        parts.append(part)
        if result.saturated is not None:
            clipped.append(_counts(found, labels, block, np.asarray(result.saturated[block])))
    rows, row_of = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    pixels, fitted, mean, squares, variances = _pooled(parts, row_of.ravel(), len(rows))

    table = {"label": rows[:, 0], "index": rows[:, 0].copy()}
    table |= {geometry.axes[axis]: rows[:, 1 + at] for at, axis in enumerate(apart)}
    quantity, pixel_size, unit = _pixel_size(geometry, apart)
    table |= {
        "pixels": pixels.astype(int),
        quantity: pixels * pixel_size,
        "unit": np.full(len(rows), unit),
        "fitted pixels": fitted[:, 0].astype(int),
    }
    if clipped:
        counts = np.bincount(row_of.ravel(), np.concatenate(clipped), len(rows))
        table["saturated pixels"] = counts.astype(int)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt(squares / np.where(fitted > 0, np.maximum(fitted - 1, 1), 0))
        error = np.maximum(spread / np.sqrt(fitted), np.sqrt(variances) / fitted)
    if result.abundance_error is None:
        error[fitted[:, 0] < 2] = np.nan
    means, signal = np.split(np.where(fitted > 0, mean, np.nan), 2, axis=1)
    columns = {"mean": means, "std": spread, "error": error}
    columns |= {"signal": signal, "total": signal * fitted}
    for index, name in enumerate(_distinct(result.names)):
        table |= {f"{name} {word}": values[:, index] for word, values in columns.items()}
    return table | {"signal unit": np.full(len(rows), signal_unit(result))}


def checked_labels(labels: Any, shape: tuple[int, ...]) -> LazyArray:
    """`labels` as an array, if they suit an image of `shape`."""
    if not (hasattr(labels, "shape") and hasattr(labels, "dtype")):
        labels = np.asarray(labels)
    if tuple(labels.shape) not in (shape, shape[-2:]):
        raise InputError(
            f"The labels have shape {tuple(labels.shape)}, but the image has shape {shape}. "
            "Give one whole number for each pixel, and 0 outside the regions."
        )
    if np.dtype(labels.dtype).kind not in "buif":
        raise InputError(f"The labels have type {labels.dtype}. Give whole numbers.")
    return labels


def whole_labels(labels: LazyArray) -> Array:
    """`labels` in memory, with NaN as no region, if they are whole numbers."""
    values = np.asarray(labels)
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), 0, values)
        if not (np.isfinite(values) & (values == values.round())).all():
            raise InputError("The labels have fractions. Give each region one whole number.")
    return values


def _block_sums(
    result: UnmixResult, labels: LazyArray, block: tuple[slice, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """A block's labels, and for each its pixels, fitted pixels, mean, squares and variances.

    The last three have a column for each map, and then one for each material's signal.
    """
    part = whole_labels(labels[block[-len(labels.shape) :]])
    part = np.broadcast_to(part, [axis.stop - axis.start for axis in block])
    inside = part != 0
    found, row_of = np.unique(part[inside].astype(np.int64), return_inverse=True)

    def read(image: LazyArray) -> Array:
        if not len(found):
            return np.empty((0, *image.shape[len(block) :]))
        return np.asarray(image[block])[inside].astype(float)

    brightness, fractions = read(result.brightness), read(result.abundances)
    signal = amounts_of(fractions, brightness) * signal_per_amount(result)
    values = np.hstack([as_maps(result, fractions, brightness), signal])
    errors = 0 * fractions if result.abundance_error is None else read(result.abundance_error)
    errors = np.hstack([as_maps(result, errors, brightness), 0 * signal])
    pixels, valid = np.bincount(row_of, minlength=len(found)), np.isfinite(values).all(axis=1)
    values, errors, row_of = values[valid], errors[valid], row_of[valid]
    fitted = np.bincount(row_of, minlength=len(found))[:, None]
    mean = _sums(values, row_of, len(found)) / np.maximum(fitted, 1)
    squares = _sums((values - mean[row_of]) ** 2, row_of, len(found))
    return found, (pixels, fitted, mean, squares, _sums(errors**2, row_of, len(found)))


def _counts(found: Array, labels: LazyArray, block: tuple[slice, ...], marked: Array) -> Array:
    """How many of a block's `marked` pixels have each of its labels, which are `found`."""
    part = np.broadcast_to(whole_labels(labels[block[-len(labels.shape) :]]), marked.shape)
    return np.bincount(np.searchsorted(found, part[marked & (part != 0)]), minlength=len(found))


def _pooled(parts: list[tuple[Array, ...]], row_of: Array, n_rows: int) -> tuple[Array, ...]:
    """The blocks' figures as one set. Squares are about the mean, so a small spread stays exact."""
    pixels, counts, means, squares, variances = map(np.concatenate, zip(*parts, strict=True))
    fitted = _sums(counts, row_of, n_rows)
    mean = _sums(counts * means, row_of, n_rows) / np.maximum(fitted, 1)
    squares = _sums(squares + counts * (means - mean[row_of]) ** 2, row_of, n_rows)
    pixels = np.bincount(row_of, pixels, n_rows)
    return pixels, fitted, mean, squares, _sums(variances, row_of, n_rows)


def _sums(values: Array, row_of: Array, n_rows: int) -> Array:
    return np.column_stack([np.bincount(row_of, column, n_rows) for column in values.T])


def _is_depth(geometry: Geometry, axis: int) -> bool:
    return geometry.axes[axis].lower() == "z" or is_length(geometry.units[axis])


def _pixel_size(geometry: Geometry, apart: list[int]) -> tuple[str, float, str]:
    """What a region's size is called, that of one pixel, and its unit."""
    axes = [axis for axis in range(len(geometry.axes)) if axis not in apart]
    quantity, power, element = (
        ("area", "²", "pixel") if len(axes) == 2 else ("volume", "³", "voxel")
    )
    unit, units = geometry.units[-1], {geometry.units[axis] for axis in axes}
    if unit is None or not (len(units) == 1 or all(map(is_length, units))):
        return quantity, 1.0, element
    steps = (convert(geometry.scale[axis], str(geometry.units[axis]), unit) for axis in axes)
    return quantity, abs(math.prod(map(float, steps))), unit + power


def _distinct(names: tuple[str, ...]) -> list[str]:
    counts = Counter(names)
    return [f"{name} #{at}" if counts[name] > 1 else name for at, name in enumerate(names, 1)]

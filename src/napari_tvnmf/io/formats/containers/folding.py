"""Cubes stored as a bands × pixels matrix, with the size of the image beside it."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_tvnmf.io.arrays.blocks import BLOCK_BYTES
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray, selected
from napari_tvnmf.io.arrays.window import Window, is_loaded_whole, whole_window
from napari_tvnmf.io.formats.containers.conventions import describe
from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.model.arrays import Array

_ROWS = r"(n|num)?_?(rows?|lines?|lin)|(im\w*_?)?height|h|nr|nl|ny|size_?y|m|n1"
_COLUMNS = r"(n|num)?_?(cols?|columns?|samples?)|(im\w*_?)?width|w|nc|ns|nx|size_?x|n|n2"
_SIZE = r"(im|img|image|cube|data|map)?_?(size|sz|shape|dims?|dimensions)"


def _read_folded(flat: Window, shape: tuple[int, int, int], key: Key) -> Array:
    """A (pixel, band) window as (slow, fast, band), where pixel = slow × run + fast."""
    (slow, fast, bands), run = selected(shape, key), shape[1]
    values = np.empty((len(slow), len(fast), len(bands)), flat.dtype)
    batch = BLOCK_BYTES // (run * len(bands) * flat.dtype.itemsize * slow.step) + 1
    for start in range(0, len(slow), batch):
        lines = slow[start : start + batch]
        image = flat[lines[0] * run : (lines[-1] + 1) * run, key[2]].reshape(-1, run, len(bands))
        values[start : start + batch] = image[:: lines.step, key[1]]
    return values


def image_size(container: Container, matrix: Variable) -> tuple[int, int] | None:
    """The stated rows and columns whose product is the length of one side of `matrix`."""

    def stated(pattern: str, sizes: tuple[int, ...]) -> list[list[float]]:
        found = container.near(matrix.name, pattern)
        return [item.read().ravel().tolist() for item in found if item.size in sizes]

    pairs = [size[:2] for size in stated(_SIZE, (2, 3))]
    pairs += [rows + columns for rows in stated(_ROWS, (1,)) for columns in stated(_COLUMNS, (1,))]
    for rows, columns in pairs:
        if rows * columns in matrix.shape and rows >= 1 and rows % 1 == columns % 1 == 0:
            return int(rows), int(columns)
    return None


def fold(container: Container, matrix: Variable, size: tuple[int, int]) -> Layout:
    """The matrix as a cube of `size`."""
    rows, columns = size
    is_dataset = any(container.near(matrix.name, "imagesize"))
    fits = [axis for axis in (0, 1) if matrix.shape[axis] == rows * columns]
    pixel_axis = fits[0] if is_dataset else fits[-1]
    flat = describe(container, matrix, 1 - pixel_axis)
    pixels = whole_window(flat.stored, (pixel_axis, 1 - pixel_axis))
    guesses = []
    if (by_column := _runs_down_columns(pixels, size)) is None:
        # MATLAB counts pixels down the columns and Python along the rows, but both write .mat.
        is_hysupp = all(any(container.near(matrix.name, name)) for name in ("h", "w", "p", "l"))
        by_column = container.is_matlab and not is_hysupp
        if rows != columns and min(size) > 1 and not is_dataset:  # a square would only be mirrored
            way = "down the columns" if by_column else "along the rows"
            guesses = [f"The pixels of {matrix.name} are taken to run {way} of {rows} × {columns}."]
    shape = (*(size[::-1] if by_column else size), pixels.shape[1])
    stored: StoredArray = ArrayReader(shape, pixels.dtype, partial(_read_folded, pixels, shape))
    if is_loaded_whole(matrix.stored):
        stored = pixels.read().reshape(shape)

    # WITec exports a DataSet object, whose cell arrays hold a scale and its unit per axis.
    group = matrix.name.rpartition("/")[0]
    y = _cell_axis(container, f"{group}/imageaxisscale/0", "y") or Axis("y")
    x = _cell_axis(container, f"{group}/imageaxisscale/1", "x") or Axis("x")
    bands = _cell_axis(container, f"{group}/axisscale/1", "") or flat.axes[1 - pixel_axis]
    axes = [x, y, bands] if by_column else [y, x, bands]
    return replace(flat, stored=stored, axes=axes, band_axis=2, guesses=guesses)


def _cell_axis(container: Container, row: str, name: str) -> Axis | None:
    row = row.lstrip("/")
    for variable in container.variables:
        if variable.name in (f"{row},0", row):
            unit = container.texts.get(f"{row},1", [None])[0]
            return replace(variable.as_axis(name), unit=unit)
    return None


def _runs_down_columns(pixels: Window, size: tuple[int, int]) -> bool | None:
    """Which way the pixels are counted, if the image itself shows it."""
    rows, columns = size
    if rows != columns and min(size) >= 16:
        middle = pixels.shape[1] // 2
        sample = pixels[: 64 * max(size), middle : middle + 8].astype(float)
        levels = np.nan_to_num(sample, posinf=0, neginf=0).mean(axis=1)
        if (down := _repeats_every(levels, rows)) != _repeats_every(levels, columns):
            return down
    return None


def _repeats_every(levels: Array, line: int) -> bool:
    """Pixels a whole line apart are neighbours, and so more alike than at any lag close by."""
    lags = (line, line - 1, line + 1, 1)
    at, before, after, adjacent = (np.abs(levels[lag:] - levels[:-lag]).mean() for lag in lags)
    return bool(max(at / 0.9, adjacent) < min(before, after))

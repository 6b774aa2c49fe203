"""Which of a container's arrays is the cube, and which of its axes holds the bands."""

import math
import re
from dataclasses import replace
from functools import partial

import numpy as np

from napari_tvnmf.io.arrays.blocks import BLOCK_BYTES
from napari_tvnmf.io.arrays.opening import loaded_to_judge
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray, selected
from napari_tvnmf.io.arrays.window import Window, is_loaded_whole, whole_window
from napari_tvnmf.io.files.limits import LAZY_BYTES
from napari_tvnmf.io.formats.containers import cytospec, prisma
from napari_tvnmf.io.formats.containers.conventions import describe, dimension, stated_centers
from napari_tvnmf.io.formats.containers.variables import BAND_CENTERS, Container, Variable
from napari_tvnmf.io.metadata.attributes import as_text
from napari_tvnmf.io.metadata.layout import SPECTRAL_UNITS, Axis, Layout, axis_guess, checked_axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectral_axis import guess_spectral_axis
from napari_tvnmf.model.units import known_unit

_BAND_DIMENSION = rf"{BAND_CENTERS}|.*(band|spectr|channel).*|c|w"
_NOT_A_CUBE = (
    r"(.*_)?(gt|labels?|masks?|flags?|qa|rgb|preview|thumbnail|std|err|errors?)(_.*)?"
    r"|.*(abund|ground_?truth|uncert|quality|_err_).*"
)
# A file with more cubes than this has no one cube with its companions.
_MOST_COMPARED = 32
_CUBE = "a cube: a 3-D array, or bands × pixels with the image size beside it (nRow and nCol)"
_ROWS = r"(n|num)?_?(rows?|lines?|lin)|(im\w*_?)?height|h|nr|nl|ny|size_?y|m|n1"
_COLUMNS = r"(n|num)?_?(cols?|columns?|samples?)|(im\w*_?)?width|w|nc|ns|nx|size_?x|n|n2"
_SIZE = r"(im|img|image|cube|data|map)?_?(size|sz|shape|dims?|dimensions)"


def read_cube(container: Container, wanted: str | None, spectral_axis: int | None) -> Cube:
    """The container's cube, or the array called `wanted`."""
    if product := prisma.layout(container, wanted) or cytospec.layout(container, wanted):
        return product.to_cube(container.path)
    candidates = cube_candidates(container)
    variable = container.choose(candidates if wanted else _likeliest(container), wanted, _CUBE)
    if len(variable.shape) == 2 and (size := image_size(container, variable)):
        layout = fold(container, variable, size)
    elif len(variable.shape) < 2:
        raise InputError(f"{variable.name} has shape {variable.shape}, so it is not {_CUBE}.")
    elif spectral_axis is not None:
        layout = describe(container, variable, checked_axis(spectral_axis, variable.shape))
    else:
        band, stated = _band_axis(container, variable), _stated_band_axis(container, variable)
        if stated is None and _is_unlabelled(container, variable):
            band = guess_spectral_axis(loaded_to_judge(variable.stored), usual=band)
        layout = describe(container, variable, band)
        if stated is None:
            layout = replace(layout, guesses=[axis_guess(variable.shape, band)])
    # Another array is no rival if this one has band centres that do not fit it.
    n_bands = layout.stored.shape[layout.band_axis]
    has_centers = layout.axes[layout.band_axis].values is not None
    others = [item for item in candidates if not wanted and item is not variable]
    if rivals := [item.name for item in others if not has_centers or n_bands in item.shape]:
        guess = (
            f"The array {variable.name} is taken as the cube, and not {', '.join(rivals[:5])}. "
            "If that is wrong, name the variable."
        )
        layout = replace(layout, guesses=[guess, *layout.guesses])
    return layout.to_cube(container.path)


def cube_candidates(container: Container) -> list[Variable]:
    """Every array that has the shape of a cube."""
    wide = (item for item in container.variables if sum(size > 1 for size in item.shape) >= 2)
    return [item for item in wide if len(item.shape) > 2 or image_size(container, item)]


def is_plainly_a_cube(container: Container) -> bool:
    """Whether there is a cube that is not just as likely a picture or a stack of pictures."""
    return any(
        len(item.shape) == 2
        or _stated_band_axis(container, item) is not None
        or container.band_centers(item.name, item.shape)
        or (not {"z", "t", "time"} & set(item.dimensions) and item.shape[-1] > 4)
        for item in cube_candidates(container)[:_MOST_COMPARED]
    )


def _likeliest(container: Container) -> list[Variable]:
    """The candidates that remain when each kind of companion array is set aside in turn."""
    candidates = cube_candidates(container)
    if not 2 <= len(candidates) <= _MOST_COMPARED:
        return candidates
    axes = {item: _band_axis(container, item) for item in candidates}
    depths = {item: item.shape[axis] for item, axis in axes.items()}
    deepest = max(depths.values())
    tests = (
        lambda item: _is_nexus_signal(container, item),
        lambda item: not item.is_called(_NOT_A_CUBE),
        lambda item: as_text(item.attribute("image_subclass")) != "IMAGE_TRUECOLOR",
        lambda item: depths[item] > min(deepest / 4, 20),
        lambda item: depths[item] == deepest or not _sums_to_one(item, axes[item]),
        lambda item: depths[item] == deepest or not _counts_endmembers(container, item, deepest),
        lambda item: not any(_is_unfolded_copy(item, other) for other in candidates),
    )
    for test in tests:
        if len(candidates) > 1:
            candidates = [item for item in candidates if test(item)] or candidates
    return candidates


def _is_nexus_signal(container: Container, variable: Variable) -> bool:
    """NeXus names, on each group, the array that is to be plotted."""
    group, _, name = variable.name.rpartition("/")
    return container.texts.get(f"{group}/signal".lstrip("/")) == [name]


def _stated_band_axis(container: Container, variable: Variable) -> int | None:
    """The band axis, if the file leaves no doubt of it."""
    shape = variable.shape
    if len(shape) == 2 and (size := image_size(container, variable)):
        return 0 if shape[1] == math.prod(size) else 1
    named = [name.casefold() for name in variable.dimensions]
    for axis, name in enumerate(named):
        if shape[axis] > 1 and re.fullmatch(_BAND_DIMENSION, name):
            return axis
    spectral = [
        axis
        for axis, name in enumerate(variable.dimensions)
        if known_unit(dimension(container, variable, name, shape[axis]).unit) in SPECTRAL_UNITS
    ]
    if len(spectral) == 1:
        return spectral[0]
    if len(fitting := _axes_with_centers(container, variable)) == 1:
        return fitting[0]
    interleave = as_text(variable.attribute("interleave")).casefold()
    if len(shape) == 3 and interleave in ("bsq", "bil", "bip") and not fitting:
        return ("bsq", "bil", "bip").index(interleave)
    others = [axis for axis, name in enumerate(named) if Axis(name).role is None]
    return others[0] if len(others) == 1 and len(shape) > 2 else None


def _axes_with_centers(container: Container, variable: Variable) -> list[int]:
    last = len(variable.shape) - 1
    axes = (last, *range(last))
    return [axis for axis in axes if stated_centers(container, variable, variable.shape[axis])]


def _is_unlabelled(container: Container, variable: Variable) -> bool:
    """Whether neither the axes' names nor band centres speak for one end of the array."""
    fitting = _axes_with_centers(container, variable)
    is_named = any(Axis(name).role for name in variable.dimensions)
    return not is_named and (not fitting or {0, 2} <= set(fitting))


def _band_axis(container: Container, variable: Variable) -> int:
    shape, last = variable.shape, len(variable.shape) - 1
    if (stated := _stated_band_axis(container, variable)) is not None:
        return stated
    if fitting := _axes_with_centers(container, variable):
        return fitting[0]
    if len(shape) > 2 and [Axis(name).role for name in variable.dimensions[-2:]] == ["y", "x"]:
        return last - 2
    return guess_spectral_axis(variable, usual=last)


def _sums_to_one(variable: Variable, axis: int) -> bool:
    key = [slice(0, 16)] * len(variable.shape)
    key[axis] = slice(None)
    corner = whole_window(variable.stored)[tuple(key)]
    sums = corner.sum(axis, dtype=float)
    sums = sums[np.isfinite(sums) & (sums != 0)]
    return bool(sums.size and np.allclose(sums, 1, atol=0.02))


def _counts_endmembers(container: Container, variable: Variable, n_bands: int) -> bool:
    """Whether a bands × n matrix lies beside an array that is n deep."""
    depth = variable.shape[_band_axis(container, variable)]
    return any(sorted(item.shape) == [depth, n_bands] for item in container.variables)


def _is_unfolded_copy(flat: Variable, cube: Variable) -> bool:
    return (
        len(flat.shape) == 2 < len(cube.shape)
        and flat.size == cube.size
        and (flat.size < LAZY_BYTES or is_loaded_whole(flat.stored))
        and math.isclose(flat.read().sum(dtype=float), cube.read().sum(dtype=float), rel_tol=1e-9)
    )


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
    """A bands × pixels matrix as a cube of `size`."""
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

"""A cube kept as one image per band: a folder of them, or a list of files."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.guarding import guarded
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, stacked
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files.failures import reading
from napari_tvnmf.io.files.stamps import snapshots_of
from napari_tvnmf.io.formats.tiff import reader as tiff
from napari_tvnmf.io.metadata.band_names import axis_from_names, with_decimal_points
from napari_tvnmf.io.metadata.layout import Axis, Layout, plain_name
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import AmbiguousFileError, InputError
from napari_tvnmf.model.spectral_axis import AxisGuess

_TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
SUFFIXES = (*_TIFF_SUFFIXES, ".png", ".bmp", ".jpg", ".jpeg", ".jp2", ".pgm")
_NOT_A_BAND = re.compile(
    r"(?<![a-z])(dark|white|flat|mask|labels?|gt|qa|rgb|preview|thumb(nail)?|overview|overlay"
    r"|merged?|composite)(ref|field)?(?![a-z])",
    re.IGNORECASE,
)
# How microscopes number the other axes, as in "cells_t02_z005_ch01".
_COUNTERS = {
    axis: re.compile(rf"(?<![a-z])(?:{letters})(\d+)(?![\d.]|\s?nm)", re.IGNORECASE)
    for axis, letters in (("position", "s|pos|xy"), ("t", "t"), ("z", "z"))
}
_FEWEST_IN_A_SERIES = 3
_SAMPLE_FILES = 8


def images_in(folder: Path) -> list[Path]:
    """The images in a folder, without hidden files."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return [path for path in visible if path.suffix.lower() in SUFFIXES and path.is_file()]


def identify_folder(folder: Path) -> str | None:
    """A cube, unless the images are colour pictures or cubes themselves."""
    return identify_files(images_in(folder), all_of_them=False)


def identify_files(paths: Sequence[Path], *, all_of_them: bool = True) -> str | None:
    """A cube if the files are grey images of one size, judged by a few of them."""
    files = natural_order(paths)
    bands = [_band(path) for path in files[:: len(files) // _SAMPLE_FILES + 1]]
    shapes = Counter(band.stored.shape for band in bands if band)
    needed = len(bands) if all_of_them else max(len(bands) / 2, 2)
    return "cube" if max(shapes.values(), default=0) >= needed else None


def read_folder(folder: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """The series of images in a folder, or the one named by `variable`."""
    images = natural_order(images_in(folder))
    if images[0].suffix.lower() in _TIFF_SUFFIXES and tiff.is_part_of_a_set(images[0]):
        return tiff.read_cube(images[0], variable, spectral_axis)
    files = _series(folder, images, variable)
    bands = {path: band for path in files if (band := _band(path))}
    if len(bands) < 2:
        raise InputError(
            f"The folder {folder.name} does not hold one grey image per band. Choose a file in it."
        )
    usual = Counter(band.stored.shape for band in bands.values()).most_common(1)[0][0]
    patterns = {_pattern(path) for path, band in bands.items() if band.stored.shape == usual}
    # A file that is named like the bands must be one of them, or a band would be lost unnoticed.
    kept = [path for path in files if _pattern(path) in patterns]
    cube = _assemble(kept, [bands.get(path) for path in kept], folder.name, spectral_axis)
    if variable is None and (left_out := [path.name for path in images if path not in kept]):
        listed = ", ".join(left_out[:5]) + ", …" * (len(left_out) > 5)
        cube.guesses += (f"These images are taken not to be bands, and left out: {listed}.",)
    return cube


def read_files(paths: Sequence[Path], spectral_axis: int | None) -> Cube:
    """The files as the bands of one cube."""
    files = natural_order(paths)
    shared = os.path.commonprefix([plain_name(path) for path in files])  # noqa: RUF071
    name = re.sub(r"([\W_]+(ch?|b|band))?[\W_\d]*$", "", shared, flags=re.IGNORECASE)
    return _assemble(files, list(map(_band, files)), name or files[0].parent.name, spectral_axis)


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted by the values of the numbers in their names.

    >>> [str(path) for path in natural_order(map(Path, ["B10", "B8A", "b2", "B8"]))]
    ['b2', 'B8', 'B8A', 'B10']
    """

    def key(path: Path, number: str) -> tuple[Any, ...]:
        name = with_decimal_points(str(path.with_name(plain_name(path)))).casefold()
        parts = re.split(number, name)
        return tuple(float(part) if index % 2 else part for index, part in enumerate(parts))

    files, number = sorted(set(paths)), r"(\d+(?:\.\d+)?)"
    if len({key(path, number) for path in files}) < len(files):
        number = r"(\d+)"  # with both "1.1" and "1.10", the point is no decimal mark
    return sorted(files, key=lambda path: key(path, number))


def _pattern(path: Path) -> str:
    return re.sub(r"\d+(\.\d+)?", "*", with_decimal_points(path.stem)) + path.suffix


def _series(folder: Path, images: list[Path], wanted: str | None) -> list[Path]:
    """The files that belong together, in a folder that may hold previews or a second cube."""
    groups = defaultdict(list)
    for path in images:
        groups[_pattern(path)].append(path)
    if wanted is not None:
        if not (named := groups.get(wanted) or [path for path in images if path.match(wanted)]):
            raise InputError(
                f"The folder {folder.name} has no images called {wanted!r}. "
                f"It holds: {', '.join(list(groups)[:30])}."
            )
        return named
    # Previews are usually pictures, where the measurements are TIFF.
    files = [path for path in images if not _NOT_A_BAND.search(path.stem)] or images
    endings = Counter(path.suffix.lower().replace(".tiff", ".tif") for path in files)
    ending = max(endings, key=lambda ending: (endings[ending], ending in _TIFF_SUFFIXES))
    files = [path for path in files if path.suffix.lower().startswith(ending)]
    if len(files) < 2:
        return images
    series = [
        pattern
        for pattern, paths in groups.items()
        if paths[0] in files and len(set(map(_band_name, paths))) >= _FEWEST_IN_A_SERIES
    ]
    if len(series) > 1:
        raise AmbiguousFileError(
            f"The folder {folder.name} holds several series of images: {', '.join(series[:30])}. "
            "Name one of them as the variable, or '*' for all.",
            series,
        )
    return files


def _band_name(path: Path) -> str:
    name = plain_name(path)
    for counter in _COUNTERS.values():
        name = counter.sub("", name)
    return name


def _band(path: Path) -> Layout | None:
    """One file as (1, ..., y, x), or None if it holds several bands."""
    with reading(path):
        if path.suffix.lower() in _TIFF_SUFFIXES:
            layout = tiff.read_band(path)
            if layout is None or layout.stored.shape[layout.band_axis] == 1:
                return layout
            values = np.moveaxis(whole_window(layout.stored).read(), layout.band_axis, -1)
        elif path.suffix.lower() in SUFFIXES:
            values = _decode(path)
        else:
            return None
    if values.ndim == 2:
        stored: Any = ArrayReader(values.shape, values.dtype, partial(_decode, path), values.shape)
    else:
        # Microscopes export a channel as grey or in one tint, where each colour is it or is zero.
        colours = values[..., : 3 if values.shape[-1] > 2 else 1]
        stored = colours.max(axis=-1)
        if not all(not c.any() or np.array_equal(c, stored) for c in np.moveaxis(colours, -1, 0)):
            return None
    return Layout(stacked((stored,), (1,)), [Axis(), Axis("y"), Axis("x")], 0)


def _decode(path: Path, key: Key = ()) -> Array:
    from PIL import Image

    with Image.open(path) as image:
        return np.asarray(image)[key]  # a palette only tints the values, so it is not applied


def _assemble(
    files: list[Path], layouts: list[Layout | None], name: str, spectral_axis: int | None
) -> Cube:
    bands: dict[Path, Layout] = {}
    for path, layout in zip(files, layouts, strict=True):
        if layout is None:
            raise InputError(
                f"{path.name} is not a grey image of one band. Leave it out, or open it by itself."
            )
        bands[path] = layout
        if (shape := layout.stored.shape[1:]) != (usual := bands[files[0]].stored.shape[1:]):
            raise InputError(
                f"{path.name} has shape {shape}, but {files[0].name} has {usual}. "
                "Every band must have the same size: leave it out, or resample it."
            )
    counted, grid = _arrange(files)
    centers = _centers(list(grid.reshape(-1, grid.shape[-1])[0]), bands)
    first = bands[files[0]]
    planes = [whole_window(bands[path].stored, range(1, len(first.axes))) for path in grid.flat]
    parts = [guarded(plane, snapshots_of([p])) for plane, p in zip(planes, grid.flat, strict=True)]
    layout = Layout(
        stacked(parts, grid.shape),
        [*map(Axis, counted), centers, *first.axes[1:]],
        len(counted),
        georeference=first.georeference,
        other_sources=[other for p in grid.flat for other in (p, *bands[p].other_sources)],
        is_guarded=True,
    )
    cube = layout.to_cube(grid.flat[0], spectral_axis)
    cube.name = name
    if centers.values is None and len(set(map(_band_name, files))) == 1:
        guess = AxisGuess("The names count slices, times or positions, which are taken as bands.")
        cube.guesses += (guess,)
    return cube


def _arrange(files: list[Path]) -> tuple[list[str], Array]:
    """The axes that the names count beside the bands, and the files laid out along them."""
    keys: dict[str, list[Any]] = {}
    for axis, counter in _COUNTERS.items():
        numbers = [int(found[-1]) for path in files if (found := counter.findall(plain_name(path)))]
        if len(numbers) == len(files) and len(set(numbers)) > 1:
            keys[axis] = numbers
    names = list(map(_band_name, files))
    if len(set(names)) > 1:
        ranks = {name: rank for rank, name in enumerate(dict.fromkeys(names))}
        keys["band"] = [ranks[name] for name in names]
    indices = [np.unique(values, return_inverse=True)[1] for values in keys.values()]
    if len(keys) < 2 or len(set(names)) == len(names):
        return [], np.array(files, object)
    shape = [int(index.max()) + 1 for index in indices]
    if not len(files) == np.prod(shape) == len(set(zip(*indices, strict=True))):
        sizes = " × ".join(f"{size} ({axis})" for axis, size in zip(keys, shape, strict=True))
        raise InputError(
            f"The names in {files[0].parent.name} count {sizes} images, but there are "
            f"{len(files)}. Add those that are missing, or choose the files of one image."
        )
    grid = np.empty(shape, object)
    grid[tuple(indices)] = files
    return list(keys)[:-1], grid


def _centers(files: list[Path], bands: dict[Path, Layout]) -> Axis:
    """From each file's own tags, or else from the names."""
    tagged = [bands[path].axes[0] for path in files]
    values = [center[0] for axis in tagged if (center := axis.coordinates(1)) is not None]
    if len(values) == len(files) and len({axis.unit for axis in tagged}) == 1 and np.ptp(values):
        return Axis("", tagged[0].unit, np.array(values))
    return axis_from_names(list(map(plain_name, files)), bare=False)

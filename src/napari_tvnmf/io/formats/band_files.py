"""A cube kept as one image per band: a folder of them, or a list of files."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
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
from napari_tvnmf.io.metadata import file_names
from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.io.metadata.channels import samples_a_spectrum
from napari_tvnmf.io.metadata.layout import Axis, Layout, plain_name
from napari_tvnmf.io.metadata.modality import dye_in
from napari_tvnmf.io.metadata.ome_xml import EMISSION
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import AmbiguousFileError, InputError

_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".stk")
SUFFIXES = (*_TIFF_SUFFIXES, ".png", ".bmp", ".jpg", ".jpeg", ".jp2", ".pgm")
_NOT_A_BAND = re.compile(
    r"(?<![a-z])(dark|white|flat|mask|labels?|gt|qa|rgb|preview|thumb(nail)?|overview|overlay"
    r"|merged?|composite)(ref|field)?(?![a-z])",
    re.IGNORECASE,
)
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
    if _is_one_set(files, all_of_them=all_of_them):
        return "cube"
    stacks = _are_channels(files)
    bands = [_band(path, stacks) for path in files[:: len(files) // _SAMPLE_FILES + 1]]
    shapes = Counter(band.stored.shape for band in bands if band)
    needed = len(bands) if all_of_them else max(len(bands) / 2, 2)
    return "cube" if max(shapes.values(), default=0) >= needed else None


def read_folder(folder: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """The series of images in a folder, or the one named by `variable`."""
    images = natural_order(images_in(folder))
    if _is_one_set(images, all_of_them=False):
        return _named(tiff.read_cube(images[0], variable, spectral_axis), folder.name)
    files = _series(folder, images, variable)
    stacks = _are_channels(files)
    bands = {path: band for path in files if (band := _band(path, stacks))}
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
    name = name or files[0].parent.name
    if _is_one_set(files, all_of_them=True):
        cube = _named(tiff.read_cube(files[0], None, spectral_axis), name)
        if len(whole := tiff.files_of_set(files[0])) > len(files):
            cube.guesses += (f"These are among the {len(whole)} files of one image, taken whole.",)
        return cube
    stacks = _are_channels(files)
    return _assemble(files, [_band(path, stacks) for path in files], name, spectral_axis)


def _is_one_set(files: Sequence[Path], *, all_of_them: bool) -> bool:
    """Whether the first file is an OME-TIFF that makes up one image with others."""
    members = tiff.files_of_set(files[0]) if files[0].suffix.lower() in _TIFF_SUFFIXES else set()
    return bool(members) and (members.issuperset(files) or not all_of_them)


def _named(cube: Cube, name: str) -> Cube:
    cube.name = name
    return cube


def _are_channels(files: Sequence[Path]) -> bool:
    """Whether the names show that each file has one channel, however many pages it has."""
    stems = [plain_name(path) for path in files if not _is_preview(path)]
    return all(map(file_names.marks_a_band, stems)) and file_names.differ_in_band(stems)


def _is_preview(path: Path) -> bool:
    return bool(_NOT_A_BAND.search(file_names.plain_stem(path.stem)))


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted by the values of the numbers in their names.

    >>> [str(path) for path in natural_order(map(Path, ["B10", "B8A", "b2", "B8"]))]
    ['b2', 'B8', 'B8A', 'B10']
    """

    def key(path: Path, number: str) -> tuple[Any, ...]:
        parts = re.split(
            number, f"{path.parent}/{file_names.plain_stem(plain_name(path))}".casefold()
        )
        return tuple(float(part) if index % 2 else part for index, part in enumerate(parts))

    files, number = sorted(set(paths)), r"(\d+(?:\.\d+)?)"
    if len({key(path, number) for path in files}) < len(files):
        number = r"(\d+)"  # with both "1.1" and "1.10", the point is no decimal mark
    return sorted(files, key=lambda path: key(path, number))


def _pattern(path: Path) -> str:
    return file_names.pattern_of(path.stem) + path.suffix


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
    files = [path for path in images if not _is_preview(path)] or images
    endings = Counter(path.suffix.lower().replace(".tiff", ".tif") for path in files)
    ending = max(endings, key=lambda ending: (endings[ending], ending in _TIFF_SUFFIXES))
    files = [path for path in files if path.suffix.lower().startswith(ending)]
    if len(files) < 2:
        return images
    series = [
        pattern
        for pattern, paths in groups.items()
        if paths[0] in files
        and len({file_names.without_counters(plain_name(p)) for p in paths}) >= _FEWEST_IN_A_SERIES
    ]
    # Series that are each named after a dye or a channel are the bands of one.
    if len(series) > 1 and not _are_channels([groups[pattern][0] for pattern in series]):
        raise AmbiguousFileError(
            f"The folder {folder.name} holds several series of images: {', '.join(series[:30])}. "
            "Name one of them as the variable, or '*' for all.",
            series,
        )
    return files


def _band(path: Path, is_one_channel: bool) -> Layout | None:
    """One file as (1, ..., y, x), or None if it holds several bands."""
    with reading(path):
        if path.suffix.lower() in _TIFF_SUFFIXES:
            layout = tiff.read_band(path, is_one_channel=is_one_channel)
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
    arranged = file_names.arrange(list(map(plain_name, files)), files[0].parent.name)
    counted, grid = arranged.axes, np.array(files, object)[arranged.grid]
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
        guesses=arranged.guesses if centers.values is None or counted else (),
        is_guarded=True,
    )
    return _named(layout.to_cube(grid.flat[0], spectral_axis), name)


def _centers(files: list[Path], bands: dict[Path, Layout]) -> Axis:
    """From each file's own tags, or else from the names."""
    tagged, stems = [bands[path].axes[0] for path in files], list(map(plain_name, files))
    values = np.array([c[0] for axis in tagged if (c := axis.coordinates(1)) is not None])
    are_dyes = all(axis.modality for axis in tagged) or 2 * sum(
        map(bool, map(dye_in, stems))
    ) > len(stems)
    modality = "fluorescence" if are_dyes else None
    is_tagged = len(values) == len(files) and len({axis.unit for axis in tagged}) == 1
    if is_tagged and np.ptp(values) and (tagged[0].name != EMISSION or samples_a_spectrum(values)):
        return Axis("", tagged[0].unit, values, modality=modality)
    named = axis_from_names(list(map(file_names.plain_stem, stems)), bare=False)
    return replace(named, modality=modality)

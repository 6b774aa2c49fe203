"""`tvnmf info`: what a file holds, without reading a large one's pixels."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from napari_tvnmf.cli.arguments import input_files
from napari_tvnmf.cli.console import report_failure
from napari_tvnmf.io.reading import identify, open_cube, open_spectra
from napari_tvnmf.io.results.maps import read_maps
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.presentation.materials import cube_of
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.report.findings import headline, material_lines

Facts = Iterator[tuple[str, str]]
_MOST_NAMES = 8


def describe_files(arguments: argparse.Namespace) -> bool:
    """Print each file's facts, and return whether all could be read."""
    all_read = True
    for path in input_files(arguments):
        try:
            facts = list(_facts(path, arguments))
        except Exception as error:
            report_failure(path, error)
            all_read = False
        else:
            print(path, *(f"  {label:<13}{text}" for label, text in facts), sep="\n")
    return all_read


def _facts(path: Path, arguments: argparse.Namespace) -> Facts:
    match identify(path):
        case "spectra":
            spectra = open_spectra(path, arguments.variable)
            more = ", …" * (len(spectra) > _MOST_NAMES)
            yield "spectra", f"{len(spectra)}: {', '.join(spectra.names[:_MOST_NAMES])}{more}"
            yield "bands", _band_range(spectra, spectra.values.shape[1])
            yield from (("guess", guess) for guess in spectra.guesses)
        case "result":
            yield from _result_facts(read_result(path))
        case _ if image := read_maps(path):
            yield from _image_facts(image.cube, "channel")
            yield image.kind, ", ".join(image.names)
        case _:
            cube = open_cube(path, arguments.variable, arguments.spectral_axis)
            yield from _image_facts(cube, "band")
            n_bad = int((~cube.good_bands).sum())
            bad = f", {n_bad} marked bad" if n_bad else ""
            yield "bands", _band_range(cube, len(cube.good_bands)) + bad
            yield from (("guess", guess) for guess in cube.guesses)


def _image_facts(cube: Cube, last_axis: str) -> Facts:
    geometry, shape = cube.geometry, cube.data.shape
    yield "shape", f"{' × '.join(map(str, shape))} ({', '.join((*geometry.axes, last_axis))})"
    size = math.prod(shape) * cube.data.dtype.itemsize
    yield "values", f"{cube.data.dtype}, {tqdm.format_sizeof(size, 'B')}"
    steps = zip(geometry.axes, geometry.scale, geometry.units, strict=True)
    if sizes := [f"{axis} {step:g} {unit}" for axis, step, unit in steps if unit]:
        yield "pixel size", ", ".join(sizes)
    if place := geometry.georeference:
        yield "projection", f"EPSG:{place.epsg}" if place.epsg else "georeferenced"


def _result_facts(result: UnmixResult | DenoiseResult) -> Facts:
    is_unmixing = isinstance(result, UnmixResult)
    done = "unmixed" if is_unmixing else "denoised"
    yield "result", f"{result.name}, {done} by version {result.version}"
    yield from _image_facts(cube_of(result), "material" if is_unmixing else "band")
    yield "bands", _band_range(result, len(result.good_bands))
    if isinstance(result, UnmixResult):
        shares = zip(result.names, result.shares, strict=True)
        yield "materials", ", ".join(f"{name} {share:.0%}" for name, share in shares)
        yield "fit", headline(result)
        yield from (("verdict", line) for line in material_lines(result))
        yield "explained", f"{result.variance_explained:.1%} of the variance"
    yield "settings", ", ".join(f"{name}={value}" for name, value in result.settings.items())
    for warning in result.warnings:
        yield "warning", warning


def _band_range(item: Cube | Spectra | UnmixResult | DenoiseResult, count: int) -> str:
    if (centers := item.band_centers) is None:
        return f"{count}, centres not stated"
    return f"{count}, from {centers[0]:g} to {centers[-1]:g} {item.band_unit or ''}".rstrip()

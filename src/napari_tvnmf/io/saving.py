"""Saving results, cubes and spectra in the format that a file name asks for."""

from contextlib import suppress
from pathlib import Path

from napari_tvnmf.io.files.atomic import staged
from napari_tvnmf.io.files.failures import PathLike
from napari_tvnmf.io.formats.envi import reader as envi
from napari_tvnmf.io.formats.envi import writer as envi_writer
from napari_tvnmf.io.formats.text.spectra import write_csv
from napari_tvnmf.io.geo.geotiff import world_files
from napari_tvnmf.io.results.maps import image_of, write_image
from napari_tvnmf.io.results.zarr_result import write_result_steps
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import endmembers_of
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps, finish
from napari_tvnmf.report.document import write_report_steps
from napari_tvnmf.report.plot import write_plot

Saveable = UnmixResult | DenoiseResult | Cube | Spectra

_TIFF = (".tif", ".tiff")
_IMAGES = (".hdr", *_TIFF)
_SPECTRA = (".csv", ".sli", ".svg", ".png")
_SUFFIXES = {
    UnmixResult: (".zarr", *_IMAGES, *_SPECTRA, ".pdf"),
    DenoiseResult: (".zarr", *_IMAGES, ".pdf"),
    Cube: _IMAGES,
    Spectra: _SPECTRA,
}
PARTS = {
    "fiji": _TIFF,
    "gis": _TIFF,
    "signal": (*_TIFF, ".hdr"),
    "residual": (*_TIFF, ".hdr"),
    "dominant": (*_TIFF, ".hdr"),
    "composite": (".png", *_TIFF),
}
"""What else an unmixing can be saved as, with the endings of each.

"fiji" and "gis" are the maps, as an ImageJ hyperstack or as one image of many bands.
"""


def save(item: Saveable, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a result, a cube or spectra. The ending of `path` chooses what is written.

    ========== ==========================================================
    .zarr      a whole result, which `read_result` opens again
    .hdr, .tif an unmixing's maps, a denoised cube or a cube (ENVI, TIFF)
    .csv, .sli endmembers or spectra (a table, an ENVI spectral library)
    .svg, .png a plot of endmembers or spectra
    .pdf       a report of a result: figure, verdicts, methods, settings
    ========== ==========================================================

    Maps as .tif are a hyperstack for Fiji, or a GeoTIFF if they have a map grid. A table or plot
    of endmembers ends with the background, if there is one.

    Parameters
    ----------
    item
        An `UnmixResult`, a `DenoiseResult`, a `Cube` or `Spectra`.
    path
        Where to write. A write that fails or is interrupted leaves everything as it was.
    overwrite
        Whether to replace an existing output. A file that `item` was read from never is replaced.

    Raises
    ------
    InputError
        If `item` cannot be saved under that ending, or the output may not be replaced or written.
    """
    finish(save_steps(item, path, overwrite=overwrite))


def save_steps(
    item: Saveable, path: PathLike, *, overwrite: bool = False, part: str | None = None
) -> Steps[None]:
    """`save`, or one of the `PARTS`, with progress. Closing the generator abandons the write."""
    main, *others = output_paths(item, path, part)
    with staged(
        main, overwrite=overwrite, protected=item.sources, companions=others, stale=side_files(main)
    ) as target:
        yield Progress("Saving", 0)
        yield from write_steps(item, target, part)


def write_steps(item: Saveable, path: Path, part: str | None = None) -> Steps[None]:
    """Write the `output_paths`. This is not atomic: `path` should come from `atomic.staged`."""
    suffix, beside = path.suffix.lower(), next(iter(output_paths(item, path, part)[1:]), None)
    if suffix == ".zarr":
        assert isinstance(item, UnmixResult | DenoiseResult)
        yield from write_result_steps(item, path)
    elif suffix == ".pdf":
        assert isinstance(item, UnmixResult | DenoiseResult)
        yield from write_report_steps(item, path)
    elif isinstance(item, UnmixResult) and (part or suffix in _IMAGES):
        layout = part if part in ("fiji", "gis") else None
        image = image_of(item, "maps" if layout or not part else part)
        yield from write_image(image, path, beside, layout)
    elif isinstance(item, DenoiseResult | Cube):
        yield from write_image(item if isinstance(item, Cube) else item.cube(), path, beside)
    else:
        _write_spectra(item, path, beside)


def output_paths(item: Saveable, path: PathLike, part: str | None = None) -> list[Path]:
    """Every file or folder that saving would write, `path` first."""
    path, what = Path(path).expanduser(), type(item).__name__
    suffixes = next((ends for cls, ends in _SUFFIXES.items() if isinstance(item, cls)), None)
    if suffixes is None:
        raise InputError(f"A {what} cannot be saved. Pass a result, a Cube or Spectra.")
    if part is not None:
        if not isinstance(item, UnmixResult):
            raise InputError(f"A {what} has no '{part}' image. Unmix it first.")
        what, suffixes = f"The '{part}' image", PARTS[part]
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"{what} cannot be saved as '{path.name}'. End the name with one of "
            f"{', '.join(suffixes)}."
        )
    return files_of(path)


def files_of(path: Path) -> list[Path]:
    """`path`, and the other file of an ENVI pair."""
    suffix = path.suffix.lower()
    if suffix == ".hdr":
        # "scene.bsq.hdr" belongs to "scene.bsq".
        is_named = Path(path.stem).suffix.lower() in filter(None, envi.BINARY_SUFFIXES)
        return [path, path.with_suffix("" if is_named else ".img")]
    return [path, path.with_name(path.name + ".hdr")] if suffix == ".sli" else [path]


def side_files(path: Path) -> list[Path]:
    """What other programs left beside an image, and would go on showing in place of a new one."""
    suffix, image = path.suffix.lower(), files_of(path)[-1]
    if suffix not in _IMAGES:
        return []
    # GDAL's notes, overviews and masks, and ENVI's statistics and overviews.
    endings = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".sta", ".enp")
    found = [image.with_name(image.name + ending) for ending in endings]
    if suffix in _TIFF and path.exists():
        # These go by the stem alone, so they are this image's only if it is there.
        found += [file for file in world_files(path) if file.suffix.lower() != ".wld"]
        with suppress(InputError):
            if (header := envi.find_header(path)) and envi.tiff_of_header(header) == path:
                found.append(header)
    return found


def _write_spectra(item: UnmixResult | Spectra, path: Path, header: Path | None) -> None:
    spectra = item if isinstance(item, Spectra) else endmembers_of(item, with_background=True)
    if not spectra.values.size:
        raise InputError("There are no spectra to save.")
    if path.suffix.lower() == ".csv":
        write_csv(spectra, path)
    elif header:
        envi_writer.write_library(spectra, header, path)
    else:
        write_plot(item, path)

"""Saving results, cubes and spectra in the format that a file name asks for."""

from pathlib import Path

from napari_tvnmf.io.atomic import staged
from napari_tvnmf.io.common.failures import PathLike
from napari_tvnmf.io.common.gdal_metadata import sidecar_path
from napari_tvnmf.io.envi import reader as envi
from napari_tvnmf.io.envi import writer as envi_writer
from napari_tvnmf.io.plot import write_plot
from napari_tvnmf.io.result import cube_of, endmembers_of, write_result_steps
from napari_tvnmf.io.text.spectra import write_csv
from napari_tvnmf.io.tiff import writer as tiff_writer
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps, finish

Saveable = UnmixResult | DenoiseResult | Cube | Spectra

_IMAGES = (".hdr", ".tif", ".tiff")
_SPECTRA = (".csv", ".sli", ".svg", ".png")
_SUFFIXES = {
    UnmixResult: (".zarr", *_IMAGES, *_SPECTRA),
    DenoiseResult: (".zarr", *_IMAGES),
    Cube: _IMAGES,
    Spectra: _SPECTRA,
}


def save(item: Saveable, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a result, a cube or spectra. The ending of `path` chooses what is written.

    ========== ==========================================================
    .zarr      a whole result, which `read_result` opens again
    .hdr, .tif an unmixing's maps, a denoised cube or a cube (ENVI, TIFF)
    .csv, .sli endmembers or spectra (a table, an ENVI spectral library)
    .svg, .png a plot of endmembers or spectra
    ========== ==========================================================

    A write that fails or is interrupted leaves everything as it was. An existing output is replaced
    only with `overwrite=True`, and a file that `item` was read from never is: both raise
    `InputError`.
    """
    finish(save_steps(item, path, overwrite=overwrite))


def save_steps(item: Saveable, path: PathLike, *, overwrite: bool = False) -> Steps[None]:
    """`save`, with progress. Closing the generator abandons the write."""
    main, *others = output_paths(item, path)
    suffix = main.suffix.lower()
    # GDAL's notes on an earlier image would overrule what the new one says.
    stale = [sidecar_path(others[0] if others else main)] if suffix in _IMAGES else []
    companions = others + stale
    with staged(main, overwrite=overwrite, protected=item.sources, companions=companions) as target:
        yield Progress("Saving", 0)
        beside = [target.with_name(other.name) for other in others]
        if suffix == ".zarr":
            assert isinstance(item, UnmixResult | DenoiseResult)
            yield from write_result_steps(item, target)
        elif suffix in _IMAGES:
            assert not isinstance(item, Spectra)
            yield from _write_image(item, target, beside)
        else:
            assert isinstance(item, UnmixResult | Spectra)
            _write_spectra(item, target, beside)


def output_paths(item: Saveable, path: PathLike) -> list[Path]:
    """Every file or folder that saving would write, `path` first."""
    path = Path(path).expanduser()
    suffixes = next((ends for cls, ends in _SUFFIXES.items() if isinstance(item, cls)), None)
    if suffixes is None:
        raise InputError(
            f"A {type(item).__name__} cannot be saved. Pass a result, a Cube or Spectra."
        )
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        raise InputError(
            f"{type(item).__name__} cannot be saved as '{path.name}'. End the name with one of "
            f"{', '.join(suffixes)}."
        )
    if suffix == ".hdr":
        # "scene.bsq.hdr" belongs to "scene.bsq".
        is_named = Path(path.stem).suffix.lower() in filter(None, envi.BINARY_SUFFIXES)
        return [path, path.with_suffix("" if is_named else ".img")]
    return [path, path.with_name(path.name + ".hdr")] if suffix == ".sli" else [path]


def _write_image(
    item: UnmixResult | DenoiseResult | Cube, path: Path, beside: list[Path]
) -> Steps[None]:
    cube = item if isinstance(item, Cube) else cube_of(item)
    names = item.names if isinstance(item, UnmixResult) else None
    if len(cube.data.shape) < 3 or 0 in cube.data.shape or cube.data.dtype.kind not in "buif":
        raise InputError(
            f"An image needs real numbers of shape (..., y, x, band), not {cube.data.dtype} of "
            f"shape {tuple(cube.data.shape)}. Save a result as .zarr instead."
        )
    if path.suffix.lower() == ".hdr":
        yield from envi_writer.write_cube(cube, names, path, beside[0])
    else:
        yield from tiff_writer.write_cube(cube, names, path)


def _write_spectra(item: UnmixResult | Spectra, path: Path, beside: list[Path]) -> None:
    spectra = item if isinstance(item, Spectra) else endmembers_of(item)
    if not spectra.values.size:
        raise InputError("There are no spectra to save.")
    if path.suffix.lower() == ".csv":
        write_csv(spectra, path)
    elif path.suffix.lower() == ".sli":
        envi_writer.write_library(spectra, beside[0], path)
    else:
        write_plot(spectra, item.colors if isinstance(item, UnmixResult) else None, path)

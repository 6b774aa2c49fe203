"""`tvnmf denoise` and `tvnmf unmix`: many files, each on its own."""

import argparse
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from napari_tvnmf.analysis.spectra.known import joined
from napari_tvnmf.analysis.spectra.stains import PRESETS, stain_spectra
from napari_tvnmf.cli.arguments import SETTINGS, given_options, input_files
from napari_tvnmf.cli.console import report_failure, with_bar
from napari_tvnmf.cli.fingerprint import uses_later_options
from napari_tvnmf.cli.outputs import plan_outputs
from napari_tvnmf.cli.preparing import read_prepared, requested_preparation, without_references
from napari_tvnmf.cli.processing import Batch, BatchItem, Outcome
from napari_tvnmf.cli.regions import RegionFiles
from napari_tvnmf.io.files.atomic import InputIndex, is_result_folder
from napari_tvnmf.io.reading import open_cube, read_spectra
from napari_tvnmf.io.results.settings import read_settings
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import held_spectra
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.report.findings import alternative_lines, headline, material_lines


def run_batch(arguments: argparse.Namespace) -> bool:
    """Process every file, and return whether all succeeded."""
    regions = RegionFiles(arguments.mask, arguments.labels)
    preparation = requested_preparation(arguments)
    plans = plan_outputs(
        without_references(regions.others(input_files(arguments)), preparation), arguments
    )
    files = list(plans)
    settings, known = _request(arguments)
    read = partial(open_cube, variable=arguments.variable, spectral_axis=arguments.spectral_axis)
    read = partial(read_prepared, read, preparation)
    n_failed, has_later_options = 0, uses_later_options(settings)
    given, trust = known.sources if known else (), None
    with _cluster(arguments.scheduler):
        if arguments.shared:
            from napari_tvnmf.cli.series import shared_endmembers

            assert isinstance(settings, UnmixSettings)
            folder = plans[files[0]].summary.parent
            masked = partial(regions.read_masked, read)
            settings, known, trust = shared_endmembers(
                files, masked, settings, known, preparation, arguments, folder
            )
        inputs = InputIndex(
            (*files, *regions.paths(files), *given, *(known.sources if known else ()))
        )
        batch = Batch(settings, known, inputs, vars(arguments), has_later_options, trust)
        for path, outputs in plans.items():
            try:
                cube = read(path)
                item = BatchItem(
                    batch, cube, regions.mask_of(path, cube), regions.labels_of(path, cube)
                )
                outcome = with_bar(item.steps(outputs), path.name, quiet=arguments.quiet)
            except Exception as error:
                report_failure(path, error)
                n_failed += 1
            else:
                _report(path, cube, outcome, quiet=arguments.quiet)
    if n_failed and len(files) > 1:
        print(f"{n_failed} of {len(files)} files failed.", file=sys.stderr)
    return n_failed == 0


def _request(
    arguments: argparse.Namespace,
) -> tuple[DenoiseSettings | UnmixSettings, Spectra | None]:
    kind = SETTINGS[arguments.command]
    values, known = {}, None
    if arguments.settings:
        saved = read_settings(arguments.settings)
        if not isinstance(saved.settings, kind):
            raise InputError(
                f"{arguments.settings.name} holds the other command's settings. "
                f"Save settings from the {arguments.command.title()} widget."
            )
        values, known = saved.settings.to_dict(), saved.known
    if arguments.known:
        known = joined([_read_known(path) for path in arguments.known])
    return kind.from_dict(values | given_options(arguments) | {"spectral_axis": -1}), known


def _read_known(path: Path) -> Spectra:
    """A saved unmixing brings its scale and its choices, and not only its spectra."""
    if str(path) in PRESETS and not path.exists():
        return stain_spectra(str(path))
    if is_result_folder(path) and isinstance(result := read_result(path), UnmixResult):
        return held_spectra(result)
    return read_spectra(path)


def _cluster(address: str | None) -> AbstractContextManager[object]:
    if address is None:
        return nullcontext()
    if find_spec("distributed") is None:
        raise InputError(
            "--scheduler needs dask.distributed. Install napari-tvnmf with its extra [cluster]."
        )
    import distributed

    try:
        client: AbstractContextManager[object] = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The scheduler at {address} cannot be reached: {error}. Check that it is running."
        ) from error
    return client


def _report(path: Path, cube: Cube, outcome: Outcome, *, quiet: bool) -> None:
    result, (main, *others) = outcome.result, outcome.outputs.paths
    if not quiet:
        endings = "".join(f", {other.name.removeprefix(main.stem)}" for other in others)
        lines = [f"skipped, already in {main}{endings}"]
        if result is not None:
            lines = [headline(result), *material_lines(result), *alternative_lines(result)]
            lines.append(f"written to {main}{endings}")
        print(f"{path}: " + "\n  ".join(lines), flush=True)
    warnings = [*cube.guesses, *result.warnings] if result else []
    if quiet and result:
        warnings += material_lines(result, only="doubtful")
    warnings += [
        f"{file} was left as it is, and may be of an earlier run." for file in outcome.left_over
    ]
    for warning in warnings:
        print(f"{path}: warning. {warning}", file=sys.stderr)

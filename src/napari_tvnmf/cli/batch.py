"""`tvnmf denoise` and `tvnmf unmix`: many files, each on its own."""

import argparse
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from napari_tvnmf.analysis.denoising.pipeline import denoise_steps
from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
from napari_tvnmf.cli.arguments import SETTINGS, given_options, input_files
from napari_tvnmf.cli.console import report_failure, with_bar
from napari_tvnmf.cli.outputs import Outputs, fingerprint, plan_outputs
from napari_tvnmf.cli.preparing import read_prepared, requested_preparation, without_references
from napari_tvnmf.io.atomic import check_writable, staged
from napari_tvnmf.io.reading import read_cube, read_spectra
from napari_tvnmf.io.result import read_result, write_result_steps
from napari_tvnmf.io.saving import output_paths, save_steps
from napari_tvnmf.io.settings import read_settings
from napari_tvnmf.io.summary import save_summary
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps, within

AnyResult = DenoiseResult | UnmixResult


def run_batch(arguments: argparse.Namespace) -> bool:
    """Process every file, and return whether all succeeded."""
    preparation = requested_preparation(arguments)
    plans = plan_outputs(without_references(input_files(arguments), preparation), arguments)
    files = list(plans)
    settings, known = _request(arguments)
    read = partial(read_cube, variable=arguments.variable, spectral_axis=arguments.spectral_axis)
    read = partial(read_prepared, read, preparation)
    n_failed = 0
    with _cluster(arguments.scheduler):
        if arguments.shared:
            from napari_tvnmf.cli.series import shared_endmembers

            assert isinstance(settings, UnmixSettings)
            folder = plans[files[0]].summary.parent
            settings, known = shared_endmembers(files, read, settings, known, arguments, folder)
        inputs = (*files, *(known.sources if known else ()))
        batch = _Batch(settings, known, inputs, arguments.overwrite, arguments.shared)
        for path, outputs in plans.items():
            try:
                steps = batch.process(read(path), outputs)
                result = with_bar(steps, path.name, quiet=arguments.quiet)
            except Exception as error:
                report_failure(path, error)
                n_failed += 1
            else:
                _report(path, outputs, result, quiet=arguments.quiet)
    if n_failed and len(files) > 1:
        print(f"{n_failed} of {len(files)} files failed.", file=sys.stderr)
    return n_failed == 0


@dataclass(frozen=True)
class _Batch:
    settings: DenoiseSettings | UnmixSettings
    known: Spectra | None
    inputs: tuple[Path, ...]
    overwrite: bool
    shared: bool

    def process(self, cube: Cube, outputs: Outputs) -> Steps[AnyResult | None]:
        """Write whichever outputs are missing. The result is None if none was."""
        missing = outputs.missing()
        wanted = outputs.paths if self.overwrite else missing
        protected = (*self.inputs, *cube.sources)
        check_writable(outputs.paths, overwrite=True, protected=protected)
        request = fingerprint(cube, self.settings, self.known)
        if not self.overwrite:
            outputs.check_made_by(request)
        if not wanted:
            return None
        if outputs.result in wanted:
            assert outputs.result is not None
            with staged(outputs.result, overwrite=self.overwrite, protected=protected) as folder:
                solved = yield from within(self._solve(cube, folder), 0, 0.8)
                solved.details["request"] = request
                yield from within(write_result_steps(solved, folder), 0.8, 0.9)
            del solved
        if outputs.result is None:
            result = yield from within(self._solve(cube, None), 0, 0.9)
        else:
            result = read_result(outputs.result)
        if outputs.summary in wanted:
            yield Progress("Drawing the summary", 0.9)
            save_summary(result, outputs.summary, overwrite=self.overwrite, comment=request)
        for path in filter(wanted.__contains__, outputs.exports):
            check_writable(output_paths(result, path), overwrite=True, protected=protected)
            yield from within(save_steps(result, path, overwrite=self.overwrite), 0.9, 1)
        return result

    def _solve(self, cube: Cube, store: Path | None) -> Steps[AnyResult]:
        if isinstance(self.settings, DenoiseSettings):
            return denoise_steps(cube, self.settings, store=store)
        return unmix_steps(
            cube, self.settings, known=self.known, store=store, rescale_known=not self.shared
        )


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
        known = read_spectra(arguments.known)
    return kind.from_dict(values | given_options(arguments) | {"spectral_axis": -1}), known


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


def _report(path: Path, outputs: Outputs, result: AnyResult | None, *, quiet: bool) -> None:
    if not quiet:
        done = "skipped, already in" if result is None else "written to"
        if isinstance(result, UnmixResult):
            explained = f"{result.variance_explained:.1%} of the variance"
            done = f"{len(result.names)} materials explain {explained}; {done}"
        main, *others = outputs.paths
        print(f"{path}: {done} {main}", *(other.suffix for other in others), sep=", ", flush=True)
    for warning in result.warnings if result else ():
        print(f"{path}: warning. {warning}", file=sys.stderr)

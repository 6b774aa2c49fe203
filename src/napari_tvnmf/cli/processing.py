"""One input of a batch: what is left to do for it, and doing that."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.analysis.denoising.pipeline import denoise_steps
from napari_tvnmf.analysis.series import SharedTrust
from napari_tvnmf.analysis.spectra.region_table import region_table_steps
from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
from napari_tvnmf.cli.fingerprint import (
    Fingerprint,
    digest_of,
    first_release_digest,
    request_digest,
)
from napari_tvnmf.cli.outputs import TABLE, Outputs, not_made_by
from napari_tvnmf.cli.receipt import Receipt, stamp
from napari_tvnmf.io.files.atomic import InputIndex, check_writable, locked, staged, writing
from napari_tvnmf.io.formats.envi.writer import check_one_image
from napari_tvnmf.io.results.region_csv import write_region_table
from napari_tvnmf.io.results.zarr_result import read_result, write_result_steps
from napari_tvnmf.io.saving import PARTS, files_of, side_files, write_steps
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps, within
from napari_tvnmf.report.document import write_summary

AnyResult = DenoiseResult | UnmixResult


@dataclass(frozen=True)
class Batch:
    """What all inputs share. `flags` are the command line's arguments."""

    settings: DenoiseSettings | UnmixSettings
    known: Spectra | None
    inputs: InputIndex
    flags: dict[str, Any]
    has_later_options: bool
    trust: SharedTrust | None = None


@dataclass(frozen=True)
class Outcome:
    """`result` is None if all was there. `left_over` are files that may be of an earlier run."""

    result: AnyResult | None
    outputs: Outputs
    left_over: tuple[Path, ...] = ()


@dataclass(frozen=True)
class BatchItem:
    batch: Batch
    cube: Cube
    mask: Array | None
    labels: Array | None

    def steps(self, outputs: Outputs) -> Steps[Outcome]:
        """Write whichever outputs are missing, or with --overwrite all."""
        if "hdr" in outputs.exports:
            check_one_image(self.cube)
        fingerprint = self._fingerprint()
        # Looked at before the lock too, so that a finished folder need not be writable.
        if not self._wanted(outputs, fingerprint):
            return Outcome(None, outputs)
        with writing(outputs.main):
            outputs.main.parent.mkdir(parents=True, exist_ok=True)
            with locked(outputs.main, patience=0, shared_name=f"{outputs.main.stem}.run"):
                return (yield from self._write(outputs, fingerprint))

    @property
    def _overwrite(self) -> bool:
        return bool(self.batch.flags["overwrite"])

    def _protected(self, outputs: Outputs) -> list[Path]:
        """The cube's own files, and any other input that writing these outputs could touch."""
        paths = (*outputs.paths, *outputs.unasked().values())
        files = [file for path in paths for file in (*files_of(path), *side_files(path))]
        return [
            *self.cube.sources,
            *self.batch.inputs.near([outputs.main, *filter(Path.exists, files)]),
        ]

    def _fingerprint(self) -> Fingerprint:
        batch, cube = self.batch, self.cube
        is_new = batch.has_later_options or self.mask is not None or cube.provenance.preparation
        return Fingerprint(
            request_digest(cube, batch.settings, batch.known, self.mask, batch.flags),
            None if is_new else first_release_digest(cube, batch.settings, batch.known),
            None if self.labels is None else digest_of(self.labels),
        )

    def _wanted(self, outputs: Outputs, fingerprint: Fingerprint) -> list[Path]:
        missing = outputs.missing()
        files = [file for path in outputs.paths for file in files_of(path)]
        check_writable(files, overwrite=True, protected=self._protected(outputs))
        if self._overwrite:
            return outputs.paths
        is_old = outputs.check_made_by(fingerprint) not in (None, fingerprint.request)
        if outputs.result and outputs.result not in missing:
            centers, now = read_result(outputs.result).band_centers, self.cube.band_centers
            if is_old and centers is not None and now is not None and not np.allclose(centers, now):
                raise not_made_by(outputs.result)
        new = [file for path in missing for file in files_of(path)]
        check_writable(new, overwrite=False)
        # Without a saved result to export from, this release's would differ from the first one's.
        return outputs.paths if missing and is_old and not outputs.result else missing

    def _write(self, outputs: Outputs, fingerprint: Fingerprint) -> Steps[Outcome]:
        earlier = Receipt.read(outputs.summary)
        outdated: list[Path] = []
        if self._overwrite and earlier.main == outputs.main.name:
            outputs, outdated = self._with_earlier_exports(outputs, earlier, fingerprint)
        if not (wanted := self._wanted(outputs, fingerprint)):
            return Outcome(None, outputs)
        exports = {kind: path for kind, path in outputs.exports.items() if path in wanted}
        files = [file for path in exports.values() for file in files_of(path)]
        outdated += [file for path in exports.values() for file in side_files(path)]
        if outputs.result in wanted:
            # The earlier result's files go with it, so that no interruption can leave a mixture.
            leaving = [*outdated, *files, outputs.summary]
            yield from within(self._save_result(outputs, fingerprint, leaving), 0, 0.9)
        if outputs.result:
            result = read_result(outputs.result)
        else:
            result = yield from within(self._solve(None), 0, 0.9)

        kept = earlier.stamps if earlier.request == fingerprint.request else {}
        labels = fingerprint.labels or earlier.labels
        receipt = Receipt(fingerprint.request, outputs.main.name, labels, dict(kept))
        with staged(
            outputs.summary,
            overwrite=True,
            protected=self._protected(outputs),
            companions=files,
            stale=outdated,
        ) as summary:
            for kind, path in exports.items():
                yield from within(self._export(result, kind, summary.with_name(path.name)), 0.9, 1)
                receipt.stamps[path.name] = str(stamp(summary.with_name(path.name)))
            yield Progress("Drawing the summary", 0.99)
            write_summary(result, summary, receipt.text())
        others = outputs.unasked().values() if self._overwrite else ()
        left = (path for path in others if not receipt.lists(path) and self._is_output(path))
        return Outcome(result, outputs, tuple(left))

    def _with_earlier_exports(
        self, outputs: Outputs, earlier: Receipt, fingerprint: Fingerprint
    ) -> tuple[Outputs, list[Path]]:
        """The outputs with the earlier run's other exports, and those that cannot be redone."""
        found = {
            kind: path
            for kind, path in outputs.unasked().items()
            if earlier.lists(path) and self._is_output(path) and kind in self.batch.flags["exports"]
        }
        table = outputs.unasked().get(TABLE)
        is_outdated = table and earlier.lists(table) and earlier.request != fingerprint.request
        outdated = [table] if table and is_outdated else []
        return replace(outputs, exports=outputs.exports | found), outdated

    def _is_output(self, path: Path) -> bool:
        inputs = (*self.cube.sources, *self.batch.inputs.near([path]))
        return path.exists() and path.resolve() not in map(Path.resolve, inputs)

    def _save_result(
        self, outputs: Outputs, fingerprint: Fingerprint, stale: list[Path]
    ) -> Steps[None]:
        with staged(
            outputs.main, overwrite=self._overwrite, protected=self._protected(outputs), stale=stale
        ) as folder:
            solved = yield from within(self._solve(folder), 0, 0.9)
            solved.details["request"] = fingerprint.request
            yield from within(write_result_steps(solved, folder), 0.9, 1)

    def _solve(self, store: Path | None) -> Steps[AnyResult]:
        batch = self.batch
        if isinstance(batch.settings, DenoiseSettings):
            return (
                yield from denoise_steps(self.cube, batch.settings, mask=self.mask, store=store)
            )
        result = yield from unmix_steps(
            self.cube,
            batch.settings,
            mask=self.mask,
            known=batch.known,
            store=store,
        )
        if batch.flags["shared"]:
            result.details["shared"] = True
        return batch.trust.given_to(result, self.cube) if batch.trust else result

    def _export(self, result: AnyResult, kind: str, path: Path) -> Steps[None]:
        if kind == TABLE:
            assert isinstance(result, UnmixResult)
            write_region_table((yield from region_table_steps(result, self.labels)), path)
        else:
            yield from write_steps(result, path, kind if kind in PARTS else None)

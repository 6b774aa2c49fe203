"""One unmixing applied to many samples: their table, and their maps on one scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from napari_tvnmf.gui.calibrate.samples import Sample
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.free_memory import free_bytes
from napari_tvnmf.model.presentation.display import map_limits
from napari_tvnmf.model.presentation.materials import signal_unit
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.steps import Progress, Steps, relayed

ROLE = "comparison"
Regions = Callable[[UnmixResult], Array]

_MEMORY_SHARE = 0.1


@dataclass
class Comparison:
    """The `layers` have a plane for each of the samples in `shown`. `problems` name the sample."""

    table: dict[str, Array] = field(default_factory=dict)
    layers: list[LayerSpec] = field(default_factory=list)
    shown: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    sources: list[Path] = field(default_factory=list)


def compare(
    calibration: UnmixResult,
    settings: UnmixSettings,
    calls: Sequence[PrepareSettings],
    samples: Sequence[Sample],
    regions: Regions,
) -> Steps[Comparison]:
    """A sample that fails is reported, and does not stop the others."""
    from napari_tvnmf.analysis.spectra.region_table import region_table_steps
    from napari_tvnmf.analysis.spectra.sample_table import table_of_samples
    from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps

    outcome, tables, signals = Comparison(sources=list(calibration.sources)), {}, {}
    room = _MEMORY_SHARE * free_bytes()
    for done, sample in enumerate(samples):

        def progress(now: Progress, done: int = done) -> Progress:
            stage = f"{samples[done].name} ({done + 1} of {len(samples)})"
            return Progress(stage, (done + now.fraction) / len(samples))

        try:
            cube = yield from relayed(sample.prepared(calls), lambda _: progress(Progress("", 0)))
            result = yield from relayed(unmix_steps(cube, settings, known=calibration), progress)
            measuring = region_table_steps(result, regions(result))
            tables[sample.name] = yield from relayed(measuring, lambda _: progress(Progress("", 1)))
        except (InputError, OSError) as error:
            outcome.problems.append(f"{sample.name} is left out. {error}")
            continue
        outcome.sources += result.sources
        doubts = [*result.warnings, *cube.guesses]
        doubts += [] if len(tables[sample.name]["label"]) else ["No region was found in it."]
        outcome.problems += [f"{sample.name}: {doubt}" for doubt in doubts]
        if (
            result.brightness.ndim == calibration.brightness.ndim
            and result.abundances.nbytes < room
        ):
            signals[sample.name], room = np.asarray(result.signal), room - result.abundances.nbytes
        else:
            outcome.problems.append(f"{sample.name} is in the table, but does not fit the layers.")
    if not tables:
        raise InputError(outcome.problems[0])
    outcome.table, outcome.shown = (
        table_of_samples(list(tables), list(tables.values())),
        list(signals),
    )
    outcome.layers = _layers(calibration, list(signals.values())) if signals else []
    return outcome


def _layers(calibration: UnmixResult, signals: list[Array]) -> list[LayerSpec]:
    """A stack of all the samples for each material, so that one pair of limits serves them all."""
    *shape, count = np.max([signal.shape for signal in signals], axis=0)
    stacks = np.zeros((count, len(signals), *shape), np.float32)
    for at, signal in enumerate(signals):
        stacks[:, at][tuple(map(slice, (count, *signal.shape[:-1])))] = np.moveaxis(signal, -1, 0)
    # The samples take the slider that a cube has for its bands.
    placement = Placement.of_geometry(calibration.geometry, len(signals))
    placement = replace(
        placement, band_dim=None, axis_labels=("sample", *placement.axis_labels[1:])
    )
    highs = np.max([np.array(map_limits(signal))[:, 1] for signal in signals], axis=0)
    names = [f"{name}, all samples ({signal_unit(calibration)})" for name in calibration.names]
    looks = zip(
        stacks, names, calibration.colors, [(0.0, float(high)) for high in highs], strict=True
    )
    return [specs.abundance_map(placement, *look).tagged(ROLE) for look in looks]

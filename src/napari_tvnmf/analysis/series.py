"""One set of endmembers for a series of cubes, so that their maps can be compared."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from napari_tvnmf.analysis.inputs.validation import as_cube, open_source, require_image_axes
from napari_tvnmf.analysis.spectra.known import on_bands_of
from napari_tvnmf.analysis.unmixing.pipeline import endmember_steps, unmix_steps
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.presentation.materials import renamed
from napari_tvnmf.model.presentation.palette import default_name
from napari_tvnmf.model.provenance import steps_of
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Steps, within

_MOST_COPIED = 2**25
"""The most values of a series that are stacked in memory."""


class SharedModel(NamedTuple):
    """The `settings` and `spectra` that map each cube. `trust` is plain data, for `SharedTrust`."""

    settings: UnmixSettings
    spectra: Spectra
    trust: dict[str, Any]


def series_steps(
    data: Sequence[Any], settings: UnmixSettings, known: Any, masks: Sequence[Any]
) -> Steps[list[UnmixResult]]:
    """`unmix_series`, with progress."""
    cubes = [as_cube(item, settings.spectral_axis) for item in data]
    for number, cube in enumerate(cubes, 1):
        require_image_axes(cube, "Pass a list of cubes.")
        if not _same_bands(cube, cubes[0]):
            raise InputError(
                f"Cube {number} of the series (“{cube.name}”) has other bands than the first. "
                "Unmix it by itself, with one of the series' results as known."
            )
    masked = [_masked(cube, mask) for cube, mask in zip(cubes, masks, strict=True)]
    learning = shared_model_steps(masked, replace(settings, spectral_axis=-1), known)
    model = yield from within(learning, 0, 0.3)
    settings = replace(model.settings, spectral_axis=settings.spectral_axis)
    trust, results = SharedTrust.of(model.trust, model.spectra), []
    for done, (item, cube, mask) in enumerate(zip(data, cubes, masks, strict=True)):
        mapping = unmix_steps(item, settings, mask=mask, known=model.spectra)
        part = (0.3 + 0.7 * share / len(cubes) for share in (done, done + 1))
        result = yield from within(mapping, *part)
        result.details["shared"] = True
        results.append(trust.given_to(result, cube) if trust else result)
    return results


def shared_model_steps(
    cubes: Sequence[Cube], settings: UnmixSettings, known: Any
) -> Steps[SharedModel]:
    """Learn from all the cubes at once. What was left to the data is chosen once for all."""
    if not settings.automatic:
        raise InputError("A series needs the automatic mode. Leave out the weights and the method.")
    series = stacked(cubes)
    found, learnt = yield from endmember_steps(series, settings, known=known)
    spectra = Spectra(found.values, found.names, series.band_centers, series.band_unit)
    spectra.holding = replace(found.holding, is_final=True, preparation=steps_of(series.provenance))
    trust = {
        "verdicts": [verdict.word for verdict in learnt.verdicts],
        "reasons": [verdict.reason for verdict in learnt.verdicts],
        "remedies": [verdict.remedy for verdict in learnt.verdicts],
        "endmember_range": learnt.endmember_range,
        "background": found.holding.background,
    }
    return SharedModel(learnt.settings, spectra, trust)


def stacked(cubes: Sequence[Cube]) -> Cube:
    """Every plane of the cubes that have the usual bands, as one cube padded with NaN."""
    counts = Counter(len(cube.good_bands) for cube in cubes)
    first = max(cubes, key=lambda cube: counts[len(cube.good_bands)])
    cubes = [cube for cube in cubes if _same_bands(cube, first)]
    planes = [cube.data[index] for cube in cubes for index in np.ndindex(cube.data.shape[:-3])]
    height, width = (max(plane.shape[axis] for plane in planes) for axis in (0, 1))
    # Small images are quicker to copy once than to fetch through dask in every pass.
    size = len(planes) * height * width * len(first.good_bands)
    is_small = size <= _MOST_COPIED and all(isinstance(plane, np.ndarray) for plane in planes)
    library = np if is_small else da
    stack = library.stack([_padded(plane, height, width, library) for plane in planes])
    geometry = replace(Geometry.of_pixels(3), axes=("file", "y", "x"))
    good = np.all([cube.good_bands for cube in cubes], axis=0)
    series = Cube(stack, first.band_centers, first.band_unit, good, geometry=geometry)
    return with_changes(series, provenance=first.provenance)


def _same_bands(cube: Cube, other: Cube) -> bool:
    if len(cube.good_bands) != len(other.good_bands):
        return False
    if cube.band_centers is None or other.band_centers is None:
        return True
    step = np.ptp(other.band_centers) / len(other.band_centers)
    return bool(np.all(np.abs(cube.band_centers - other.band_centers) <= step / 2))


def _masked(cube: Cube, mask: Any) -> Cube:
    used: Array | None = open_source(cube, mask).mask
    if used is None:
        return cube
    return with_changes(cube, data=np.where(used[..., None], cube.data, np.float32("nan")))


def _padded(plane: LazyArray, height: int, width: int, library: ModuleType) -> LazyArray:
    if plane.shape[:2] == (height, width):
        return plane
    padding = ((0, height - plane.shape[0]), (0, width - plane.shape[1]), (0, 0))
    floats = plane.astype(np.result_type(plane.dtype, np.float32))
    return library.pad(floats, padding, constant_values=np.nan)


@dataclass(frozen=True)
class SharedTrust:
    """One entry per material. The reasons call other materials by their default names."""

    verdicts: tuple[str, ...]
    reasons: tuple[str, ...]
    remedies: tuple[dict[str, Any] | None, ...]
    limits: tuple[Spectra, ...]

    @classmethod
    def of(cls, record: Any, shared: Spectra) -> "SharedTrust | None":
        """None if the record is missing, as in version 0.1, or no longer fits the spectra."""
        try:
            lists = [tuple(record[key]) for key in ("verdicts", "reasons", "remedies")]
            ends = np.array(record["endmember_range"], float)
        except (KeyError, TypeError, ValueError):
            return None
        if ends.shape != (2, *shared.values.shape) or {*map(len, lists)} != {len(shared)}:
            return None
        limits = tuple(Spectra(end, None, shared.band_centers, shared.band_unit) for end in ends)
        return cls(lists[0], lists[1], lists[2], limits)

    def given_to(self, result: UnmixResult, cube: Cube) -> UnmixResult:
        """`result`, for which the spectra were only held, with the verdicts on learning them."""
        low, high = (on_bands_of(cube, limit).values for limit in self.limits)
        unnamed = tuple(map(default_name, range(len(self.reasons))))
        reasons = renamed(
            replace(result, names=unnamed, reasons=self.reasons), result.names
        ).reasons
        return replace(
            result,
            verdicts=self.verdicts,
            reasons=reasons,
            endmember_range=np.array(
                [np.fmin(low, result.endmembers), np.fmax(high, result.endmembers)]
            ),
            details=result.details | {"remedies": list(self.remedies)},
        )

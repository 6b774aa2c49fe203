"""Work that ends in spectra to add as known materials, on the cube's bands."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_tvnmf.analysis.spectra.regions import (
    PixelSelection,
    control_spectrum,
    region_statistics,
    worst_fitted_region,
)
from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.regions import Marks
from napari_tvnmf.gui.plots.curves import brightest, marked_spectra
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps, within

_MOST_MARKS = 30


def from_pixel(cube: Cube, under_cursor: Array) -> Steps[Spectra]:
    pixel = brightest(cube.data, under_cursor)
    statistics = yield from region_statistics(cube.data, PixelSelection.of_pixel(pixel))
    return _usable(Spectra(statistics.mean, [f"Pixel {', '.join(map(str, pixel))}"]))


def from_marks(cube: Cube, marks: Marks, layer_name: str) -> Steps[Spectra]:
    found = yield from marked_spectra(cube.data, marks, _MOST_MARKS + 1)
    if not 0 < len(found) <= _MOST_MARKS:
        raise InputError(
            f"“{layer_name}” marks {f'over {_MOST_MARKS} regions' if found else 'nothing'} on the "
            "image. Draw one point, shape or label on each material that you want to add."
        )
    return _usable(Spectra([stats.mean for _, stats in found], [mark.name for mark, _ in found]))


def from_worst_fit(cube: Cube, result: UnmixResult) -> Steps[Spectra]:
    yield Progress("Finding the worst fit", 0)
    statistics = yield from region_statistics(cube.data, worst_fitted_region(result.residual))
    return _usable(Spectra(statistics.mean, ["Worst fit"]))


def as_in(cube: Cube, spectra: Spectra) -> Spectra:
    """Spectra from elsewhere, prepared as the cube was, and on its bands."""
    for record in cube.provenance.preparation:
        spectra = record.on_spectra(spectra)
    return BandAxis.of(cube).fit(spectra)


def from_controls(cube: Cube, paths: Sequence[Path]) -> Steps[Spectra]:
    from napari_tvnmf.io.reading import open_cube

    spectra = []
    for index, path in enumerate(paths):
        control = open_cube(path)
        part = index / len(paths), (index + 1) / len(paths)
        try:
            values = yield from within(control_spectrum(control.data), *part)
            on_own_bands = Spectra(values, None, control.band_centers, control.band_unit)
            spectra.append(as_in(cube, on_own_bands).values[0])
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from error
    # How bright a control is says nothing about the sample. Made equal, they share out its signal.
    totals = np.nansum(spectra, axis=1, keepdims=True)
    return Spectra(spectra * (totals.mean() / totals), [path.stem for path in paths])


def _usable(spectra: Spectra) -> Spectra:
    for name, values in zip(spectra.names, spectra.values, strict=True):
        if not (np.nan_to_num(values) > 0).any():
            raise InputError(f"{name} holds no signal. Pick a place where the material is seen.")
    return spectra

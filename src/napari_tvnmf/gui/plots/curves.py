"""The curves that Inspect draws: for the pixel under the cursor, and for pinned regions."""

from collections.abc import Sequence
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from napari_tvnmf.analysis.spectra.regions import (
    MeanSpectrum,
    PixelSelection,
    region_statistics,
    sample_pixels,
)
from napari_tvnmf.gui.layers.regions import Mark, Marks
from napari_tvnmf.gui.results.materials import Material
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.steps import Steps, finish

_MISFIT_COLOR = "#e8564f"


class Curve(NamedTuple):
    """A line of a plot. `key` stays the same from one drawing to the next.

    Without a colour it takes one from the theme. `note` is a figure for the legend.
    `bounds` is (2, band): the low and high edges of a shaded band.
    """

    key: str
    name: str
    values: Array
    color: str | None = None
    style: Literal["bold", "thin", "faint", "dashed", "broad"] = "bold"
    note: str = ""
    bounds: Array | None = None


def typical_spectrum(cube: Cube) -> Curve:
    """The mean of a sample of the pixels."""
    sample = sample_pixels(cube.data)[None]
    statistics = finish(region_statistics(sample, PixelSelection.whole(sample.shape[:-1])))
    return Curve("typical", "Mean spectrum", statistics.mean, style="faint")


def brightest(data: LazyArray, pixels: Array) -> tuple[int, ...]:
    """The one of these pixels that a maximum projection shows."""
    row = 0
    if len(pixels) > 1:
        points = (data if isinstance(data, np.ndarray) else data.vindex)[(*pixels.T, slice(None))]
        row = int(np.nansum(np.asarray(points, float), axis=-1).argmax())
    return tuple(map(int, pixels[row]))


def pixel_curves(
    data: LazyArray,
    pixel: tuple[int, ...],
    denoised: DenoiseResult | None,
    unmixed: UnmixResult | None,
    materials: Sequence[Material],
) -> list[Curve]:
    measured = np.asarray(data[pixel], dtype=float)
    has_model = bool(denoised or unmixed)
    curves = [Curve("measured", "Measured", measured, style="faint" if has_model else "thin")]
    if denoised:
        clean = np.where(denoised.good_bands, np.asarray(denoised.data[pixel], float), np.nan)
        curves.append(Curve("denoised", "Denoised", clean, style="dashed" if unmixed else "bold"))
        if not unmixed:
            curves.append(Curve("removed", "Removed", measured - clean, _MISFIT_COLOR, "thin"))
    if unmixed:
        curves += _fit_curves(measured, pixel, unmixed, materials)
    return curves


def _fit_curves(
    measured: Array, pixel: tuple[int, ...], result: UnmixResult, materials: Sequence[Material]
) -> list[Curve]:
    fractions = np.asarray(result.abundances[pixel], dtype=float)
    if not np.isfinite(fractions).all():
        return []
    parts = float(result.brightness[pixel]) * fractions[:, None] * result.endmembers
    parts = np.where(result.good_bands, parts, np.nan)
    fitted = parts.sum(axis=0) + (0 if result.background is None else result.background)
    errors = None if result.abundance_error is None else np.asarray(result.abundance_error[pixel])
    misfit = f"{float(result.residual[pixel]):.1f} σ"
    curves = [
        Curve("fitted", "Fitted", fitted),
        Curve("residual", "Residual", measured - fitted, _MISFIT_COLOR, "thin", misfit),
    ]
    for material in materials:
        if (column := material.column) is not None:
            key, note = f"material {material.slot}", f"{100 * fractions[column]:.0f} %"
            if errors is not None and np.isfinite(errors[column]):
                error = 100 * errors[column]
                digits = int(error < 0.95)
                note = f"{100 * fractions[column]:.{digits}f} ± {error:.{digits}f} %"
            curves.append(Curve(key, material.name, parts[column], material.color, "thin", note))
    return curves + background_curve(result)


def background_curve(result: UnmixResult) -> list[Curve]:
    if result.background is None:
        return []
    values = np.where(result.good_bands, result.background, np.nan)
    return [Curve("background", "Background", values, style="dashed")]


def material_curves(
    materials: Sequence[Material], result: UnmixResult | None, previewed: Array | None = None
) -> list[Curve]:
    """The visible materials with their ranges, or as `previewed`, and the background."""
    curves = []
    for material in materials:
        values, bounds, column = material.spectrum, None, material.column
        if result is not None and column is not None:
            if previewed is not None:
                values = np.where(result.good_bands, previewed[column], np.nan)
            if result.endmember_range is not None:
                bounds = np.where(result.good_bands, result.endmember_range[:, column], np.nan)
        if material.visible:
            key = f"material {material.slot}"
            curves.append(Curve(key, material.name, values, material.color, bounds=bounds))
    return curves + (background_curve(result) if result else [])


def marked_spectra(
    data: LazyArray, marks: Marks, most: int
) -> Steps[list[tuple[Mark, MeanSpectrum]]]:
    """The mean and spread of the first `most` marks."""
    found = []
    for mark in islice(marks(), most):
        found.append((mark, (yield from region_statistics(data, mark.region))))
    return found

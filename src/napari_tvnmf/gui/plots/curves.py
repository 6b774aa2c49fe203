"""The curves that Inspect draws: for the pixel under the cursor, and for pinned regions."""

from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from napari_tvnmf.analysis.spectra import regions
from napari_tvnmf.gui.layers.regions import Mark, Marks
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.steps import Steps, finish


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
    sample = regions.sample_pixels(cube.data)[None]
    statistics = finish(
        regions.region_statistics(sample, regions.PixelSelection.whole(sample.shape[:-1]))
    )
    return Curve("typical", "Mean spectrum", statistics.mean, style="faint")


def brightest(data: LazyArray, pixels: Array) -> tuple[int, ...]:
    """The one of these pixels that a maximum projection shows."""
    row = 0
    if len(pixels) > 1:
        points = (data if isinstance(data, np.ndarray) else data.vindex)[(*pixels.T, slice(None))]
        row = int(np.nansum(np.asarray(points, float), axis=-1).argmax())
    return tuple(map(int, pixels[row]))


def background_curve(result: UnmixResult) -> list[Curve]:
    if result.background is None:
        return []
    values = np.where(result.good_bands, result.background, np.nan)
    return [Curve("background", "Background", values, style="dashed")]


def marked_spectra(
    data: LazyArray, marks: Marks, most: int
) -> Steps[list[tuple[Mark, regions.MeanSpectrum]]]:
    """The mean and spread of the first `most` marks."""
    found = []
    for mark in islice(marks(), most):
        found.append((mark, (yield from regions.region_statistics(data, mark.region))))
    return found

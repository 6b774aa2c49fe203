"""The images that a figure shows of a result: one plane, thinned to what a page can hold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.presentation import display
from napari_tvnmf.model.presentation.materials import signal_unit
from napari_tvnmf.model.results import UnmixResult, amounts_of, as_maps, signal_per_amount
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.report.findings import number_text, percent, unit_text

_MAX_SIDE = 1000
_N_BANDS = 3
_PRIMARIES = ("#0000ff", "#00ff00", "#ff0000")


@dataclass(frozen=True)
class Panel:
    """An image of (y, x) whose `colors` run between `limits`, or a picture of (y, x, 3)."""

    title: str
    note: str
    image: Array
    colors: tuple[str, ...] | str = "gray"
    limits: display.Limits = (0, 1)
    quantity: str = ""
    caption: str = ""


def stride(length: int) -> int:
    """Every how many pixels are shown."""
    return math.ceil(length / _MAX_SIDE)


def map_panels(result: UnmixResult) -> list[Panel]:
    """Each material, the composite and the residual."""
    maps = _maps(result)
    limits = display.map_limits(maps)
    if result.dark_background:
        units, quantity = signal_per_amount(result), "signal"
        caption = f"Each material's signal ({signal_unit(result)})."
    else:
        units, quantity = np.full(len(limits), 100), "percent"
        caption = "The percentage of each pixel that each material makes up."
    panels = []
    for index, (name, color) in enumerate(zip(result.names, result.colors, strict=True)):
        note = f"{percent(result.shares[index])} share"
        if result.verdicts and result.verdicts[index] != "given":
            note += f", {result.verdicts[index]}"
        low, high = np.multiply(limits[index], units[index] or 1).tolist()
        image, colors = maps[..., index] * units[index], _glowing(color)
        panels.append(Panel(name, note, image, colors, (low, high), quantity, caption))
    composite = display.blend(maps, result.colors, limits)
    residual = _plane(result.residual, len(result.brightness.shape))
    misfit = "Root mean square residual in units of the noise: about 1 where the model fits."
    return [
        *panels,
        Panel("Composite", "", composite, caption="The maps added up in their colours."),
        Panel(
            "Residual", "", residual, "magma", display.residual_limits(residual), "× noise", misfit
        ),
    ]


def spare_panels(result: UnmixResult) -> list[Panel]:
    """Further views, with which to fill the figure's last row."""
    n_axes = len(result.brightness.shape)
    maps = as_maps(result, _plane(result.abundances, n_axes), _plane(result.brightness, n_axes))
    labels = display.largest_of(maps, are_amounts=result.dark_background)
    picture = display.rgb_of(["black", *result.colors])[labels]
    picture[np.isnan(maps[..., 0])] = np.nan
    total = _amounts(result) @ signal_per_amount(result)
    largest = "Each pixel in the colour of its largest material."
    summed = "The signal of all materials together, summed over the bands."
    return [
        Panel("Largest material", "", picture, caption=largest),
        Panel("Total", "", total, "gray", display.image_limits(total), "signal", summed),
    ]


def _amounts(result: UnmixResult) -> Array:
    n_axes = len(result.brightness.shape)
    return np.asarray(
        amounts_of(_plane(result.abundances, n_axes), _plane(result.brightness, n_axes))
    )


def _maps(result: UnmixResult) -> Array:
    if result.dark_background:
        return _amounts(result)
    return _plane(result.abundances, len(result.brightness.shape))


def _glowing(color: str) -> tuple[str, ...]:
    """From black through the colour to a pale tint. A ramp to the colour alone prints dark."""
    from matplotlib.colors import to_hex

    return "black", color, to_hex(tuple(0.7 + 0.3 * display.rgb_of([color])[0]))


def band_panels(cube: Cube) -> tuple[list[Panel], Spectra]:
    """Three bands that span the signal, the same in colour, and the spectra of a few pixels."""
    shape = cube.data.shape[:-1]
    middle = tuple(size // 2 for size in shape[:-2])
    panels = []
    for band in _telling_bands(cube, middle):
        title = f"Band {band}"
        if cube.band_centers is not None:
            title = (
                f"{number_text(cube.band_centers[band], 4)} {unit_text(cube.band_unit)}".rstrip()
            )
        image = _plane(cube.data, len(shape), band)
        panels.append(Panel(title, "", image, "gray", display.contrast_limits(image), "value"))
    bands = np.stack([panel.image for panel in panels], axis=-1).astype(float)
    colors = _PRIMARIES[: len(panels)]
    picture = display.blend(bands, colors, [panel.limits for panel in panels])

    # Pixels from dark to bright differ more than pixels picked by position.
    level = bands.sum(axis=-1)
    ranked = np.argsort(level, axis=None)[: max(int(np.isfinite(level).sum()), 1)]
    values, names = [], []
    for flat in dict.fromkeys(ranked[(np.array([0.1, 0.5, 0.9, 0.99]) * len(ranked)).astype(int)]):
        thinned = zip(np.unravel_index(flat, level.shape), shape[-2:], strict=True)
        pixel = [int(index) * stride(size) for index, size in thinned]
        values.append(np.asarray(cube.data[(*middle, *pixel)]))
        names.append(f"Pixel {', '.join(map(str, pixel))}")
    spectra = Spectra(
        np.where(cube.good_bands, values, np.nan), names, cube.band_centers, cube.band_unit
    )
    return [*panels, Panel("Composite", "", picture)], spectra


def _telling_bands(cube: Cube, middle: tuple[int, ...]) -> list[int]:
    """Those at even steps of the variance along the middle row, so that none is an empty one."""
    good = np.flatnonzero(cube.good_bands)
    if cube.band_centers is not None:
        good = good[np.argsort(cube.band_centers[good], kind="stable")]
    if len(good) <= _N_BANDS:
        return good.tolist()
    rows, columns = cube.data.shape[-3:-1]
    row = np.asarray(cube.data[(*middle, rows // 2, slice(None, None, stride(columns)))], float)
    spread = np.nan_to_num(row[:, good], posinf=0, neginf=0).std(axis=0)
    total = np.cumsum(spread if spread.any() else np.ones(len(good)))
    picked = np.searchsorted(total, total[-1] * (np.arange(_N_BANDS) + 0.5) / _N_BANDS)
    return good[np.unique(picked)].tolist()


def _plane(array: LazyArray, n_axes: int, *last: Any) -> Array:
    shape = array.shape[:n_axes]
    middle = [size // 2 for size in shape[:-2]]
    thinned = [slice(None, None, stride(size)) for size in shape[-2:]]
    return np.asarray(array[(*middle, *thinned, *last)])

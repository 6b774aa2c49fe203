"""One picture of a result: its maps above its spectra."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_tvnmf.io.atomic import staged
from napari_tvnmf.io.common.failures import PathLike
from napari_tvnmf.io.plot import draw_spectra, shortened, write_figure
from napari_tvnmf.io.result import cube_of, endmembers_of
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.results import DenoiseResult, UnmixResult, amounts_of
from napari_tvnmf.model.spectra import Spectra

_MAX_SIDE = 600
_MAX_PANELS = 24
_WIDTH_INCHES = 11


@dataclass(frozen=True)
class _Panel:
    title: str
    image: Array
    color: str
    limits: tuple[float, float]


def save_summary(
    result: UnmixResult | DenoiseResult,
    path: PathLike,
    *,
    overwrite: bool = False,
    comment: str = "",
) -> None:
    """Save a PNG of the maps and endmembers, or of a denoised cube's bands and a few spectra.

    A stack is shown by its middle plane, and a large image by every few pixels. `comment` goes
    into the file's metadata.
    """
    from matplotlib.figure import Figure

    with staged(path, overwrite=overwrite, protected=result.sources) as temporary:
        if isinstance(result, UnmixResult):
            shape, colors = result.brightness.shape, result.colors
            panels, spectra = _map_panels(result), endmembers_of(result)
            title = f"{result.variance_explained:.1%} of the variance explained"
        else:
            shape, colors = cube_of(result).data.shape[:-1], None
            panels, spectra = _band_panels(result)
            title = "denoised"
        title += "".join(
            f", {name} = {size // 2}"
            for name, size in zip(result.geometry.axes[:-2], shape[:-2], strict=True)
        )
        is_line = len(shape) < 2 or 1 in shape[-2:]
        aspect = 0.5 if is_line else _aspect(shape, result.geometry)
        n_columns = _column_count(len(panels), aspect)
        n_rows = math.ceil(len(panels) / n_columns)
        height = n_rows * (min(0.85 * aspect * _WIDTH_INCHES / n_columns, 4.5) + 0.45)
        figure = Figure(figsize=(_WIDTH_INCHES, height + 4.2), layout="constrained")
        figure.suptitle(f"{shortened(result.name, 60)}: {title}", parse_math=False)
        grid = figure.add_gridspec(2, 1, height_ratios=(height, 3.8))
        above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        for index, panel in enumerate(panels):
            axes = above.add_subplot(n_rows, n_columns, index + 1)
            axes.set_title(shortened(panel.title, 120 // n_columns), fontsize=10, parse_math=False)
            if is_line:
                _draw_profile(axes, panel, math.prod(shape[-2:]))
            else:
                _draw_image(axes, panel, aspect)
        draw_spectra(below.subplots(), spectra, colors)
        write_figure(figure, temporary, dpi=110, comment=comment)


def _plane(array: LazyArray, n_axes: int, *last: Any) -> Array:
    """The middle plane of the first `n_axes` axes, thinned to what a panel can show."""
    shape = array.shape[:n_axes]
    middle = [size // 2 for size in shape[:-2]]
    thinned = [slice(None, None, math.ceil(size / _MAX_SIDE)) for size in shape[-2:]]
    return np.asarray(array[(*middle, *thinned, *last)])


def _limits(image: Array) -> tuple[float, float]:
    finite = image[np.isfinite(image)].astype(float)
    low, high = np.percentile(finite, (0.5, 99.5)) if finite.size else (0, 1)
    return float(low), float(high if high > low else max(finite.max(initial=low), low) or 1)


def _map_panels(result: UnmixResult) -> list[_Panel]:
    n_axes = len(result.brightness.shape)
    maps = _plane(result.abundances, n_axes, slice(_MAX_PANELS))
    if result.dark_background:
        maps = amounts_of(maps, _plane(result.brightness, n_axes))
    panels = []
    for index, image in enumerate(np.moveaxis(maps, -1, 0)):
        title = f"{shortened(result.names[index], 20)} ({result.shares[index]:.0%})"
        top = _limits(image)[1] if result.dark_background else 1
        panels.append(_Panel(title, image, result.colors[index], (0, top)))
    residual = _plane(result.residual, n_axes)
    return [
        *panels,
        _Panel("Residual / noise", residual, "white", (0, max(_limits(residual)[1], 2))),
    ]


def _band_panels(result: DenoiseResult) -> tuple[list[_Panel], Spectra]:
    cube = cube_of(result)
    shape, good = cube.data.shape[:-1], np.flatnonzero(cube.good_bands)
    panels = []
    for band in np.unique(good[(np.arange(1, 8, 2) * len(good)) // 8]).tolist():
        title = f"Band {band}"
        if cube.band_centers is not None:
            title = f"{cube.band_centers[band]:.5g} {cube.band_unit or ''}"
        image = _plane(cube.data, len(shape), band)
        panels.append(_Panel(title, image, "white", _limits(image)))

    # Pixels from dark to bright differ more than pixels picked by position.
    level = sum(panel.image.astype(float) for panel in panels) * np.ones(panels[0].image.shape)
    ranked = np.argsort(level, axis=None)[: max(int(np.isfinite(level).sum()), 1)]
    values, names = [], []
    for flat in dict.fromkeys(ranked[(np.array([0.1, 0.5, 0.9, 0.99]) * len(ranked)).astype(int)]):
        thinned = zip(np.unravel_index(flat, level.shape), shape[-2:], strict=True)
        pixel = [int(index) * math.ceil(size / _MAX_SIDE) for index, size in thinned]
        values.append(np.asarray(cube.data[(*(size // 2 for size in shape[:-2]), *pixel)]))
        names.append(f"Pixel {', '.join(map(str, pixel))}")
    shown = np.where(cube.good_bands, values, np.nan)
    return panels, Spectra(shown, names, cube.band_centers, cube.band_unit)


def _aspect(shape: tuple[int, ...], geometry: Geometry) -> float:
    """Height over width, short of what would leave a sliver."""
    stretch = (
        geometry.scale[-2] / geometry.scale[-1] if geometry.units[-2] == geometry.units[-1] else 1
    )
    return float(np.clip(abs(stretch) * shape[-2] / shape[-1], 1 / 6, 6))


def _column_count(n_panels: int, aspect: float) -> int:
    most = int(np.clip(round(5 * math.sqrt(aspect)), 2, 8))
    return math.ceil(n_panels / math.ceil(n_panels / most))


def _draw_image(axes: Any, panel: _Panel, aspect: float) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    colormap = LinearSegmentedColormap.from_list("map", ["black", panel.color])
    low, high = panel.limits
    shown = axes.imshow(panel.image, colormap, vmin=low, vmax=high, extent=(0, 1, aspect, 0))
    axes.set(xticks=[], yticks=[], facecolor="#c8d0dc")
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=7)


def _draw_profile(axes: Any, panel: _Panel, length: int) -> None:
    values = panel.image.ravel()
    positions = np.arange(len(values)) * math.ceil(length / _MAX_SIDE)
    axes.plot(positions, values, color="black" if panel.color == "white" else panel.color)
    axes.set_xlabel("Pixel", fontsize=8)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)

"""Spectra drawn for a file, with matplotlib's objects alone so that no window system is needed."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.result import endmembers_of
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.band_gaps import gaps
from napari_tvnmf.model.palette import default_color
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import band_axis_label

BACKGROUND_COLOR = "#666666"
_MAX_LEGEND = 20
_MAX_NAME = 40
_STYLES = ("-", "--", ":", "-.")


def write_plot(item: Spectra | UnmixResult, path: Path) -> None:
    """Write a line plot as SVG or PNG."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    if isinstance(item, Spectra):
        draw_spectra(figure.subplots(), item)
    else:
        draw_endmembers(figure.subplots(), item)
    write_figure(figure, path, dpi=200)


def write_figure(figure: Any, path: Path, dpi: int, comment: str = "") -> None:
    """Write a figure in the format of its ending. Text in an SVG stays text."""
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        metadata = {"Description": comment} if comment else None
        ending = path.suffix[1:].lower()
        figure.savefig(path, format=ending, dpi=dpi, facecolor="white", metadata=metadata)


def draw_endmembers(axes: Any, result: UnmixResult) -> None:
    """Draw the endmembers in their ranges, and the background dashed."""
    spectra = endmembers_of(result, with_background=True)
    lines = draw_spectra(axes, spectra, [*result.colors, BACKGROUND_COLOR][: len(spectra)])
    if result.background is not None:
        lines[-1].set_linestyle("--")
        _add_legend(axes, lines, spectra.names)
    if result.endmember_range is not None:
        for bounds, color in zip(result.endmember_range.swapaxes(0, 1), result.colors, strict=True):
            draw_range(
                axes, np.where(result.good_bands, bounds, np.nan), result.band_centers, color
            )


def draw_range(axes: Any, bounds: Array, centers: Array | None, color: str) -> None:
    """Shade between the low and high ends in (2, band)."""
    centers, (low, high) = _in_drawing_order(Spectra(bounds, band_centers=centers))
    axes.fill_between(centers, low, high, color=color, alpha=0.25, linewidth=0)


def draw_spectra(axes: Any, spectra: Spectra, colors: Sequence[str] | None = None) -> list[Any]:
    """Draw one line per spectrum, with gaps at NaN and where the cube has no bands."""
    centers, values = _in_drawing_order(spectra)
    colors = list(colors or map(default_color, range(len(spectra))))
    lines = []
    for index, (row, color) in enumerate(zip(values, colors, strict=True)):
        drawn = np.pad(np.isfinite(row), 1)
        alone = drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]
        style = _STYLES[colors[:index].count(color) % len(_STYLES)]
        dots = {"marker": ".", "markevery": alone.tolist()} if alone.any() else {}
        lines += axes.plot(centers, row, color=color, linestyle=style, linewidth=1.5, **dots)
    label = band_axis_label(spectra.band_unit, spectra.band_centers is not None)
    axes.set_xlabel(label, parse_math=False)
    axes.set_ylabel("Value")
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    _add_legend(axes, lines, spectra.names)
    return lines


def _add_legend(axes: Any, lines: list[Any], names: Sequence[str]) -> None:
    if len(lines) <= _MAX_LEGEND:
        # The names go in afterwards, because a legend hides those that start with "_".
        legend = axes.legend(
            lines, ["-"] * len(lines), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=shortened(name), parse_math=False)


def shortened(name: str, length: int = _MAX_NAME) -> str:
    """A name on one line, cut to fit a label."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return text if len(text) <= length else f"{text[: length - 1]}…"


def _in_drawing_order(spectra: Spectra) -> tuple[Array, Array]:
    if spectra.band_centers is None:
        return np.arange(spectra.values.shape[1]), spectra.values
    order = np.argsort(spectra.band_centers, kind="stable")
    centers, values = spectra.band_centers[order], spectra.values[:, order]
    if len(centers) <= 20:
        return centers, values
    breaks = np.flatnonzero(gaps(centers)) + 1
    return np.insert(centers, breaks, np.nan), np.insert(values, breaks, np.nan, axis=1)

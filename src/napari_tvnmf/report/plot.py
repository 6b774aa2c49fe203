"""Spectra drawn for a file, with matplotlib's objects alone so that no window system is needed."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.presentation.display import rgb_of
from napari_tvnmf.model.presentation.materials import endmembers_of
from napari_tvnmf.model.presentation.palette import default_color
from napari_tvnmf.model.results import Result, UnmixResult
from napari_tvnmf.model.spectra import Spectra, gaps
from napari_tvnmf.model.units import band_axis_label
from napari_tvnmf.report.fonts import font_settings

_BACKGROUND_COLOR = "#666666"
_PALEST = 0.7
_MAX_LEGEND = 20
_MAX_NAME = 40
_STYLES = ("-", ":", "-.", (0, (8, 2)))


@dataclass(frozen=True)
class Lines:
    """Spectra with their colours and `ranges` of (2, n, band). A background is the last."""

    spectra: Spectra
    colors: tuple[str, ...]
    ranges: Array | None = None
    has_background: bool = False

    @classmethod
    def of(cls, spectra: Spectra) -> "Lines":
        return cls(spectra, tuple(map(default_color, range(len(spectra)))))

    @classmethod
    def of_unmixing(cls, result: UnmixResult) -> "Lines":
        spectra, ranges = endmembers_of(result, with_background=True), result.endmember_range
        colors = (*result.colors, _BACKGROUND_COLOR)[: len(spectra)]
        ranges = None if ranges is None else np.where(result.good_bands, ranges, np.nan)
        return cls(spectra, colors, ranges, result.background is not None)

    @property
    def has_visible_ranges(self) -> bool:
        """Whether any range is wider than the line that is drawn over it."""
        if self.ranges is None:
            return False
        low, high = np.nan_to_num(self.ranges)
        return bool(((high - low).max(axis=1) > 0.01 * high.max(axis=1)).any())


def write_plot(item: Spectra | UnmixResult, path: Path) -> None:
    """Write a line plot as SVG or PNG."""
    from matplotlib.figure import Figure

    lines = Lines.of(item) if isinstance(item, Spectra) else Lines.of_unmixing(item)
    spectra = lines.spectra
    with paper_style(item):
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        axes = figure.subplots()
        drawn = draw_lines(axes, lines, range(len(spectra)))
        label = band_axis_label(spectra.band_unit, spectra.band_centers is not None)
        axes.set_xlabel(label, parse_math=False)
        axes.set_ylabel("Value")
        if len(drawn) <= _MAX_LEGEND:
            # The names go in afterwards, because a legend hides those that start with "_".
            legend = axes.legend(
                drawn, ["-"] * len(drawn), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
            )
            for text, name in zip(legend.get_texts(), spectra.names, strict=True):
                text.set(text=shortened(name), parse_math=False)
        write_figure(figure, path, dpi=200)


@contextmanager
def paper_style(item: Spectra | Result) -> Iterator[None]:
    """Draw and save `item` within this, whatever the user's own style. Text stays text."""
    from matplotlib import style

    words = [getattr(item, key, "") for key in ("name", "names", "band_unit", "warnings")]
    ours = {"svg.fonttype": "none", "axes.linewidth": 0.6, **font_settings(str(words))}
    logging.getLogger("matplotlib.font_manager").addFilter(_is_not_about_weight)
    with style.context(ours, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _is_not_about_weight(record: logging.LogRecord) -> bool:
    """A fallback font often has no bold, which is no fault of the user's."""
    return "Failed to find font weight" not in record.getMessage()


def write_figure(figure: Any, path: Path, dpi: int, comment: str = "") -> None:
    """Write a figure in the format of its ending."""
    metadata = {"Description": comment} if comment else None
    ending = path.suffix[1:].lower()
    figure.savefig(path, format=ending, dpi=dpi, facecolor="white", metadata=metadata)


def draw_lines(axes: Any, lines: Lines, indices: Iterable[int], width: float = 1.5) -> list[Any]:
    """Draw some of the spectra, with gaps at NaN and where the cube has no bands."""
    centers, values = _in_drawing_order(lines.spectra)
    drawn: list[Any] = []
    for index in indices:
        row, color, earlier = values[index], _on_white(lines.colors[index]), lines.colors[:index]
        present = np.pad(np.isfinite(row), 1)
        alone = present[1:-1] & ~present[:-2] & ~present[2:]
        style = _STYLES[earlier.count(lines.colors[index]) % len(_STYLES)] if drawn else "-"
        if lines.has_background and index == len(values) - 1:
            style = "--"
        elif lines.ranges is not None:
            bounds = Spectra(lines.ranges[:, index], band_centers=lines.spectra.band_centers)
            axes.fill_between(centers, *_in_drawing_order(bounds)[1], fc=color, alpha=0.3, lw=0)
        dots = {"marker": ".", "markevery": alone.tolist()} if alone.any() else {}
        drawn += axes.plot(centers, row, color=color, linestyle=style, linewidth=width, **dots)
    axes.margins(x=0.01)
    if lines.spectra.band_centers is None:
        axes.xaxis.get_major_locator().set_params(integer=True)
    axes.spines[["top", "right"]].set_visible(False)
    return drawn


def _on_white(color: str) -> tuple[float, ...]:
    """A colour that was chosen for a black canvas, darkened if it is too pale for paper."""
    rgb = rgb_of([color])[0]
    return tuple(rgb * _PALEST / max(rgb @ (0.2126, 0.7152, 0.0722), _PALEST))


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

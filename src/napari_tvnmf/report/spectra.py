"""The figure's spectra: in one plot where they can be told apart there, or else one plot each."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_tvnmf.model.units import band_axis_label
from napari_tvnmf.report.findings import number_text, unit_text
from napari_tvnmf.report.plot import Lines, draw_lines
from napari_tvnmf.report.typesetting import WIDTH, Sheet, fitted, width_of

_MOST_TOGETHER = 7
_MOST_BANDS_TOGETHER = 250
_MOST_PEAK_RATIO = 5
_VISIBLE, _PEAK_BANDS = 0.02, 9
_AXIS_ROOM, _LABEL_ROOM, _NAME_ROOM = 0.66, 0.42, 0.21


@dataclass(frozen=True)
class SpectraBlock:
    lines: Lines

    @property
    def is_one_plot(self) -> bool:
        """Not for many spectra, many narrow peaks, or one spectrum that flattens the others."""
        values = np.abs(np.nan_to_num(self.lines.spectra.values))
        peaks = values.max(axis=1)[: len(values) - self.lines.has_background]
        return (
            len(values) <= _MOST_TOGETHER
            and values.shape[1] <= _MOST_BANDS_TOGETHER
            and values.max() <= _MOST_PEAK_RATIO * peaks.min()
        )

    @property
    def height(self) -> float:
        n_rows, _, row_height = self._grid
        return n_rows * row_height + _LABEL_ROOM

    @property
    def _grid(self) -> tuple[int, int, float]:
        count = len(self.lines.spectra)
        if self.is_one_plot:
            return 1, 1, 2.2
        n_columns = 1 if count <= 3 else 2 if count <= 8 else 3 if count <= 12 else 4
        n_rows = math.ceil(count / n_columns)
        return n_rows, n_columns, float(np.clip(2.7 / n_rows, 0.6, 1.6))

    def draw(self, sheet: Sheet, top: float) -> None:
        spectra = self.lines.spectra
        n_rows, n_columns, row_height = self._grid
        label = band_axis_label(spectra.band_unit, spectra.band_centers is not None)
        label = label.replace("1/cm", unit_text("1/cm"))
        style = {"rotation": 90, "va": "center", "ha": "center"}
        sheet.text(0.06, top + n_rows * row_height / 2, "Signal, in the data's units", 7.5, **style)
        if self.is_one_plot:
            legend = min(max(width_of(name, 7.5) for name in spectra.names) + 0.4, 2.2)
            width = WIDTH - _AXIS_ROOM - legend
            axes = sheet.axes(_AXIS_ROOM, top + 0.05, width, row_height - 0.05)
            drawn = draw_lines(axes, self.lines, range(len(spectra)), width=1.1)
            self._dress(axes, label, 5)
            for index, (line, name) in enumerate(zip(drawn, spectra.names, strict=True)):
                x, y = WIDTH - legend + 0.1, top + 0.15 + 0.16 * index
                key = sheet.axes(x, y - 0.08, 0.22, 0.1)
                key.axhline(0.5, color=line.get_color(), ls=line.get_linestyle(), lw=1.3)
                key.set_axis_off()
                sheet.text(x + 0.28, y, fitted(name, legend - 0.38, 7.5), 7.5)
            return
        step = (WIDTH - 0.15) / n_columns
        for index, name in enumerate(spectra.names):
            row, column = divmod(index, n_columns)
            x, y = _AXIS_ROOM + column * step, top + row * row_height
            width = step - _AXIS_ROOM + 0.1
            sheet.text(x, y + _NAME_ROOM - 0.035, fitted(name, width, 7), 7)
            axes = sheet.axes(x, y + _NAME_ROOM, width, row_height - _NAME_ROOM)
            draw_lines(axes, self.lines, [index], width=0.8)
            self._dress(axes, label if index + n_columns >= len(spectra) else None, 2)

    def _dress(self, axes: Any, label: str | None, n_ticks: int) -> None:
        from matplotlib.ticker import FuncFormatter, MaxNLocator

        axes.set_xlabel(label or "", fontsize=7.5, labelpad=2, parse_math=False)
        axes.tick_params(labelsize=6.5, length=2, pad=1.5, labelbottom=label is not None)
        axes.yaxis.set_major_locator(MaxNLocator(n_ticks, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number_text(value, 5)))
        if not (self.lines.spectra.values < 0).any():
            axes.update_datalim([(0, 0)], updatex=False)  # Or a flat line lies on the top edge.
            axes.autoscale_view()
            axes.set_ylim(bottom=0)
        if span := self.span:
            axes.set_xlim(span)

    @cached_property
    def span(self) -> tuple[float, float] | None:
        """The range with any visible signal, if the detector's far outruns it, as in X-ray data."""
        from scipy.ndimage import uniform_filter1d

        spectra = self.lines.spectra
        values = np.abs(np.nan_to_num(spectra.values))
        if values.shape[1] <= _MOST_BANDS_TOGETHER:
            return None
        centers = (
            np.arange(values.shape[1]) if spectra.band_centers is None else spectra.band_centers
        )
        order = np.argsort(centers, kind="stable")
        # Averaged, so that stray counts in a rare material's spectrum are not taken for peaks.
        level = uniform_filter1d(values[:, order], _PEAK_BANDS, axis=1)
        lit = centers[order][(level > _VISIBLE * level.max(axis=1, keepdims=True)).any(axis=0)]
        if not 0 < (width := np.ptp(lit) if len(lit) else 0) < 0.75 * np.ptp(centers):
            return None
        low, high = lit.min() - 0.05 * width, lit.max() + 0.05 * width
        return max(low, centers.min()), min(high, centers.max())

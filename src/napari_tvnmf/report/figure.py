"""The figure of a result: lettered panels with colour bars and a scale bar, above its spectra."""

import math
from dataclasses import dataclass, replace
from string import ascii_lowercase

import numpy as np

from napari_tvnmf.model.cube import with_changes
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.units import convert, is_length
from napari_tvnmf.report.findings import number_text
from napari_tvnmf.report.panels import Panel, band_panels, map_panels, spare_panels, stride
from napari_tvnmf.report.plot import Lines
from napari_tvnmf.report.spectra import SpectraBlock
from napari_tvnmf.report.typesetting import GREY, WIDTH, Sheet, fitted, width_of

# In inches.
_TITLE, _BAR, _GAP, _SPECTRA_TITLE = 0.32, 0.3, 0.14, 0.25
_HEIGHT, _LEAST_CELL, _LEAST_IMAGE = 8.3, 0.85, 0.6
_MOST_ELONGATED = 16
_MISSING = "#c8d0dc"


@dataclass(frozen=True)
class ResultFigure:
    """`shape` is the image's, of (..., y, x)."""

    panels: list[Panel]
    spectra: SpectraBlock
    shape: tuple[int, ...]
    geometry: Geometry
    n_columns: int | None = None

    @classmethod
    def of(cls, result: UnmixResult | DenoiseResult) -> "ResultFigure":
        if isinstance(result, UnmixResult):
            shape, geometry = tuple(result.brightness.shape), result.geometry
            panels, lines = map_panels(result), Lines.of_unmixing(result)
        else:
            cube = result.cube()
            while len(cube.data.shape) < 3:  # one spectrum, or a line of them
                old = cube.geometry
                geometry = Geometry(
                    ("", *old.axes), (1, *old.scale), (0, *old.origin), (None, *old.units)
                )
                cube = with_changes(cube, data=cube.data[None], geometry=geometry)
            shape, geometry = tuple(cube.data.shape[:-1]), cube.geometry
            panels, spectra = band_panels(cube)
            lines = Lines.of(spectra)
        figure = cls(panels, SpectraBlock(lines), shape, geometry)
        if figure.is_line:
            return replace(figure, panels=[panel for panel in panels if panel.image.ndim == 2])
        return figure.filled(spare_panels(result) if isinstance(result, UnmixResult) else [])

    def filled(self, spares: list[Panel]) -> "ResultFigure":
        """With the columns, and as many of the `spares`, as leave no cell empty at little cost."""
        count, widths = len(self.panels), self._widths()
        fitting = [n for n in widths if -count % n <= len(spares)]
        best = max(widths[n] for n in fitting)
        if best < 0.6 * max(widths.values()) or best == 0:
            return self
        close = [n for n in fitting if widths[n] >= 0.85 * best]
        n_columns = min(close, key=lambda n: (-count % n, -n))
        return replace(self, panels=self.panels + spares[: -count % n_columns], n_columns=n_columns)

    @property
    def is_line(self) -> bool:
        return 1 in self.shape[-2:]

    @property
    def aspect(self) -> float:
        """The image's true height over its width."""
        (y_step, x_step), (y_unit, x_unit) = self.geometry.scale[-2:], self.geometry.units[-2:]
        if is_length(y_unit) and is_length(x_unit):
            y_step = float(convert(y_step, str(y_unit), str(x_unit)))
        stretch = abs(y_step / x_step) if y_unit and x_unit and y_step and x_step else 1
        return stretch * self.shape[-2] / self.shape[-1]

    @property
    def is_stretched(self) -> bool:
        return not self.is_line and not 1 / _MOST_ELONGATED <= self.aspect <= _MOST_ELONGATED

    @property
    def height(self) -> float:
        n_columns, _, image_height = self._grid()
        rows = math.ceil(len(self.panels) / n_columns) * (_TITLE + image_height + _BAR)
        return rows + _SPECTRA_TITLE + self.spectra.height

    def draw(self, sheet: Sheet, top: float) -> None:
        n_columns, width, height = self._grid()
        cell = (WIDTH + _GAP) / n_columns - _GAP
        notes = [f"aa {panel.title} {panel.note}" for panel in self.panels if panel.note]
        is_beside = all(width_of(text, 8) <= cell for text in notes)
        for index, panel in enumerate(self.panels):
            row, column = divmod(index, n_columns)
            # A short last row is centred.
            column_shift = max((row + 1) * n_columns - len(self.panels), 0) / 2
            x, y = (
                (column + column_shift) * (cell + _GAP),
                top + row * (_TITLE + height + _BAR) + _TITLE,
            )
            _draw_title(sheet, x, y, cell, letter(index), panel, is_beside)
            if self.is_line:
                self._draw_profile(sheet, panel, x, y, width, height)
                continue
            _draw_image(sheet, panel, x, y, width, height)
            if panel.image.ndim == 3:
                self._draw_scale_bar(sheet, x, y + height, width)
            else:
                _draw_color_bar(sheet, panel, x, y + height, max(width, _LEAST_CELL))
        y = top + self.height - self.spectra.height
        title = Panel("Spectra", "", np.empty(0))
        _draw_title(sheet, 0, y + 0.03, WIDTH, letter(len(self.panels)), title)
        self.spectra.draw(sheet, y)

    def _grid(self) -> tuple[int, float, float]:
        """The number of columns that makes the images largest, and their width and height."""
        count = len(self.panels)
        if self.is_line:
            n_columns = min(count, 3 if count <= 9 else 4)
            return n_columns, (WIDTH + _GAP) / n_columns - _GAP, 1.3 if count <= 9 else 0.9
        aspect, widths = self._drawn_aspect, self._widths()
        # Of the layouts that come close, the one with the most columns wastes the least paper.
        close = (n for n, found in widths.items() if found >= 0.85 * max(widths.values()))
        best = self.n_columns or max(close)
        chosen = max(widths[best], min(_LEAST_IMAGE, _LEAST_IMAGE / aspect))
        return best, chosen, chosen * aspect

    @property
    def _drawn_aspect(self) -> float:
        return float(np.clip(self.aspect, 1 / _MOST_ELONGATED, _MOST_ELONGATED))

    def _widths(self) -> dict[int, float]:
        """The images' width for each number of columns."""
        count, room = len(self.panels), _HEIGHT - _SPECTRA_TITLE - self.spectra.height

        def width(n_columns: int) -> float:
            height = max(room / math.ceil(count / n_columns) - _TITLE - _BAR, 0)
            return min((WIDTH + _GAP) / n_columns - _GAP, height / self._drawn_aspect)

        most = min(count, int((WIDTH + _GAP) / (_LEAST_CELL + _GAP)))
        return {n_columns: width(n_columns) for n_columns in range(1, most + 1)}

    def _draw_scale_bar(self, sheet: Sheet, x: float, y: float, width: float) -> None:
        unit = self.geometry.units[-1] if self.geometry.scale[-1] else None
        across = self.shape[-1] * (abs(self.geometry.scale[-1]) if unit else 1)
        length, text = scale_bar(across, unit)
        bar = width * length / across
        sheet.box(x, y + 0.05, bar, 0.035, "black")
        sheet.text(x, y + 0.2, text, 7)

    def _draw_profile(
        self, sheet: Sheet, panel: Panel, x: float, y: float, width: float, height: float
    ) -> None:
        along = -1 if self.shape[-2] == 1 else -2
        unit, values = self.geometry.units[along], panel.image.ravel()
        step = stride(self.shape[along]) * (abs(self.geometry.scale[along]) if unit else 1)
        axes = sheet.axes(x + 0.45, y + 0.03, width - 0.5, height - 0.08)
        color = "black" if isinstance(panel.colors, str) else panel.colors[1]
        marker = "." * (len(values) == 1)
        axes.plot(step * np.arange(len(values)), values, color=color, linewidth=1, marker=marker)
        axes.set_xlabel(f"Distance ({unit})" if unit else "Pixel", fontsize=7, labelpad=1)
        axes.set_ylabel(panel.quantity[:1].upper() + panel.quantity[1:], fontsize=7, labelpad=2)
        axes.tick_params(labelsize=6.5, length=2, pad=1.5)
        axes.update_datalim([(0, limit) for limit in panel.limits])
        axes.spines[["top", "right"]].set_visible(False)


def letter(index: int) -> str:
    """A panel's label: a to z, then aa, ab and so on."""
    rounds, place = divmod(index, len(ascii_lowercase))
    return (letter(rounds - 1) if rounds else "") + ascii_lowercase[place]


def scale_bar(across: float, unit: str | None) -> tuple[float, str]:
    """A round length of at most two fifths of `across`, and its label.

    >>> scale_bar(3000, "m"), scale_bar(0.9, "µm"), scale_bar(95, None)
    ((1000.0, '1 km'), (0.2, '200 nm'), (20.0, '20 pixels'))
    """
    most = 0.4 * across if unit else max(0.4 * across, 1)
    decade = 10.0 ** math.floor(math.log10(most))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= most)
    if unit is None:
        return length, f"{length:g} pixel{'s' * (length != 1)}"
    if is_length(unit) and unit != "ft":
        for other in ("km", "m", "mm", "µm", "nm", "pm"):
            if (value := round(float(convert(length, unit, other)), 6)) >= 1:
                return length, f"{value:g} {other}"
    return length, f"{length:g} {unit}"


def _draw_title(
    sheet: Sheet, x: float, y: float, width: float, mark: str, panel: Panel, is_beside: bool = True
) -> None:
    """Above `y`: the letter, the title, and the note beside it or below."""
    indent = width_of(mark, 9) * 1.15 + 0.05
    title = fitted(panel.title, width - indent, 8)
    line = y - (0.055 if is_beside else 0.17)
    sheet.text(x, line, mark, 9, weight="bold")
    sheet.text(x + indent, line, title, 8)
    if is_beside:
        sheet.text(x + indent + width_of(f"{title}  ", 8), line, panel.note, 7, color=GREY)
    else:
        sheet.text(x, y - 0.05, fitted(panel.note, width, 6.5), 6.5, color=GREY)


def _draw_image(
    sheet: Sheet, panel: Panel, x: float, y: float, width: float, height: float
) -> None:
    axes = sheet.axes(x, y, width, height)
    image = np.clip(panel.image, 0, 1) if panel.image.ndim == 3 else panel.image
    if image.ndim == 3:
        image = np.dstack([np.nan_to_num(image), np.isfinite(image).all(axis=-1)])
    low, high = panel.limits
    axes.imshow(image, _colormap(panel), vmin=low, vmax=high, aspect="auto", origin="upper")
    axes.set(xticks=[], yticks=[], facecolor=_MISSING)
    axes.spines[:].set_visible(False)


def _draw_color_bar(sheet: Sheet, panel: Panel, x: float, y: float, width: float) -> None:
    width = min(width, 2.3)
    axes = sheet.axes(x, y + 0.04, width, 0.055)
    axes.imshow(np.arange(256)[None], _colormap(panel), aspect="auto")
    axes.set_axis_off()
    low, high = (number_text(limit, 3) for limit in panel.limits)
    sheet.text(x, y + 0.2, low, 6.5)
    sheet.text(x + width, y + 0.2, high, 6.5, ha="right")
    middle = (width_of(low, 6.5) + width - width_of(high, 6.5)) / 2
    sheet.text(x + middle, y + 0.2, panel.quantity, 6.5, ha="center", color=GREY)


def _colormap(panel: Panel) -> object:
    from matplotlib.colors import LinearSegmentedColormap

    if isinstance(panel.colors, str):
        return panel.colors
    return LinearSegmentedColormap.from_list("map", list(panel.colors))

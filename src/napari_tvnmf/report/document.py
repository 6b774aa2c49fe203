"""The PDF report and the summary picture. Neither write is atomic by itself."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.steps import Progress, Steps
from napari_tvnmf.report.figure import ResultFigure, letter
from napari_tvnmf.report.findings import headline, listed, percent
from napari_tvnmf.report.methods import REFERENCE, methods_paragraph
from napari_tvnmf.report.plot import paper_style, write_figure
from napari_tvnmf.report.typesetting import A4, GREY, MARGIN, WIDTH, Flow, Sheet, fitted

AnyResult = UnmixResult | DenoiseResult

_HEADER, _BORDER = 0.5, 0.2
_BULLETED = (0.18, WIDTH - 0.18)
_MEANINGS = {
    "solid": "found again in independent halves of the data, and pinned down by them",
    "ambiguous": "real, but never pure or very faint, so that its spectrum has a range",
    "doubtful": "possibly noise, a duplicate, a detector fault or an accident of the seed",
    "given": "a known spectrum",
}


def write_summary(result: AnyResult, path: Path, comment: str = "") -> None:
    """Write the report's figure alone as a PNG. `comment` goes into the file's metadata."""
    with paper_style(result):
        figure = ResultFigure.of(result)
        sheet = Sheet((WIDTH + 2 * _BORDER, _HEADER + figure.height + 2 * _BORDER), _BORDER)
        _draw_first_page(sheet, result, figure)
        write_figure(sheet.figure, path, dpi=160, comment=comment)


def write_report_steps(result: AnyResult, path: Path) -> Steps[None]:
    """Write the figure and its caption, then the verdicts, the methods and the settings."""
    from matplotlib.backends.backend_pdf import PdfPages

    yield Progress("Reading the maps", 0)
    figure = ResultFigure.of(result)
    yield Progress("Drawing the report", 0.4)
    with paper_style(result):
        # Only dozens of materials need a page longer than A4.
        first = Sheet((A4[0], max(A4[1], _HEADER + figure.height + 2 * MARGIN)))
        _draw_first_page(first, result, figure)
        flow = Flow(first, _HEADER + figure.height + 0.05)
        flow.paragraph(" ".join(_caption(result, figure)))
        _write_record(flow, result)
        stated = {"Title": result.name, "Creator": "napari-tvnmf", "CreationDate": None}
        with PdfPages(path, metadata=stated) as pages:
            for sheet in flow.sheets:
                pages.savefig(sheet.figure, dpi=400, facecolor="white")


def _draw_first_page(sheet: Sheet, result: AnyResult, figure: ResultFigure) -> None:
    sheet.text(0, 0.15, fitted(result.name, WIDTH / 1.2, 13), 13, weight="bold")
    line = headline(result) + (f"; shown at {_plane(figure)}" if len(figure.shape) > 2 else "")
    sheet.text(0, 0.37, fitted(line, WIDTH, 9), 9, color=GREY)
    figure.draw(sheet, _HEADER)


def _plane(figure: ResultFigure) -> str:
    leading = zip(figure.geometry.axes, figure.shape[:-2], strict=False)
    return listed([f"{name} = {size // 2}" for name, size in leading])


def _marks(first: int, last: int) -> str:
    return f"({letter(first)}–{letter(last)})" if last > first else f"({letter(first)})"


def _caption(result: AnyResult, figure: ResultFigure) -> Iterator[str]:
    count = len(figure.panels)
    if isinstance(result, UnmixResult):
        for caption, group in groupby(enumerate(figure.panels), lambda entry: entry[1].caption):
            indices = [index for index, _ in group]
            yield f"{_marks(indices[0], indices[-1])} {caption}"
        yield f"({letter(count)}) The materials' spectra."
        if figure.spectra.lines.has_visible_ranges:
            yield "Shading shows the range that the data allow."
        if result.background is not None:
            yield "The dashed line is the background that all pixels share."
    else:
        n_maps = count - (not figure.is_line)
        yield f"{_marks(0, n_maps - 1)} Bands of the denoised data."
        if not figure.is_line:
            colors = listed(["blue", "green", "red"][:n_maps])
            yield f"({letter(n_maps)}) The same in {colors}."
        yield f"({letter(count)}) Spectra of pixels from dark to bright, by row and column."
    if figure.spectra.span:
        yield "The spectra are cut to the range with visible signal."
    if len(figure.shape) > 2:
        yield f"The middle plane is shown: {_plane(figure)}, counted from 0."
    if figure.is_stretched:
        yield "The images are not in proportion; the scale bar holds along x."
    if not figure.is_line and np.isnan(figure.panels[0].image).any():
        yield "Pale blue-grey pixels were masked or had no data."


def _write_record(flow: Flow, result: AnyResult) -> None:
    if isinstance(result, UnmixResult) and result.verdicts and result.reasons:
        widths = (0.18, 1.5, 0.65, 0.9, WIDTH - 3.23)
        columns = result.names, map(percent, result.shares), result.verdicts, result.reasons
        rows = [("", *cells) for cells in zip(*columns, strict=True)]
        header = ("", "Name", "Share", "Verdict", "Reason")
        used = (word for word in _MEANINGS if word in result.verdicts)
        key = " ".join(f"{word.title()}: {_MEANINGS[word]}." for word in used)
        flow.heading("Materials", [header, *rows, ("", "", "", "", key)], widths)
        flow.row(header, widths, color=GREY)
        for color, cells in zip(result.colors, rows, strict=True):
            flow.row(cells, widths, swatch=color)
        flow.paragraph(key, color=GREY)
    flow.section("Warnings", [("•", text) for text in result.warnings], _BULLETED)
    flow.section("Methods", [[methods_paragraph(result)], [f"Reference: {REFERENCE}"]], [WIDTH])
    choices = [("•", str(text)) for text in result.details.get("choices", ())]
    flow.section("Chosen from the data", choices, _BULLETED)
    entries = [f"{name} = {_literal(value)}" for name, value in result.settings.items()]
    flow.section(
        "Settings", [entries[at : at + 3] for at in range(0, len(entries), 3)], [WIDTH / 3] * 3
    )


def _literal(value: Any) -> str:
    """As it would be typed in Python, without the name of a named tuple."""
    return repr(tuple(value) if isinstance(value, tuple) else value)

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from io_helpers import AWKWARD_NAMES, denoising, judged, ramp, unmixing
from matplotlib.image import imread
from pypdf import PdfReader
from synthetic import mixture

from napari_tvnmf import Geometry, Spectra, denoise, save, unmix
from napari_tvnmf.report.document import write_summary
from napari_tvnmf.report.figure import ResultFigure
from napari_tvnmf.report.methods import methods_paragraph
from napari_tvnmf.report.plot import Lines, paper_style
from napari_tvnmf.report.spectra import SpectraBlock
from napari_tvnmf.report.typesetting import Sheet

STACK = Geometry(tuple("tzyx"), (2.0, 1.5, 0.25, 0.5), (0.0,) * 4, ("s", "µm", "µm", "µm"))


def text_of(path):
    return " ".join(" ".join(page.extract_text() for page in PdfReader(path).pages).split())


def with_materials(count, shape):
    result = judged(shape)
    return replace(
        result,
        endmembers=ramp((count, 12)) + 1,
        abundances=np.full((*shape, count), 1 / count),
        shares=np.full(count, 1 / count),
        names=tuple(f"Material {index + 1}" for index in range(count)),
        colors=(result.colors * count)[:count],
        verdicts=("ambiguous",) * count,
        endmember_range=None,
    )


def test_the_report_has_it_all_as_text(tmp_path):
    result = judged()
    save(replace(result, abundances=da.from_array(result.abundances, 2)), tmp_path / "a.pdf")
    text = text_of(tmp_path / "a.pdf")
    wanted = ["1 solid, 1 doubtful", "Composite", "Residual", "1 µm", "Wavelength (nm)"]
    wanted += ["Background", "Faivre", "strength = 1.0", "Three.", *result.warnings]
    assert [item for item in (*wanted, *AWKWARD_NAMES, *result.reasons) if item not in text] == []


@pytest.mark.parametrize(
    ("result", "phrase"),
    [
        (unmixing((2, 3, 5, 7), STACK, dark_background=True), "t = 1 and z = 1"),
        (judged((1, 40)), "Distance (µm)"),
        (denoising(spectral_axis=0), "11 bands denoised"),
    ],
)
def test_stacks_lines_and_denoised_cubes(tmp_path, result, phrase):
    save(result, tmp_path / "a.pdf")
    assert phrase in text_of(tmp_path / "a.pdf")
    write_summary(result, tmp_path / "a.png")
    pixels = imread(tmp_path / "a.png")[-450:, :, :3] * 255
    assert (np.abs(pixels - (0xE6, 0x9F, 0x00)) < 12).all(axis=-1).sum() > 100


def test_a_single_denoised_spectrum(tmp_path):
    save(denoise([0.0, 0.0, 1.0, 1.0], weights=(0, 0.2)), tmp_path / "a.pdf")
    assert "spectral weight of 0.2" in text_of(tmp_path / "a.pdf")


@pytest.mark.parametrize(
    ("count", "shape"), [(1, (20, 20)), (4, (400, 6)), (6, (6, 300)), (9, (30, 1)), (26, (40, 20))]
)
def test_no_labels_collide_or_leave_the_page(count, shape):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    with paper_style(result := with_materials(count, shape)):
        figure = ResultFigure.of(result)
        sheet = Sheet((7.5, figure.height + 0.4), 0.2)
        figure.draw(sheet, 0)
        renderer = FigureCanvasAgg(sheet.figure).get_renderer()
        boxes = [text.get_window_extent(renderer) for text in sheet.figure.texts if text.get_text()]
    boxes = [box.padded(-1) for box in boxes] + [axes.bbox for axes in sheet.figure.axes]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert all(sheet.figure.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_spectra_are_cut_to_their_peaks_and_not_to_stray_counts():
    energies = np.arange(2000) / 100
    peaks = np.exp(-(((energies - [[2], [8]]) / 0.08) ** 2))
    values = peaks[0] + 0.05 * peaks[1]
    values[1800] = 0.05
    low, high = SpectraBlock(Lines.of(Spectra(values, None, energies, "keV"))).span
    assert 1 < low < 1.9 and 8.1 < high < 9
    assert SpectraBlock(Lines.of(Spectra(values + 0.1, None, energies, "keV"))).span is None


def with_settings(result, **changes):
    return replace(result, settings=result.settings | changes)


STEPS = {"preparation": [{"dark": 200.0, "baseline": "linear"}], "repaired": {"spikes": 2}}
JOINT = {"jointly_fitted": True}
STAGES = JOINT | {"enclosed": True, "spectral_weights": [0, 0.5, 0.1]}
STAGE_WORDS = ["minimum-volume", "NMF", "smoothed 2 of", "amounts"]


@pytest.mark.parametrize(
    ("result", "said", "unsaid"),
    [
        (judged(), ["Poisson", "held-out", "background", "=A1 was given", "97.1 %"], STAGE_WORDS),
        (judged(details=STAGES, dark_background=True), STAGE_WORDS, []),
        (with_settings(judged(details=JOINT), strength=0), ["NMF", "sparsity"], ["variation"]),
        (with_settings(judged(), separation=0.25), ["separation was 0.25"], []),
        (judged(n_known=3), ["were given", "least squares"], ["purest", "held-out"]),
        (judged(verdicts=None), ["purest pixels"], ["NMF", "held-out"]),
        (judged(details=STEPS), ["offset of 200 and", "linear baseline", "2 cosmic rays"], []),
        (unmixing(converged=False), ["spatial weight of 0.5", "445 to 455 nm", "before it"], []),
        (with_settings(unmixing(), method="spa"), ["successive projection"], ["weight"]),
        (with_settings(denoising(), strength=2), ["eigen-image", "strength of 2"], ["NMF"]),
        (with_settings(denoising(), method="median"), ["median filter"], ["variation"]),
    ],
)
def test_the_methods_say_what_was_run_and_nothing_else(result, said, unsaid):
    text = methods_paragraph(result)
    assert [phrase for phrase in (*said, *unsaid) if phrase in text] == said


@pytest.mark.parametrize("count", [1, 3])
def test_the_methods_follow_a_real_run(count):
    """One material alone has no joint fit."""
    text = methods_paragraph(unmix(mixture((16, 20))[0], count, separation=0.5, maps="amounts"))
    assert ("NMF" in text) == (count > 1)
    assert "separation was 0.5" in text and "show amounts" in text


def test_any_installed_font_serves_for_letters_that_ours_lacks(tmp_path, monkeypatch):
    from fontTools.fontBuilder import FontBuilder
    from fontTools.pens.ttGlyphPen import TTGlyphPen
    from matplotlib import font_manager

    pen, letter = TTGlyphPen(None), "\U0002b738"  # one that few real fonts have
    pen.moveTo((0, 0)), pen.lineTo((900, 0)), pen.lineTo((450, 700)), pen.closePath()
    builder, glyph = FontBuilder(1000, isTTF=True), pen.glyph()
    builder.setupGlyphOrder([".notdef", "a"])
    builder.setupCharacterMap({ord(letter): "a", ord("土"): "a"})
    builder.setupGlyf({".notdef": glyph, "a": glyph})
    builder.setupHorizontalMetrics({".notdef": (1000, 0), "a": (1000, 0)})
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "New Hei", "styleName": "Regular", "psName": "NewHei"})
    builder.setupOS2(), builder.setupPost(), builder.save(tmp_path / "new.ttf")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "new.ttf")])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    save(unmixing(names=(f"土{letter}", "b", "c")), tmp_path / "a.pdf")
    assert b"NewHei" in (tmp_path / "a.pdf").read_bytes()


@pytest.mark.parametrize("count", range(1, 11))
def test_the_figure_has_no_empty_cell(count):
    figure = ResultFigure.of(with_materials(count, (20, 20)))
    assert len(figure.panels) % figure.n_columns == 0


def test_maps_are_in_real_units_and_the_caption_names_only_what_is_drawn(tmp_path):
    result = judged(dark_background=True)
    panel = ResultFigure.of(result).panels[0]
    total = result.endmembers[0, result.good_bands].sum()
    np.testing.assert_allclose(panel.image, result.maps[..., 0] * total, rtol=1e-5)
    ranges, verdicts = np.array([result.endmembers] * 2), ("given",) * 3
    save(replace(result, endmember_range=ranges, verdicts=verdicts), tmp_path / "a.pdf")
    text = text_of(tmp_path / "a.pdf")
    assert "% share" in text and ", given" not in text and "Shading" not in text

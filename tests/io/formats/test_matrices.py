"""Mixing matrices, pairs of columns and odd headings, each read the way round that it was meant."""

import numpy as np
import openpyxl
import pytest

from napari_tvnmf import InputError, read_cube, read_spectra
from napari_tvnmf.io.reading import identify, open_spectra

pytestmark = pytest.mark.filterwarnings("error::napari_tvnmf.model.errors.GuessWarning")
MATRIX = np.array([[1, 0.2, 0.02, 0], [0.05, 1, 0.3, 0.03], [0, 0.08, 1, 0.25]])
DYES = ["AF405", "AF488", "AF555"]


def written(path, rows):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(list(row))
        book.save(path)
    else:
        cells = (
            [f'"{c}"' if "," in str(c) else "" if c is None else str(c) for c in r] for r in rows
        )
        path.write_text("".join(",".join(row) + "\n" for row in cells), encoding="utf-8")
    return path


def labelled(corner, columns, rows, values):
    return [[corner, *columns], *([n, *v] for n, v in zip(rows, values.tolist(), strict=True))]


@pytest.mark.parametrize(
    "dyes", [DYES, ["DAPI", "FITC", "Cy3"], ["CD3", "CD4", "CD8"], ["a", "b", "c"]]
)
@pytest.mark.parametrize(
    "channels",
    [
        ["Ch1", "Ch2", "Ch3", "Ch4"],
        ["Detector 1", "Detector 2", "Detector 3", "Detector 4"],
        ["450/50", "525/50", "595/40", "700/75"],
        ["AF405-A", "AF488-A", "AF555-A", "AF647-A"],
        ["AF405", "AF488", "AF555", "AF647"],
    ],
)
def test_a_named_matrix_either_way_round(tmp_path, dyes, channels):
    for rows in (labelled("", channels, dyes, MATRIX), labelled("", dyes, channels, MATRIX.T)):
        spectra = open_spectra(path := written(tmp_path / "a.csv", rows))
        assert (spectra.values.tolist(), spectra.names) == (MATRIX.tolist(), dyes)
        assert spectra.band_centers is None and identify(path) == "spectra"
        assert bool(spectra.guesses) == channels[0].startswith("AF")


def test_channels_in_rows_that_are_named_by_wavelength(tmp_path):
    rows = labelled("channel", DYES, [f"{n} nm" for n in (450, 520, 590, 700)], MATRIX.T)
    spectra = read_spectra(written(tmp_path / "a.csv", rows))
    assert (spectra.names, spectra.band_centers.tolist()) == (DYES, [450, 520, 590, 700])


@pytest.mark.parametrize("scale", [1, 100, 7])
@pytest.mark.parametrize("first", [[1, 0.2, 0, 0], [1, 0.2, 0.02, 0], [1, 0.7, 0.4, 0.1]])
def test_a_bare_square_does_not_turn_on_one_cell(tmp_path, first, scale):
    square = scale * np.array([first, *MATRIX[1:], [0, 0, 0.1, 1]])
    with pytest.warns(UserWarning, match="each row is taken as a spectrum"):
        spectra = read_spectra(written(tmp_path / "a.csv", square.tolist()))
    assert spectra.values.tolist() == square.tolist() and spectra.band_centers is None


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("gap", [[], [None]])
@pytest.mark.parametrize(
    "header",
    [
        [["GFP", None, "RFP", None], ["Wavelength (nm)", "Intensity"] * 2],
        [[None, "GFP", None, "RFP"], ["nm", "a.u."] * 2],
        [["Wavelength", "GFP", "Wavelength.1", "RFP"]],
        [["GFP wavelength", "GFP", "RFP wavelength", "RFP"]],
        [["GFP", None, "RFP", None]],
        [],
    ],
)
def test_a_pair_of_columns_for_each_spectrum(tmp_path, ending, gap, header):
    body = [[500, 1, 505, 5], [510, 4, 515, 8], [520, 2, 525, 6], [530, 3, None, None]]
    rows = [[*row[:2], *gap, *row[2:]] for row in (*header, *body)]
    spectra = open_spectra(written(tmp_path / f"a.{ending}", rows))
    assert spectra.band_centers.tolist() == list(range(500, 531, 5))
    assert [row[np.isfinite(row)].tolist() for row in spectra.values] == [[1, 4, 2, 3], [5, 8, 6]]
    assert spectra.names == (["GFP", "RFP"] if header else ["Spectrum 1", "Spectrum 2"])


def map_rows(headings):
    pixels = [[x, y, *(x + 10 * y + np.arange(len(headings)) / 4)] for y in (0, 1) for x in (0, 1)]
    return [["x", "y", *headings], *pixels]


@pytest.mark.parametrize("form", ["1,00{}.5", "1.00{},5", "1 00{},5", "1,00{}.5 cm-1", "1'00{}.5"])
def test_headings_that_group_thousands(tmp_path, form):
    headings = [form.format(digit) for digit in (0, 2, 4)]
    cube = read_cube(written(tmp_path / "a.csv", map_rows(headings)))
    rows = labelled("name", headings, DYES, MATRIX[:, :3])
    spectra = open_spectra(written(tmp_path / "b.csv", rows))
    assert cube.band_centers.tolist() == spectra.band_centers.tolist() == [1000.5, 1002.5, 1004.5]


def test_a_band_without_a_heading_is_kept(tmp_path):
    headings = ["400 nm", "410 nm", None, "430 nm"]
    with pytest.warns(UserWarning, match="no heading.*420"):
        cube = read_cube(written(tmp_path / "a.csv", map_rows(headings)))
    with pytest.warns(UserWarning, match="no heading.*420"):
        spectra = read_spectra(
            written(tmp_path / "b.csv", labelled("name", headings, DYES, MATRIX))
        )
    assert cube.band_centers.tolist() == spectra.band_centers.tolist() == [400, 410, 420, 430]
    assert (cube.data[0, 0, 2], spectra.values.tolist()) == (0.5, MATRIX.tolist())


@pytest.mark.parametrize(
    "markers", [["CD3(Er170Di)", "DNA1(Ir191Di)"], ["CD103", "CD117", "CD138", "Vimentin", "Ki67"]]
)
def test_mass_cytometry(tmp_path, markers):
    header, *pixels = map_rows(markers)
    rows = [["Start_push", "End_push", "Pushes_duration", *header]]
    rows += [[385 * i, 385 * i + 384, 384, *pixel] for i, pixel in enumerate(pixels)]
    cube = read_cube(written(tmp_path / "a.txt", rows))
    assert cube.data.reshape(4, -1).tolist() == [pixel[2:] for pixel in pixels]
    assert cube.band_centers is None


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_renishaws_headings_in_any_case(tmp_path, case):
    lines = [f"{x}\t{y}\t{w}\t{x + w}" for y in (0, 1) for x in (0, 2, 4) for w in (300, 200, 100)]
    header = case("#X\t\t#Y\t\t#Wave\t\t#Intensity")
    (tmp_path / "a.txt").write_text("\n".join([header, *lines, ""]))
    assert read_cube(tmp_path / "a.txt").data[1, :, 0].tolist() == [100, 102, 104]


def test_a_matrix_with_a_total_or_a_mistyped_first_row(tmp_path):
    rows = labelled("channel", DYES, ["Ch1", "Ch2", "Ch3", "Ch4"], MATRIX.T)
    with pytest.warns(UserWarning, match="'Total' is taken as the sum"):
        spectra = read_spectra(written(tmp_path / "a.csv", [*rows, ["Total", *MATRIX.sum(1)]]))
    assert spectra.values.tolist() == MATRIX.tolist()
    for first in (["Ch1", "about 1.0", 0.05, 0], ["Ch1", "１", "０．０５", "０"]):
        with pytest.raises(InputError, match="Line 2"):
            read_spectra(written(tmp_path / "a.csv", [rows[0], first, *rows[2:]]))

"""Tables that used to be misread, maps with a row for each pixel, long tables and workbooks."""

import numpy as np
import openpyxl
import pytest
from io_helpers import ramp

from napari_tvnmf import AmbiguousFileError, InputError, read_cube, read_spectra
from napari_tvnmf.io.reading import identify, open_cube, open_spectra

pytestmark = pytest.mark.filterwarnings("error::napari_tvnmf.model.errors.GuessWarning")
MAP = ramp((3, 4, 5), "f8") + 0.5
CENTERS = [400.5, 410.0, 420.0, 430.0, 440.0]
PIXELS = [(y, x) for x in range(4) for y in range(3)]


def table(folder, rows, separator=","):
    lines = (
        rows.split("|") if isinstance(rows, str) else (separator.join(map(str, r)) for r in rows)
    )
    (folder / "a.csv").write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return folder / "a.csv"


@pytest.mark.parametrize(
    "rows",
    [
        "nm,a,b,c,Remarks|400,1,,,ok|410,2,,,ok|420,3,4,5,ok|430,6,7,8,ok",
        "nm,a,b,c,Why|400,1,,,lamp cold|410,2,,|420,3,4,5|430,6,7,8,",
        "nm,a,b,c,Notes|400,1,,,|410,2,,,see 3|420,3,4,5,7|430,6,7,8,",
        "nm,a,Remarks,b,c|400,1,ok,,|410,2,ok,,|420,3,ok,4,5|430,6,ok,7,8|Total,12,,11,13",
    ],
)
def test_remarks_cost_no_rows(tmp_path, rows):
    spectra = read_spectra(table(tmp_path, rows))
    assert (spectra.names, spectra.band_centers.tolist()) == (list("abc"), [400, 410, 420, 430])
    np.testing.assert_array_equal(spectra.values[:2], [[1, 2, 3, 6], [np.nan, np.nan, 4, 7]])


def test_text_in_a_sparse_first_row_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Line 2 .* 'low'"):
        read_spectra(table(tmp_path, "nm,a,b,c|400,low,,|410,2,,|420,3,4,5|430,6,7,8"))


@pytest.mark.parametrize("heading", ["Wavelengths", "Channel", "pixel", "n", ""])
def test_channel_numbers_are_no_centres(tmp_path, heading):
    spectra = read_spectra(table(tmp_path, f"{heading},a,b|1,5,2|2,4,9|3,7,1"))
    assert spectra.band_centers is None and spectra.values.tolist() == [[5, 4, 7], [2, 9, 1]]


@pytest.mark.parametrize("scale", [1, 100])
def test_a_rising_first_spectrum_is_no_centres(tmp_path, scale):
    values = scale * np.array([[0.125, 0.25, 0.375, 0.5], [0.5, 0.125, 0.75, 0.25]])
    with pytest.warns(UserWarning, match="first column.*taken as a spectrum"):
        spectra = read_spectra(table(tmp_path, [["soil", "grass"], *values.T]))
    assert spectra.band_centers is None and spectra.values.tolist() == values.tolist()


def test_any_name_above_wavelengths(tmp_path):
    for rows in ("Probe,400,410,1430|a,1,2000,3|b,3,4,5", "Welle,a,b|400,1,3|410,2000,4|1430,3,5"):
        spectra = open_spectra(table(tmp_path, rows))
        assert (spectra.names, spectra.band_centers.tolist()) == (["a", "b"], [400, 410, 1430])


def test_spectra_one_below_the_other(tmp_path):
    rows = 'sample,nm,value|"a|1",400,1|"a|1",410,2|"a|1",420,3|b,400,4|b,420,6'
    spectra = read_spectra(table(tmp_path, rows))
    assert spectra.names == ["a 1", "b"]
    np.testing.assert_array_equal(spectra.values, [[1, 2, 3], [4, np.nan, 6]])


def test_a_numbered_spectrum_is_no_line_scan(tmp_path):
    assert identify(table(tmp_path, "row,nm,value|1,400,5|2,410,3|3,420,4")) == "spectra"


def test_a_column_of_a_map_is_not_dropped_in_silence(tmp_path):
    header = ["x", "y", "about 400", *(f"{center:.2e}" for center in CENTERS[1:])]
    path = table(tmp_path, [header, *([x, y, *MAP[y, x]] for y, x in PIXELS)])
    with pytest.warns(UserWarning, match=r"left out: 3 \(about 400\)"):
        assert read_cube(path).band_centers.tolist() == CENTERS[1:]


def test_unheaded_centres_are_a_guess(tmp_path):
    with pytest.warns(UserWarning, match="first column, from 400 to 420, is taken as the band"):
        assert len(read_spectra(table(tmp_path, "400,0.5|410,0.25|420,0.75"))) == 1


@pytest.mark.parametrize(
    ("last", "count"), [("Total,4,6,8", 2), ("Mean,2,3,4|SD,1,1,1", 2), ("Mean,9,1,9", 3)]
)
def test_summaries_are_no_spectra(tmp_path, last, count):
    spectra = open_spectra(table(tmp_path, f"Name,400,410,420|a,1,2,3|b,3,4,5|{last}"))
    assert (len(spectra), bool(spectra.guesses)) == (count, count == 2)


@pytest.mark.parametrize(
    ("header", "row", "unit"),
    [
        (["X", "Y", *CENTERS], lambda y, x: [2 * x, 5 * y, *MAP[y, x]], None),
        (["y (µm)", "x [um]", *CENTERS], lambda y, x: [5 * y, 2 * x, *MAP[y, x]], "µm"),
        ([*CENTERS, "map_x", "map_y"], lambda y, x: [*MAP[y, x], 2 * x, 5 * y], None),
        (
            ["", "row", "col", "kind", *CENTERS],
            lambda y, x: [3 * x + y, y, x, "a", *MAP[y, x]],
            None,
        ),
        (["x", "y", "z", *(f"{c} nm" for c in CENTERS)], lambda y, x: [x, y, 7, *MAP[y, x]], None),
    ],
)
def test_a_map_with_named_positions(tmp_path, header, row, unit):
    path = table(tmp_path, [header, *(row(*pixel) for pixel in PIXELS)])
    assert identify(path) == "cube"
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, MAP)
    assert (cube.band_centers.tolist(), cube.geometry.units) == (CENTERS, (unit, unit))
    assert cube.geometry.scale == ((5, 2) if unit else (1, 1))
    with pytest.raises(InputError, match="is a map"):
        read_spectra(path)


@pytest.mark.parametrize(
    "rows",
    [
        [[x, y, *MAP[y, x]] for y, x in PIXELS],
        [[0, 0, *CENTERS], *([x, y, *MAP[y, x]] for y, x in PIXELS)],
        [[x, y, CENTERS[band], MAP[y, x, band]] for y, x in PIXELS for band in range(5)],
    ],
)
def test_a_map_without_a_header_is_a_guess(tmp_path, rows):
    path = table(tmp_path, rows, "\t")
    assert identify(path) == "cube"
    with pytest.warns(UserWarning, match="columns are taken as x"):
        np.testing.assert_array_equal(read_cube(path).data, MAP)


def test_a_value_in_each_row_in_any_order(tmp_path):
    rows = [[y, x, CENTERS[band], MAP[y, x, band]] for band in range(5) for y, x in PIXELS]
    cube = read_cube(table(tmp_path, [["y", "x", "Wavelength (nm)", "counts"], *rows]))
    np.testing.assert_array_equal(cube.data, MAP)
    assert cube.band_unit == "nm"


def test_samples_with_their_places_are_a_library(tmp_path):
    path = table(tmp_path, "x,y,name,400,410,420|3,7,a,1,2,3|9,2,b,4,5,6|4,4,c,9,8,7")
    assert identify(path) == "spectra"
    assert read_spectra(path).values.tolist() == [[1, 2, 3], [4, 5, 6], [9, 8, 7]]


LONG = np.column_stack([np.arange(100, 4100), ramp((4000, 2), "f8") / 8])


@pytest.mark.parametrize("separator", [",", ";", " "])
def test_rows_past_the_head(tmp_path, separator):
    rows, expected = [["nm", "a", "b"], *LONG.tolist()], LONG.copy()
    rows[3001][1], expected[3000, 1] = "NaN" if separator == " " else "", np.nan
    rows[3500:3500] = [[], ["# a note"]]
    path = table(tmp_path, [*rows, ["End of file"]], separator)
    if separator == ";":
        path.write_text(path.read_text().replace(".", ","))
    np.testing.assert_array_equal(read_spectra(path).values, expected[:, 1:].T)
    rows[3900][2] = "1o5"
    with pytest.raises(InputError, match=r"Line 3901 .* '1o5'"):
        read_spectra(table(tmp_path, rows, separator))


def test_names_past_the_head(tmp_path):
    names = [f"spot {index}" if index % 7 else str(index) for index in range(1, 4001)]
    rows = ([name, *row] for name, row in zip(names, LONG, strict=True))
    spectra = read_spectra(table(tmp_path, [["Name", 400, 410, 420], *rows]))
    assert spectra.names == names and np.array_equal(spectra.values, LONG)


def test_a_map_of_megabytes(tmp_path):
    cube = ramp((20, 20, 250), "f8") / 8
    rows = (
        f"{x}.000\t{y}.000\t{900 - b}.000\t{cube[y, x, b]:.3f}\n"
        for y, x, b in np.ndindex(cube.shape)
    )
    text = "#X\t\t#Y\t\t#Wave\t\t#Intensity\n" + "".join(rows)
    (tmp_path / "a.txt").write_text(text)
    np.testing.assert_array_equal(open_cube(tmp_path / "a.txt").data, cube[..., ::-1])
    for missing in (3, 12, 500):
        (tmp_path / "a.txt").write_text(text[:-missing])
        with pytest.raises(InputError, match="truncated"):
            read_cube(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "text", ["1.5," * 5_000_000, "1," * 200_000, "\n" * 200_000 + "1,2"], ids=len
)
def test_limits(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match="the limit of"):
        read_spectra(tmp_path / "a.csv")


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Gain", 4])
    rows = [[], [None, "Wavelength (nm)", 'a "b", c', "d"], [None, 400, 0.1, "#N/A"]]
    rows += [[None, 410, 1 / 3, 2], [None, 420, 0.5, 3]]
    sheet = book.create_sheet("Dyes")
    for row in rows:
        sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    spectra = read_spectra(path)
    assert (identify(path), spectra.names, spectra.band_unit) == (
        "spectra",
        ['a "b", c', "d"],
        "nm",
    )
    np.testing.assert_allclose(spectra.values, [[0.1, 1 / 3, 0.5], [np.nan, 2, 3]], rtol=1e-15)

    sheet = book.create_sheet("Map")
    for row in [["x", "y", *CENTERS], *([x, y, *MAP[y, x]] for y, x in PIXELS)]:
        sheet.append(row)
    book.save(path)
    with pytest.raises(AmbiguousFileError, match="Dyes, Map"):
        read_spectra(path)
    np.testing.assert_array_equal(read_cube(path, "Map").data, MAP)


@pytest.mark.parametrize(
    "names", ["X-Axis,Y-Axis", "column (x),row (y)", "Column,Row", "sample,line", "x\u00a0[mm],y"]
)
def test_other_names_for_positions(tmp_path, names):
    rows = [[*CENTERS, names], *([*MAP[y, x], x, y] for y, x in PIXELS)]
    np.testing.assert_array_equal(read_cube(table(tmp_path, rows)).data, MAP)


def test_centres_below_zero(tmp_path):
    centers = [-20.5, -10, 0.5, 11, 21.5]
    rows = [["x", "y", *centers], *([x, y, *MAP[y, x]] for y, x in PIXELS)]
    assert read_cube(table(tmp_path, rows)).band_centers.tolist() == centers


def test_yttrium_is_no_position(tmp_path):
    rows = [["x,y,Fe,Ca,Y,Zr,K"], ["mm,mm,%,%,%,%,%"], *([x, y, *MAP[y, x]] for y, x in PIXELS)]
    cube = read_cube(table(tmp_path, rows))
    np.testing.assert_array_equal(cube.data, MAP)
    assert cube.geometry.units == ("mm", "mm")


def test_a_pixel_in_each_column(tmp_path):
    columns = [["x", "y", *CENTERS], *([x, y, *MAP[y, x]] for y, x in PIXELS)]
    cube = read_cube(table(tmp_path, zip(*columns, strict=True)))
    np.testing.assert_array_equal(cube.data, MAP)
    assert cube.band_centers.tolist() == CENTERS


def test_a_numbered_volume_without_a_header(tmp_path):
    places = enumerate(np.ndindex(2, 3, 4))
    rows = [[number, x, y, z, *MAP[y, x] + z] for number, (z, y, x) in places]
    with pytest.warns(UserWarning, match="the row's number, x, y and z"):
        np.testing.assert_array_equal(read_cube(table(tmp_path, rows)).data, [MAP, MAP + 1])


def test_a_melted_frame_with_several_kinds_of_values(tmp_path):
    cells = [(y, x, band) for band in range(5) for y, x in PIXELS]
    rows = [
        [i, CENTERS[b], y, x, 7 * x + y / 9, MAP[y, x, b], -1] for i, (y, x, b) in enumerate(cells)
    ]
    path = table(tmp_path, [[",wavelength,y,x,time,amplitude,phase"], *rows])
    assert identify(path) == "cube"
    with pytest.raises(AmbiguousFileError, match="amplitude, phase"):
        read_cube(path)
    np.testing.assert_array_equal(read_cube(path, "amplitude").data, MAP)


def test_spectra_called_x_and_y_are_no_positions(tmp_path):
    path = table(tmp_path, "nm,X,Y,lamp|400,0,0,1|410,0,0,2|420,1,2,3")
    assert (identify(path), read_spectra(path).names) == ("spectra", ["X", "Y", "lamp"])


@pytest.mark.parametrize("types", [[], [["continuous"] * 11, [""] * 10 + ["meta"]]])
def test_a_named_column_after_the_centres(tmp_path, types):
    values, centers = ramp((3, 10), "f8") % 7, list(range(400, 500, 10))
    rows = [[*centers, "weight"], *types, *([*row, 2.5] for row in values)]
    spectra = read_spectra(table(tmp_path, rows))
    assert (spectra.values.tolist(), spectra.band_centers.tolist()) == (values.tolist(), centers)


def test_a_total_above_the_spectra(tmp_path):
    rows = "name,400,410,420|Total,5,7,9|a,1,2,3|b,4,5,6"
    assert open_spectra(table(tmp_path, rows)).names == ["a", "b"]
    assert len(open_spectra(table(tmp_path, rows.replace("5,7,9", "1,1,8")))) == 3


def test_a_decay_and_late_channels_are_no_centres(tmp_path):
    decay = 1e9 / np.arange(50.0, 150) ** 3
    rows = [["background", "edge"], *zip(decay, decay[::-1], strict=True)]
    assert open_spectra(table(tmp_path, rows)).names == ["background", "edge"]
    assert read_spectra(table(tmp_path, "Channel,a|200,5|201,3|202,4")).band_centers is None

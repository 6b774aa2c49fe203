import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from io_helpers import ramp

from napari_tvnmf import InputError, Spectra
from napari_tvnmf.io.formats.text import maps as text_maps
from napari_tvnmf.io.formats.text import spectra as text_spectra
from napari_tvnmf.io.reading import (
    identify,
    open_spectra,
    read_band_centers,
    read_cube,
    read_spectra,
)
from napari_tvnmf.io.saving import save

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
CENTERS = [400.5, 410.0, 420.25, 1430.0]
VALUES = [[0.125, 0.25, 1204.5, -0.5], [0.75, np.nan, 0.5, 3.0]]
NAMES = ["Dry soil", "Végétation"]
CLEAN = (
    "Wavelength (nm),Dry soil,Végétation\n"
    "400.5,0.125,0.75\n410,0.25,\n420.25,1204.5,0.5\n1430,-0.5,3\n"
)
ROWS = "Name,400.5,410,420.25,1430\nDry soil,0.125,0.25,1204.5,-0.5\nVégétation,0.75,,0.5,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def written(folder, text, name="a.txt", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def check(spectra, names=NAMES):
    np.testing.assert_array_equal(spectra.values, VALUES)
    assert spectra.band_centers.tolist() == CENTERS
    assert spectra.names == names


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_encodings(tmp_path, encoding):
    check(read_spectra(written(tmp_path, CLEAN.replace("\n", "\r\n"), encoding=encoding)))


@pytest.mark.parametrize(
    ("encoding", "names", "script"),
    [
        ("gbk", ["石英", "长石"], "simplified Chinese"),
        ("gbk", ["水", "DAPI染色"], "simplified Chinese"),
        ("cp1251", ["Кварц", "Полевой шпат"], "Cyrillic"),
        ("cp1251", ["ВОДА", "мел 2"], "Cyrillic"),
        ("cp932", ["ポリマー", "石英"], "Japanese"),  # one of its bytes is a bar
        ("cp949", ["석영", "아스팔트 도로"], "Korean"),
        ("big5", ["石英", "長石"], "traditional Chinese"),
        ("cp1252", ["Größe", "Vegetação"], "Western European"),
    ],
)
@pytest.mark.parametrize("text", [CLEAN, ROWS])
def test_names_in_a_code_page(tmp_path, text, encoding, names, script):
    text = text.replace(NAMES[0], names[0]).replace(NAMES[1], names[1])
    with pytest.warns(UserWarning, match=f"not Unicode, and its names are taken as {script}"):
        check(read_spectra(written(tmp_path, text, encoding=encoding)), names)
    assert open_spectra(written(tmp_path, text)).guesses == ()


@pytest.mark.parametrize("name", ["phương", "ɣ-Al₂O₃", "Ωμέγα", "Qəhvə", "шёлк", "Oʻzbek", "水"])
def test_utf_8_stays_utf_8(tmp_path, name):
    spectra = open_spectra(written(tmp_path, CLEAN.replace("Végétation", name)))
    assert (spectra.names[1], spectra.guesses) == (name, ())


def test_signs_of_units_are_no_guess(tmp_path):
    text = CLEAN.replace("Végétation", "5 µm² at 20°C")
    spectra = open_spectra(written(tmp_path, text, encoding="cp1252"))
    assert (spectra.names[1], spectra.guesses) == ("5 µm² at 20°C", ())


def test_an_envi_library_in_a_code_page(tmp_path):
    save(Spectra(VALUES, ["Кварц", "Слюда"], CENTERS), tmp_path / "a.sli")
    written(tmp_path, (tmp_path / "a.sli.hdr").read_text("utf-8"), "a.sli.hdr", "cp1251")
    with pytest.warns(UserWarning, match="taken as Cyrillic"):
        check(read_spectra(tmp_path / "a.sli"), ["Кварц", "Слюда"])


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",\n", ",NaN\n").replace(",", "   "),
        CLEAN.replace(",\n", ",#N/A\n").replace("\n", ",,\n\n"),
        CLEAN.replace("1204.5", '"1,204.5"').replace("1430", '"1,430"').replace("-0", "−0"),
        "Field day 2024\nIntegration time,100\n\n" + CLEAN + "End of file\n",
        "# made on 3 May\n# " + CLEAN,
        CLEAN.replace(" (nm)", "").replace("tion\n", "tion\nnm,%,%\n"),
        CLEAN.replace("tion\n", "tion\n-,-,-\n"),
        CLEAN.replace("tion\n", "tion\nTemperature,20,25\n"),
        "\n".join(",".join(line.split(",")[i] for i in (1, 2, 0)) for line in CLEAN.splitlines()),
        "\n".join(f"{i - 1 if i else ''},{line}" for i, line in enumerate(CLEAN.splitlines())),
        "sep=;\n" + GERMAN,
        GERMAN.replace("1204", "1.204").replace("1430", "1.430"),
        GERMAN.replace(";", "\t").replace("1204", "1\u00a0204"),
        GERMAN.replace(";\n", ";NA\n").replace(";", "  "),
        "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    ],
)
def test_spellings_of_a_table_in_columns(tmp_path, text):
    path = written(tmp_path, text)
    assert identify(path) == "spectra"
    check(spectra := read_spectra(path))
    assert spectra.band_unit == "nm"


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        ROWS.replace("Name", ""),
        "Library 2\nGain,4\n" + ROWS,
        ROWS.replace(",", ";").replace(".", ","),
        ROWS.replace("400.5,410,420.25,1430", "400.5 nm,410 nm,420.25 nm,1430 nm"),
        ROWS.replace("400.5,410,420.25,1430", "X400.5,X410,X420.25,X1430"),
        ROWS.replace("Name", "Class,Name,Latitude")
        .replace("\nDry soil", "\nx,Dry soil,52.5")
        .replace("\nVégétation", "\ny,Végétation,48"),
    ],
)
def test_spellings_of_a_table_in_rows(tmp_path, text):
    check(read_spectra(written(tmp_path, text)))


@pytest.mark.parametrize("by_row", [False, True])
def test_bare_numbers(tmp_path, by_row):
    table = np.array([CENTERS, *VALUES])
    np.savetxt(tmp_path / "a.txt", table if by_row else table.T)
    check(read_spectra(tmp_path / "a.txt"), ["Spectrum 1", "Spectrum 2"])


def test_each_spectrum_with_its_own_wavelengths(tmp_path):
    text = "a,,b,\nWavelength (nm),Abs,Wavelength (nm),Abs\n400,1,405,4\n410,2,410,5\n420,3,,\n"
    spectra = read_spectra(written(tmp_path, text))
    assert (spectra.names, spectra.band_centers.tolist()) == (["a", "b"], [400, 405, 410, 420])
    np.testing.assert_array_equal(spectra.values, [[1, np.nan, 2, 3], [np.nan, 4, 5, np.nan]])


@pytest.mark.parametrize(
    ("head", "name", "unit"),
    [
        ("##NAMES=Quartz\n##RRUFFID=R040031\n##LOCALITY=Minas Gerais, Brazil\n", "Quartz", "1/cm"),
        (
            "Name: Wet sand\nX Units: Wavenumber (cm-1)\nNumber of X Values: 3\n\n",
            "Wet sand",
            "1/cm",
        ),
        ("ENVI ASCII Plot File\nColumn 1: Wavelength\nColumn 2: Roof~~2\n", "Roof", "nm"),
        ("[Header]\nSizeX = 1\nSizeY = 1\n[Data]\nX-Axis, Spot 1\neV, CCD cts\n", "Spot 1", "eV"),
        ("", "a", None),
    ],
)
def test_single_spectrum_exports(tmp_path, head, name, unit):
    path = written(tmp_path, head + "100.5, 12\n101.5, 13.5\n103, 11\n##END=\n")
    spectra = read_spectra(path)
    assert (identify(path), spectra.names, spectra.band_unit) == ("spectra", [name], unit)
    assert spectra.values.tolist() == [[12, 13.5, 11]]


def test_usgs_wavelengths_in_the_folder_above(tmp_path):
    (tmp_path / "ChapterM").mkdir()
    title = " splib07a Record={}: {}\n"
    written(tmp_path, title.format(1, "W") + "0.4\n0.5\n0.6\n", "s_Wavelengths_BECK.txt")
    written(tmp_path, title.format(2, "W") + "1.4\n1.5\n1.6\n", "s_Wavelengths_NIC4.txt")
    text = title.format(9, "Talc  NIC4a RREF") + "-1,2300000e+034\n 1,5e-001\n 1,25e-001\n"
    spectra = read_spectra(written(tmp_path / "ChapterM", text))
    np.testing.assert_array_equal(spectra.values, [[np.nan, 0.15, 0.125]])
    assert (spectra.band_centers.tolist(), spectra.band_unit) == ([1.4, 1.5, 1.6], "µm")


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("400\n410.5\n420\n", None),
        ("400, 410.5, 420", None),
        ("Wavelength (nm)\n400\n410,5\n420\n", "nm"),
        ("1 400 9\n2 410.5 9\n3 420 9\n", None),
        ("band,Energy [eV],fwhm\n1,400,9\n2,410.5,9\n3,420,9\n", "eV"),
    ],
)
def test_band_centres_from_a_list(tmp_path, text, unit):
    centers, found = read_band_centers(written(tmp_path, text))
    assert (centers.tolist(), found) == ([400, 410.5, 420], unit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1204.5", "12o4"), "Line 4 .* '12o4'"),
        (CLEAN.replace("0.125", "low"), "Line 2 .* 'low'"),
        (CLEAN.replace("-0.5", "low"), "Line 5 .* 'low'"),
        (CLEAN.replace("400.5", "about 400.5"), "Line 2 .* 'about 400.5'"),
        (CLEAN.replace("420.25", ""), "1204.5 has no band centre"),
        (ROWS.replace("420.25", "~420.25"), "Line 1 .* '~420.25'"),
        (ROWS.replace("0.75", "low"), "Line 3 .* 'low'"),
        ("nm\ta\n400\t987\n500\t1,234\n", "decimal mark or a thousands"),
        ("400 1 2\n410 3\n420 5 6\n", "Line 2 .* NaN in the gaps"),
        ("Just words.\n", "no table of numbers"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_spectra(written(tmp_path, text))


def test_other_tables_are_not_ours(tmp_path):
    points = "index,axis-0,axis-1\n0,5.5,3\n1,7,2.5\n2,9,9\n3,1,4\n"
    assert identify(written(tmp_path, points, "points.csv")) is None
    assert identify(written(tmp_path, "Notes of 3 May\n", "notes.txt")) is None


MAP = ramp((2, 3, 4), "f8") + 0.5


def witec_text(head=""):
    names = [f"Scan 1_F({x}/{y})" for y in range(2) for x in range(3)]
    rows = zip(CENTERS, *MAP.reshape(6, 4), strict=True)
    body = "".join("\t".join(f"{value: .5E}" for value in row) + "\n" for row in rows)
    return (head or "\t".join(["X-Axis", *names]) + "\nrel. 1/cm" + "\tCCD cts" * 6 + "\n") + body


def horiba_text(jitter=0.0):
    pixels = [(x, y) for x in range(3) for y in range(2)]
    rows = [[2 * x + jitter * y, 5 * y - 1, *MAP[y, x]] for x, y in pixels]
    return "".join("\t".join(map(str, row)) + "\n" for row in [["", "", *CENTERS], *rows])


WITEC_HEADER = (
    "//Exported ASCII-File\n[Header]\nSizeX = 3\nSizeY = 2\nScanUnit = µm\nScanWidth = 6\n"
    "ScanHeight = 10\nXAxisUnit = rel. 1/cm\n"
)
LABSPEC_HEADER = "#AxisUnit[1]=1/cm\n#AxisType[2]=X\n#AxisUnit[2]=µm\n#AxisType[3]=Y\n"
LONG_TABLE = "#X\t\t#Y\t\t#Wave\t\t#Intensity\n" + "".join(
    f"{2 * x}\t{5 * y}\t{CENTERS[band]}\t{MAP[y, x, band]}\n" for y, x, band in np.ndindex(2, 3, 4)
)


@pytest.mark.parametrize(
    ("text", "scale", "unit"),
    [
        (witec_text(), (1, 1), "1/cm"),
        (witec_text().replace(".", ","), (1, 1), "1/cm"),
        (witec_text(WITEC_HEADER + "\n[Data]\n"), (5, 2), "1/cm"),
        (horiba_text(), (5, 2), None),
        (horiba_text(jitter=0.01), (5, 2), None),
        (horiba_text().lstrip(), (5, 2), None),
        (LABSPEC_HEADER + horiba_text().replace(".", ","), (5, 2), "1/cm"),
        (LONG_TABLE, (5, 2), None),
    ],
)
def test_maps(tmp_path, text, scale, unit):
    path = written(tmp_path, text, encoding="latin-1")
    assert identify(path) == "cube"
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, MAP)
    assert cube.band_centers.tolist() == CENTERS
    assert (cube.geometry.scale, cube.band_unit) == (pytest.approx(scale), unit)


def full_width(text):
    return text.translate({ord(sign): ord(sign) + 0xFEE0 for sign in "()[]/:="})


@pytest.mark.parametrize("encoding", ["utf-8", "gbk"])
def test_full_width_signs_in_headings(tmp_path, encoding):
    rows = [[2 * x, 5 * y, *MAP[y, x]] for y, x in np.ndindex(2, 3)]
    heading = ["X(um)", "Y(um)", *(f"{center}nm" for center in CENTERS)]
    by_rows = "".join(",".join(map(str, row)) + "\n" for row in [heading, *rows])
    stated = witec_text(WITEC_HEADER.replace("µ", "u") + "\n[Data]\n")
    for text in (witec_text(), stated, by_rows):
        expected = read_cube(written(tmp_path, text))
        path = written(tmp_path, full_width(text), encoding=encoding)
        assert identify(path) == "cube"
        cube = read_cube(path)
        np.testing.assert_array_equal(cube.data, MAP)
        assert (cube.geometry, cube.band_unit) == (expected.geometry, expected.band_unit)
    text = full_width(CLEAN.replace("Wavelength (nm)", "波长(nm)").replace("Végétation", "草(A)"))
    spectra = open_spectra(written(tmp_path, text, encoding=encoding))
    check(spectra, ["Dry soil", full_width("草(A)")])
    assert spectra.band_unit == "nm"


@pytest.mark.parametrize("typed", [str, full_width])
def test_witec_in_three_files(tmp_path, typed):
    header = written(tmp_path, WITEC_HEADER, typed("m (Header).txt"))
    np.savetxt(tmp_path / typed("m (X-Axis).txt"), CENTERS)
    np.savetxt(tmp_path / typed("m (Y-Axis).txt"), MAP.ravel())
    cube = read_cube(header)
    np.testing.assert_array_equal(cube.data, MAP)
    assert len(cube.sources) == 3


def test_horiba_line_scan_and_unfinished_map(tmp_path):
    lines = horiba_text().splitlines(keepends=True)
    scan = "".join(line.partition("\t")[2] for line in lines[:3])
    np.testing.assert_array_equal(read_cube(written(tmp_path, scan)).data, MAP[None, :, 0])
    stopped = read_cube(written(tmp_path, "".join(lines[:-1]))).data
    assert np.isnan(stopped[1, 2]).all() and (stopped[0] == MAP[0]).all()
    with pytest.raises(InputError, match=r"Line 1 .* '~400\.5'"):
        read_cube(written(tmp_path, horiba_text().replace("400.5", "~400.5")))
    with pytest.raises(InputError, match="truncated"):
        read_cube(written(tmp_path, horiba_text()[:-12]))


one_line = st.text(st.characters(categories=("L", "N", "P", "S")) | st.sampled_from(" ,;\t\"'="))


@seeded
@given(st.data())
def test_csv_round_trips_exactly(tmp_path_factory, source):
    names = source.draw(st.lists(one_line.map(str.strip), min_size=1, max_size=4))
    n_bands = source.draw(st.integers(1, 6))
    numbers = st.floats(-1e30, 1e30)
    values = source.draw(arrays(float, (len(names), n_bands), elements=numbers | st.just(np.nan)))
    centers = source.draw(st.none() | arrays(float, n_bands, elements=numbers))
    unit = None if centers is None else source.draw(st.sampled_from([None, "µm", "1/cm", "keV"]))
    path = tmp_path_factory.getbasetemp() / "round.csv"
    save(Spectra(values, names, centers, unit), path, overwrite=True)
    spectra = read_spectra(path)
    np.testing.assert_array_equal(spectra.values, values, strict=True)
    np.testing.assert_array_equal(spectra.band_centers, centers)
    assert (spectra.names, spectra.band_unit) == (names, unit)
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert not any(cell.startswith(tuple("=+-@\t")) for cell in next(csv.reader(file)))


@settings(seeded, max_examples=200)
@given(st.data())
def test_mangled_text_raises_only_our_error(tmp_path_factory, source):
    samples = [CLEAN, ROWS, GERMAN, witec_text(), LABSPEC_HEADER + horiba_text(), LONG_TABLE]
    text = bytearray(source.draw(st.sampled_from(samples)).encode())
    junk = st.binary(max_size=3) | st.sampled_from(
        [b'"', b"\t", b";", b",", b"\n", b" ", b"#", b"-", b"nan", b"inf", b"e999", b"9" * 25]
    )
    for _ in range(source.draw(st.integers(1, 4))):
        start = source.draw(st.sampled_from(range(len(text) + 1)))
        length = source.draw(st.sampled_from([0, 1, 3, 30, 1000]))
        text[start : start + length] = source.draw(junk)
    path = tmp_path_factory.getbasetemp() / "mangled.txt"
    path.write_bytes(text)
    # The parsers themselves are called, without the wrapper that turns any error into ours.
    for read in (
        text_spectra.read_spectra,
        text_spectra.read_band_axis,
        lambda path: text_maps.read_cube(path, None, None),
    ):
        try:
            read(path)
        except InputError as error:
            assert "mangled.txt" in str(error)

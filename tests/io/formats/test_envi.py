import gzip

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from io_helpers import ENVI_TYPES, ramp, write_envi

from napari_tvnmf import Cube, InputError, Spectra
from napari_tvnmf.io.formats.envi import reader as envi
from napari_tvnmf.io.reading import identify, read_band_centers, read_cube, read_spectra
from napari_tvnmf.io.saving import save

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
FULL_HEADER = (
    "wavelength units = Nanometers\nwavelength = {400, 500.5,\n 600}\nbbl = {1, 0, 1}\n"
    "reflectance scale factor = 100\ndata ignore value = 7\nband names = {a, b, c}\n"
    "map info = {UTM, 1.5, 2.5, 5000, 9000, 2, 2, 11, South, WGS-84, rotation=30}\n"
)


@pytest.mark.parametrize("interleave", ["bsq", "Bil", "BIP"])
@pytest.mark.parametrize("order", [0, 1])
def test_every_type_interleave_and_byte_order(tmp_path, interleave, order):
    for dtype in ENVI_TYPES.values():
        data = ramp(dtype=dtype)
        cube = read_cube(write_envi(tmp_path, data, interleave, order=order, offset=13))
        np.testing.assert_array_equal(cube.data, data, strict=True)


@pytest.mark.parametrize(
    "names",
    [
        ("a.hdr", "a"),
        ("a.bil.hdr", "a.bil"),
        ("a.HDR", "a.RAW"),
        ("scène 1.5.hdr", "scène 1.5.cube"),
        ("a.v2.hdr", "a.v2"),
        ("a[1].hdr", "a[1].dat"),
    ],
)
def test_either_file_of_the_pair_opens(tmp_path, names):
    write_envi(tmp_path, ramp(), names=names)
    (tmp_path / names[0]).with_suffix(".png").write_bytes(bytes(9000))
    for name in names:
        assert identify(tmp_path / name) == "cube"
        cube = read_cube(tmp_path / name)
        np.testing.assert_array_equal(cube.data, ramp())
        assert {path.name for path in cube.sources} == set(names)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_loose_spelling(tmp_path, encoding, newline):
    header = write_envi(tmp_path, ramp((2, 3, 3), "u2"), "bil")
    text = (
        'ENVI\ndescription = {Région\n lines = 99 }\n; bands = 1\nSamples=3 ; wide\nLINES  = "2"\n'
        "bands = 3\nData Type = 12\ninterleave = Bil\nwavelength units = µm\n"
        "wavelength =\n{0,45\n, 0,55\n, 0,65\n}\n"
    ).replace("\n, ", ", ")
    header.write_text(text, encoding=encoding, newline=newline)
    cube = read_cube(header)
    np.testing.assert_array_equal(cube.data, ramp((2, 3, 3)))
    assert (cube.band_centers.tolist(), cube.band_unit) == ([0.45, 0.55, 0.65], "µm")


def test_scale_ignore_value_and_bad_bands(tmp_path):
    data = ramp((2, 3, 3), "i2")
    cube = read_cube(write_envi(tmp_path, data, extra=FULL_HEADER))
    np.testing.assert_allclose(cube.data, np.where(data == 7, np.nan, data / 100), rtol=1e-6)
    assert cube.good_bands.tolist() == [True, False, True]


def test_gains_and_the_lowest_float(tmp_path):
    data = ramp((2, 3, 2))
    data[0, 0] = np.finfo("f4").min
    extra = (
        "data gain values = {2, 3}\ndata offset values = {1, 0}\ndata ignore value = -3.40282e+38"
    )
    cube = read_cube(write_envi(tmp_path, data, "bil", extra=extra))
    assert np.isnan(cube.data[0, 0]).all()
    np.testing.assert_array_equal(cube.data[1], data[1] * [2, 3] + [1, 0])


def test_band_centres_in_band_names(tmp_path):
    extra = "band names = {Resize (Band 1:a.img) (450.5 Nanometers), 550 Nanometers}"
    centers, unit = read_band_centers(write_envi(tmp_path, ramp((2, 2, 2)), extra=extra))
    assert (centers.tolist(), unit) == ([450.5, 550], "nm")


@pytest.mark.parametrize(
    "info",
    [
        "UTM, 1.5, 2.5, 5000, 9000, 2, 3, 11, South, WGS-84, units=Meters",
        "UTM, 1, 1, 5000, 9000, 2, 2, 13, North, North America 1983, rotation=-75.5",
        "Geographic Lat/Lon, 1, 1, -118.5, 34.25, 1e-4, 1e-4, WGS-84, units=Degrees",
    ],
)
def test_map_info_agrees_with_gdal(tmp_path, info):
    place = read_cube(write_envi(tmp_path, ramp(), extra=f"map info = {{{info}}}"))
    with rasterio.open(tmp_path / "a.img") as other:
        assert place.geometry.georeference.transform == pytest.approx(other.transform[:6])
        assert place.geometry.georeference.epsg == other.crs.to_epsg()


def test_a_truncated_binary_is_refused_with_both_sizes(tmp_path):
    header = write_envi(tmp_path, ramp(), offset=20)
    (tmp_path / "a.img").write_bytes(bytes(1000))
    assert identify(header) == "cube"
    with pytest.raises(InputError, match="expected 1700 bytes, found 1000"):
        read_cube(header)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("lines = 90000000000", "expected 30240000000000 bytes, found 1680"),
        ("bands = 2000000", "limit of 1000000"),
        ("samples = -7", "samples = -7"),
        ("data type = 6", "complex"),
        ("interleave = zigzag", "bsq, bil or bip"),
        ("byte order = 2", "not 0 or 1"),
        ("wavelength = {1, 2}", "2 values for 'wavelength', where 12"),
        ("bbl = {1, 1", "never closes"),
    ],
)
def test_faulty_headers(tmp_path, entry, message):
    with pytest.raises(InputError, match=message):
        read_cube(write_envi(tmp_path, ramp(), extra=entry))


def test_missing_and_compressed_halves(tmp_path):
    header = write_envi(tmp_path, ramp(), extra="file compression = 1")
    binary = tmp_path / "a.img"
    binary.write_bytes(gzip.compress(binary.read_bytes()))
    with pytest.raises(InputError, match="gzip"):
        read_cube(header)
    write_envi(tmp_path, ramp())
    binary.rename(tmp_path / "b.img")
    with pytest.raises(InputError, match=r"binary that belongs to a\.hdr is missing"):
        read_cube(header)
    with pytest.raises(InputError, match=r"Put b\.hdr"):
        read_cube(tmp_path / "b.img")


def test_other_kinds_of_hdr_are_not_ours(tmp_path):
    (tmp_path / "sky.hdr").write_bytes(b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n")
    assert identify(tmp_path / "sky.hdr") is None
    assert identify(write_envi(tmp_path, ramp((4, 4, 1)))) is None


@seeded
@given(st.data())
def test_cubes_round_trip_exactly(tmp_path_factory, source):
    shape = source.draw(st.tuples(*[st.integers(1, 5)] * 3))
    data = source.draw(arrays(st.sampled_from(list(ENVI_TYPES.values())), shape))
    finite = st.floats(allow_nan=False, allow_infinity=False)
    centers = source.draw(arrays(float, shape[2], elements=finite))
    good = source.draw(arrays(bool, shape[2]))
    unit = source.draw(st.sampled_from([None, "nm", "µm", "1/cm", "eV", "keV", "m/z"]))
    path = tmp_path_factory.getbasetemp() / "round.hdr"
    save(Cube(data, centers, unit, good), path, overwrite=True)
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, data, strict=True)
    np.testing.assert_array_equal(cube.band_centers, centers)
    assert (cube.band_unit, cube.good_bands.tolist()) == (unit, good.tolist())


@seeded
@given(st.lists(st.text(st.characters(codec="utf-8") | st.sampled_from("{},;=% \n")), min_size=1))
def test_library_names_round_trip_exactly(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "round.sli"
    values = ramp((len(names), 4), "f8") / 3
    save(Spectra(values, names), path, overwrite=True)
    library = read_spectra(path)
    assert library.names == names
    np.testing.assert_array_equal(library.values, values)


@settings(seeded, max_examples=200)
@given(st.data())
def test_mangled_headers_raise_only_our_error(tmp_path_factory, source):
    folder = tmp_path_factory.getbasetemp()
    is_library = source.draw(st.booleans())
    extra = "file type = ENVI Spectral Library\nspectra names = {a, b}\n" * is_library
    shape = (2, 3, 1) if is_library else (2, 3, 3)
    header = write_envi(folder, ramp(shape, "i2"), extra=extra + FULL_HEADER)
    text = bytearray(header.read_bytes())
    junk = st.binary(max_size=3) | st.sampled_from(
        [b"{", b"}", b"=", b",", b"\n", b"-", b"0", b"nan", b"inf", b"e999", b"9" * 25, b"\xc2\xb2"]
    )
    for _ in range(source.draw(st.integers(1, 3))):
        start = source.draw(st.sampled_from(range(len(text))))
        text[start : start + source.draw(st.integers(0, 4))] = source.draw(junk)
    header.write_bytes(text)
    # The parser itself is called, without the wrapper that turns any error into ours.
    try:
        if is_library:
            assert envi.read_spectra(header, None).values.size <= 12
        else:
            assert envi.read_cube(header, None, None).data.size <= 36
    except InputError as error:
        assert "a." in str(error)

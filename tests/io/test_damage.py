"""Cut and corrupted files give the right values or our error, for each parser that we wrote.

The readers are called without the wrapper that turns any exception into an `InputError`, wherever
no library stands between them and the bytes.
"""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from io_helpers import ramp, write_envi

from napari_tvnmf import InputError
from napari_tvnmf.io.reading import identify, open_cube, open_spectra
from napari_tvnmf.io.registry import format_of

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
CUBE = ramp((3, 4, 6), "f8") + 1000.25
CENTERS = 400.5 + 10 * np.arange(6)
PIXELS = list(np.ndindex(3, 4))
JUNK = st.binary(max_size=3) | st.sampled_from(
    [*(bytes([mark]) for mark in b'"\t;,\n #-={}%S'), b"nan", b"inf", b"e999", b"9" * 25, b"##END="]
)


def text(rows, separator="\t"):
    cells = ([c if isinstance(c, str) else f"{c:.6f}" for c in row] for row in rows)
    return "".join(separator.join(row) + "\n" for row in cells).encode()


TEXT_MAPS = {
    "witec": b"[Header]\nSizeX = 4\nSizeY = 3\nSizeGraph = 6\n[Data]\n"
    + text(zip(CENTERS, *CUBE.reshape(12, 6), strict=True)),
    "horiba": text([["", "", *CENTERS], *([x, y, *CUBE[y, x]] for y, x in PIXELS)]),
    "renishaw": b"#X\t\t#Y\t\t#Wave\t\t#Intensity\n"
    + text([x, y, CENTERS[band], CUBE[y, x, band]] for y, x, band in np.ndindex(CUBE.shape)),
    "named": text([["x", "y", *CENTERS], *([x, y, *CUBE[y, x]] for y, x in PIXELS)], ","),
    "melted": text(
        [["nm", "y", "x", "counts"]]
        + [[CENTERS[band], y, x, CUBE[y, x, band]] for band, y, x in np.ndindex(6, 3, 4)]
    ),
    "columns of pixels": text(
        zip(["x", "y", *CENTERS], *([x, y, *CUBE[y, x]] for y, x in PIXELS), strict=True)
    ),
    "bare": text(([x, y, *CUBE[y, x]] for y, x in PIXELS), " "),
}
JCAMP = (
    b"##TITLE=a\n##JCAMP-DX=4.24\n##XUNITS=1/CM\n##FIRSTX=1\n##LASTX=10\n##NPOINTS=10\n"
    b"##XYDATA=(X++(Y..Y))\n1A0JU%T\n6A3k0B5T\n10 7\n##END=\n"
)
SPECTRA = {
    "jcamp": JCAMP,
    "columns": text([["nm", "a", "b"], *zip(CENTERS, *CUBE[0, :2], strict=True)], ";"),
}


def corrupted(source, data):
    data = bytearray(data)
    for _ in range(source.draw(st.integers(1, 3))):
        start = source.draw(st.sampled_from(range(len(data) + 1)))
        data[start : start + source.draw(st.sampled_from([0, 1, 3, 30]))] = source.draw(JUNK)
    return bytes(data) or b" "


def read_every_way(path):
    """Only `InputError` may escape a reader, and `identify` lets nothing escape."""
    assert identify(path) in ("cube", "spectra", None)
    for read in (
        lambda: np.asarray(format_of(path).read_cube(path, None, None).data),
        lambda: format_of(path).read_spectra(path, None),
        lambda: format_of(path).band_axis(path),
    ):
        try:
            read()
        except InputError:
            continue


@pytest.mark.parametrize("kind", TEXT_MAPS)
def test_a_text_map_cut_inside_a_line(tmp_path, kind):
    path, data = tmp_path / "a.txt", TEXT_MAPS[kind]
    path.write_bytes(data)
    np.testing.assert_array_equal(open_cube(path).data, CUBE)
    for length in np.random.default_rng(0).integers(len(data) // 3, len(data) - 1, 40):
        # At the end of a line, a cut map cannot be told from a scan that was stopped.
        if b"\n" not in data[length - 1 : length + 1]:
            path.write_bytes(data[:length])
            with pytest.raises(InputError):
                format_of(path).read_cube(path, None, None)


@pytest.mark.parametrize("kind", [*TEXT_MAPS, *SPECTRA])
@seeded
@given(source=st.data())
def test_corrupted_text(tmp_path_factory, kind, source):
    path = tmp_path_factory.getbasetemp() / "corrupted.txt"
    path.write_bytes(corrupted(source, (TEXT_MAPS | SPECTRA)[kind]))
    read_every_way(path)


def test_cut_jcamp(tmp_path):
    for length in range(1, JCAMP.index(b"##END") + 4):
        (tmp_path / "a.jdx").write_bytes(JCAMP[:length])
        with pytest.raises(InputError):
            format_of(tmp_path / "a.jdx").read_spectra(tmp_path / "a.jdx", None)


@settings(seeded, max_examples=100)
@given(source=st.data())
def test_corrupted_envi_header(tmp_path_factory, source):
    extra = (
        "wavelength = {1, 2, 3,\n 4, 5, 7}\nbbl = {1, 1, 0, 1, 1, 1}\ndata ignore value = -1\n"
        "map info = {UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84, units=Meters}"
    )
    header = write_envi(tmp_path_factory.getbasetemp(), CUBE, extra=extra)
    header.write_bytes(corrupted(source, header.read_bytes()))
    read_every_way(header)


def write_binary(path):
    planes = np.moveaxis(CUBE, 2, 0).astype("f4")
    if path.suffix == ".tif":
        options = {
            "ome": {"metadata": {"axes": "CYX"}, "photometric": "minisblack"},
            "ij": {"imagej": True},
        }
        options["zip"] = {"compression": "zlib", "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(path, planes, **options[path.suffixes[0][1:]])
    elif path.suffix == ".img":
        write_envi(path.parent, CUBE, names=("damaged.hdr", path.name))
    elif path.suffix == ".mat":
        from scipy.io import savemat

        savemat(path, {"cube": CUBE})
    else:
        (np.save if path.suffix == ".npy" else np.savez)(path, CUBE)


BINARIES = ["ome.tif", "ij.tif", "zip.tif", "img", "mat", "npy", "npz"]


@pytest.mark.parametrize("ending", BINARIES)
def test_a_cut_binary_is_refused_or_whole(tmp_path, ending):
    write_binary(path := tmp_path / f"damaged.{ending}")
    data = path.read_bytes()
    np.testing.assert_array_equal(open_cube(path).data, CUBE)
    for length in [*np.random.default_rng(0).integers(1, len(data), 40), len(data) - 1]:
        path.write_bytes(data[:length])
        try:
            cube = open_cube(path)
        except InputError:
            continue
        np.testing.assert_array_equal(cube.data, CUBE)


@pytest.mark.parametrize("ending", BINARIES)
def test_a_corrupted_binary_raises_only_our_error(tmp_path, ending):
    write_binary(path := tmp_path / f"damaged.{ending}")
    data, random, n_read = np.frombuffer(path.read_bytes(), "u1"), np.random.default_rng(0), 0
    for _ in range(30):
        changed = data.copy()
        changed[random.integers(0, len(data), 2)] = random.integers(0, 256, 2)
        path.write_bytes(changed.tobytes())
        for read in (open_cube, open_spectra):
            try:
                n_read += bool(read(path).sources)
            except InputError as error:
                assert "damaged" in str(error)
    assert n_read or ending == "npz"  # an archive has a checksum

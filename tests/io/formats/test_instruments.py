"""Instruments' formats, on files made here from their descriptions or by other writers."""

import contextlib
import struct
import sys
from pathlib import Path
from types import SimpleNamespace

import agilent_format
import h5py
import numpy as np
import pytest
import spc_io
import zarr
from io_helpers import ramp

from napari_tvnmf import AmbiguousFileError, InputError, read_cube, read_spectra
from napari_tvnmf.io.formats.instruments import renishaw, rosetta, spc, witec, x_ray_maps
from napari_tvnmf.io.formats.signals import Signal, spectrum
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.reading import identify

pytestmark = pytest.mark.filterwarnings("error::napari_tvnmf.model.errors.GuessWarning")
CUBE = ramp((4, 5, 6), "u2") * 200
CENTERS = [420, 429, 438, 447, 456, 465]


def write_czi(path, tiles, compression="uncompressed:"):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path), compression_options=compression) as file:
        for scene, corner, cube in tiles:
            for band in range(cube.shape[-1]):
                plane = np.ascontiguousarray(cube[..., band, None])
                file.write(plane, location=corner, plane={"C": band}, scene=scene)
        names = dict(enumerate(map(str, CENTERS)))
        file.write_metadata(channel_names=names, scale_x=2.5e-7, scale_y=5e-7)
    return path


@pytest.mark.parametrize(
    "compression", ["uncompressed:", "zstd0:", "zstd1:PreProcess=HiLoByteUnpack"]
)
def test_zeiss_lambda_stack(tmp_path, compression):
    cube = read_cube(write_czi(tmp_path / "a.czi", [(0, (0, 0), CUBE)], compression))
    np.testing.assert_array_equal(cube.data, CUBE, strict=True)
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS, "nm")
    assert cube.geometry.scale == pytest.approx((0.5, 0.25))


def test_zeiss_scenes_and_mosaics(tmp_path, all_lazy):
    tiles = [(0, (-900, 40), CUBE), (1, (100, 200), CUBE + 1), (1, (105, 202), CUBE + 2)]
    with pytest.raises(AmbiguousFileError) as caught:
        read_cube(path := write_czi(tmp_path / "a.czi", tiles))
    single, mosaic = (read_cube(path, name).data for name in caught.value.candidates)
    expected = np.full((6, 10, 6), np.nan)
    expected[:4, :5], expected[2:, 5:] = CUBE + 1, CUBE + 2
    np.testing.assert_array_equal(single, CUBE)
    np.testing.assert_array_equal(mosaic[1::2, 1::3, 2:], expected[1::2, 1::3, 2:])


def write_wdf(path, positions, spectra, planned=None):
    """Only the blocks that the placing reads."""
    planned = planned or len(spectra)

    def block(name, data):
        return struct.pack("<4sIQ", name, 0, 16 + len(data)) + data

    def padded(values, dtype):
        return (
            np.pad(values, [(0, planned - len(values))] + [(0, 0)] * (values.ndim - 1))
            .astype(dtype)
            .tobytes()
        )

    lists = [struct.pack("<II16x", 3 + i, 5) + padded(v, "<f8") for i, v in enumerate(positions.T)]
    path.write_bytes(
        block(b"WDF1", struct.pack("<44xIQQ", 6, planned, len(spectra)).ljust(496, b"\0"))
        + block(b"DATA", padded(spectra, "<f4"))
        + block(b"XLST", struct.pack("<II6f", 1, 1, *CENTERS))
        + block(b"ORGN", struct.pack("<I", len(lists)) + b"".join(lists))
    )
    return renishaw.placed(path, spectrum("map", spectra.mean(axis=0), Axis()))


@pytest.mark.parametrize(
    "order",
    [
        [(y, x) for x in range(5) for y in range(4)],
        [(y, 4 - x if y % 2 else x) for y in range(4) for x in range(5)],
        [(y, x) for x in range(5) for y in range(4)][:-2],
    ],
    ids=["StreamLine", "snake", "stopped"],
)
def test_renishaw_maps_are_placed_by_the_stage(tmp_path, order):
    y, x = np.transpose(order)
    surface = np.random.default_rng(0).normal(size=len(order))
    signal = write_wdf(tmp_path / "a.wdf", np.c_[2.0 * x, 3.0 * y, surface], CUBE[y, x], 20)
    np.testing.assert_array_equal(signal.stored[y, x], CUBE[y, x])
    assert np.isnan(signal.stored).sum() == 6 * (20 - len(order))
    assert [axis.spacing()[0] for axis in signal.axes[:2]] == [3, 2]


def test_a_renishaw_volume_is_not_averaged(tmp_path):
    volume = ramp((2, 3, 4, 6))
    positions = np.array([index[::-1] for index in np.ndindex(2, 3, 4)], float)
    signal = write_wdf(path := tmp_path / "a.wdf", positions, volume.reshape(-1, 6))
    np.testing.assert_array_equal(signal.stored, volume)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        renishaw.blocks(path)


def jcamp(table, form="XYDATA=(X++(Y..Y))", title="a"):
    return (
        f"##TITLE={title}\n##JCAMP-DX=4.24 $$ a remark\n##XUNITS=NANOMETERS\n##YFACTOR=0.5\n"
        f"##FIRSTX=401\n##LASTX=410\n##NPOINTS=10\n##{form}\n{table}\n##END=\n"
    )


ORDINATES = np.array([1, 2, 3, 3, 2, 1, 0, -1, -2, -3]) / 2


@pytest.mark.parametrize(
    "text",
    [
        jcamp("401 1 2 3 3 2\n406 1.0E+00 0 -1 -2 -3"),
        jcamp("401+1+2+3+3+2+1+0-1-2-3"),
        jcamp("401ABCTBA@abc"),
        jcamp("401AJJ%jjjjjj\n410c"),
        jcamp("401AJT%jT\n406AjV\n410c"),
        jcamp("401AJCTjA\n407@jbc"),
        jcamp(
            "; ".join(f"{401 + i}, {2 * y}" for i, y in enumerate(ORDINATES)), "XYPOINTS=(XY..XY)"
        ),
    ],
    ids=["plain", "packed", "squeezed", "differences", "repeats", "mixed", "pairs"],
)
def test_jcamp_forms_under_any_name(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    spectra = read_spectra(tmp_path / "a.txt")
    assert spectra.values.tolist() == [ORDINATES.tolist()]
    assert (spectra.band_centers.tolist(), spectra.band_unit) == (list(range(401, 411)), "nm")


def test_jcamp_blocks_and_checks(tmp_path):
    blocks = jcamp("401ABCTBA@abc", title="one") + jcamp("401As", title="two").replace("As", "AS0")
    (path := tmp_path / "a.jdx").write_text(f"##TITLE=both\n##DATA TYPE=LINK\n{blocks}##END=\n")
    spectra = read_spectra(path)
    assert (spectra.names, spectra.values[1].tolist()) == (["one", "two"], [0.5] * 10)
    for table, fault in (("401AJT%jT\n406BjV", "own check"), ("401ABC", "10 points, but has 3")):
        path.write_text(jcamp(table))
        with pytest.raises(InputError, match=fault):
            read_spectra(path)


def test_spc_with_whole_numbers(tmp_path):
    header = struct.pack("<BBBbIddIB", 0, 0x4B, 0, 30, 3, 400, 420, 1, 3).ljust(512, b"\0")
    (tmp_path / "a.spc").write_bytes(header + bytes(32) + struct.pack("<3i", 4, 8, -2))
    spectra = read_spectra(tmp_path / "a.spc")
    assert (spectra.values.tolist(), spectra.band_unit) == ([[1, 2, -0.5]], "nm")
    assert spectra.band_centers.tolist() == [400, 410, 420]


def test_spc_from_another_writer(tmp_path):
    written = spc_io.SPC(xarray=np.array(CENTERS, float))
    for time, values in enumerate(CUBE[0]):
        written.add_subfile(yarray=values.astype(float), z=time)
    (tmp_path / "a.spc").write_bytes(written.to_spc_raw().to_bytes())
    spectra = read_spectra(tmp_path / "a.spc")
    np.testing.assert_allclose(spectra.values, CUBE[0])
    assert spectra.band_centers.tolist() == CENTERS


def test_older_spc_whole_cut_and_corrupted(tmp_path):
    header = struct.pack("<BBhfffB", 0, 0x4D, 16, 3, 400, 420, 1).ljust(256, b"\0")
    data, path = header + struct.pack("<hHhHhH", 1, 0, 2, 2**15, -1, 2**14), tmp_path / "a.spc"
    path.write_bytes(data)
    spectra = read_spectra(path)
    assert (spectra.values.tolist(), spectra.band_unit) == ([[1, 2.5, -0.75]], "1/cm")
    for length in range(1, len(data), 7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError):
            spc.open_container(path)
    for place, byte in np.random.default_rng(0).integers((17, 256), size=(200, 2)):
        path.write_bytes(data[:place] + bytes([byte]) + data[place + 1 :])
        with contextlib.suppress(InputError):
            assert np.isfinite(spc.open_container(path).variables[0].read()).all()


@pytest.mark.parametrize("units", [["um", "um"], ["u", "m"]])
def test_usid(tmp_path, units):
    y, x = np.indices(CUBE.shape[:2]).reshape(2, -1)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("Measurement_000")
        group["Channel_000/Raw_Data"] = CUBE.reshape(20, 6)
        for name, values, labels, unit in (
            ("Position_Values", np.column_stack([x, y]) / 2, ["X", "Y"], units),
            ("Spectroscopic_Values", [CENTERS], ["Wavelength"], ["nm"]),
        ):
            group.create_dataset(name, data=values).attrs.update(labels=labels, units=unit)
            group["Channel_000/Raw_Data"].attrs[name] = group[name].ref
    cube = read_cube(tmp_path / "a.h5")
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.band_centers.tolist(), cube.band_unit) == (CENTERS, "nm")
    assert (cube.geometry.scale, cube.geometry.units) == ((0.5, 0.5), ("µm", "µm"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-8", "utf-16", "latin-1"])
def test_ripple_in_any_encoding(tmp_path, encoding):
    pytest.importorskip("rsciio")
    stated = {"key": "value", "width": 5, "height": 4, "depth": 6, "offset": 0, "data-length": 2}
    stated |= {"data-type": "unsigned", "byte-order": "little-endian", "record-by": "vector"}
    stated |= {"width-scale": 0.5, "width-units": "µm"}
    lines = (f"{key}\t{value}\n" for key, value in stated.items())
    (tmp_path / "a.rpl").write_text("".join(lines), encoding)
    CUBE.astype("<u2").tofile(tmp_path / "a.raw")
    cube = read_cube(tmp_path / "a.rpl")
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (cube.geometry.scale[1], cube.geometry.units[1]) == (0.5, "µm")


def test_an_agilent_tile_beside_its_envi_header():
    folder = Path(agilent_format.__file__).parent / "datasets"
    cube, as_envi = (read_cube(folder / f"4_noimage_agg256.{end}") for end in ("dat", "hdr"))
    np.testing.assert_array_equal(cube.data, as_envi.data)
    assert (cube.band_unit, cube.geometry.units) == ("1/cm", ("µm", "µm"))


@pytest.mark.parametrize("name", ["a.hdf5", "a.zspy"])
def test_hyperspy_by_other_endings_with_a_formula(tmp_path, name):
    root = (zarr.open_group if name == "a.zspy" else h5py.File)(tmp_path / name, mode="w")
    root.attrs["file_format"] = "HyperSpy"
    signal = root.create_group("Experiments").create_group("map")
    (signal.create_array if name == "a.zspy" else signal.create_dataset)("data", data=CUBE)
    bands = signal.create_group("axis-2")
    bands.attrs.update({"expression": "a * sqrt(x)^2 - b", "a": 9, "b": 30, "units": "eV"})
    bands.create_group("x").attrs.update({"scale": 1, "offset": 50})
    getattr(root, "close", list)()
    cube = read_cube(tmp_path / name)
    np.testing.assert_array_equal(cube.data, CUBE)
    assert cube.band_centers == pytest.approx(CENTERS)


def test_a_formula_is_never_run_as_code(tmp_path):
    with h5py.File(tmp_path / "a.hspy", "w") as file:
        file["Experiments/map/data"] = CUBE
        file.create_group("Experiments/map/axis-2").attrs["expression"] = "x.tolist()"
    with pytest.raises(InputError, match="formula"):
        read_cube(tmp_path / "a.hspy")


def test_rosettasciio_is_asked_what_it_reads(tmp_path, monkeypatch):
    pytest.importorskip("rsciio")
    monkeypatch.delitem(rosetta.MAKERS, ".rpl")
    fields = {"width": 5, "height": 4, "depth": 6, "offset": 0, "data-length": 2}
    fields |= {"data-type": "unsigned", "byte-order": "little-endian", "record-by": "vector"}
    lines = (f"{key}\t{value}\n" for key, value in fields.items())
    (tmp_path / "a.rpl").write_text("key\tvalue\n" + "".join(lines))
    CUBE.tofile(tmp_path / "a.raw")
    for name in ("a.rpl", "a.raw"):
        np.testing.assert_array_equal(read_cube(tmp_path / name).data, CUBE)


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.spx", "<TRTSpectrum>\n1,2\n3,4\n"), ("a.txt", "#FORMAT : EMSA/MAS\n1,2\n3,4\n")],
)
def test_a_known_format_is_no_table_without_its_extra(tmp_path, monkeypatch, name, text):
    for module in ("rsciio", "rsciio.msa", "rsciio.bruker"):
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=r'pip install "napari-tvnmf\[vendor\]"'):
        read_spectra(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "maker"), [("a.l6m", "LabSpec"), ("a.fsm", "PerkinElmer"), ("a.map", "OMNIC")]
)
def test_unreadable_formats_say_what_to_export(tmp_path, name, maker):
    (tmp_path / name).write_bytes(b"Spectral Data File" + bytes(600))
    assert identify(tmp_path / name) == "cube"
    with pytest.raises(InputError, match=f"{maker}.* Export .*text"):
        read_cube(tmp_path / name)


@pytest.mark.parametrize("n_planes", [4, 5])  # the number of rows as specified, or their length
def test_spc_map(tmp_path, n_planes):
    header = bytearray(512)
    struct.pack_into("<BBBBIddIBBB", header, 0, 4, 0x4B, 0, 0x80, 6, 420, 465, 20, 13, 0, 2)
    struct.pack_into("<fIfB", header, 312, 0.5, n_planes, 2, 2)
    parts = [
        struct.pack("<BBHff12xf4x", 0, 0x80, 5 * y + x, x / 2, x / 2, 2 * y)
        + CUBE[y, x].astype("<f4").tobytes()
        for y, x in np.ndindex(4, 5)
    ]
    (path := tmp_path / "a.spc").write_bytes(header + b"".join(parts))
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, CUBE)
    assert (identify(path), len(read_spectra(path))) == ("cube", 20)
    assert (cube.geometry.scale, cube.provenance.modality) == ((2, 0.5), "raman")


def test_detectors_are_summed_only_on_one_energy_scale():
    def detector(start):
        axes = [Axis("y"), Axis("x"), Axis("", "keV", step=0.01, start=start)]
        return Signal("EDX", np.full((2, 2, 9), 200, "u1"), axes=axes, band=2)

    summed, *each = x_ray_maps.with_detectors_summed([detector(0), detector(0.001)])
    assert (summed.stored == 400).all() and summed.guesses and all(item.aside for item in each)
    apart = x_ray_maps.with_detectors_summed([detector(0), detector(0.02)])
    assert [(item.name, item.aside) for item in apart] == [(f"Detector {n}", False) for n in (1, 2)]


@pytest.mark.parametrize(
    ("starts", "is_all", "said"),
    [([0, 4, 9], False, None), ([0, 4, -1], False, "sweep 2"), ([0, -1], True, "sweep 1")],
)
def test_jeols_unfinished_sweep_and_large_counts(tmp_path, starts, is_all, said):
    def read(SI_dtype, only_valid_data=True):
        if SI_dtype == np.uint8:
            raise ValueError("The range of the dtype is too small, use `SI_dtype`")
        stated = {"jeol_pts_frame_start_index": starts}
        return [{"data": (SI_dtype, not only_valid_data), "original_metadata": stated}]

    (tmp_path / "a.pts").write_bytes(struct.pack("<28xI", 32) + bytes(2 * 9))
    (entry,), guesses = x_ray_maps.read_jeol(tmp_path / "a.pts", read)
    assert entry["data"] == (np.uint16, is_all)
    assert [said in guess for guess in guesses] == [True] * bool(said)


@pytest.mark.parametrize(("shown", "unit", "first"), [("rel. 1/cm", "1/cm", 0), ("eV", "nm", 532)])
def test_witec_raman_is_in_raman_shift_beside_a_time_series(shown, unit, first):
    axes = {None: ([], shown), "nm": (np.arange(532, 538), "nm"), "rel. 1/cm": (np.arange(6), "")}
    graph = SimpleNamespace(
        caption="series",
        array=lambda: CUBE[:, :1],
        x_axis=lambda unit=None: axes[unit],
        payload=SimpleNamespace(find=lambda name: SimpleNamespace(scalar=int)),
        project=SimpleNamespace(find_by_id=lambda _: SimpleNamespace(class_name="TDLinear")),
    )
    signal = witec._signals(graph)[0]
    assert (signal.shape, signal.axes[-1].unit, signal.axes[-1].values[0]) == ((4, 6), unit, first)

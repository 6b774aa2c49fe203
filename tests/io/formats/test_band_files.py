"""A folder or a list of one image per band."""

import numpy as np
import pytest
import tifffile
from io_helpers import ramp
from PIL import Image

from napari_tvnmf import AmbiguousFileError, InputError, read_cube
from napari_tvnmf.io.reading import identify

pytestmark = pytest.mark.filterwarnings("error::napari_tvnmf.model.errors.GuessWarning")
CUBE = ramp((5, 7, 12), "u2") * 200


def write_bands(folder, names, cube=CUBE, **options):
    paths = [folder / name for name in names]
    for path, band in zip(paths, np.moveaxis(cube, -1, 0), strict=False):
        if path.suffix == ".tif":
            tifffile.imwrite(path, band, **options)
        else:
            Image.fromarray(band).save(path)
    return paths


@pytest.mark.parametrize("ending", ["tif", "png"])
def test_natural_order(tmp_path, ending):
    paths = write_bands(tmp_path, [f"leaf_band{band + 1}.{ending}" for band in range(12)])
    (tmp_path / f"._leaf_band1.{ending}").write_bytes(b"macOS")
    (tmp_path / "notes.txt").write_text("Monday")
    for source, name in ((tmp_path, tmp_path.name), (sorted(map(str, paths)), "leaf")):
        assert identify(source) == "cube"
        cube = read_cube(source)
        np.testing.assert_array_equal(cube.data, CUBE, strict=True)
        assert (cube.name, cube.band_centers, list(cube.sources)) == (name, None, paths)


def test_large_folders_open_lazily(tmp_path, all_lazy):
    write_bands(tmp_path, [f"{band}.tif" for band in range(12)], compression="zlib")
    data = read_cube(tmp_path).data
    assert not isinstance(data, np.ndarray)
    np.testing.assert_array_equal(data[1:4, ::2, 3:11], CUBE[1:4, ::2, 3:11])


@pytest.mark.parametrize(
    ("form", "centers", "unit"),
    [
        ("scan1-{}nm.tif", [980, 990, 1000], "nm"),
        ("em{}nm_ex405nm.tif", [450, 460, 470], "nm"),
        ("srs {} cm-1.tif", [2850.25, 2850.5, 2851], "1/cm"),
    ],
)
def test_centres_in_names(tmp_path, form, centers, unit):
    write_bands(tmp_path, map(form.format, centers))
    cube = read_cube(tmp_path)
    np.testing.assert_array_equal(cube.data, CUBE[..., :3])
    assert (cube.band_centers.tolist(), cube.band_unit) == (centers, unit)


def test_numbers_without_a_unit_are_a_guess(tmp_path):
    write_bands(tmp_path, ["a_0450.tif", "a_0460.tif", "a_0470.tif"])
    with pytest.warns(UserWarning, match="guess.*450 to 470"):
        assert read_cube(tmp_path).band_centers.tolist() == [450, 460, 470]


@pytest.mark.parametrize("names", [("IMG_2301", "IMG_2302"), ("Alexa488", "Alexa594")])
def test_other_numbers_are_no_centres(tmp_path, names):
    assert read_cube(write_bands(tmp_path, [f"{name}.tif" for name in names])).band_centers is None


def test_centres_and_pixel_size_in_tags(tmp_path):
    for band, center in enumerate([475, 560, 668]):
        xmp = f"<Camera:CentralWavelength>{center}</Camera:CentralWavelength>".encode()
        tags = {"extratags": [(700, "B", len(xmp), xmp)], "resolution": (2e4, 2e4)}
        tifffile.imwrite(tmp_path / f"{band}.tif", CUBE[..., band], resolutionunit=3, **tags)
    cube = read_cube(tmp_path)
    assert (cube.band_centers.tolist(), cube.geometry.scale) == ([475, 560, 668], (0.5, 0.5))


def test_names_that_count_slices_too(tmp_path):
    names = [f"cells_z{z}_ch{channel:02}.tif" for z in range(4) for channel in range(3)]
    paths = write_bands(tmp_path, names)
    cube = read_cube(tmp_path)
    np.testing.assert_array_equal(cube.data, np.moveaxis(CUBE.reshape(5, 7, 4, 3), 2, 0))
    assert cube.geometry.axes == ("z", "y", "x")
    paths[4].unlink()
    with pytest.raises(InputError, match=r"4 \(z\) × 3 \(band\) images, but there are 11"):
        read_cube(tmp_path)


def test_a_stack_for_each_channel(tmp_path):
    stacks = ramp((3, 5, 7, 2))
    write_bands(tmp_path, ["DAPI.tif", "GFP.tif"], stacks, imagej=True, metadata={"axes": "ZYX"})
    np.testing.assert_array_equal(read_cube(tmp_path).data, stacks)


def test_channels_exported_in_a_tint(tmp_path):
    grey = ramp((5, 7, 2), "u1")
    tinted = grey[:, :, None] * np.array([[0, 1], [1, 0], [0, 1]], "u1")
    write_bands(tmp_path, ["ch0.tif", "ch1.tif"], tinted)
    np.testing.assert_array_equal(read_cube(tmp_path).data, grey)


def test_what_is_left_out_is_named(tmp_path):
    write_bands(tmp_path, ["b1.png", "b2.png", "b3.png", "dark.png"])
    Image.fromarray(ramp((5, 7, 3), "u1")).save(tmp_path / "photo.png")
    with pytest.warns(UserWarning, match=r"left out: dark\.png, photo\.png"):
        np.testing.assert_array_equal(read_cube(tmp_path).data, CUBE[..., :3])


def test_two_series_in_one_folder(tmp_path):
    write_bands(tmp_path, [f"{name}_{band}.tif" for name in "ab" for band in range(6)])
    with pytest.raises(AmbiguousFileError) as caught:
        read_cube(tmp_path)
    second = read_cube(tmp_path, caught.value.candidates[1])
    np.testing.assert_array_equal(second.data, CUBE[..., 6:])


def test_a_band_that_does_not_fit_is_refused(tmp_path):
    paths = write_bands(tmp_path, [f"b{band}.tif" for band in range(4)])
    tifffile.imwrite(paths[2], CUBE[1:, :, 0])
    with pytest.raises(InputError, match=r"b2\.tif has shape \(4, 7\)"):
        read_cube(tmp_path)
    paths[2].write_bytes(paths[1].read_bytes()[:-20])
    with pytest.raises(InputError, match=r"b2\.tif is truncated"):
        read_cube(tmp_path)
    with pytest.raises(InputError, match=r"b9\.tif does not exist"):
        read_cube([paths[0], tmp_path / "b9.tif"])
    with pytest.raises(InputError, match="list of files is empty"):
        read_cube([])


def test_a_folder_of_cubes_is_not_one_cube(tmp_path):
    paths = write_bands(tmp_path, ["a.tif", "b.tif"], ramp((6, 5, 7, 2)))
    assert identify(tmp_path) is identify(paths) is None
    with pytest.raises(InputError, match="Choose a file in it"):
        read_cube(tmp_path)


@pytest.mark.parametrize("mark", "p_,")
def test_stand_ins_for_the_decimal_point(tmp_path, mark):
    write_bands(
        tmp_path, [f"a_{name}nm.tif".replace("#", mark) for name in ("400#25", "400#5", "401")]
    )
    cube = read_cube(tmp_path)
    np.testing.assert_array_equal(cube.data, CUBE[..., :3])
    assert cube.band_centers.tolist() == [400.25, 400.5, 401]


def test_centres_in_a_list_beside_the_images(tmp_path):
    write_bands(tmp_path, ["b1.tif", "b2.tif", "b3.tif"])
    (tmp_path / "other_wavelengths.txt").write_text("1\n5\n9\n")
    (listed := tmp_path / "wavelengths_nm.txt").write_text("400\n410\n")
    assert read_cube(tmp_path).band_centers is None
    listed.write_text("400\n410\n430\n")
    with pytest.warns(UserWarning, match="taken from wavelengths_nm"):
        cube = read_cube(tmp_path)
    assert (cube.band_centers.tolist(), cube.band_unit) == ([400, 410, 430], "nm")
    assert listed in cube.sources


GUID = "{n:08X}-AB12-4C3D-8E4F-A0B1C2D3E4F5"


@pytest.mark.parametrize(
    ("form", "axes"),
    [
        ("r01c01f0{a}p0{b}-ch{c}sk1fk1fl1", ("field", "z")),
        ("r02c0{a}f01p01-ch{c}sk{b}fk1fl1", ("well", "t")),
        ("img_channel00{c}_position00{a}_time00000000{b}_z000", ("position", "t")),
        ("img_00000000{a}_{dye}_00{b}", ("t", "z")),
        ("plate_{row}03_s{b}_w{c}" + GUID, ("well", "position")),
        ("exp_w{c}{dye}_s{a}_t{b}", ("position", "t")),
        ("exp_w{c}{laser}_s{a}_t{b}", ("position", "t")),
        ("cells_z0{b}c{c}m0{a}_ORG", ("tile", "z")),
        ("cells_b0s0z{b}c{c}x{a}000-1024y0-1024m{a}", ("tile", "z")),
        ("{row} - 1(fld {b} wv {dye})", ("well", "position")),
        ("cells_s{a}t0{b}c{c}", ("position", "t")),
        ("s_C00{c}Z00{b}T00{a}", ("t", "z")),
    ],
)
def test_only_one_number_is_the_band(tmp_path, form, axes):
    stack = ramp((2, 3, 5, 7, 2), "u2")
    for n, (a, b, c) in enumerate(np.ndindex(2, 3, 2)):
        words = {"dye": ["Cy5", "DAPI"][c], "row": "BC"[a], "laser": [561, 405][c]}
        name = form.format(a=a + 1, b=b + 1, c=c + 1, n=n * 0xABCDEF1 % 2**32, **words)
        tifffile.imwrite(tmp_path / f"{name}.tif", stack[a, b, ..., c])
    cube = read_cube(tmp_path)
    np.testing.assert_array_equal(cube.data, stack)
    assert (cube.geometry.axes[:2], cube.band_centers) == (axes, None)


@pytest.mark.parametrize("form", ["a_{i}_{c}", "{c}50nm_rep{i}", "a_{c}50_{i}", "img{n}_ch{c}"])
def test_another_number_without_a_name_is_a_guess(tmp_path, form):
    names = [form.format(i=n // 4, c=4 + n % 4, n=n) + ".tif" for n in range(12)]
    write_bands(tmp_path, names)
    with pytest.warns(UserWarning, match="guess") as caught:
        data = read_cube(tmp_path).data
    assert "3 images of 4 bands" in str(caught[0].message)
    np.testing.assert_array_equal(data, np.moveaxis(CUBE.reshape(5, 7, 3, 4), 2, 0))


@pytest.mark.parametrize(
    "names",
    [
        ["cycle1_ch1", "cycle1_ch2", "cycle2_ch1", "cycle2_ch2"],
        ["ex405_em450nm", "ex405_em500nm", "ex488_em450nm", "ex488_em500nm"],
        ["CD3_ch1", "CD4_ch2", "CD8_ch1", "CD20_ch2"],
        ["exp_w1405", "exp_w2488", "exp_w3561", "exp_w4640"],
        ["CD103", "CD117", "CD138", "CD163"],
        ["f1_t10_b1", "f2_t30_b2", "f3_t20_b3", "f4_t10_b4"],
    ],
)
def test_names_that_are_all_bands_without_centres(tmp_path, names):
    cube = read_cube(write_bands(tmp_path, [f"{name}.tif" for name in names]))
    np.testing.assert_array_equal(cube.data, CUBE[..., :4])
    assert cube.band_centers is None or names[0].endswith("nm")


def test_plain_pages_in_a_channels_file_are_its_slices(tmp_path):
    stacks = ramp((6, 5, 7, 2))
    write_bands(tmp_path, ["exp_w1DAPI.tif", "exp_w2GFP.tif"], stacks, metadata=None)
    cube = read_cube(tmp_path)
    np.testing.assert_array_equal(cube.data, stacks)
    assert (identify(tmp_path), cube.provenance.modality) == ("cube", "fluorescence")

"""What imaging facilities export: the right axes, the right calibration, and every plane."""

import contextlib
import struct
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from io_helpers import ramp

from napari_tvnmf import Cube, read_cube, save
from napari_tvnmf.io.formats.microscopes import nikon
from napari_tvnmf.io.reading import identify

pytestmark = pytest.mark.filterwarnings("error::napari_tvnmf.model.errors.GuessWarning")
STACK = ramp((3, 4, 6, 8), "u2")  # z, channel, y, x
CUBE = np.moveaxis(STACK, 1, -1)
LAMBDA = [500, 510, 520, 530]


def ome_xml(*images, uuid="root"):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{namespace}" UUID="{uuid}">{"".join(images)}</OME>'


def ome_image(planes, centers=LAMBDA, depth=3, step=0.5):
    channels = "".join(f'<Channel EmissionWavelength="{center}"/>' for center in centers)
    return (
        f'<Image><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="8" SizeY="6" SizeC="4" '
        f'SizeZ="{depth}" SizeT="1" PhysicalSizeX="{step}">{channels}{planes}</Pixels></Image>'
    )


def planes_in(name, count, channel=0):
    place = f'IFD="0" FirstC="{channel}" PlaneCount="{count}"'
    return f'<TiffData {place}><UUID FileName="{name}">{name}</UUID></TiffData>'


def write_pages(path, pages, xml):
    pages = pages.reshape(-1, 6, 8)
    tifffile.imwrite(path, pages, description=xml, metadata=None, photometric="minisblack")
    return path


@pytest.mark.parametrize("described_in", ["a.companion.ome", "master.ome.tif"])
def test_ome_tiff_described_in_another_file(tmp_path, described_in):
    xml = ome_xml(ome_image(planes_in("a.ome.tif", 12)), uuid=described_in)
    only = ome_xml(f'<BinaryOnly MetadataFile="{described_in}" UUID="x"/>', uuid="a.ome.tif")
    path = write_pages(tmp_path / "a.ome.tif", STACK, only)
    with pytest.warns(UserWarning, match="not in the same folder"):
        read_cube(path)
    if described_in.endswith(".ome"):
        (tmp_path / described_in).write_text(xml)
    else:
        write_pages(tmp_path / described_in, 0 * STACK, xml)
    for opened in (path, tmp_path / described_in):
        cube = read_cube(opened)
        np.testing.assert_array_equal(cube.data, CUBE)
        assert (cube.band_centers.tolist(), cube.geometry.scale[-1]) == (LAMBDA, 0.5)


def test_ome_tiff_whose_other_image_is_absent(tmp_path):
    absent = ome_image(planes_in("b.ome.tif", 12), range(600, 640, 10), step=9)
    xml = ome_xml(absent, ome_image(planes_in("a.ome.tif", 12)), uuid="a.ome.tif")
    cube = read_cube(write_pages(tmp_path / "a.ome.tif", STACK, xml))
    assert (cube.band_centers.tolist(), cube.geometry.scale[-1]) == (LAMBDA, 0.5)


def test_one_ome_tiff_for_each_channel(tmp_path):
    names = [f"m{channel}.ome.tif" for channel in range(4)]
    image = ome_image("".join(planes_in(n, 1, c) for c, n in enumerate(names)), depth=1)
    pairs = zip(names, STACK[0], strict=True)
    paths = [write_pages(tmp_path / n, plane, ome_xml(image, uuid=n)) for n, plane in pairs]
    for source in (tmp_path, paths):
        assert identify(source) == "cube"
        np.testing.assert_array_equal(read_cube(source).data, CUBE[0])


@pytest.mark.parametrize(
    ("channel", "centers", "modality"),
    [
        ({"EmissionWavelength": [670, 461, 519, 570]}, None, "fluorescence"),
        ({"EmissionWavelength": [461, 519, 570, 670]}, None, "fluorescence"),
        ({"EmissionWavelength": [450, 500, 550, 600]}, [450, 500, 550, 600], "fluorescence"),
        ({"ExcitationWavelength": LAMBDA}, LAMBDA, "fluorescence"),
        ({"Name": [f"Opal {n}" for n in (520, 540, 570, 620)]}, None, "fluorescence"),
        ({"Name": ["405 nm", "488 nm", "561 nm", "640 nm"]}, None, None),
        ({"Name": ["CD103", "CD117", "CD138", "CD163"]}, None, None),
        ({"Name": ["Nd142", "Nd144", "Nd146", "Nd148"]}, None, None),
    ],
)
def test_only_a_spectrum_has_band_centres(tmp_path, channel, centers, modality):
    metadata = {"axes": "ZCYX", "Channel": channel}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", STACK, metadata=metadata)
    cube = read_cube(path)
    assert (None if cube.band_centers is None else cube.band_centers.tolist()) == centers
    assert cube.provenance.modality == modality


def test_our_own_ome_tiff_keeps_any_centres(tmp_path):
    save(Cube(CUBE, [0.67, 0.46, 0.52, 1.6], "µm"), tmp_path / "a.tif")
    cube = read_cube(tmp_path / "a.tif")
    assert (cube.band_centers.tolist(), cube.band_unit) == ([0.67, 0.46, 0.52, 1.6], "µm")
    assert cube.provenance.modality is None


@pytest.mark.parametrize("place", [0, 2, 3])
def test_transmitted_light_is_no_part_of_a_spectrum(tmp_path, all_lazy, place):
    names = ["500", "510", "520"]
    names.insert(place, "T PMT")
    metadata = {"axes": "ZCYX", "Channel": {"Name": names}}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    with pytest.warns(UserWarning, match="T PMT .* left out"):
        cube = read_cube(tmp_path / "a.ome.tif")
    assert cube.band_centers.tolist() == [500, 510, 520]
    np.testing.assert_array_equal(cube.data[1:, ..., ::2], np.delete(CUBE, place, -1)[1:, ..., ::2])


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"compression": "zlib"}])
def test_pages_that_were_appended_one_by_one(tmp_path, options):
    for band, page in enumerate(STACK[0]):
        first_only = {} if band and "imagej" in options else options
        tifffile.imwrite(tmp_path / "a.tif", page, append="force", **first_only)
    assert identify(tmp_path / "a.tif") == "cube"
    np.testing.assert_array_equal(read_cube(tmp_path / "a.tif").data, CUBE[0])


def test_qptiff(tmp_path):
    image = ramp((3, 32, 48), "u2")
    look = {"software": "PerkinElmer-QPI", "metadata": None, "tile": (16, 16)}
    with tifffile.TiffWriter(path := tmp_path / "a.qptiff") as tiff:
        for step in (1, 2):
            for name, plane in zip(["DAPI", "Opal 520", "Opal 570"], image, strict=True):
                size = {"resolution": (2e4 / step,) * 2, "resolutionunit": 3}
                tiff.write(
                    plane[::step, ::step], description=f"<Name>{name}</Name>", **size, **look
                )
            tiff.write(ramp((4, 6, 3), "u1"), **look)
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, np.moveaxis(image, 0, -1))
    np.testing.assert_array_equal(cube.overviews[0][1:, :, 2], image[2, 2::2, ::2])
    assert (cube.geometry.scale, cube.provenance.modality) == ((0.5, 0.5), "fluorescence")


def write_ome_zarr(folder, version, **more):
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "ch", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    group, datasets = zarr.open_group(folder, mode="w"), []
    for step in (1, 2):
        group.create_array(str(step), data=STACK[..., ::step, ::step])
        steps = [
            {"type": "scale", "scale": [2, 1, step / 2, step / 4]},
            {"type": "translation", "translation": [0, 0, 7, 9]},
        ]
        if version == "0.6":
            steps = [{"type": "sequence", "transformations": steps, "output": {"name": "own"}}]
        datasets.append({"path": str(step), "coordinateTransformations": steps})
    systems = [{"name": "atlas", "axes": axes[::-1]}, {"name": "own", "axes": axes}]
    described = {"coordinateSystems": systems} if version == "0.6" else {"axes": axes}
    group.attrs["ome"] = {"multiscales": [{"datasets": datasets, **described}], **more}
    return folder


@pytest.mark.parametrize("version", ["0.5", "0.6"])
def test_ome_zarr(tmp_path, version):
    omero = {"channels": [{"label": f"CD{number}"} for number in (103, 117, 138, 163)]}
    cube = read_cube(write_ome_zarr(tmp_path / "a.zarr", version, omero=omero))
    np.testing.assert_array_equal(cube.data, CUBE)
    np.testing.assert_array_equal(cube.overviews[0], CUBE[:, ::2, ::2])
    assert (cube.geometry.scale, cube.geometry.origin) == ((2, 0.5, 0.25), (0, 7, 9))
    assert cube.band_centers is None


def test_ome_zarr_with_its_wavelengths_in_xml(tmp_path):
    zarr.open_group(store := tmp_path / "a.zarr", mode="w")
    for name in "01":
        write_ome_zarr(store / name, "0.5")
    (store / "OME").mkdir()
    xml = ome_xml(ome_image("", range(600, 640, 10)), ome_image(""))
    (store / "OME/METADATA.ome.xml").write_text(xml)
    assert read_cube(store / "1").band_centers.tolist() == LAMBDA
    assert read_cube(store, "0").band_centers[0] == 600


def test_imaris(tmp_path, all_lazy):
    def state(name, **values):
        for key, value in values.items():
            file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path := tmp_path / "a.ims", "w") as file:
        for level, time, channel in np.ndindex(2, 2, 4):
            volume = STACK[:, channel, :: level + 1, :: level + 1] + time
            name = f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"
            state(name, **{f"ImageSize{k}": n for k, n in zip("ZYX", volume.shape, strict=True)})
            file[name].create_dataset("Data", data=np.pad(volume, (0, 5)), compression="gzip")
            state(f"DataSetInfo/Channel {channel}", LSMEmissionWavelength=f"{LAMBDA[channel]} nm")
            state("DataSetInfo/TimeInfo", **{f"TimePoint{time + 1}": f"2020-02-29 00:07:{time}5.5"})
        for axis, end in enumerate([3, 4, 7]):
            state("DataSetInfo/Image", **{f"ExtMin{axis}": 1, f"ExtMax{axis}": end, "Unit": "um"})
    cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, [CUBE, CUBE + 1])
    np.testing.assert_array_equal(cube.overviews[0][1], CUBE[:, ::2, ::2] + 1)
    assert (cube.geometry.scale, cube.band_centers.tolist()) == ((10, 2, 0.5, 0.25), LAMBDA)


def write_czi(path, planes, zooms=None):
    """`zooms` has, for each block, how many of its pixels stand for one of the scene's."""
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path)) as file:
        for channel, plane in planes:
            file.write(np.ascontiguousarray(np.atleast_3d(plane)), plane={"C": channel})
        file.write_metadata(scale_x=1e-6, scale_y=1e-6)
    data = path.read_bytes()
    for shape, zoom in {
        p.shape[:2]: z for (_, p), z in zip(planes, zooms or (), strict=False)
    }.items():
        for letter, size in zip((b"Y", b"X"), shape, strict=True):
            stated = (
                struct.pack("<4siifi", letter, 0, n, 0, size) for n in (size, int(size / zoom))
            )
            data = data.replace(*stated)
    path.write_bytes(data)
    return path


def test_czi_stored_finer_than_its_scene(tmp_path):
    cube = read_cube(write_czi(tmp_path / "a.czi", list(enumerate(STACK[0])), [2] * 4))
    np.testing.assert_array_equal(cube.data, CUBE[0])
    assert cube.geometry.scale == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize("zoom", [2, 0.5])
def test_czi_channels_of_different_sizes(tmp_path, zoom):
    first = STACK[0, 0, ::2, ::2].repeat(2, 0).repeat(2, 1)
    stored = first.repeat(2, 0).repeat(2, 1) if zoom == 2 else first[::2, ::2]
    path = write_czi(tmp_path / "a.czi", [(0, stored), (1, STACK[0, 1])], [zoom, 1])
    with pytest.warns(UserWarning, match="different sizes"):
        cube = read_cube(path)
    np.testing.assert_array_equal(cube.data, np.dstack([first, STACK[0, 1]]), strict=True)
    assert cube.geometry.scale == pytest.approx((1, 1))


def test_czi_pyramid(tmp_path):
    planes = [(c, STACK[0, c, ::step, ::step]) for step in (1, 2) for c in range(4)]
    cube = read_cube(write_czi(tmp_path / "a.czi", planes, [1] * 4 + [0.5] * 4))
    np.testing.assert_array_equal(cube.data, CUBE[0])
    np.testing.assert_array_equal(cube.overviews[0], CUBE[0, ::2, ::2])


@pytest.mark.parametrize("n_channels", [1, 2])
def test_czi_in_colour(tmp_path, n_channels):
    colours = ramp((6, 8, 3 * n_channels), "u1")
    planes = [(c, colours[..., 3 * c : 3 * c + 3][..., ::-1]) for c in range(n_channels)]
    np.testing.assert_array_equal(read_cube(write_czi(tmp_path / "a.czi", planes)).data, colours)


def write_lif(path, values, letters, unit="m"):
    """`letters` name the axes of `values`, with C for each that counts channels and S for BGR."""
    strides = list(zip(letters, values.shape, values.strides, strict=True))
    dimensions = "".join(
        f'<DimensionDescription DimID="{"XYZ".index(letter) + 1}" NumberOfElements="{size}" '
        f'Origin="0" Length="{(size - 1) * 1e-6}" Unit="{unit}" BitInc="0" BytesInc="{stride}"/>'
        for letter, size, stride in strides
        if letter in "XYZ"
    )
    offsets = sum(np.ix_(*(np.arange(n) * step for k, n, step in strides if k in "CS"))).ravel()
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - index if "S" in letters else 0}" '
        f'Resolution="16" NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" LUTName="Gray" '
        f'IsLUTInverted="0" BytesInc="{offset}" BitInc="0"/>'
        for index, offset in enumerate(offsets)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="b"><Data>'
        f"<Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}"
        f'</Dimensions></ImageDescription></Image></Data><Memory Size="{values.nbytes}" '
        'MemoryBlockID="M"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, values.nbytes, 0x2A, 1) + b"M\0"
    path.write_bytes(head + block + values.tobytes())
    return path


def test_lif_channels_on_both_sides_of_z(tmp_path, all_lazy):
    split = np.ascontiguousarray(STACK.reshape(3, 2, 2, 6, 8).swapaxes(0, 1))
    cube = read_cube(write_lif(tmp_path / "a.lif", split, "CZCYX"))
    np.testing.assert_array_equal(cube.data, CUBE)
    np.testing.assert_array_equal(cube.data[1, ..., 1:3], CUBE[1, ..., 1:3])
    assert cube.geometry.scale == pytest.approx((1, 1, 1))


def test_lif_in_colour_and_without_a_unit(tmp_path):
    colours = CUBE[0, ..., :3]
    cube = read_cube(write_lif(tmp_path / "a.lif", colours[..., ::-1].copy(), "YXS", unit=""))
    np.testing.assert_array_equal(cube.data, colours)
    assert cube.geometry.units == (None, None)


def test_an_nd2_frame_that_is_missing_is_no_data(tmp_path, monkeypatch):
    file = SimpleNamespace(
        sizes=dict(zip("ZCYX", STACK.shape, strict=True)),
        shape=STACK.shape,
        dtype=STACK.dtype,
        experiment=[],
        is_legacy=True,
        read_frame=STACK.__getitem__,
        _rdr=SimpleNamespace(_frame_offsets={0: 0, 2: 0}),
    )
    monkeypatch.setattr(nikon, "_open", lambda path: contextlib.nullcontext(file))
    (tmp_path / "a.nd2").write_bytes(bytes(8))
    with pytest.warns(UserWarning, match="lacks 1 of its 3 frames"):
        data = read_cube(tmp_path / "a.nd2").data
    np.testing.assert_array_equal(data, [CUBE[0], np.nan * CUBE[1], CUBE[2]])

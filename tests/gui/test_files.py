"""Opening and saving through napari."""

import json

import numpy as np
import pytest
import scipy.io
from napari.layers import Image
from npe2 import PluginManifest

import napari_tvnmf as tvnmf
from napari_tvnmf.gui.hooks.reader import get_reader
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.unmix.materials_tab import NAME
from napari_tvnmf.io.reading import CUBE_PATTERNS


def test_a_cube_opens_with_its_bands_and_pixel_size(user, layer, cube):
    np.testing.assert_array_equal(layer.data, np.moveaxis(cube.data, -1, 0))
    np.testing.assert_allclose(layer.metadata["band_centers"], cube.band_centers)
    assert tuple(layer.scale) == (1, 2, 0.5)
    assert list(map(str, layer.units)) == ["pixel", "micrometer", "micrometer"]
    assert user.viewer.dims.not_displayed == (0,)
    spread = np.ptp(np.percentile(cube.data, [5, 95], axis=(0, 1)), axis=0)
    assert user.viewer.dims.current_step[0] == spread.argmax()
    np.testing.assert_allclose(layer.contrast_limits, np.percentile(cube.data, [0.1, 99.9]), 1e-5)


def test_every_real_cube_opens_as_a_layer(formats, qtbot):
    expected = json.loads((formats / "expected.json").read_text(encoding="utf-8"))
    cubes = {name: entry for name, entry in expected.items() if entry["kind"] == "cube"}
    assert cubes
    for name, entry in cubes.items():
        path = str(formats / name)
        ((data, arguments, _),) = get_reader(path)(path)
        assert LayerCube.of(Image(data, **arguments)).cube().data.shape == tuple(entry["shape"]), (
            name
        )


def test_the_manifest_offers_every_format():
    (reader,) = PluginManifest.from_distribution("napari-tvnmf").contributions.readers
    assert set(CUBE_PATTERNS) <= set(reader.filename_patterns)


def test_an_ambiguous_file_asks_which_variable(user, cube, tmp_path):
    path = tmp_path / "two.mat"
    scipy.io.savemat(path, {"monday": cube.data, "tuesday": 2 * cube.data})
    with pytest.raises(tvnmf.AmbiguousFileError, match="tuesday"):
        user.open(path)
    user.will_answer("choose", [])
    assert user.open(path) == []
    user.will_answer("choose", [1])
    np.testing.assert_array_equal(user.open(path)[0].data[3], 2 * cube.data[..., 3])


def test_a_damaged_file_says_what_is_wrong(user, cube, tmp_path):
    tvnmf.save(cube, tmp_path / "cut.hdr")
    (tmp_path / "cut.img").write_bytes(bytes(123))
    user.will_answer("choose", [])
    assert user.open(tmp_path / "cut.hdr") == []
    assert "123" in user.errors()[0]


def test_a_saved_result_restores_layers_and_plot(user, layer, cube_file, tmp_path):
    unmix = user.unmix(3)
    unmix.materials_tab.table.item(1, NAME).setText("=A1")
    user.maps(unmix)[1].colormap = "cyan"
    result, path = unmix.output.result, tmp_path / "résultat.zarr"
    user.will_pick(path)
    user.choose(unmix, "Save", "Everything")
    user.viewer.layers.clear()
    user.viewer.window.remove_dock_widget(unmix.native)

    maps = user.open(path)
    unmix = user.widget("Unmix")
    assert [item.name for item in maps] == ["Material 1", "=A1", "Material 3"]
    np.testing.assert_array_equal(user.stacked_maps(unmix), result.maps)
    assert tuple(maps[0].scale) == (2, 0.5)
    np.testing.assert_array_equal(unmix.plot.lines["material 1"].yData, result.endmembers[1])
    assert unmix.plot.lines["material 1"].opts["pen"].color().name() == "#00ffff"

    # With its cube open again, the work goes on from there.
    user.open(cube_file)
    user.unmix(3)
    assert user.maps(unmix) == maps


def test_saving_replaces_a_file_only_when_asked(user, layer, tmp_path):
    unmix = user.unmix(2)
    path = tmp_path / "spectra.csv"
    path.write_text("precious")
    user.will_pick(path)
    user.will_answer("may_replace", False)
    user.choose(unmix, "Save", "Spectra as CSV")
    assert path.read_text() == "precious"
    user.will_answer("may_replace", True)
    user.choose(unmix, "Save", "Spectra as CSV")
    np.testing.assert_allclose(
        tvnmf.read_spectra(path).values, unmix.output.result.endmembers, 1e-6
    )


def test_naparis_save_writes_results_and_cubes(user, layer, cube, cube_file, tmp_path):
    layers = user.viewer.layers
    layers.save(str(tmp_path / "copy.hdr"), plugin="napari-tvnmf")
    np.testing.assert_array_equal(tvnmf.read_cube(tmp_path / "copy.hdr").data, cube.data)
    with pytest.raises(OSError, match="copy"):
        layers.save(str(tmp_path / "copy.hdr"), plugin="napari-tvnmf")

    unmix = user.unmix(2)
    layers.save(str(tmp_path / "maps.tif"))
    saved = tvnmf.read_cube(tmp_path / "maps.tif")
    np.testing.assert_array_equal(saved.data, unmix.output.result.maps)
    assert saved.geometry.scale == (2, 0.5)
    user.will_answer("may_replace", True)
    with pytest.raises(OSError, match="input"):
        layers.save(str(cube_file))


def test_a_dropped_library_is_loaded_for_matching(user, scene, tmp_path):
    tvnmf.save(tvnmf.Spectra(scene.endmembers, None, scene.cube.band_centers), tmp_path / "a.sli")
    assert user.open(tmp_path / "a.sli") == []
    assert user.widget("Unmix").library_tab.status.text() == "6 spectra"

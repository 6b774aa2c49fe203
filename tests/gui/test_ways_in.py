"""Data as other readers deliver it: a layer per channel, unnamed axes, files that are no cube."""

import dask.array
import napari
import numpy as np
import pytest
import tifffile
from napari.utils.events import EmitterGroup, EventEmitter
from qtpy.QtWidgets import QApplication
from scipy import ndimage

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import spectral_angles
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.model.cube import with_changes
from napari_tvnmf.model.provenance import Provenance
from napari_tvnmf.model.spectral_axis import guess_spectral_axis


def dye_stack(depth=12, channels=8, side=32, seed=0):
    """(z, c, y, x) of three dyes in scattered beads, and their spectra."""
    rng = np.random.default_rng(seed)
    beads = rng.random((3, depth, side, side)) < 0.002
    amounts = ndimage.gaussian_filter(beads * 1.0, (0, 1, 1.5, 1.5))
    spectra = np.exp(-(((np.linspace(0, 1, channels) - [[0.1], [0.5], [0.9]]) / 0.25) ** 2))
    clean = np.einsum("nzyx,nc->zcyx", amounts / amounts.max(), spectra)
    return rng.normal(clean, 0.01).astype(np.float32, order="C"), spectra


def test_channels_are_unmixed_as_one_cube(user, monkeypatch):
    data, spectra = dye_stack()
    unmix = user.widget("Unmix")
    names = [f"cells {500 + 20 * index} nm" for index in range(8)]
    channels = user.viewer.add_image(data, channel_axis=1, name=names, scale=(2, 1, 1))
    assert unmix.layer.current_choice == "cells (8 layers)"
    assert unmix.spectral_axis.current_choice == "across 8 layers"
    assert np.shares_memory(unmix.source.cube().data, data)
    user.viewer.layers.move(5, 0)
    result = user.unmix(3).output.result
    np.testing.assert_array_equal(result.band_centers, range(500, 660, 20))
    assert spectral_angles(spectra, result.endmembers).min(axis=1).max() < 0.15
    np.testing.assert_array_equal(user.maps(unmix)[0].extent.world, channels[0].extent.world)
    assert not any(layer.visible for layer in channels)

    monkeypatch.setattr(napari, "current_viewer", lambda: user.viewer)
    user.choose(unmix, "Repeat", "Copy as Python")
    exec(QApplication.clipboard().text(), script := {})
    np.testing.assert_allclose(script["result"].maps, result.maps, atol=1e-4)


@pytest.mark.parametrize("wrap", [np.copy, dask.array.from_array])
def test_separate_channels_are_not_copied_and_take_typed_centres(user, wrap):
    planes = dye_stack(channels=3)[0][4]
    for plane, center in zip(planes, (450, 500, 550), strict=True):
        user.viewer.add_image(wrap(plane), metadata={"wavelength": center})
    unmix = user.widget("Unmix")
    cube = unmix.source.cube()
    assert isinstance(cube.data, dask.array.Array) and list(cube.band_centers) == [450, 500, 550]
    np.testing.assert_array_equal(cube.data, np.moveaxis(planes, 0, -1))
    user.will_answer("ask_text", "1,5 2,5; 4 keV")
    user.press(unmix, "Type…")
    assert list(unmix.source.bands.centers) == [1.5, 2.5, 4] and unmix.source.bands.unit == "keV"
    user.will_answer("ask_text", "1, 2")
    user.press(unmix, "Type…")
    assert "3 bands" in user.errors()[0]


def test_the_selection_chooses_between_images_and_channels_can_be_split(user):
    unmix = user.widget("Unmix")
    first, second = (
        user.viewer.add_image(dask.array.from_array(dye_stack(channels=3)[0]), channel_axis=1)
        for _ in range(2)
    )
    assert unmix.source.channels == tuple(second)
    user.viewer.layers.selection.active = first[1]
    assert unmix.source.channels == tuple(first)
    unmix.spectral_axis.value = 0
    assert unmix.source.n_bands == 12 and len(unmix.layer.choices) == 3 + 1
    unmix.spectral_axis.value = "layers"
    user.viewer.layers.remove(first[0])
    user.viewer.layers.selection.active = first[2]
    assert unmix.source.channels == tuple(first[1:])


def test_denoised_channels_are_layers_that_carry_their_noise(user):
    channels = user.viewer.add_image(dye_stack(channels=4)[0], channel_axis=1)
    denoise, unmix = user.widget("Denoise"), user.widget("Unmix")
    denoise.strength.value = 2
    user.wait()
    assert user.viewer.layers["Preview"].rgb
    user.press(denoise, "Run")
    result, made = denoise.output.result, list(user.viewer.layers)[4:]
    for index, (layer, channel) in enumerate(zip(made, channels, strict=True)):
        np.testing.assert_array_equal(layer.data, result.data[..., index])
        assert layer.colormap == channel.colormap and np.shares_memory(layer.data, result.data)
    assert unmix.source.channels == tuple(channels)

    user.viewer.layers.remove(made[1])
    user.viewer.layers.selection.active = made[2]
    assert denoise.source.channels == tuple(channels)
    noise = unmix.source.cube().provenance.original_noise
    np.testing.assert_array_equal(noise, result.noise[[0, 2, 3]])
    denoise.quality_tab.boxes["removed"].click()
    user.wait()
    assert user.viewer.layers[-1].data.shape == (4, 12, 32, 32)


def test_a_denoised_layer_and_its_file_carry_their_noise(user, layer, tmp_path):
    denoise = user.widget("Denoise")
    user.press(denoise, "Run")
    result = denoise.output.result
    tvnmf.save(result, tmp_path / "clean.zarr")
    for made in (user.viewer.layers[-1], *user.open(tmp_path / "clean.zarr")):
        noise = LayerCube.of(made).cube().provenance.original_noise
        np.testing.assert_allclose(noise, result.noise)


def test_a_denoised_layer_and_its_file_carry_their_modality(user, cube, tmp_path):
    tvnmf.save(with_changes(cube, provenance=Provenance(modality="raman")), tmp_path / "raw.tif")
    user.open(tmp_path / "raw.tif")
    denoise = user.widget("Denoise")
    user.press(denoise, "Run")
    result = denoise.output.result
    tvnmf.save(result, tmp_path / "clean.zarr")
    for made in (user.viewer.layers[-1], *user.open(tmp_path / "clean.zarr")):
        denoised = LayerCube.of(made).cube()
        assert denoised.provenance.original_noise is not None
        assert denoised.provenance.modality == "raman"
    assert tvnmf.unmix(result, 3).settings["modality"] == "raman"


@pytest.mark.parametrize("channels", [3, 4, 8, 28])
@pytest.mark.parametrize("depth", [5, 12, 40])
def test_the_data_tells_channels_from_depth_and_time(depth, channels):
    data, _ = dye_stack(depth, channels, side=64)
    rng = np.random.default_rng(1)
    fading = rng.normal(data[2] * np.geomspace(1, 0.5, depth)[:, None, None, None], 0.01)
    for stack in (data, fading):
        assert guess_spectral_axis(stack) == 1
        assert guess_spectral_axis(stack.swapaxes(0, 1)) == 0


def test_names_and_scale_rule_axes_out():
    data = dask.array.zeros((40, 4, 64, 64))
    assert guess_spectral_axis(data, ("z", "1", "2", "3")) == 1
    assert guess_spectral_axis(data, calibrated=(True, False, True, True)) == 1
    assert guess_spectral_axis(data, calibrated=(True, False, False, False)) == 1


def test_a_guess_is_shown_and_lazy_data_is_looked_at(user):
    user.viewer.add_image(dask.array.from_array(dye_stack(40, 4)[0]))
    unmix = user.widget("Unmix")
    user.wait()
    assert unmix.spectral_axis.current_choice == "axis 1: 4 values (a guess)"
    assert "guess" in unmix.status.text()
    unmix.spectral_axis.value = 0
    assert "guess" not in unmix.spectral_axis.current_choice + unmix.status.text()


def test_what_is_no_cube_goes_to_naparis_reader(user, tmp_path):
    picture = np.arange(40 * 30 * 3, dtype=np.uint8).reshape(40, 30, 3)
    for name, values in (("grey.tif", picture[..., 0]), ("photo.tif", picture)):
        tifffile.imwrite(tmp_path / name, values)
        np.testing.assert_array_equal(user.open(tmp_path / name)[0].data, values)
    points = np.arange(24.0).reshape(12, 2)
    napari.layers.Points(points).save(str(tmp_path / "points.csv"))
    np.testing.assert_array_equal(user.open(tmp_path / "points.csv")[0].data, points)

    (tmp_path / "notes.csv").write_text("name,remark\nA,fine\n")
    (tmp_path / "notes.txt").write_text("Nothing but words.")
    user.will_answer("choose", [])
    for name in ("notes.csv", "notes.txt"):
        assert user.open(tmp_path / name) == []
        assert name in user.errors()[0]


def test_slices_and_files_of_bands_open_as_cubes(user, tmp_path):
    bands = dye_stack()[0][3]
    tifffile.imwrite(tmp_path / "lambda.tif", bands, imagej=True, metadata={"axes": "ZYX"})
    (folder := tmp_path / "bands").mkdir()
    paths = [str(folder / f"cell {500 + 10 * index}nm.tif") for index in range(8)]
    for path, band in zip(paths, bands, strict=True):
        tifffile.imwrite(path, band)
    stack = user.viewer.open(paths, stack=True, plugin="napari-tvnmf")
    for (layer,) in (user.open(tmp_path / "lambda.tif"), user.open(folder), stack):
        np.testing.assert_array_equal(LayerCube.of(layer).cube().data, np.moveaxis(bands, 0, -1))


@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array])
def test_inspect_reads_the_brightest_voxel_in_3d(user, wrap):
    data, _ = dye_stack(channels=3)
    data[7, :, 10, 20] = 5, 6, 7
    user.viewer.add_image(wrap(data), channel_axis=1, scale=(3, 1, 1))
    inspect = user.widget("Inspect")
    user.viewer.dims.ndisplay = 3
    user.viewer.cursor.position = (-50, 10, 20)
    user.wait()
    assert inspect.position.text() == "Pixel at z 7, y 10, x 20"
    np.testing.assert_array_equal(inspect.plot.lines["measured"].yData, [5, 6, 7])


def test_a_cube_opens_while_naparis_status_thread_connects_to_it(user, cube_file, monkeypatch):
    real, raced = EventEmitter._normalize_cb, []

    def normalize(emitter, callback):
        # At this point `connect` has counted the callbacks, and the thread adds its own.
        if getattr(callback, "__name__", "") == "_on_cube_toggled" and not raced:
            raced.extend(emitter.connect(EmitterGroup()) for _ in range(5))
        return real(emitter, callback)

    unmix = user.widget("Unmix")
    monkeypatch.setattr(EventEmitter, "_normalize_cb", normalize)
    (layer,) = user.open(cube_file)
    assert raced and unmix.source.layer is layer

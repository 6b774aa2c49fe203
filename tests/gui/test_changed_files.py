"""Files that change under an open layer, and files that hold more than one size of an image."""

import os

import numpy as np
import pytest
import tifffile

import napari_tvnmf as tvnmf
from napari_tvnmf.gui.hooks import reader
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.io.files import limits


@pytest.mark.parametrize("is_lazy", [True, False])
def test_a_cube_that_is_exported_again(user, cube, tmp_path, monkeypatch, qtbot, is_lazy):
    if is_lazy:
        monkeypatch.setattr(limits, "LAZY_BYTES", 0)
        monkeypatch.setattr(reader, "_IN_MEMORY_BYTES", 0)
    tvnmf.save(cube, path := tmp_path / "a.tif")
    os.utime(path, (1e9, 1e9))
    user.open(path)
    widget = user.unmix(3)
    first = widget.output.result
    assert not widget.is_outdated()
    tvnmf.save(tvnmf.Cube(cube.data[..., ::-1]), path, overwrite=True)
    qtbot.waitUntil(lambda: "out of date. a.tif has changed on disk" in widget.status.text())
    user.press(widget, "Run")
    assert (widget.output.result is first) == is_lazy == bool(user.errors())
    assert widget.is_outdated() and "a.tif has changed on disk" in widget.status.text()


def test_the_library_behind_a_result_is_not_replaced(user, layer, scene, cube, tmp_path):
    library = tmp_path / "lib.csv"
    tvnmf.save(tvnmf.Spectra(cube.data[0, 0], ["soil"], cube.band_centers, "nm"), library)
    before, widget = library.read_bytes(), user.widget("Unmix")
    user.will_pick(library)
    user.choose(widget, "Add", "From a spectra file")
    user.unmix(3)
    user.will_answer("may_replace", True)
    user.choose(widget, "Save", "Spectra as CSV")
    assert "would change the input" in user.errors()[0] and library.read_bytes() == before


def test_a_pyramid_opens_as_a_multiscale_layer(user, cube, tmp_path):
    planes = np.moveaxis(cube.data, -1, 0)
    channels = {"EmissionWavelength": cube.band_centers.tolist()}
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as tiff:
        tiff.write(planes, subifds=1, metadata={"axes": "CYX", "Channel": channels})
        tiff.write(planes[:, ::2, ::2], subfiletype=1)
    (layer,) = user.open(path)
    np.testing.assert_array_equal(layer.data[1], planes[:, ::2, ::2])
    source = LayerCube.of(layer)
    assert source.opened and source.cube().provenance.modality == "fluorescence"
    assert user.unmix(3).output.result.brightness.shape == cube.data.shape[:2]


def test_a_spillover_matrix_opens_as_a_library(user, tmp_path):
    (tmp_path / "a.csv").write_text(",Nd142Di,Nd143Di,Nd144Di\nNd142Di,1,0.1,0\nNd144Di,0,0.2,1\n")
    user.open(tmp_path / "a.csv")
    assert ViewerState.of(user.viewer).library.names == ["Nd142Di", "Nd144Di"]

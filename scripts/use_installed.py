"""Open each widget of the installed plugin, and write a cube for its command to unmix."""

import sys

import napari

import napari_tvnmf as tvnmf

assert tvnmf.__file__.startswith(sys.prefix), f"{tvnmf.__file__} is not the installed package"
viewer = napari.Viewer()
(layer,) = viewer.open_sample("napari-tvnmf", "shapes")
for name in ("Prepare", "Denoise", "Unmix", "Inspect"):
    dock, _ = viewer.window.add_plugin_dock_widget("napari-tvnmf", name)
    assert name in dock.name
viewer.layers.save("sample.hdr", plugin="napari-tvnmf")
viewer.close()
assert sorted(tvnmf.read_cube("sample.hdr").data.shape) == sorted(layer.data.shape)

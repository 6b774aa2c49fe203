"""Generated scenes, each a `Scene` with its truth: `minerals`, and raw data from `microscopes`."""

from napari_tvnmf.samples.microscopes import eds_scene, fluorescence_scene, raman_scene
from napari_tvnmf.samples.minerals import paper_scene, shapes_scene
from napari_tvnmf.samples.scene import Scene

__all__ = ["Scene", "eds_scene", "fluorescence_scene", "paper_scene", "raman_scene", "shapes_scene"]

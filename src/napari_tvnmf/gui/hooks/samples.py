"""File > Open Sample."""

from collections.abc import Callable
from typing import Any

from napari_tvnmf import samples
from napari_tvnmf.gui.hooks.reader import for_window
from napari_tvnmf.gui.layers.specs import opened_cube
from napari_tvnmf.gui.tasks import wait_for


def paper_scene() -> list[Any]:
    return _layers(samples.paper_scene)


def shapes_scene() -> list[Any]:
    return _layers(samples.shapes_scene)


def fluorescence_scene() -> list[Any]:
    return _layers(samples.fluorescence_scene)


def raman_scene() -> list[Any]:
    return _layers(samples.raman_scene)


def eds_scene() -> list[Any]:
    return _layers(samples.eds_scene)


def _layers(make_scene: Callable[[], samples.Scene]) -> list[Any]:
    return for_window([wait_for(lambda: opened_cube(make_scene().cube))])

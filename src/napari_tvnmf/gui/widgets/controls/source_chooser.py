"""The two controls that say which cube to work on: a layer and its spectral axis."""

from collections.abc import Callable
from typing import Any

from napari.layers import Layer
from psygnal import Signal

from napari_tvnmf.gui.layers.layer_cube import (
    LayerCube,
    can_be_source,
    looks_like_cube,
    possible_axes,
)
from napari_tvnmf.gui.layers.tags import Made, tag_of
from napari_tvnmf.gui.state.workspace import Workspace
from napari_tvnmf.gui.widgets.common import parts
from napari_tvnmf.gui.widgets.common.docking import Docking
from napari_tvnmf.gui.widgets.controls.layer_chooser import LayerChooser
from napari_tvnmf.model.options import Settings


class SourceChooser:
    """It picks up each cube that the user opens, when `may_switch` allows."""

    changed = Signal()

    def __init__(
        self, workspace: Workspace, docking: Docking, may_switch: Callable[[], bool] = lambda: True
    ) -> None:
        self._workspace, self._docking = workspace, docking
        self.source: LayerCube | None = None
        self.layers = LayerChooser(
            workspace.viewer,
            docking,
            accepts=can_be_source,
            prefers=lambda layer: (
                _is_users_cube(layer) and may_switch() and not workspace.is_saved_maps(layer)
            ),
            help="The image that has a spectrum at each pixel.",
            name="layer",
            label="Layer",
        )
        option = Settings.options()["spectral_axis"]
        self.axis = parts.combo_box(
            self._axes, option.help, name="spectral_axis", label=option.label
        )
        self._update()
        self.layers.picked.connect(self._update)
        self.axis.changed.connect(self._set_axis)
        docking.listen(workspace.source_changed, self._on_described)

    def set_enabled(self, enabled: bool) -> None:
        self.layers.widget.enabled = self.axis.enabled = enabled

    def _axes(self, _: Any) -> list[tuple[str, int | None]]:
        if self.source is None:
            return []
        return [(_axis_label(self.source, axis), axis) for axis in possible_axes(self.source.layer)]

    def _update(self) -> None:
        layer = self.layers.layer
        self.source = None if layer is None else LayerCube.of(layer)
        self._docking.listen_only([] if layer is None else [layer.events.data], self._on_data)
        with self.axis.changed.blocked():
            self.axis.reset_choices()
            if self.source:
                self.axis.value = self.source.axis
        self.changed.emit()

    def _set_axis(self, axis: int | None) -> None:
        if self.source and axis != self.source.axis:
            self._workspace.describe(self.source.layer, spectral_axis=axis)

    def _on_described(self, layer: Layer) -> None:
        if layer is self.layers.layer:
            self._update()

    def _on_data(self) -> None:
        self._update()


def _is_users_cube(layer: Layer) -> bool:
    return looks_like_cube(layer) and not isinstance(tag_of(layer.metadata), Made)


def _axis_label(source: LayerCube, axis: int | None) -> str:
    if axis is None:
        return "none: a single picture"
    if source.layer.rgb:
        return f"colour: {source.shape[axis]} channels"
    name = source.layer.axis_labels[axis]
    name = "" if name.lstrip("-").isdigit() else f" ({name})"
    return f"axis {axis}{name}: {source.shape[axis]} values"

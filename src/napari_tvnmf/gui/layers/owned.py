"""The layers that the plugin made and may replace. No other layer is ever changed or removed."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import TAG_KEY, Made


class OwnedLayers:
    """Layers by role. They are known by identity, so a copy or a namesake is never mistaken."""

    edited = Signal(object, str)
    """A role, and what the user changed: "name", "colormap", "visible" or "removed"."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._layers: dict[Hashable, Layer] = {}
        viewer.layers.events.removed.connect(self._on_removed)

    def get(self, role: Hashable) -> Layer | None:
        return self._layers.get(role)

    def roles(self) -> list[Hashable]:
        return list(self._layers)

    def put(self, role: Hashable, spec: LayerSpec) -> Layer:
        """Show `spec`, in the role's present layer if it has one."""
        metadata = {TAG_KEY: Made(role), **spec.arguments.get("metadata", {})}
        metadata[TAG_KEY].claimed = True
        arguments = {**spec.arguments, "metadata": metadata}
        layer = self._layers.get(role)
        if layer is not None and len(layer.data.shape) != len(spec.data.shape):
            self.remove(role)
            layer = None
        if layer is None:
            layer = self._viewer.add_layer(Layer.create(spec.data, arguments, spec.kind))
            self.adopt(role, layer)
            return layer
        if layer.data is not spec.data:
            layer.data = spec.data
        arguments.pop("rgb", None)
        self.change(role, **arguments)
        return layer

    def change(self, role: Hashable, **values: Any) -> None:
        """Set properties of the role's layer, if it has one, without reporting an edit."""
        if (layer := self._layers.get(role)) is None:
            return
        with self.edited.blocked():
            for name, value in values.items():
                if name == "metadata":
                    layer.metadata.update(value)
                elif not _has_value(layer, name, value):
                    setattr(layer, name, value)

    def adopt(self, role: Hashable, layer: Layer) -> None:
        self._layers[role] = layer
        for emitter in (layer.events.name, layer.events.visible, layer.events.colormap):
            emitter.connect(self._on_edited)

    def remove(self, role: Hashable) -> None:
        if (layer := self._layers.pop(role, None)) is not None:
            self._viewer.layers.remove(layer)

    def bring_forward(self, role: Hashable) -> None:
        """Show the role's layer above all other images."""
        layers = self._viewer.layers
        index = layers.index(self._layers[role])
        if any(isinstance(layer, Image) for layer in list(layers)[index + 1 :]):
            layers.move(index, len(layers))
        self.change(role, visible=True)

    def keep(self) -> None:
        """Hand the layers over to the user, so that the next run leaves them."""
        layers, self._layers = self._layers, {}
        for layer in layers.values():
            layer.name = f"{layer.name} (kept)"

    def role_of(self, layer: Layer) -> Hashable | None:
        return next((role for role, own in self._layers.items() if own is layer), None)

    def _on_edited(self, event: Event) -> None:
        if (role := self.role_of(event.source)) is not None:
            self.edited.emit(role, event.type)

    def _on_removed(self, event: Event) -> None:
        if (role := self.role_of(event.value)) is not None:
            del self._layers[role]
            self.edited.emit(role, event.type)


def _has_value(layer: Layer, name: str, value: Any) -> bool:
    """Whether setting the property can be skipped: each change makes napari slice and redraw."""
    present = getattr(layer, name)
    if name == "affine":
        present = present.affine_matrix
    elif name == "shear" and np.ndim(present) == 1:
        value = np.asarray(value)[np.triu_indices(layer.ndim, 1)]
    elif name == "colormap":
        return present.name == getattr(value, "name", value) and not hasattr(value, "color_dict")
    elif name == "units":
        return list(map(str, present)) == list(map(str, value))
    return bool(np.array_equal(present, value))

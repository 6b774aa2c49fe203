"""The layers that the plugin made and may replace. No other layer is ever changed or removed."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypedDict

import numpy as np
from napari.layers import Image, Layer
from napari.utils.colormaps import Colormap
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_tvnmf.gui.layers.events import connect
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import TAG_KEY, Made


class Look(TypedDict, total=False):
    """What the user has set in a layer's controls."""

    contrast_limits: Sequence[float]
    colormap: Colormap
    gamma: float


class OwnedLayers:
    """Layers by role. They are known by identity, so a copy or a namesake is never mistaken."""

    edited = Signal(object, str)
    """A role, and what the user changed: "name", "colormap", "visible" or "removed"."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._layers: dict[Hashable, Layer] = {}
        self._subjects: dict[Hashable, Hashable] = {}
        self._looks: dict[Hashable, Look] = {}
        self._changing = self._closed = False
        viewer.layers.events.removed.connect(self._on_removed)

    def get(self, role: Hashable) -> Layer | None:
        return self._layers.get(role)

    def is_visible(self, role: Hashable) -> bool:
        return role in self._layers and bool(self._layers[role].visible)

    def roles(self) -> list[Hashable]:
        return list(self._layers)

    def put(self, role: Hashable, spec: LayerSpec, subject: Hashable = None) -> Layer | None:
        """Show `spec`, in the role's present layer if it has one.

        The look that the user gave to the same `subject`, or else to the role, is kept.
        """
        if self._closed:
            return None
        subject = self._subjects[role] = role if subject is None else subject
        metadata = {TAG_KEY: Made(role), **spec.arguments.get("metadata", {})}
        arguments = {**spec.arguments, "metadata": metadata}
        if spec.kind == "image":
            arguments = {"gamma": 1.0} | arguments | self._looks.get(subject, Look())
        layer = self._layers.get(role)
        if layer is not None and len(layer.data.shape) != len(spec.data.shape):
            self.remove(role)
            layer = None
        if layer is None:
            layer = self._viewer.add_layer(spec._replace(arguments=arguments).layer())
            self.adopt(role, layer, subject)
            return layer
        if layer.data is not spec.data:
            with self._quietly():
                layer.data = spec.data
        arguments.pop("rgb", None)
        self.change(role, **arguments)
        return layer

    def change(self, role: Hashable, **values: Any) -> None:
        """Set properties of the role's layer, if it has one, without reporting an edit."""
        if (layer := self._layers.get(role)) is None:
            return
        with self._quietly():
            for name, value in values.items():
                if name == "metadata":
                    layer.metadata.update(value)
                elif not _has_value(layer, name, value):
                    setattr(layer, name, value)

    def forget_colormap(self, subject: Hashable) -> None:
        self._looks.get(subject, Look()).pop("colormap", None)

    def adopt(self, role: Hashable, layer: Layer, subject: Hashable) -> None:
        self._layers[role], self._subjects[role] = layer, subject
        for emitter in (layer.events.name, layer.events.visible, layer.events.colormap):
            connect(emitter, self._on_edited)
        for name in Look.__annotations__ if isinstance(layer, Image) else ():
            connect(layer.events[name], self._on_look_changed)

    def close(self) -> None:
        """Add no more layers: the user has deleted everything that they would go with."""
        self._closed = True

    def remove(self, role: Hashable) -> None:
        if (layer := self._layers.pop(role, None)) is not None:
            self._viewer.layers.remove(layer)

    def bring_forward(self, role: Hashable) -> None:
        """Show the role's layer above all other images."""
        if role not in self._layers:
            return
        layers = self._viewer.layers
        index = layers.index(self._layers[role])
        if any(isinstance(layer, Image) for layer in list(layers)[index + 1 :]):
            layers.move(index, len(layers))
        self.change(role, visible=True)

    def stack(self, roles: Sequence[Hashable]) -> None:
        """Put these roles' layers in this order, the first at the bottom."""
        layers, wanted = self._viewer.layers, [self._layers[r] for r in roles if r in self._layers]
        for position, layer in enumerate(wanted):
            first = min(map(layers.index, wanted[position:]))
            if layers[first] is not layer:
                layers.move(layers.index(layer), first)

    def keep(self) -> None:
        """Hand the layers over to the user, so that the next run leaves them."""
        layers, self._layers = self._layers, {}
        for layer in layers.values():
            layer.name = f"{layer.name} (kept)"

    def role_of(self, layer: Layer) -> Hashable | None:
        return next((role for role, own in self._layers.items() if own is layer), None)

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        before, self._changing = self._changing, True
        try:
            yield
        finally:
            self._changing = before

    def _on_look_changed(self, event: Event) -> None:
        if not self._changing and (role := self.role_of(event.source)) is not None:
            look = self._looks.setdefault(self._subjects[role], Look())
            look[event.type] = getattr(event.source, event.type)  # type: ignore[literal-required]

    def _on_edited(self, event: Event) -> None:
        if not self._changing and (role := self.role_of(event.source)) is not None:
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

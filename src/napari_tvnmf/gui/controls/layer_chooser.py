"""A drop-down list of the viewer's layers."""

from collections.abc import Callable
from typing import Any

from napari.layers import Layer
from psygnal import Signal

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.layers.channels import Channels, sibling_groups, taken_as_channels
from napari_tvnmf.gui.layers.layer_cube import LayerCube


class LayerChooser:
    """Lists the layers that `accepts` allows, and moves to a new one if `prefers` says so."""

    picked = Signal()

    def __init__(
        self,
        docking: Docking,
        *,
        accepts: Callable[[Layer], bool],
        prefers: Callable[[Layer], bool] = lambda _: False,
        optional: bool = False,
        help: str,
        **arguments: Any,
    ) -> None:
        self._viewer = viewer = docking.viewer
        self._accepts, self._prefers, self._optional = accepts, prefers, optional
        # Unless it is nullable, magicgui keeps quiet when None is chosen.
        self.widget = parts.combo_box(self._choices, help, nullable=optional, **arguments)
        self.widget.null_string = "(none)"
        self.widget.reset_choices()
        self._pick_preferred([viewer.layers.selection.active, *reversed(viewer.layers)])
        self.layer: Layer | None = self.widget.value
        self.widget.changed.connect(self._announce)
        events = viewer.layers.events
        for emitter in (events.removed, events.renamed):
            docking.listen(emitter, self.refresh)
        docking.listen(events.inserted, self._on_inserted)

    def choose(self, layer: Layer | None) -> None:
        self.widget.value = layer

    def _choices(self, _: Any) -> list[tuple[str, Layer]]:
        return [(layer.name, layer) for layer in self._viewer.layers if self._accepts(layer)]

    def _pick_preferred(self, layers: list[Layer | None]) -> None:
        for layer in layers:
            if layer is not None and self._accepts(layer) and self._prefers(layer):
                self.choose(layer)
                return

    def refresh(self) -> None:
        layer = self.layer
        with self.widget.changed.blocked():
            self.widget.reset_choices()
            if layer is not None and layer in self._viewer.layers and self._accepts(layer):
                self.choose(layer)
            elif self._optional:
                self.choose(None)
            else:
                self._pick_preferred(list(reversed(self._viewer.layers)))
        self._announce()

    def _on_inserted(self, event: Any) -> None:
        if self._accepts(event.value):
            self.refresh()
            self._pick_preferred([event.value])

    def _announce(self) -> None:
        if self.widget.value is not self.layer:
            self.layer = self.widget.value
            self.picked.emit()


class CubeChooser(LayerChooser):
    """Lists the channels of one image as one entry, whose value is the first of them."""

    def choose(self, layer: Layer | None) -> None:
        super().choose(next((group[0] for group in self._groups() if layer in group), layer))

    def _groups(self) -> list[Channels]:
        return list(filter(taken_as_channels, sibling_groups(self._viewer.layers)))

    def _choices(self, _: Any) -> list[tuple[str, Layer]]:
        labels = {layer: name for name, layer in super()._choices(_)}
        for group in self._groups():
            label = f"{LayerCube.of(group[0], group).name} ({len(group)} layers)"
            if label in labels.values():
                label = f"{group[0].name} and {len(group) - 1} more layers"
            labels[group[0]] = label
            for layer in group[1:]:
                del labels[layer]
        return [(label, layer) for layer, label in labels.items()]

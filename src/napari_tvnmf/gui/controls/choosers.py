"""Drop-down lists of the viewer's layers, and of which cube and spectral axis to work on."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from napari.layers import Layer
from psygnal import Signal

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.controls.docking import Docking
from napari_tvnmf.gui.layers import axis_guess
from napari_tvnmf.gui.layers.channels import (
    ACROSS_LAYERS,
    Channels,
    sibling_groups,
    taken_as_channels,
)
from napari_tvnmf.gui.layers.layer_cube import LayerCube, can_be_source, looks_like_cube
from napari_tvnmf.gui.layers.tags import Made, tag_of
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.model.settings.options import Settings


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


class SourceChooser:
    """It takes up each cube that the user opens or selects, when `may_switch` allows.

    Selecting one of a result's layers stands for its cube, unless the widget `takes_denoised`.
    """

    changed = Signal()

    def __init__(
        self,
        shared: ViewerState,
        docking: Docking,
        may_switch: Callable[[], bool] = lambda: True,
        *,
        takes_denoised: bool = False,
    ) -> None:
        self._shared, self._docking = shared, docking
        self._may_switch, self._takes_denoised = may_switch, takes_denoised
        self._all = shared.viewer.layers
        self._looking = docking.task(quiet=True)
        self._just_added: Layer | None = None
        self.source: LayerCube | None = None
        self.layers = CubeChooser(
            docking,
            accepts=can_be_source,
            prefers=self._prefers,
            help="The image that has a spectrum at each pixel, or its channels' layers.",
            name="layer",
            label="Layer",
        )
        option = Settings.options()["spectral_axis"]
        self.axis = parts.combo_box(
            self._axes, option.help, name="spectral_axis", label=option.label
        )
        self._update()
        self.layers.picked.connect(self._regroup)
        self.axis.changed.connect(self._set_axis)
        docking.listen(shared.source_changed, self._on_described)
        docking.listen(self._all.events.inserted, self._on_inserted)
        docking.listen(self._all.events.removed, self._regroup)
        docking.listen(self._all.selection.events.active, self._follow_selection)

    @property
    def is_guess(self) -> bool:
        """Whether nothing said which axis is spectral."""
        return bool(
            self.source and not self.source.channels and axis_guess.is_guessed(self.source.layer)
        )

    def set_enabled(self, enabled: bool) -> None:
        self.layers.widget.enabled = self.axis.enabled = enabled

    def _prefers(self, layer: Layer) -> bool:
        is_ours = isinstance(tag_of(layer.metadata), Made)
        return not is_ours and self._may_switch() and self._is_cube(layer)

    def _is_cube(self, layer: Layer) -> bool:
        return looks_like_cube(layer) or bool(
            can_be_source(layer) and LayerCube.of(layer, self._all).channels
        )

    def _siblings(self, layer: Layer) -> Channels:
        return next((group for group in sibling_groups(self._all) if layer in group), ())

    def _axes(self, _: Any) -> list[tuple[str, int | str | None]]:
        if (source := self.source) is None:
            return []
        axes: list[tuple[str, int | str | None]] = []
        if siblings := self._siblings(source.layer):
            axes.append((f"across {len(siblings)} layers", ACROSS_LAYERS))
        for axis in axis_guess.possible_axes(source.layer):
            guessed = self.is_guess and axis == source.axis
            axes.append((_axis_label(source, axis) + (" (a guess)" if guessed else ""), axis))
        return axes

    def _chosen(self) -> LayerCube | None:
        layer = self.layers.layer
        return None if layer is None else LayerCube.of(layer, self._all)

    def _regroup(self) -> None:
        if self._chosen() != self.source:
            self._update()
        else:
            self._show_axis()

    def _update(self) -> None:
        source = self.source = self._chosen()
        layers = source.layers if source else ()
        self._docking.listen_only([layer.events.data for layer in layers], self._on_data)
        self._show_axis()
        self._looking.cancel()
        if source and not source.channels and axis_guess.needs_a_look(source.layer):
            work = in_one_step(axis_guess.look_at_data, source.layer)
            self._looking.start(work, partial(self._on_looked, source.layer))
        self.changed.emit()

    def _show_axis(self) -> None:
        with self.axis.changed.blocked():
            self.axis.reset_choices()
            if self.source:
                self.axis.value = ACROSS_LAYERS if self.source.channels else self.source.axis

    def _on_looked(self, layer: Layer, axis: int) -> None:
        axis_guess.remember(layer, axis)
        if self.source and axis != self.source.axis:
            # A run along the first guess would be of no use, so this may stop one.
            self._shared.describe([layer])

    def _set_axis(self) -> None:
        if source := self.source:
            axis = self.axis.value
            layers = self._siblings(source.layer) if axis == ACROSS_LAYERS else source.layers
            self._shared.describe(layers, spectral_axis=axis)

    def _on_described(self, layers: Sequence[Layer]) -> None:
        concerned = self.layers.layer in layers
        self.layers.refresh()
        if concerned:
            self._update()

    def _on_data(self) -> None:
        self._update()

    def _on_inserted(self, event: Any) -> None:
        self._just_added = event.value
        self._regroup()

    def _follow_selection(self) -> None:
        layer = self._all.selection.active
        if layer is None:
            return
        # napari selects each new layer, which is no choice of the user's.
        if layer is self._just_added:
            return
        self._just_added = None
        if not self._may_switch():
            return
        if not (self._takes_denoised and can_be_source(layer)):
            layer = self._shared.origin_of(layer) or layer
        if layer in self._all and self._is_cube(layer):
            self.layers.choose(layer)


def _axis_label(source: LayerCube, axis: int | None) -> str:
    if axis is None:
        return "none: a single picture"
    if source.layer.rgb:
        return f"colour: {source.shape[axis]} channels"
    name = source.layer.axis_labels[axis]
    name = "" if name.lstrip("-").isdigit() else f" ({name})"
    return f"axis {axis}{name}: {source.shape[axis]} values"

"""The switch between the cube, the maps and the residual."""

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.unmix.map_layers import BAND_WINDOW, NATURAL_COLOR
from napari_tvnmf.gui.unmix.runs import UnmixRuns


class ViewSwitch(QWidget):
    """It keeps no state: what is pressed follows from the layers that are in sight."""

    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        super().__init__()
        self._widget, self._task = widget, widget.docking.task()
        self.cube = parts.button(
            "Cube", "Show the data, in natural colour if its bands cover that.", self._show_cube
        )
        help = "Show where each material is, all in one picture."
        self.maps = parts.button("Maps", help, partial(self._show_maps, apart=False))
        help = "Show each material's map by itself."
        self.apart = parts.button("Side by side", help, partial(self._show_maps, apart=True))
        self.residual = parts.button(
            "Residual", widget.kind.views["residual"].help, self._show_residual
        )
        buttons = self.cube, self.maps, self.apart, self.residual
        for button in buttons:
            button.setCheckable(True)
        self.setStyleSheet(parts.PRESSED)
        row = parts.row(*buttons)
        row.setSpacing(1)
        parts.column(self, row, margin=0)
        self._task.ended.connect(self.refresh)
        widget.docking.listen(widget.viewer.canvas.grid.events.enabled, self.refresh)

    def refresh(self) -> None:
        output = self._widget.output
        residual = output.layers.is_visible("residual")
        maps = not residual and output.maps.any_visible
        self.residual.setChecked(residual)
        apart = self._widget.viewer.canvas.grid.enabled
        self.maps.setChecked(maps and not apart)
        self.apart.setChecked(maps and apart)
        self.cube.setChecked(not (residual or maps) and output.source is not None)
        self.cube.setEnabled(output.source is not None)

    def _show_cube(self) -> None:
        output = self._widget.output
        if (source := output.source) is None:
            return
        self._task.cancel()
        output.maps.set_side_by_side(False)
        output.layers.remove(BAND_WINDOW)
        output.on_cube_shown()
        for layer in source.layers:
            layer.visible = True
        # Channels have colours of their own.
        if not source.channels and (bands := source.bands.natural_color()):
            work = in_one_step(specs.false_color, source.placement, source.cube(), bands)
            self._task.start(work, self._show_picture)

    def _show_picture(self, spec: LayerSpec) -> None:
        output = self._widget.output
        if output.source and self.cube.isChecked():
            spec.arguments["name"] = f"{output.source.name} {NATURAL_COLOR}"
            output.layers.put(NATURAL_COLOR, spec)
            output.layers.bring_forward(NATURAL_COLOR)

    def _show_maps(self, *, apart: bool) -> None:
        output = self._widget.output
        self._task.cancel()
        for role in output.open_views():
            output.layers.remove(role)
        list(output.show_maps())
        output.maps.set_side_by_side(apart)

    def _show_residual(self) -> None:
        self._widget.output.maps.set_side_by_side(False)
        self._task.start(*self._widget.view_work("residual"))

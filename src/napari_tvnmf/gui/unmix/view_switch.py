"""The switch between the cube, the maps and the residual."""

from qtpy.QtWidgets import QWidget

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.unmix.map_layers import NATURAL_COLOR
from napari_tvnmf.gui.unmix.runs import UnmixRuns

_STYLE = "QPushButton:checked { background: #4a62c4; color: white; }"


class ViewSwitch(QWidget):
    """It keeps no state: what is pressed follows from the layers that are in sight."""

    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        super().__init__()
        self._widget, self._task = widget, widget.docking.task()
        self.cube = parts.button(
            "Cube", "Show the data, in natural colour if its bands cover that.", self._show_cube
        )
        self.maps = parts.button("Maps", "Show where each material is.", self._show_maps)
        self.residual = parts.button(
            "Residual", widget.kind.views["residual"].help, self._show_residual
        )
        buttons = self.cube, self.maps, self.residual
        for button in buttons:
            button.setCheckable(True)
        self.setStyleSheet(_STYLE)
        row = parts.row(*buttons)
        row.setSpacing(1)
        parts.column(self, row, margin=0)
        self._task.ended.connect(self.refresh)

    def refresh(self) -> None:
        output = self._widget.output
        residual = output.layers.is_visible("residual")
        maps = not residual and output.maps.any_visible
        self.residual.setChecked(residual)
        self.maps.setChecked(maps)
        self.cube.setChecked(not (residual or maps) and output.source is not None)
        self.cube.setEnabled(output.source is not None)

    def _show_cube(self) -> None:
        output = self._widget.output
        if (source := output.source) is None:
            return
        self._task.cancel()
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

    def _show_maps(self) -> None:
        output = self._widget.output
        self._task.cancel()
        for role in output.open_views():
            output.layers.remove(role)
        list(output.show_maps())

    def _show_residual(self) -> None:
        self._task.start(*self._widget.view_work("residual"))

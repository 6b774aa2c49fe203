"""Why a material got its verdict, and a button that does what the reason advises."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.unmix.materials import Material
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.results import UnmixResult

VERDICT_COLORS = {"solid": "#2e9e6b", "ambiguous": "#d08c00", "doubtful": "#e8564f"}
_BUTTONS = {
    "merge": ("Merge", "Run again with one material in the place of these two."),
    "drop": ("Drop", "Run again without this material."),
    "separate": ("Separate", "Run again with the spectra as far apart as the data allow."),
    "give": ("Give…", "Add its spectrum, from a pixel, a region, a file or a control."),
}


def verdict_of(result: UnmixResult | None, material: Material) -> tuple[str, str]:
    """The verdict and its reason; empty for a material or a result that has none."""
    if result is None or material.column is None or not (result.verdicts and result.reasons):
        return "", ""
    return result.verdicts[material.column], result.reasons[material.column]


class VerdictPanel(QWidget):
    """It is about the selected material, or else the one that most needs attention."""

    def __init__(self, widget: RunWidget[UnmixRuns], offer_spectra: Callable[[], None]) -> None:
        super().__init__()
        self._widget, self._offer_spectra = widget, offer_spectra
        self._material: Material | None = None
        self.reason = parts.label()
        self.button = parts.button("", "", self._apply)
        parts.column(self, parts.row(self.reason, self.button, stretch=0), margin=0)

    def refresh(self, rows: Sequence[Material], selected: Sequence[Material]) -> None:
        result = self._widget.output.result
        troubled = (
            material
            for verdict in ("doubtful", "ambiguous")
            for material in rows
            if verdict_of(result, material)[0] == verdict
        )
        material = self._material = selected[0] if selected else next(troubled, None)
        verdict, reason = verdict_of(result, material) if material else ("", "")
        self.setVisible(bool(reason))
        if material and reason:
            self.reason.setText(f"{material.name}: {reason}")
            color = VERDICT_COLORS.get(verdict, "gray")
            self.reason.setStyleSheet(f"border-left: 3px solid {color}; padding-left: 4px;")
            text, help = _BUTTONS.get(self._remedy().get("action", ""), ("", ""))
            self.button.setText(text)
            self.button.setToolTip(parts.tooltip(help))
            self.button.setVisible(bool(text))
            self.button.setEnabled(self._widget.output.source is not None)

    def _remedy(self) -> dict[str, Any]:
        result = self._widget.output.result
        remedies = result.details.get("remedies") if result else None
        return (remedies and self._material and remedies[self._material.column]) or {}

    def _apply(self) -> None:
        widget, material, remedy = self._widget, self._material, self._remedy()
        output = widget.output
        if material is None or remedy["action"] == "give":
            self._offer_spectra()
            return
        if remedy["action"] == "separate":
            widget.controls.write("separation", 1.0)
        else:
            by_column = {item.column: item for item in output.materials}
            if remedy["action"] == "merge" and (other := by_column.get(remedy["other"])):
                output.merge(material, other)
            else:
                output.remove([material.slot])
            widget.controls.write("n_endmembers", len(output.materials) or None)
        widget.run()

"""The Quality tab: the warnings, figures, curves and extra layers by which to judge a result."""

from functools import partial
from typing import TYPE_CHECKING, Any

from qtpy.QtWidgets import QCheckBox, QWidget

from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.gui.widgets import parts
from napari_tvnmf.gui.widgets.plot import SeriesPlot
from napari_tvnmf.model.results import UnmixResult

if TYPE_CHECKING:
    from napari_tvnmf.gui.widgets.runner import Runner

_LEAST_COMPONENTS = 12


class QualityTab(QWidget):
    def __init__(self, runner: "Runner", views: dict[str, tuple[str, str]]) -> None:
        super().__init__()
        self._runner = runner
        self._tasks = {role: runner.docking.task() for role in views}
        self._history: Any = None
        self.warnings, self.summary = parts.label(), parts.label()
        self.warnings.setStyleSheet("border-left: 3px solid #e69f00; padding-left: 4px;")
        self.boxes = {role: QCheckBox(text) for role, (text, _) in views.items()}
        for role, box in self.boxes.items():
            box.setToolTip(parts.tooltip(views[role][1]))
            box.clicked.connect(parts.guarded(partial(self._toggle, role)))
        self.convergence = SeriesPlot(runner.viewer, runner.docking, "Objective during the run")
        # A solver may record the objective only every few iterations.
        self.convergence.getAxis("bottom").setStyle(showValues=False)
        self.convergence.setToolTip(parts.tooltip("A run that has converged ends on a level line."))
        self.components = SeriesPlot(runner.viewer, runner.docking, "Signal by component")
        self.components.setToolTip(
            parts.tooltip(
                "The strength of each component of the data, in units of the noise. "
                "The dashed line is the suggested number of materials."
            )
        )
        layout = parts.column(self, self.warnings, self.summary, parts.row(*self.boxes.values()))
        layout.addWidget(self.convergence, 100)
        layout.addWidget(self.components, 100)
        layout.addStretch(1)

    def refresh(self) -> None:
        output = self._runner.output
        result = output.result
        is_unmixing = isinstance(result, UnmixResult)
        self.warnings.setText("\n".join(result.warnings) if result else "")
        self.warnings.setVisible(bool(self.warnings.text()))
        self.summary.setText(
            _summary(result) if result else "Press Run, then judge the result here."
        )
        for role, box in self.boxes.items():
            box.setEnabled(result is not None and not self._runner.task.busy)
            box.setChecked(output.layers.get(role) is not None or self._tasks[role].busy)
        self.convergence.setVisible(bool(result and len(result.objective_history) > 1))
        self.components.setVisible(is_unmixing)
        if result and result.objective_history is not self._history:
            self._history = result.objective_history
            self.convergence.show_values(result.objective_history)
            if is_unmixing:
                shown = max(2 * result.suggested_count, _LEAST_COMPONENTS)
                self.components.show_values(result.count_curve[:shown], result.suggested_count)

    def _toggle(self, role: str) -> None:
        output = self._runner.output
        if self.boxes[role].isChecked():
            self._tasks[role].start(in_one_step(output.view, role), partial(output.show_view, role))
        else:
            self._tasks[role].cancel()
            output.layers.remove(role)


def _summary(result: Any) -> str:
    sentences = []
    if isinstance(result, UnmixResult):
        explained = f"{100 * result.variance_explained:.2f} % of variance explained"
        sentences.append(f"{explained}; {result.suggested_count} materials suggested.")
    elif result.duality_gap is not None:
        sentences.append(f"Duality gap: {result.duality_gap:.1e}.")
    if result.iterations:
        outcome = "Converged" if result.converged else "Not converged"
        sentences.append(f"{outcome} after {result.iterations} iterations.")
    return "\n".join(sentences)
